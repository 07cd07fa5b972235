"""Charts drawn by Matplotlib. Nothing here touches pyplot's global state, so any thread may draw."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path as MarkerPath
from matplotlib.ticker import MultipleLocator
from matplotlib.transforms import ScaledTranslation

from ncsim.campaign.reporting import charts
from ncsim.campaign.reporting.charts import Chart, Line
from ncsim.support.drawing import own_style

SIZE = (6.4, 5.0)
AXIS_NAMES = charts.NAMES
BOUND_LABEL, RING_LABEL = "no errors: 95% upper bound", charts.RING_LABEL
# A figure narrower than this is for a journal's column, whose captions have 8 points.
_COLUMN_INCHES, _COLUMN_POINTS = 5, 8
# The mark of an error-free point hangs from its upper bound: a bar, and an arrow down.
_ARROW = MarkerPath(
    [(-0.35, 0), (0.35, 0), (0, 0), (0, -1), (-0.25, -0.62), (0, -1), (0.25, -0.62)],
    [MarkerPath.MOVETO, MarkerPath.LINETO] * 2 + [MarkerPath.MOVETO, MarkerPath.LINETO, MarkerPath.LINETO],
)
_BOUND: dict[str, Any] = {"marker": _ARROW, "markerfacecolor": "none", "linestyle": "none"}
_RING: dict[str, Any] = _BOUND | {"marker": "o", "markersize": 10, "markeredgewidth": 0.6, "color": "0.3"}


def new_axes(width_cm: float | None = None) -> Axes:
    """Return the axes of a figure that no window shows."""
    return Figure(figsize=size(width_cm), layout="constrained").subplots()


def size(width_cm: float | None) -> tuple[float, float]:
    """Return the inches of a figure before its legend has grown. A narrow one is nearly square."""
    width = SIZE[0] if width_cm is None else width_cm / 2.54
    return width, SIZE[1] + (width - SIZE[0]) * 0.55


@own_style()
def render(ax: Axes, kind: str) -> bytes:
    """Return the figure as the bytes of a "png", "pdf" or "svg" file."""
    buffer, figure = io.BytesIO(), ax.figure.figure
    figure.savefig(buffer, format=kind, dpi=max(200, 200 * SIZE[0] / figure.get_figwidth()))
    return buffer.getvalue()


@own_style()
def pictures(chart: Chart, kinds: Sequence[str], width_cm: float | None) -> dict[str, bytes]:
    """Return the chart's files of these kinds."""
    if not kinds:
        return {}
    ax, made = draw(new_axes(width_cm), chart), {}
    for kind in kinds:
        made[kind] = render(ax, kind)
        ax.figure.figure.set_layout_engine(None)  # Finding the layout takes as long as drawing it.
    return made


def draw(ax: Axes, chart: Chart) -> Axes:
    """Draw the chart, with a legend of all the labelled lines on ``ax``."""
    figure, (bottom, top) = ax.figure.figure, chart.y_limits()
    inches = ax.get_position().width * ax.figure.bbox.width / figure.dpi
    inches = min(1.1 * inches, 1.3 * inches - 0.7)  # What is left for text that is centred on the axes.
    narrow = figure.get_figwidth() < _COLUMN_INCHES
    points = _COLUMN_POINTS if narrow else matplotlib.rcParams["font.size"]
    if ax.lines and not chart.ylim:  # What the user has drawn there stays in view.
        bottom, top = min(bottom, ax.dataLim.minposy if chart.log else ax.dataLim.y0), max(top, ax.dataLim.y1)
    ax.set(yscale="log" if chart.log else "linear", ylim=(bottom, top))
    for line in chart.lines:
        _draw_line(ax, chart, line, scale=0.8 if narrow else 1)
    if any(len(chart.bounds(line)) for line in chart.lines):
        ax.plot([], [], color="0.3", markersize=12, label=BOUND_LABEL, **_BOUND)
    if len(rings := chart.rings()):
        ax.plot(*rings.T, label=chart.ring_label, **_RING)

    letters = int(inches * 72 / points / 0.54)
    ax.set_title(_wrapped(chart.title, letters), fontsize=points, parse_math=False, usetex=False)
    names = [chart.x_name, _wrapped(chart.y_name, letters // 2 + 12)]
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
        axis.set_label_text(name.replace("Eb/N0", "$E_b/N_0$"), fontsize=points)
    ax.tick_params(which="both", labelsize=points)
    ax.grid(which="major", color="0.85")
    ax.grid(which="minor", color="0.94")
    ax.set_axisbelow(True)
    if step := chart.tick_step():
        ax.xaxis.set_major_locator(MultipleLocator(step))
    labels = [BOUND_LABEL, *(line.label for line in chart.lines)]
    _place_legend(ax, {_escaped(label): label for label in labels}, inches, points)
    return ax


def legend_columns(labels: Sequence[str], ems: float) -> int:
    """Return how many columns of a legend fit into a width, which is counted in the font's size."""
    lengths = [_ems(label) + 4.6 for label in labels]
    widths = {n: sum(map(max, np.array_split(lengths, n))) for n in range(1, len(labels) + 1)}
    return max([1, *(count for count, width in widths.items() if width <= ems)])


def legend_entry(label: str, ems: float) -> str:
    """Return a label in lines that fit into a legend of this width."""
    return _wrapped(label, int((ems - 4.6) * len(label) / (_ems(label) or 1)))


def _ems(text: str) -> float:
    return sum(0.75 if sign.isupper() or sign in "=+%mw" else 0.55 for sign in text)


def _draw_line(ax: Axes, chart: Chart, line: Line, scale: float) -> None:
    """An error-free point has no marker. The band goes on to it, and an arrow hangs from its upper end."""
    colour = line.style["color"]
    if len(bounds := chart.bounds(line)):
        ax.plot(*bounds.T, color=colour, markersize=18 * scale, **_BOUND)
    if chart.bands and not np.isnan(line.low).all():
        low, high = np.nan_to_num([line.low, line.high], nan=np.nan, neginf=-1e3, posinf=1e3)
        if np.sum(~np.isnan(low)) == 1:
            ax.vlines(line.x, low, high, linewidth=5, color=colour, alpha=0.18)
        else:
            ax.fill_between(line.x, low, high, linewidth=0, color=colour, alpha=0.18)
    sizes: dict[str, Any] = {"markersize": 4.5 * scale, "linewidth": 1.3 * scale}
    ax.plot(line.x, chart.heights(line), label=_escaped(line.label), **sizes | line.style)


def _escaped(label: str) -> str:
    """Matplotlib would hide a label that starts with "_", and typeset what stands between two "$"."""
    return "\u200b" * label.startswith("_") + label.replace("$", r"\$")


def _wrapped(text: str, letters: int) -> str:
    return textwrap.fill(text, max(letters, 10), break_on_hyphens=False)


def _place_legend(ax: Axes, own: dict[str, str], inches: float, points: float) -> None:
    """Put the legend under the axes, where it covers nothing, in as many columns as fit."""
    handles, labels = ax.get_legend_handles_labels()
    if not labels:
        return
    figure, small = ax.figure.figure, max(0.833 * points, min(points, _COLUMN_POINTS - 1))
    ems = inches * 72 / small
    texts = [legend_entry(own.get(label, label), ems) for label in labels]
    columns = legend_columns(texts, ems)
    rows = math.ceil(len(texts) / columns) + sum(text.count("\n") for text in texts)
    if np.allclose(figure.get_size_inches(), size(2.54 * figure.get_figwidth())):
        # A figure made for this plot grows with a long legend.
        figure.set_figheight(figure.get_figheight() + max(rows - 3, 0) * 1.6 * small / 72)
    below = ax.transAxes + ScaledTranslation(0, -0.1 - 0.04 * points, figure.dpi_scale_trans)
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": below,
        "borderaxespad": 0,
    }
    place |= {"fontsize": small, "frameon": False, "columnspacing": 1.2, "handlelength": 2.8}
    box = ax.legend(handles, labels, ncols=columns, **place)
    for entry, label, text in zip(box.get_texts(), labels, texts, strict=True):
        if label in own:
            entry.set(text=text, parse_math=False, usetex=False)
