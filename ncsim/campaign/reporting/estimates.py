"""From a point's sums to a metric's columns. The table of metrics says which of these methods serves each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ncsim import metrics
from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.reporting import ideal, statistics
from ncsim.campaign.reporting.tally import BY_USER, REUSE, WEIGHTED, Moments, Tally
from ncsim.catalog.metrics import METRICS, entry_of, stored_as
from ncsim.support.checks import MAX_DETECTED

Columns = dict[str, Any]


class Estimates:
    """A point of a curve, or one user's part in it. ``tallies`` run from the curve's lowest SNR up to this point."""

    def __init__(self, info: CurveInfo, tallies: Sequence[Tally], packet_bits: tuple[int, ...]) -> None:
        self._info, self._tallies, self._tally, self._bits = info, tallies, tallies[-1], packet_bits
        # Where blocks fade independently, an unseen burst before the decoder is one more block that is all wrong.
        self._block = 1 / info.num_blocks if info.independent_blocks else 1.0

    def of(self, column: str) -> Columns:
        """Return a metric's columns, or none if the point has not measured it."""
        entry, stored = entry_of(column), stored_as(column)
        has = entry.unit or not entry.samples or {stored, BY_USER + stored} & self._tally.moments.keys()
        return getattr(self, entry.estimate)(column) if has else {}

    def errors(self, column: str) -> Columns:
        """An error rate and its counts."""
        tally, unit = self._tally, METRICS[column].unit
        if "sent" in tally.moments:
            return self.events(column)
        size = METRICS[column].trials(self._bits, self._info.num_blocks)
        reused = unit != "symbol" and REUSE in tally.moments
        errors, trials = tally.errors(unit), size * (tally.decoded_frames if reused else tally.frames)
        counts = {f"{unit}s": trials, f"{unit}_errors": int(errors.total)}
        if not size:
            return counts
        burst = self._burst(unit, size) or errors.largest / size + self._block
        if reused:
            weighted = tally[f"{WEIGHTED}{unit}_errors"].total
            ends = statistics.reuse_interval(errors, weighted, tally[REUSE], size, burst)
        else:
            ends = statistics.error_interval(errors, tally.frames, size, burst)
        return counts | _named(column, errors.total / trials, *ends)

    def events(self, column: str) -> Columns:
        """A rate among the users that sent, or were silent, whose number is itself random; and its counts."""
        entry, name = METRICS[column], stored_as(column)
        errors, users = self._tally[name], self._tally[entry.among]
        size = entry.trials(self._bits[:1], self._info.num_blocks)
        names = (f"{entry.unit}s", name) if entry.unit else (f"{entry.among}_users", f"{column}_count")
        counts = dict(zip(names, (size * int(users.total), int(errors.total)), strict=True))
        counts.pop("sent_users", None)  # These are the packets.
        if not users.total:
            return counts
        weighted = self._tally.moments.get(WEIGHTED + name, errors).total  # One user's count is 0 or 1.
        equal, frames, trials = statistics.as_equal(errors, weighted, users, size)
        # An unseen frame may lose all its packets, and so half of its bits, or find as many silent users as it can.
        lost = statistics.WORST_BURST if entry.unit == "bit" else 1
        burst = MAX_DETECTED / trials if entry.among == "silent" else lost
        ends = statistics.error_interval(equal, frames, trials, burst)
        return counts | _named(column, errors.total / size / users.total, *ends)

    def goodput(self, column: str) -> Columns:
        """The bits a channel use in packets without errors. For unequal packets, the users' intervals add up."""
        info, parts = self._info, [self]
        if len(set(self._bits)) > 1:
            parts = [Estimates(info, [own], self._bits[k : k + 1]) for k, own in enumerate(self._users())]
        if not sum(info.packet_bits) or not all(
            part._tally.moments and part._tally.packets(1) for part in parts
        ):
            return {}
        lost = [(part.errors("bler"), sum(part._bits)) for part in parts]
        kept = [sum((1 - own[f"bler{end}"]) * bits for own, bits in lost) for end in ("", "_high", "_low")]
        return _named(column, *(info.code_rate * bits / sum(info.packet_bits) for bits in kept))

    def rate(self, column: str) -> Columns:
        """A mean in bits a channel use."""
        return self._bounded(column, self._tally[column], 0, self._info.max_rate)

    def best_rate(self, column: str) -> Columns:
        """A rate at its best exponent."""
        sums = self._tally[column]
        rate, s = metrics.best_rate(np.array(sums.total) / self._tally.frames)
        found = self._bounded(column, sums, int(np.argmax(sums.total)), self._info.max_rate, rate)
        return found | {f"{column}_s": s}

    def stages(self, column: str) -> Columns:
        """A distance after the last iteration, and after each."""
        sums = self._tally[column]
        found = self._bounded(column, sums, -1, 1.0)
        for index in range(len(sums.total)):
            found |= self._bounded(f"{column}_{index + 1}", sums, index, 1.0)
        return found

    def ideal(self, column: str) -> Columns:
        """An ideal code's packet error rate: the mean over the users, whose intervals add up."""
        users = self._users() if BY_USER + column in self._tally.moments else [self._tally]
        found = [ideal.estimate(self._info, own[column], own.frames) for own in users]
        return _named(column, *np.mean(found, axis=0).tolist())

    def mean(self, column: str) -> Columns:
        """The mean of the user's metric. An unseen frame may lie as far off as the largest, or as a 0 among others."""
        sums, frames = self._tally[stored_as(column)], self._tally.frames
        mean = sums.total / frames
        events = sums.nonzero < frames or math.isclose(sums.squares / frames, mean**2, rel_tol=1e-13)
        usual = math.sqrt(sums.squares / sums.nonzero) if sums.nonzero else 1.0
        unseen = max(sums.largest - mean, events * usual)
        margin = statistics.mean_margin(sums.total, sums.squares, frames, unseen)
        return _named(column, mean, mean - margin, mean + margin)

    def _users(self) -> list[Tally]:
        return [self._tally.of_user(user) for user in range(len(self._bits))]

    def _burst(self, unit: str, size: int) -> float:
        """Return the share of a frame that an unseen burst spoils; 0 stands for the largest seen, and a block more."""
        if unit != "bit":
            return float(unit == "packet")
        if REUSE in self._tally.moments:
            return statistics.decoded_burst([self._tally.errors("bit")], size, len(self._bits))
        if not self._info.independent_blocks:  # A whole frame may fade away, at any SNR.
            return statistics.WORST_BURST
        seen, coded = [tally["bit_errors"] for tally in self._tallies], self._info.scenario["code"] != "none"
        return statistics.decoded_burst(seen, size, len(self._bits)) if coded else 0

    def _bounded(self, column: str, sums: Moments, index: int, top: float, value: Any = None) -> Columns:
        total, squares = (np.atleast_1d(each)[index] for each in (sums.total, sums.squares))
        mean = total / self._tally.frames if value is None else value
        margin = statistics.mean_margin(total, squares, self._tally.frames, top * self._block)
        return _named(column, *np.clip([mean, mean - margin, mean + margin], 0, top).tolist())


def _named(column: str, *values: float) -> Columns:
    return {column + end: value for end, value in zip(("", "_low", "_high"), values, strict=True)}
