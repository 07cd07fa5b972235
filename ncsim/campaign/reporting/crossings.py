"""The SNR at which a curve crosses a level of a metric, and the gains between curves."""

import itertools
import math

import numpy as np
import pandas as pd

from ncsim.catalog.metrics import check_level, entry_of, shown
from ncsim.support import checks

OPEN_NOTE = "add frames or points to close the interval"
# Over a longer step, a waterfall is too far from the straight line between its points.
_LONG_STEP_DB = 2


def crossings(table: pd.DataFrame, metric: str, level: float, axis: str) -> pd.DataFrame:
    """Return each curve's ``label``, its crossing (in the column ``axis``), ``low``, ``high``, ``note``."""
    entry, level, curves = entry_of(metric), check_level(metric, level), table.groupby("label", sort=False)
    rises = (curves[metric].last() - curves[metric].first()).sum() > 0 if entry.rises is None else entry.rises
    log = entry.is_log(table[metric].to_numpy(float)) and level > 0
    found = [(label, *_cross(curve, metric, level, axis, log, rises)) for label, curve in curves]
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


def _cross(
    curve: pd.DataFrame, metric: str, level: float, axis: str, log: bool, rises: bool
) -> tuple[float, float, float, str]:
    if entry_of(metric).counted and curve[metric].notna().any():  # Skip the points at which nothing was sent.
        curve = curve.dropna(subset=metric)
    x, values = curve[axis].to_numpy(float), curve[metric].to_numpy(float)
    band = curve[[metric, f"{metric}_low", f"{metric}_high"]].to_numpy(float).T
    rate, low, high = to_go(band, level, log, rises)
    best, beyond, back = ("highest", "above", "falls below") if rises else ("lowest", "below", "rises above")
    nowhere, counted = (math.nan,) * 3, entry_of(metric).counted
    if np.isnan(rate).any():
        return *nowhere, "carries no bits" if counted and entry_of(metric).unit else "not measured"
    if rate.min() > 0:
        nearest = f"{values[rate.argmin()]:.{2 if log else 4}g}, at {x[rate.argmin()]:g} dB"
        unsure = "; add frames to be sure" * bool(low.min() <= 0)
        return *nowhere, f"never crosses: its {best} {shown(metric)} is {nearest}{unsure}"
    below, clean = int(np.argmax(rate <= 0)), np.isinf(rate)
    notes = [f"{back} the level at {at:g} dB" for at in x[below:][rate[below:] > 0][:1]]
    if rate[0] < 0:
        notes += ["add frames to be sure"] * bool(high[0] > 0)
        start = f"{'' if rate.max() > 0 else 'never crosses: '}already {beyond} at its first point"
        return *nowhere, "; ".join([f"{start}, {x[0]:g} dB", *notes])

    estimate, first, last = located(x, rate, low, high)
    if below and (clean[below] or round(x[below] - x[below - 1], 3) > _LONG_STEP_DB):
        cause = "next point is error-free" if clean[below] else "points are far apart"
        notes.append(f"{cause}: a rough value between {x[below - 1]:g} and {x[below]:g} dB")
    for point in curve.iloc[max(below - 1, 0) : below + 1].to_dict("records"):
        # A point's note counts the frames with packet errors, which after a decoder say nothing of the symbols.
        if counted and point.get("note") and (metric != "ser" or point["code"] == "none"):
            notes.append(f"{point['note']} at {point[axis]:g} dB")
    notes += [OPEN_NOTE] * math.isinf(last - first)
    return estimate, first, last, "; ".join(notes)


def to_go(band: np.ndarray, level: float, log: bool, rises: bool) -> np.ndarray:
    """Return how far a curve and its band's edges, ``[3, points]``, have yet to go, as if it fell to the level.

    That is measured on the curve's own axis, so an error-free point is at minus infinity.
    """
    with np.errstate(divide="ignore"):
        away = np.log(np.maximum(band, 0) / level) if log else band - level
    return -away[[0, 2, 1]] if rises else away


def located(x: np.ndarray, rate: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[float, float, float]:
    """Return where the result of :func:`to_go` first reaches 0, and the ends of that crossing's interval."""
    below, clean = int(np.argmax(rate <= 0)), np.isinf(rate)
    # An error-free point has no place on a logarithmic axis; its upper bound, if lower, stands in for it.
    estimate = _between(x, np.where(clean, np.minimum(high, 0), rate), below)
    surely_above = np.flatnonzero(low[:below] > 0)
    surely_below = below + np.flatnonzero(high[below:] <= 0)
    first = _between(x, low, surely_above[-1] + 1) if len(surely_above) else -math.inf
    # Nothing shows where the curve fell on its way to an error-free point, so the interval goes all the way.
    edge = np.where(clean, np.maximum(high, 0), high)
    last = _between(x, edge, surely_below[0]) if len(surely_below) else math.inf
    return estimate, min(first, estimate), max(last, estimate)


def _between(x: np.ndarray, y: np.ndarray, right: int) -> float:
    """Return where the line from point ``right - 1`` to point ``right`` meets 0."""
    if right == 0 or y[right] == 0 or np.isinf(y[right - 1]):
        return float(x[right])
    return float(x[right - 1] + y[right - 1] / (y[right - 1] - y[right]) * (x[right] - x[right - 1]))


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
