"""The explorer's figure, with the table of crossings and the notes under it."""

import html
import threading
from pathlib import Path

import ipywidgets as widgets

from ncsim import campaign
from ncsim.campaign.reporting import figures, plots
from ncsim.campaign.reporting.table import DECIBELS
from ncsim.catalog.metrics import METRICS, column_of, shown
from ncsim.explorer.controls import Controls
from ncsim.support import InputError, notices, stopping
from ncsim.support.drawing import own_style

# JupyterLab's look for tables, and no typesetting of a label's dollar signs.
_TABLE_CLASSES = "jp-RenderedHTMLCommon mathjax_ignore"


class Figure:
    """Shows results as the controls ask. It never waits for the limits: it draws them once they have been computed.

    Attributes:
        metric: the column on show. Points that carry no bits show their symbol errors.
        content: all that the figure depends on.
        lacks_limits: whether it has left out limits that are still to be computed.
    """

    def __init__(self, controls: Controls) -> None:
        self._controls, self.lock = controls, threading.RLock()
        self.picture = widgets.Image(format="png", width=640)
        self.tables, self.note = widgets.HTML(), widgets.HTML()
        self.content: object = None
        self._levels: dict[str, float] = {}
        self.lacks_limits = False

    def show(self, results: campaign.Results) -> None:
        """Draw these results, unless they are on show as they are."""
        metric, axis, limits, level = (
            self._controls[key].value for key in ("metric", "axis", "limits", "find")
        )
        metric, measured = column_of(metric), results.metrics
        self.metric = metric if metric != "ber" and metric in (*METRICS, *measured) else measured[0]
        counts = [(c.info.key, snr, tally.frames) for c in results.curves for snr, tally in c.points.items()]
        content, self.lacks_limits = (counts, self.metric, axis, level), False
        if (content, limits) == self.content:
            return
        self._results, self._axis, self._limits, self._levels = results, axis, False, {}
        # Stop must not leave it half drawn.
        with own_style(), notices.collecting() as notes, stopping.attended(lambda doing: None):
            ax, self.lacks_limits = None, limits
            with stopping.if_quick():
                try:
                    ax = results.plot(self.metric, plots.new_axes(), axis, limits=limits)
                    self._limits = limits
                except InputError as error:  # The curves stay on show, without limits.
                    notes[:] = [str(error)]
                self.lacks_limits = False
            ax = ax or results.plot(self.metric, plots.new_axes(), axis)
            self.tables.value = self._crossings(results)
        self.note.value = html.escape(" ".join(f"Note: {note}." for note in dict.fromkeys(notes)))
        self.picture.value = plots.render(ax, "png")
        self.content = content, limits and not self.lacks_limits

    def _crossings(self, results: campaign.Results) -> str:
        try:
            ((_, level),) = self._controls.level().items()
            tables = [results.crossings(level, self.metric, self._axis)] if results.curves else []
        except ValueError:  # There is no level, or the status line says what is wrong with it.
            return ""
        self._levels = {self.metric: level}
        if tables and self._limits:
            distances = results.distances(level, self.metric, self._axis)
            tables.append(distances.drop(columns=results.axis(self._axis)))
        names = {name: f"{title}, dB" for name, title in (DECIBELS | {"distance_db": "distance"}).items()}
        names |= {"label": f"At {shown(self.metric)} {level:g}", "low": "95% from", "high": "to"}
        form = {"index": False, "border": 0, "na_rep": "", "float_format": "{:.2f}".format}
        texts = (table.rename(columns=names).to_html(**form) for table in tables)
        return "".join(
            f"<div class='{_TABLE_CLASSES}' style='width: fit-content'>{text}</div>" for text in texts
        )

    def save(self, folder: Path) -> None:
        """Write what is on show, or refuse empty axes."""
        with self.lock:
            if not self._results.curves:
                raise InputError("there is no curve to save: press Run")
            if self.metric not in self._results.metrics:
                raise InputError(
                    f"no curve has the {shown(self.metric)} to save: press Run, or take another metric"
                )
            what = {"metrics": [self.metric], "levels": self._levels, "limits": self._limits}
            self._results.save(folder, self._axis, formats=figures.FORMATS, **what)
