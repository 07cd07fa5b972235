"""Plots of a result table. Nothing here touches pyplot's global state, so any thread may draw."""

import io
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.path import Path as MarkerPath
from matplotlib.ticker import MaxNLocator, MultipleLocator
from matplotlib.transforms import ScaledTranslation

from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.describing.labels import shared_settings
from ncsim.campaign.reporting import table as tables
from ncsim.catalog import demappers as catalog

SIZE = (6.4, 5.0)
AXIS_NAMES = {
    "ber": "Bit error rate",
    "bler": "Packet error rate",
    "ser": "Symbol error rate",
    "gmi": "Mismatched sum-rate, GMI (bits/channel use)",
    "bit_gmi": "Bitwise GMI (bits/channel use)",
    "rate": "Sum-rate (bits/channel use)",
    "tv": "Total variation from the exact marginals",
}
_X_NAMES = {"snr_db": "SNR (dB)", "ebno_db": "$E_b/N_0$ (dB)"}
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#7F7F7F", "#56B4E9"),
    *("#E69F00", "#882255", "#999933", "#332288", "#AA4499", "#44AA99", "#661100"),
)
_MARKERS = "os^D*xPph<>Xd+"
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)), (0, (3, 3)))
_TICK_STEPS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 8, 10, 20, 50)
# The mark of an error-free point hangs from its upper bound: a bar, and an arrow down.
_ARROW = MarkerPath(
    [(-0.35, 0), (0.35, 0), (0, 0), (0, -1), (-0.25, -0.62), (0, -1), (0.25, -0.62)],
    [MarkerPath.MOVETO, MarkerPath.LINETO] * 2 + [MarkerPath.MOVETO, MarkerPath.LINETO, MarkerPath.LINETO],
)
_BOUND: dict[str, Any] = {"marker": _ARROW, "markerfacecolor": "none", "linestyle": "none"}
_RING: dict[str, Any] = _BOUND | {"marker": "o", "markersize": 10, "markeredgewidth": 0.6, "color": "0.3"}


def new_axes() -> Axes:
    """Return the axes of a figure that no window shows."""
    return Figure(figsize=SIZE, layout="constrained").subplots()


def render(ax: Axes, kind: str) -> bytes:
    """Return the figure as the bytes of a "png" or "pdf" file."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # Publishers refuse the default Type 3 fonts.
        ax.figure.figure.savefig(buffer, format=kind, dpi=200)
    return buffer.getvalue()


def styles(curves: Mapping[str, CurveInfo]) -> dict[str, dict[str, Any]]:
    """Give each demapper its own colour and marker, and each variant of it its own dashes.

    The users of one curve, which share its description, differ in their markers instead.
    """
    families = list(dict.fromkeys([*catalog.DEMAPPERS, *(info.family for info in curves.values())]))
    variants: dict[str, dict[int, int]] = {}
    by_user = len(set(map(id, curves.values()))) < len(curves)
    chosen = {}
    for label, info in curves.items():
        index = families.index(info.family) % len(_COLOURS)
        users = variants.setdefault(info.family, {})
        users[id(info)] = users.get(id(info), -1) + 1
        variant = list(users).index(id(info))
        chosen[label] = {
            "color": _COLOURS[index],
            "marker": _MARKERS[users[id(info)] % len(_MARKERS) if by_user else index],
            "linestyle": _DASHES[variant % len(_DASHES)],
            "markerfacecolor": "white" if variant % 2 else _COLOURS[index],
            "markersize": 4.5,
            "linewidth": 1.3,
        }
    return chosen


def draw(ax: Axes, table: pd.DataFrame, curves: Mapping[str, CurveInfo], metric: str, axis: str) -> None:
    """Draw one metric of every curve: against ``axis``, or for the total variation, against the iteration."""
    legend: list[tuple[Line2D, str]] = []
    measured = table.dropna(subset=[metric, axis]) if metric in table else table[:0]
    for label, style in styles(curves).items():
        rows = measured[measured["label"] == label]
        if rows.empty:
            continue
        if metric == "tv":
            legend += _draw_convergence(
                ax, rows, label, style, several=measured[axis].nunique() > 1, axis=axis
            )
        else:
            drawer = _draw_band if metric in tables.RATES else _draw_errors
            legend.append((drawer(ax, rows[axis], *_with_ends(rows, metric), style), label))

    if metric in tables.RATES:
        legend += _draw_references(ax, table, curves, metric, axis)
        ax.set_ylim(bottom=0)
    elif metric == "tv":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if len(measured) and measured[metric].max() > 0:
            ax.set_yscale("log")
    else:
        _scale_errors(ax, measured, metric)
        if (measured[metric] == 0).any():
            mark = Line2D([], [], color="0.3", markersize=12, **_BOUND)
            legend.append((mark, "no errors: 95% upper bound"))
        if metric != "ser" and "reuse" in measured and len(reused := measured[measured["reuse"] > 1]):
            heights = reused[metric].where(reused[metric] > 0, reused[f"{metric}_high"])
            legend.append((ax.plot(reused[axis], heights, **_RING)[0], "detected blocks reused"))

    ax.set(xlabel="Iteration" if metric == "tv" else _X_NAMES[axis], ylabel=AXIS_NAMES[metric])
    title = textwrap.fill(shared_settings(list(curves.values())), 72, break_on_hyphens=False)
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.grid(which="major", color="0.85")
    ax.grid(which="minor", color="0.94")
    ax.set_axisbelow(True)
    if metric != "tv":
        _tick_on_the_grid(ax, measured[axis] if axis in measured else pd.Series(dtype=float))
    if legend:
        _place_legend(ax, legend)


def _tick_on_the_grid(ax: Axes, x: pd.Series) -> None:
    """Put the ticks where points were simulated, if those lie on a grid through 0."""
    step = np.gcd.reduce(np.round(x.to_numpy(float) * 1000).astype(int), initial=0) / 1000
    span = x.max() - x.min()
    if step and span and span / step <= 200:
        rounder = [
            size for size in _TICK_STEPS if span / size <= 9 and abs(size / step - round(size / step)) < 1e-6
        ]
        ax.xaxis.set_major_locator(MultipleLocator(min(rounder, default=step * math.ceil(span / step / 9))))


def _place_legend(ax: Axes, legend: list[tuple[Line2D, str]]) -> None:
    """Put the legend under the axes, where it covers nothing, in as many columns as fit."""
    width_points = ax.get_position().width * ax.figure.bbox.width * 72 / ax.figure.dpi
    size = FontProperties(size="small").get_size_in_points()
    lengths = [len(label) * 0.55 + 4.6 for _, label in legend]

    def width(columns: int) -> float:
        return size * sum(column.max() for column in np.array_split(lengths, columns))

    columns = max([1, *(count for count in range(1, len(legend) + 1) if width(count) <= 1.1 * width_points)])
    figure = ax.figure.figure
    if tuple(figure.get_size_inches()) == SIZE:  # A figure made for this plot grows with a long legend.
        figure.set_figheight(SIZE[1] + max(math.ceil(len(legend) / columns) - 3, 0) * 1.6 * size / 72)
    below = ax.transAxes + ScaledTranslation(0, -0.5, figure.dpi_scale_trans)
    # Labels are set afterwards: Matplotlib would hide a leading "_" and typeset a "$".
    box = ax.legend(
        [line for line, _ in legend],
        ["-"] * len(legend),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=columns,
        fontsize="small",
        frameon=False,
        columnspacing=1.2,
        handlelength=2.8,
        borderaxespad=0,
    )
    for text, (_, label) in zip(box.get_texts(), legend, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def _with_ends(rows: pd.DataFrame, metric: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    y, low, high = (rows[metric + suffix].to_numpy(float) for suffix in ("", "_low", "_high"))
    return y, low, high


def _draw_band(
    ax: Axes, x: pd.Series, y: np.ndarray, low: np.ndarray, high: np.ndarray, style: dict[str, Any]
) -> Line2D:
    shade = {"color": style["color"], "alpha": 0.18}
    if len(y) == 1:
        ax.vlines(x, low, high, linewidth=5, **shade)
    else:
        ax.fill_between(x, low, high, linewidth=0, **shade)
    return ax.plot(x, y, **style)[0]


def _draw_errors(
    ax: Axes, x: pd.Series, y: np.ndarray, low: np.ndarray, high: np.ndarray, style: dict[str, Any]
) -> Line2D:
    """An error-free point has no marker. The band goes on to it, and an arrow hangs from its upper end."""
    if (y == 0).any():
        ax.plot(x[y == 0], high[y == 0], color=style["color"], markersize=18, **_BOUND)
    return _draw_band(ax, x, np.where(y > 0, y, np.nan), low, high, style)


def _scale_errors(ax: Axes, rows: pd.DataFrame, metric: str) -> None:
    shown = rows[metric].where(rows[metric] > 0, rows[f"{metric}_high"])
    lowest = shown.min() if len(rows) else 1e-4
    ax.set_ylim(10.0 ** math.floor(math.log10(0.5 * lowest)), 1.15 if metric == "bler" else 1)
    ax.set_yscale("log")


def _draw_convergence(
    ax: Axes, rows: pd.DataFrame, label: str, style: dict[str, Any], several: bool, axis: str
) -> list[tuple[Line2D, str]]:
    lines = []
    for number, (_, row) in enumerate(rows.iterrows()):
        stages = [f"tv_{i}" for i in range(1, len(row)) if pd.notna(row.get(f"tv_{i}"))]
        y, low, high = (
            np.array([row[name + end] for name in stages], float) for end in ("", "_low", "_high")
        )
        if row["demapper"] != "exact":
            faded = style | {"alpha": 1 - 0.7 * number / len(rows)}
            line = _draw_band(ax, np.arange(1, len(y) + 1), y, np.maximum(low, y / 10), high, faded)
            lines.append((line, f"{label}, {row[axis]:g} dB" if several else label))
    return lines


def _draw_references(
    ax: Axes, table: pd.DataFrame, curves: Mapping[str, CurveInfo], metric: str, axis: str
) -> list[tuple[Line2D, str]]:
    """Draw the exact rate beside the GMI, and the rate of the code beside the bitwise GMI."""
    lines = []
    if metric == "gmi" and "rate" in table:
        for label, rows in table.dropna(subset=["rate"]).groupby("label", sort=False):
            style = styles(curves)[label] | {"color": "#B8860B", "marker": ""}
            lines.append(
                (_draw_band(ax, rows[axis], *_with_ends(rows, "rate"), style), f"{label}: joint rate")
            )
    if metric == "bit_gmi":
        for rate in sorted({info.code_rate for info in curves.values() if info.scenario["code"] != "none"}):
            lines.append((ax.axhline(rate, color="0.4", linestyle=":"), f"coded link's rate, {rate:.3f}"))
    return lines
