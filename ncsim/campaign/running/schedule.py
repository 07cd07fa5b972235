"""Which frames to simulate next, and which of them count.

A point counts its frames in order, up to the first one at which it meets its budget. That frame depends on
the draws alone, so no choice made here (the size of a unit, the order of work) can change a result. Nor can it change
the R of ``reuse="auto"``, which is set after 0, 1, 2, 4, 8, ... groups from the counts up to there. With ``find``,
one point is open at a time, up to the frame that ``search`` has asked for.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ncsim.campaign.describing.curves import Curve, Job
from ncsim.campaign.reporting.statistics import FEW_FRAMES
from ncsim.campaign.reporting.store import Store
from ncsim.campaign.reporting.tally import REUSE, REUSED, Samples, Tally
from ncsim.campaign.running import search
from ncsim.catalog import reuse_rules

MAX_UNIT_FRAMES = 2**14
#: This many curves take turns, so that all of them grow while their links stay built.
INTERLEAVED_CURVES = 8


class Unit(NamedTuple):
    """A run of consecutive frames at one point of one curve."""

    key: str
    snr_db: float
    first_frame: int
    frames: int

    @property
    def reuse(self) -> int:
        """The packets that each block serves."""
        return 1


class ReusingUnit(NamedTuple):
    """A unit of whole groups, whose blocks each serve ``reuse`` packets."""

    key: str
    snr_db: float
    first_frame: int
    frames: int
    reuse: int


AnyUnit = Unit | ReusingUnit


class Outcome(NamedTuple):
    """What a unit gave, and the time that it took."""

    unit: AnyUnit
    samples: Samples
    seconds: float


Simulate = Callable[[Job, AnyUnit], Outcome]


@dataclass
class _Point:
    tally: Tally
    issued: int
    outstanding: int = 0
    early: dict[int, Outcome] = field(default_factory=dict)


class CurveSchedule:
    """The unfinished points of one curve. ``failure`` says why its search has ended without an answer, if it has."""

    def __init__(self, curve: Curve, store: Store) -> None:
        self.curve, self._store, self.failure = curve, store, ""
        self._round = curve.info.round_frames
        # One group can hold any number of errors, and an interval needs several.
        self._least_failures = 0 if curve.info.reuse == 1 else min(FEW_FRAMES, curve.budget.target_errors)
        self._seconds_a_frame, self._timed_reuse = math.inf, 1
        self._open: dict[float, _Point] = {}
        self._later = deque(curve.budget.snr_db)
        self._advance()

    @property
    def finished(self) -> bool:
        """Whether the curve has stopped."""
        return not self._open

    def tally(self, snr_db: float) -> Tally:
        """Return what has been counted at a point."""
        return self._store.tallies.get(self.curve.info.key, {}).get(snr_db, Tally())

    def meets_budget(self, tally: Tally) -> bool:
        """Return whether a point with this tally is finished."""
        budget, errors = self.curve.budget, tally.errors("packet")
        enough = errors.total >= budget.target_errors and errors.nonzero >= self._least_failures
        return tally.frames >= self._most_frames(tally) or enough

    def _most_frames(self, tally: Tally) -> int:
        budget = self.curve.budget
        return min(tally.goal, budget.max_frames) if budget.sought else budget.max_frames

    def _ends_curve(self, tally: Tally) -> bool:
        info, budget = self.curve.info, self.curve.budget
        unit, size = "bit", sum(info.packet_bits)
        if not size:
            unit, size = "symbol", info.num_blocks * len(info.packet_bits)
        if not (packets := tally.packets(users := len(info.packet_bits))):
            return False
        ber = tally.errors(unit).total / (size * packets // users)
        return ber < budget.target_ber or tally.errors("packet").total / packets < budget.target_bler

    def _advance(self) -> None:
        """Open the next point, or all of them if no point can end the curve."""
        if self.curve.budget.sought:
            step = search.next_step(self.curve, self._store.tallies.get(self.curve.info.key, {}))
            if isinstance(step, str):
                self.failure = step
            else:
                snr_db, goal = step
                self._open[snr_db] = _Point(replace(tally := self.tally(snr_db), goal=goal), tally.frames)
            return
        can_end = self.curve.budget.target_ber or self.curve.budget.target_bler
        while self._later and not (self._open and can_end):
            snr_db = self._later.popleft()
            tally = self.tally(snr_db)
            if self.meets_budget(tally):
                self._close(tally)
            else:
                self._open[snr_db] = _Point(tally, tally.frames)

    def _close(self, tally: Tally) -> None:
        if self._ends_curve(tally):
            self._later.clear()

    def next_unit(self, slots: int, unit_seconds: float) -> AnyUnit | None:
        """Return frames that a point is likely to need, or ``None`` if enough are under way."""
        info, step = self.curve.info, self.curve.least_frames
        for snr_db, point in self._open.items():
            reuse, end = self._stage(point.tally)
            needed = min(self._expected_frames(point.tally, reuse), end) - point.issued
            if needed <= 0 or point.outstanding >= 2 * slots:
                continue
            seconds = self._seconds_a_frame * max(reuse / self._timed_reuse, 1)
            frames = min(needed / slots, unit_seconds / seconds, MAX_UNIT_FRAMES)
            frames = min(max(int(frames / step), 1) * step, end - point.issued)
            point.issued += frames
            point.outstanding += 1
            unit = Unit(info.key, snr_db, point.issued - frames, frames)
            return unit if info.reuse == 1 else ReusingUnit(*unit, reuse)
        return None

    def _stage(self, tally: Tally) -> tuple[int, int]:
        """Return the R of the frames that follow this tally, and the frame up to which it holds."""
        info, most = self.curve.info, self._most_frames(tally)
        if isinstance(info.reuse, int):
            return info.reuse, most
        rounds, reuse = tally.frames // self._round, int(tally[REUSE].largest) or 1
        if rounds.bit_count() <= 1:
            packets = len(info.packet_bits) * tally.decoded_frames
            reuse = max(reuse, reuse_rules.worthwhile(tally.errors("packet").total, packets))
        return reuse, min(self._round << rounds.bit_length(), most)

    def _expected_frames(self, tally: Tally, reuse: int) -> float:
        errors, users = tally.errors("packet"), len(self.curve.info.packet_bits)
        errors_a_frame = min(users, (errors.total + 1) / tally.decoded_frames) if tally.frames else users
        for_errors = (self.curve.budget.target_errors - errors.total) / (errors_a_frame * reuse)
        return tally.frames + max(
            for_errors, (self._least_failures - errors.nonzero) * reuse_rules.GROUP_FRAMES
        )

    def accept(self, outcome: Outcome) -> bool:
        """Count and store what is next in order. Return whether the point's tally grew."""
        unit = outcome.unit
        self._seconds_a_frame, self._timed_reuse = max(outcome.seconds / unit.frames, 1e-9), unit.reuse
        point = self._open.get(unit.snr_db)
        if point is None:
            return False
        point.early[unit.first_frame] = outcome
        before = point.tally.frames
        while point.tally.frames in point.early and not self.meets_budget(point.tally):
            point.outstanding -= 1
            point.tally = self._counted(point.tally, point.early.pop(point.tally.frames))
        if point.tally.frames == before:
            return False
        self._store.put(unit.key, unit.snr_db, point.tally)
        if self.meets_budget(point.tally):
            del self._open[unit.snr_db]
            self._close(point.tally)
            self._advance()
        return True

    def _counted(self, tally: Tally, outcome: Outcome) -> Tally:
        before = tally.errors("packet")
        errors = outcome.samples.get(f"{REUSED}packet_errors", outcome.samples["packet_errors"])
        last = max(
            np.searchsorted(before.total + np.cumsum(errors), self.curve.budget.target_errors),
            np.searchsorted(before.nonzero + np.cumsum(errors > 0), self._least_failures),
        )
        # Whole rounds only, so that every draw of the correlation has the same weight.
        frames = min((int(last) // self._round + 1) * self._round, len(errors))
        kept = {name: values[:frames] for name, values in outcome.samples.items()}
        return tally.add(kept, outcome.seconds * frames / len(errors))


class Schedule:
    """The curves of a run, taking turns."""

    def __init__(self, curves: Sequence[Curve], store: Store, unit_seconds: float) -> None:
        self.curves = {curve.info.key: CurveSchedule(curve, store) for curve in curves}
        self._unit_seconds = unit_seconds
        self._queue = list(self.curves.values())

    @property
    def finished(self) -> bool:
        """Whether every curve has stopped."""
        return all(curve.finished for curve in self._queue)

    def next_unit(self, slots: int) -> AnyUnit | None:
        """Return the next unit for a pool that runs ``slots`` at once, or ``None`` if none is needed now."""
        self._queue = [curve for curve in self._queue if not curve.finished]
        for position, curve in enumerate(self._queue):
            unit = curve.next_unit(slots, self._unit_seconds)
            if unit is not None:
                self._queue.insert(max(position, INTERLEAVED_CURVES - 1), self._queue.pop(position))
                return unit
        return None
