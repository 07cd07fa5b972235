"""What a figure shows, apart from how it is drawn: Matplotlib, pgfplots and MATLAB all get the same chart."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.describing.labels import shared_settings
from ncsim.campaign.reporting import swept
from ncsim.campaign.reporting.table import DECIBELS
from ncsim.catalog.demappers import DEMAPPERS
from ncsim.catalog.metrics import LOWEST_RATE, METRICS, entry_of
from ncsim.catalog.values import as_list
from ncsim.support import InputError, checks

NAMES = {column: each.title for column, each in METRICS.items()}
RING_LABEL = "detected blocks reused"
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#7F7F7F", "#56B4E9"),
    *("#E69F00", "#882255", "#999933", "#332288", "#AA4499", "#44AA99", "#661100"),
)
_MARKERS = "os^D*xPph<>Xd+"
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)), (0, (3, 3)))
_TICK_STEPS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 8, 10, 20, 50)

#: A label, the description of what was measured, and its rows of the result table.
Series = tuple[str, CurveInfo, pd.DataFrame]


@dataclass(frozen=True)
class Line:
    """Points with their 95% intervals, which are NaN where there are none, and Matplotlib's words for their looks."""

    label: str
    x: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    style: dict[str, Any]
    reused: np.ndarray | bool = False
    noted: np.ndarray | bool = False

    @classmethod
    def bare(cls, label: str, x: Any, y: Any, **style: Any) -> "Line":
        """Return a line without intervals."""
        x, y, unknown = np.array(x, float), np.array(y, float), np.full(len(x), np.nan)
        return cls(label, x, y, unknown, unknown, {"marker": "", "markerfacecolor": "white"} | style)


@dataclass(frozen=True)
class Chart:
    """Lines over one axis. On a ``log`` scale, a point at 0 is shown by the upper end of its interval."""

    title: str
    x_name: str
    y_name: str
    lines: Sequence[Line]
    log: bool = False
    bottom: float | None = None
    top: float | None = None
    bands: bool = True
    ring_label: str = RING_LABEL
    ylim: tuple[float, float] | None = None

    def heights(self, line: Line) -> np.ndarray:
        """Return where a line's markers are; NaN where it has none."""
        return np.where((line.y > 0) | (not self.log), line.y, np.nan)

    def bounds(self, line: Line) -> np.ndarray:
        """Return the ``[x, y]`` from which the arrows of a line's error-free points hang."""
        return np.c_[line.x, line.high][(line.y == 0) & (line.high > 0) & self.log]

    def rings(self) -> np.ndarray:
        """Return the ``[x, y]`` of all points whose detected blocks were reused, or of the crossings with a note."""
        shown = [
            np.c_[c.x, np.fmin(self.heights(c), c.high)][(c.reused | c.noted) & ~np.isnan(c.y)]
            for c in self.lines
        ]
        return np.concatenate([np.empty((0, 2)), *shown])

    def y_limits(self) -> tuple[float, float]:
        """Return the range of the y axis: ``ylim``, or else what holds the lines, as far down as ``bottom``."""
        if self.ylim:
            return self.ylim
        if self.log:
            y = np.concatenate([[], *(np.r_[self.heights(c), self.bounds(c)[:, 1]] for c in self.lines)])
            y = y[y > 0] if (y > 0).any() else np.array([1e-4, 0.5])
            decade = 10.0 ** math.floor(math.log10(0.5 * y.min()))
            return max(decade, self.bottom or 0), self.top or 2 * y.max()
        y = np.concatenate([[], *(np.r_[c.y, c.low, c.high] if self.bands else c.y for c in self.lines)])
        y = y[np.isfinite(y)] if np.isfinite(y).any() else np.array([0.0, 1.0])
        bottom = y.min() if self.bottom is None else self.bottom
        margin = 0.05 * (y.max() - bottom) or 0.5
        return bottom - margin * (self.bottom is None), y.max() + margin

    def limited(self, ylim: Sequence[float] | str | None) -> "Chart":
        """Return it with this range of the y axis, if one is given: two numbers, or their text with a comma."""
        if ylim is None:
            return self
        ends = [checks.number("an end of ylim", end) for end in as_list(ylim)]
        if len(ends) != 2 or not (0 if self.log else -math.inf) < ends[0] < ends[1]:
            form = "such as 1e-5,1" + ", both above 0" * self.log
            raise InputError(f"ylim is the bottom and the top of the axis, {form}; got {ylim!r}")
        return replace(self, ylim=(ends[0], ends[1]))

    def tick_step(self) -> float | None:
        """Return a step that puts the ticks where points were simulated, if those lie on a grid through 0."""
        x = np.concatenate([[], *(line.x[~np.isnan(line.low)] for line in self.lines)])
        step = np.gcd.reduce(np.round(np.clip(x, -1e9, 1e9) * 1000).astype(int), initial=0) / 1000
        span = np.ptp(np.concatenate([line.x for line in self.lines])) if step else 0
        if not span or span / step > 200:
            return None
        rounder = [s for s in _TICK_STEPS if span / s <= 9 and abs(s / step - round(s / step)) < 1e-6]
        return min(rounder, default=step * math.ceil(span / step / 9))


def styles(infos: Sequence[CurveInfo]) -> Iterator[dict[str, Any]]:
    """Give each demapper its own colour and marker, and each variant of it its own dashes.

    From the third variant on, the marker changes too. The users of one curve share its description, and differ in
    their markers alone.
    """
    families = list(dict.fromkeys([*DEMAPPERS, *(info.family for info in infos)]))
    variants: dict[str, dict[int, int]] = {}
    by_user = len(set(map(id, infos))) < len(infos)
    for info in infos:
        index = families.index(info.family) % len(_COLOURS)
        users = variants.setdefault(info.family, {})
        users[id(info)] = users.get(id(info), -1) + 1
        variant = list(users).index(id(info))
        yield {
            "color": _COLOURS[index],
            "marker": _MARKERS[(users[id(info)] if by_user else index + variant // 2) % len(_MARKERS)],
            "linestyle": _DASHES[variant % len(_DASHES)],
            "markerfacecolor": "white" if variant % 2 else _COLOURS[index],
        }


def of_metric(series: Sequence[Series], metric: str, axis: str, decibels: str) -> Chart:
    """Return a metric against the column ``axis``, or the total variation over SNRs against the iteration."""
    title, lines = shared_settings([info for _, info, _ in series]), []
    points = {value for _, _, rows in series for value in rows[decibels]}
    if axis != decibels and len(points) == 1:
        title += f", {DECIBELS[decibels]} {min(points):g} dB"
    elif axis != decibels:
        # Each SNR is a variant of the curve, and the users of a curve still share one description.
        copies = {(id(info), value): info.model_copy() for _, info, _ in series for value in points}
        series = [
            (f"{label}, {DECIBELS[decibels]} {value:g} dB", copies[id(info), value], own)
            for label, info, rows in series
            for value, own in rows.groupby(decibels)
        ]
    entry, styled = entry_of(metric), _styled(series)
    converges = entry.estimate == "stages" and axis == decibels
    for label, rows, style in styled:
        rows = rows.dropna(subset=[metric]) if metric in rows else rows[:0]
        if converges:
            lines += _convergence(label, rows, style, axis, several=len(points) > 1)
        elif len(rows):
            reused = (rows.get("reuse", 1) > 1) & (entry.counted and entry.unit != "symbol")
            lines.append(replace(_line(label, rows, axis, metric, style), reused=np.array(reused)))
    for label, rows, style in styled:
        if metric == "gmi" and "rate" in rows and len(rows := rows.dropna(subset=["rate"])):
            gold = style | {"color": "#B8860B", "marker": ""}
            lines.append(_line(f"{label}: joint rate", rows, axis, "rate", gold))
    if metric == "bit_gmi" and lines:
        x = np.concatenate([line.x for line in lines])
        ends = [x.min(), x.max()] if np.ptp(x) else x[0] + np.array([-1, 1])
        coded = pd.concat([rows[rows["code"] != "none"] for _, rows, _ in styled if len(rows)])
        for rate in sorted(coded["code_rate"].dropna().unique()):
            dotted = {"color": "#666666", "linestyle": ":"}
            lines.append(Line.bare(f"coded link's rate, {rate:.3f}", ends, [rate, rate], **dotted))
    values = np.concatenate([[], *(line.y for line in lines)])
    log = entry.is_log(values) and (entry.by_user or bool(values.any()))
    bottom = None if entry.log is None else LOWEST_RATE * (entry.estimate == "ideal")
    top = (1.15 if entry.of_packets else 1) if entry.by_user else None
    return Chart(title, "Iteration" if converges else _x_name(axis), entry.title, lines, log, bottom, top)


def of_crossings(series: Sequence[Series], axis: str, decibels: str, level: str) -> Chart:
    """Return the SNR that is needed against the column ``axis``. The rows are those of the crossings."""
    lines = [
        replace(_line(label, rows, axis, decibels, style), noted=np.array(rows["note"] != ""))
        for label, rows, style in _styled(series)
    ]
    title = shared_settings([info for _, info, _ in series])
    y_name = f"{DECIBELS[decibels]} needed for a {level} (dB)"
    return Chart(title, _x_name(axis), y_name, lines, ring_label="has a note in the table of crossings")


def limit(label: str, xy: np.ndarray, dashes: str, number: int) -> Line:
    """Return a limit. Those of the first load are black."""
    return Line.bare(
        label, xy[:, 0], xy[:, 1], color=_COLOURS[(4 + number) % len(_COLOURS)], linestyle=dashes
    )


def foreign(label: str, x: np.ndarray, y: np.ndarray, number: int) -> Line:
    """Return someone else's curve, in grey and with hollow markers."""
    marker = _MARKERS[number % len(_MARKERS)] if len(x) <= 60 else ""
    return Line.bare(label, x, y, color="#444444", marker=marker, linestyle=_DASHES[1 + number % 7])


def _styled(series: Sequence[Series]) -> list[tuple[str, pd.DataFrame, dict[str, Any]]]:
    looks = styles([info for _, info, _ in series])
    return [(label, rows, style) for (label, _, rows), style in zip(series, looks, strict=True)]


def _x_name(axis: str) -> str:
    return f"{DECIBELS[axis]} (dB)" if axis in DECIBELS else swept.title(axis)


def _line(label: str, rows: pd.DataFrame, axis: str, metric: str, style: dict[str, Any]) -> Line:
    x, y, low, high = (
        rows[name].to_numpy(float) for name in (axis, metric, f"{metric}_low", f"{metric}_high")
    )
    return Line(label, x, y, low, high, style | ({"marker": ""} if "lacks_axis" in rows else {}))


def _convergence(
    label: str, rows: pd.DataFrame, style: dict[str, Any], axis: str, several: bool
) -> list[Line]:
    lines = []
    for number, (_, row) in enumerate(rows[rows["demapper"] != "exact"].iterrows()):
        stages = [f"tv_{i}" for i in range(1, len(row)) if pd.notna(row.get(f"tv_{i}"))]
        y, low, high = (np.array([row[s + end] for s in stages], float) for end in ("", "_low", "_high"))
        name, faded = f"{label}, {row[axis]:g} dB" if several else label, 1 - 0.7 * number / len(rows)
        lines.append(Line(name, np.arange(1.0, len(y) + 1), y, low, high, style | {"alpha": faded}))
    return lines
