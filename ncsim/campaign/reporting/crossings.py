"""The SNR at which a curve crosses an error rate, and the gains between curves."""

import itertools
import math

import numpy as np
import pandas as pd

from ncsim.support import InputError, checks

OPEN_NOTE = "add frames or points to close the interval"
# Over a longer step, a waterfall is too far from the straight line between its points.
_LONG_STEP_DB = 2


def crossings(table: pd.DataFrame, metric: str, level: float, axis: str) -> pd.DataFrame:
    """Return each curve's ``label``, its crossing (in the column ``axis``), ``low``, ``high``, ``note``."""
    if not 0 < checks.number(f"the {metric.upper()} to cross", level) < 1:
        raise InputError(f"the {metric.upper()} to cross must lie between 0 and 1, such as 1e-3, got {level}")
    found = [
        (label, *_cross(curve, metric, level, axis)) for label, curve in table.groupby("label", sort=False)
    ]
    return pd.DataFrame(found, columns=["label", axis, "low", "high", "note"])


def common_level(table: pd.DataFrame, metric: str, wanted: float, surely: bool = False) -> float | None:
    """Return the round level nearest to ``wanted`` that all curves cross, or else the most; ``None`` if none does.

    To cross ``surely``, both edges of a curve's band must, so that the interval of the crossing is closed.
    """
    last, first = (f"{metric}_high", f"{metric}_low") if surely else (metric, metric)
    curves = [curve for _, curve in table.groupby("label", sort=False) if len(curve) > 1]
    spans = [(curve[last].min(), curve[first].iloc[0]) for curve in curves]
    levels = [float(f"{digit}e-{power}") for power in range(1, 13) for digit in (1, 2, 5)]
    crossing = {level: sum(end <= level < start for end, start in spans) for level in (wanted, *levels)}
    best = max(crossing, key=lambda level: (crossing[level], -abs(math.log(level / wanted))))
    return best if crossing[best] else None


def _cross(curve: pd.DataFrame, metric: str, level: float, axis: str) -> tuple[float, float, float, str]:
    x, rate, low, high = (
        curve[name].to_numpy(float) for name in (axis, metric, f"{metric}_low", f"{metric}_high")
    )
    nowhere = (math.nan,) * 3
    if np.isnan(rate).any():
        return *nowhere, "carries no bits"
    if rate.min() > level:
        lowest = f"never crosses: its lowest {metric.upper()} is {rate.min():.2g}, at {x[rate.argmin()]:g} dB"
        return *nowhere, lowest + "; add frames to be sure" * bool(low.min() <= level)
    below = int(np.argmax(rate <= level))
    notes = [f"rises above the level at {at:g} dB" for at in x[below:][rate[below:] > level][:1]]
    if rate[0] < level:
        notes += ["add frames to be sure"] * bool(high[0] > level)
        start = f"{'' if rate.max() > level else 'never crosses: '}already below at its first point"
        return *nowhere, "; ".join([f"{start}, {x[0]:g} dB", *notes])

    # An error-free point has no place on a logarithmic axis; its upper bound, if lower, stands in for it.
    estimate = _between(x, np.where(rate > 0, rate, np.minimum(high, level)), below, level)
    surely_above = np.flatnonzero(low[:below] > level)
    surely_below = below + np.flatnonzero(high[below:] <= level)
    first = _between(x, low, surely_above[-1] + 1, level) if len(surely_above) else -math.inf
    # Nothing shows where the curve fell on its way to an error-free point, so the interval goes all the way.
    edge = np.where(rate > 0, high, np.maximum(high, level))
    last = _between(x, edge, surely_below[0], level) if len(surely_below) else math.inf

    if below and (not rate[below] or round(x[below] - x[below - 1], 3) > _LONG_STEP_DB):
        cause = "points are far apart" if rate[below] else "next point is error-free"
        notes.append(f"{cause}: a rough value between {x[below - 1]:g} and {x[below]:g} dB")
    for point in curve.iloc[max(below - 1, 0) : below + 1].to_dict("records"):
        # A point's note counts the frames with packet errors, which after a decoder say nothing of the symbols.
        if point.get("note") and (metric != "ser" or point["code"] == "none"):
            notes.append(f"{point['note']} at {point[axis]:g} dB")
    notes += [OPEN_NOTE] * math.isinf(last - first)
    return estimate, min(first, estimate), max(last, estimate), "; ".join(notes)


def _between(x: np.ndarray, y: np.ndarray, right: int, level: float) -> float:
    """Return where the line from point ``right - 1`` to point ``right``, on a log axis, meets ``level``."""
    if right == 0 or y[right] == level:
        return float(x[right])
    if y[right] == 0:
        return float(x[right - 1])
    fraction = math.log(y[right - 1] / level) / math.log(y[right - 1] / y[right])
    return float(x[right - 1] + fraction * (x[right] - x[right - 1]))


def gains(found: pd.DataFrame, reference: str | None = None) -> pd.DataFrame:
    """Return ``label``, ``over``, ``gain_db``, ``low``, ``high`` and both curves' ``note`` for pairs that cross.

    The two curves' margins add in quadrature. That treats them as independent, which errs on the wide side
    for curves that share their draws.
    """
    crossed = sorted(found.dropna().itertuples(index=False), key=lambda curve: curve[1])
    pairs = list(itertools.combinations(crossed, 2))
    if reference is not None:
        checks.choice("reference curve", reference, found["label"])
        pairs = [(a, b) for a in crossed for b in crossed if b.label == reference != a.label]
    rows = []
    for a, b in pairs:
        gain = b[1] - a[1]
        down, up = math.hypot(b[1] - b.low, a.high - a[1]), math.hypot(b.high - b[1], a[1] - a.low)
        note = ". ".join(f"{curve.label}: {curve.note}" for curve in (a, b) if curve.note)
        rows.append((a.label, b.label, gain, gain - down, gain + up, note))
    return pd.DataFrame(rows, columns=["label", "over", "gain_db", "low", "high", "note"])
