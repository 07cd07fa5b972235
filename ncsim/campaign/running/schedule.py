"""Which frames to simulate next, and which of them count.

A point counts its frames in order, up to the first one at which it meets its budget. That frame depends on
the draws alone, so no choice made here (the size of a unit, the order of work) can change a result.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ncsim.campaign.describing.curves import Curve, Job
from ncsim.campaign.reporting.store import Store
from ncsim.campaign.reporting.tally import Samples, Tally

MAX_UNIT_FRAMES = 2**14
#: This many curves take turns, so that all of them grow while their links stay built.
INTERLEAVED_CURVES = 8


class Unit(NamedTuple):
    """A run of consecutive frames at one point of one curve."""

    key: str
    snr_db: float
    first_frame: int
    frames: int


class Outcome(NamedTuple):
    """What a unit gave, and the time that it took."""

    unit: Unit
    samples: Samples
    seconds: float


Simulate = Callable[[Job, Unit], Outcome]


@dataclass
class _Point:
    tally: Tally
    issued: int
    outstanding: int = 0
    early: dict[int, Outcome] = field(default_factory=dict)


class CurveSchedule:
    """The unfinished points of one curve."""

    def __init__(self, curve: Curve, store: Store) -> None:
        self.curve, self._store = curve, store
        self.points_done = 0
        self._draws = curve.info.scenario["draws"]
        self._seconds_a_frame = math.inf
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
        budget = self.curve.budget
        return tally.frames >= budget.max_frames or tally["packet_errors"].total >= budget.target_errors

    def _ends_curve(self, tally: Tally) -> bool:
        info, budget = self.curve.info, self.curve.budget
        name, size = "bit_errors", sum(info.packet_bits)
        if not size:
            name, size = "symbol_errors", info.num_blocks * len(info.packet_bits)
        ber = tally[name].total / (size * tally.frames)
        bler = tally["packet_errors"].total / (len(info.packet_bits) * tally.frames)
        return ber < budget.target_ber or bler < budget.target_bler

    def _advance(self) -> None:
        """Open the next point, or all of them if no point can end the curve."""
        can_end = self.curve.budget.target_ber or self.curve.budget.target_bler
        while self._later and not (self._open and can_end):
            snr_db = self._later.popleft()
            tally = self.tally(snr_db)
            if self.meets_budget(tally):
                self._close(tally)
            else:
                self._open[snr_db] = _Point(tally, tally.frames)

    def _close(self, tally: Tally) -> None:
        self.points_done += 1
        if self._ends_curve(tally):
            self._later.clear()

    def next_unit(self, slots: int, unit_seconds: float) -> Unit | None:
        """Return frames that a point is likely to need, or ``None`` if enough are under way."""
        budget, step = self.curve.budget, self.curve.job.batch_size * self._draws
        for snr_db, point in self._open.items():
            needed = self._expected_frames(point.tally) - point.issued
            if needed <= 0 or point.outstanding >= 2 * slots:
                continue
            frames = min(needed / slots, unit_seconds / self._seconds_a_frame, MAX_UNIT_FRAMES)
            frames = min(max(int(frames / step), 1) * step, budget.max_frames - point.issued)
            point.issued += frames
            point.outstanding += 1
            return Unit(self.curve.info.key, snr_db, point.issued - frames, frames)
        return None

    def _expected_frames(self, tally: Tally) -> float:
        budget, errors = self.curve.budget, tally["packet_errors"].total
        users = len(self.curve.info.packet_bits)
        errors_a_frame = min(users, (errors + 1) / tally.frames) if tally.frames else users
        return min(tally.frames + (budget.target_errors - errors) / errors_a_frame, budget.max_frames)

    def accept(self, outcome: Outcome) -> bool:
        """Count and store what is next in order. Return whether the point's tally grew."""
        unit = outcome.unit
        self._seconds_a_frame = max(outcome.seconds / unit.frames, 1e-9)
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
        errors = tally["packet_errors"].total + np.cumsum(outcome.samples["packet_errors"])
        frames = int(np.searchsorted(errors, self.curve.budget.target_errors)) + 1
        # Whole rounds only, so that every draw of the correlation has the same weight.
        frames = min(math.ceil(frames / self._draws) * self._draws, len(errors))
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

    def next_unit(self, slots: int) -> Unit | None:
        """Return the next unit for a pool that runs ``slots`` at once, or ``None`` if none is needed now."""
        self._queue = [curve for curve in self._queue if not curve.finished]
        for position, curve in enumerate(self._queue):
            unit = curve.next_unit(slots, self._unit_seconds)
            if unit is not None:
                self._queue.insert(max(position, INTERLEAVED_CURVES - 1), self._queue.pop(position))
                return unit
        return None
