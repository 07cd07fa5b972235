"""Where a search for a crossing spends its next frames.

It steps outward until the level lies between two points, halves that gap until a straight line serves, and then adds
frames where they narrow the crossing's interval most. That interval is the one that a report gives. Each step follows
from the counts alone, so neither the workers nor an interruption can change it.
"""

import math
from collections.abc import Mapping

import numpy as np

from ncsim.campaign.describing.curves import Curve, Sought
from ncsim.campaign.reporting import crossings
from ncsim.campaign.reporting.estimates import Estimates
from ncsim.campaign.reporting.tally import Tally
from ncsim.catalog.metrics import entry_of, shown

LOWEST_DB, HIGHEST_DB = -60.0, 100.0
# A step outward is as long as the way so far, within these.
_LEAST_STEP_DB, _MOST_STEP_DB = 2, 8
_GROWTH = 1.25
# A rate among the users that send, or are silent, is given up after this many frames without one.
_EMPTY_FRAMES = 1024


def next_step(curve: Curve, points: Mapping[float, Tally]) -> tuple[float, int] | str:
    """Return a point and the frames that it is to have; or else why the search ends, which is "" on success."""
    budget = curve.budget
    for snr_db, tally in sorted(points.items()):
        if tally.frames < min(tally.goal, budget.max_frames):
            return snr_db, tally.goal
    start = budget.snr_db[len(budget.snr_db) // 2]
    found = _Search(curve, budget.sought, points).choice() if points and budget.sought else start
    if isinstance(found, str):
        return found
    snr_db, least = round(float(found), 6) + 0.0, curve.least_frames
    return snr_db, max(math.ceil(_GROWTH * points.get(snr_db, Tally()).frames / least), 1) * least


class _Search:
    """A curve as it stands, turned so that it falls to 0. Each method gives an SNR for more frames, or a reason."""

    def __init__(self, curve: Curve, sought: Sought, points: Mapping[float, Tally]) -> None:
        self._sought, self._most_frames = sought, curve.budget.max_frames
        column, entry, tallies = sought.column, entry_of(sought.column), [points[x] for x in sorted(points)]
        estimates = [
            Estimates(curve.info, tallies[: i + 1], curve.info.packet_bits) for i in range(len(points))
        ]
        rows = [each.of(column) for each in estimates]
        self._x, self._frames = np.array(sorted(points)), np.array([tally.frames for tally in tallies])
        band = np.array([[row.get(column + end, np.nan) for row in rows] for end in ("", "_low", "_high")])
        self._values, self._log = band[0], entry.is_log(band[0]) and sought.level > 0
        top = curve.info.top(column)
        self._range = top if top < math.inf else max(1, np.abs(band[0]).max())
        rises = band[0, -1] > band[0, 0] if entry.rises is None else entry.rises
        self._rate, self._low, self._high = crossings.to_go(band, sought.level, self._log, bool(rises))
        # In this form, the band of an error-free point has a finite width too.
        self._widths = 1 - np.exp(self._low - self._high) if self._log else band[2] - band[1]

    def choice(self) -> float | str:
        """Return the SNR that should have more frames, or why there is none."""
        x, rate, within = self._x, self._rate, self._sought.within
        if (unknown := np.isnan(rate)).any():
            waiting = unknown & (self._frames < _EMPTY_FRAMES) & entry_of(self._sought.column).counted
            return self._neediest(waiting, f"it does not measure the {shown(self._sought.column)}")
        if rate[0] <= 0 or rate.min() > 0:
            return self._outward()
        right, place = int(np.argmax(rate <= 0)), np.arange(len(x))
        left, (estimate, *ends) = right - 1, crossings.located(x, rate, self._low, self._high)
        gap, pair = x[right] - x[left], np.isin(place, (left, right))
        # A straight line's error grows with the square of the gap. Under this length it is small beside the interval.
        reach = np.clip(np.abs(np.subtract(ends, estimate)).max(), 0.2 * within, within)
        clean = np.isinf(rate) & (self._high <= 0)  # An interval goes all the way to these.
        longest = np.minimum(np.where(clean, 0.7 * within, 3.5 * reach), 1)
        # A gap that holds much of the curve's fall may hold its bend too.
        bends = np.ptp(self._values[pair]) > 0.15 * self._range and gap > 0.1 * within
        if gap > longest[right] or bends:
            # A gap that chance has made is not halved: of many close points, one would mislead.
            differ = self._high[right] < self._low[left] or self._frames[pair].min() >= self._most_frames
            return x[left] + gap / 2 if differ else self._neediest(pair * self._widths)
        if np.isinf(rate[right]) and not clean[right]:
            return self._neediest(place == right)
        weights = np.zeros(len(x))
        for end in ends:
            at = np.clip(end, estimate - within, estimate + within)
            before, after = x[x <= at].max(initial=-np.inf), x[x >= at].min(initial=np.inf)
            if after - before > longest[x == after].max(initial=0):
                step = min(gap, (after - before) / 2)
                return before + step if at > estimate else after - step
            if at != end:  # The pair has a share in any case, since it may lie on the wrong side by chance.
                shares = [np.interp(at, x, place == i) for i in place]
                weights = np.maximum(weights, np.maximum(shares, 0.2 * pair))
        return self._neediest(weights * self._widths) if weights.any() else ""

    def _outward(self) -> float | str:
        x, above = self._x, self._rate[0] > 0
        step = np.clip(x[-1] - x[0], _LEAST_STEP_DB, _MOST_STEP_DB)
        down = [max(x[0] - step, LOWEST_DB)] * bool(x[0] > LOWEST_DB)
        up = [min(x[-1] + step, HIGHEST_DB)] * bool(x[-1] < HIGHEST_DB)
        if up or down:
            return (up + down if above else down + up)[0]
        unsure = self._low <= 0 if above else (self._high > 0) & (x == x[0])
        if unsure.any():
            return self._neediest(unsure)
        best = np.abs(self._rate).argmin()
        return (
            f"its {shown(self._sought.column)} does not cross {self._sought.level:g} from {x[0]:g} to {x[-1]:g} dB, "
            f"and comes nearest with {self._values[best]:.3g} at {x[best]:g} dB"
        )

    def _neediest(self, worth: np.ndarray, otherwise: str = "") -> float | str:
        """Return the point at which a frame is worth the most, among those that the budget leaves open."""
        scores = np.nan_to_num(worth * (self._frames < self._most_frames) / self._frames)
        if scores.any():
            return self._x[scores.argmax()]
        return otherwise or (
            f"it needs more than {self._most_frames} frames at an SNR of {self._x[np.nan_to_num(worth).argmax()]:g} "
            "dB. Raise --max-frames, or widen --within"
        )
