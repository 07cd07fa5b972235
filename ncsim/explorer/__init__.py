"""A Jupyter widget that simulates curves in the background. It needs the ``notebooks`` extra."""

import html
import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from ncsim import campaign
from ncsim.campaign.reporting import plots
from ncsim.campaign.reporting.compatibility import default_folder
from ncsim.campaign.reporting.store import FolderStore
from ncsim.campaign.running.runner import prepared
from ncsim.catalog import demappers as catalog
from ncsim.explorer.controls import Controls
from ncsim.support import InputError, notices

_REDRAW_SECONDS = 1.0

_OFFERED = ("ep", "epak", "mmse-sia", "pocis", "ep-list", "ep-track", "genie", "exact")


class Explorer(widgets.VBox):
    """Choose demappers and a system, press Run, and watch the points arrive.

    Counts are kept for every system tried, so stopping and going on, going back to a system, or adding a
    demapper or frames computes nothing twice. A curve starts anew once a part of yours no longer does what it did.

    Args:
        demappers: those to offer: names in the catalog, subclasses of ``Demapper``, or instances. The controls start
            at the system that an instance is built for.
        out: a folder in which each system gets a result folder, so that its counts outlast the notebook.
        **settings: where the controls start, and any other arguments of ``campaign.Experiment``, such as ``seed``.

    Attributes:
        controls: the widgets that choose the system and the budget, by setting.
        results: the curves on show.
    """

    def __init__(
        self,
        demappers: Sequence[object] = _OFFERED,
        *,
        out: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        self._offered, self._out = list(demappers), out
        self._store = campaign.Store()
        self._stop = threading.Event()
        self._worker: threading.Thread | None = None
        self._drawn = 0.0
        self.results = campaign.Results([])

        self.controls = Controls(settings, self._offered)
        self.choices = [
            widgets.Checkbox(
                item in ("ep", "mmse-sia") or len(self._offered) == 1,
                description=_label(item),
                indent=False,
                layout={"width": "auto", "margin": "0 16px 0 0"},
            )
            for item in self._offered
        ]
        self.run_button = widgets.Button(description="Run", icon="play", button_style="primary")
        self.stop_button = widgets.Button(description="Stop", icon="stop", disabled=True)
        self.status, self.picture = widgets.HTML(), widgets.Image(format="png", width=640)
        wrap = {"flex_flow": "row wrap"}
        rows = [list(self.controls.values()), self.choices, [self.run_button, self.stop_button, self.status]]
        super().__init__([*(widgets.HBox(row, layout=wrap) for row in rows), self.picture])

        self.run_button.on_click(lambda _: self.start())
        self.stop_button.on_click(lambda _: self.stop())
        for control in self._inputs:
            control.observe(lambda _: self._show_stored(), "value")
        self._show_stored()

    def start(self) -> None:
        """Simulate, in the background, what the chosen curves still lack."""
        if self._worker is None or not self._worker.is_alive():
            self._stop.clear()
            self._set_running(True)
            self._say("Running.")
            self._worker = threading.Thread(target=self._work, daemon=True)
            self._worker.start()

    def stop(self) -> None:
        """Stop after the work in hand."""
        self._stop.set()

    def wait(self) -> campaign.Results:
        """Block until the run ends, and return its curves."""
        if self._worker is not None:
            self._worker.join()
        return self.results

    @property
    def _inputs(self) -> list[widgets.Widget]:
        return [*self.controls.values(), *self.choices]

    def _chosen(self) -> tuple[campaign.Experiment, campaign.Store | Path]:
        demappers = [item for item, box in zip(self._offered, self.choices, strict=True) if box.value]
        if not demappers:
            raise InputError("choose a demapper")
        experiment = self.controls.experiment(demappers)
        if self._out is None:
            return experiment, self._store
        return experiment, Path(self._out) / default_folder([curve.info for curve in experiment.curves]).name

    def _show_stored(self) -> None:
        self._set_running(self.run_button.disabled)
        self._say("Preparing.")  # An optimised constellation is searched for at first.
        try:
            experiment, kept = self._chosen()
            store = FolderStore(kept) if isinstance(kept, Path) else kept
            with prepared(experiment.curves, store) as curves:
                infos = [curve.info for curve in curves]
        except Exception as error:  # Raised in a widget's callback, it would reach nobody.
            self._fail(error)
            self._draw(campaign.Results([]))
        else:
            self._say("Press Run.")
            self._draw(campaign.Results.of(store, infos))

    def _work(self) -> None:
        try:
            with notices.listening(self._say), notices.collecting() as warned:
                results = campaign.run(
                    *self._chosen(), progress=self._progress, stop=self._stop, unit_seconds=0.5, anew=True
                )
            self._draw(results)
            end = "Done." if self.results.complete else "Stopped. Run goes on from here."
            self._say(" Note: ".join([end, *dict.fromkeys(warned)]))
        except Exception as error:  # Raised in this thread, it would reach nobody.
            self._fail(error)
        finally:
            self._set_running(False)

    def _progress(self, event: campaign.Progress) -> None:
        self._say(f"{event.curve.info.demapper_label} at {event.snr_db:g} dB: {event.tally.frames} frames")
        if time.monotonic() - self._drawn > _REDRAW_SECONDS:
            self._draw(event.results())

    def _draw(self, results: campaign.Results) -> None:
        self.results = results
        metric = self.controls["metric"].value
        # Without a metric, points that carry no bits show their SER.
        ax = results.plot(None if metric == "ber" else metric, plots.new_axes())
        self.picture.value = plots.render(ax, "png")
        self._drawn = time.monotonic()

    def _fail(self, error: Exception) -> None:
        self._say(str(error) if isinstance(error, InputError | OSError) else repr(error), failed=True)

    def _say(self, text: str, failed: bool = False) -> None:
        self.status.value = (
            f"<span style='margin-left: 1em{'; color: #c00' * failed}'>{html.escape(text)}</span>"
        )

    def _set_running(self, running: bool) -> None:
        for widget in (*self._inputs, self.run_button):
            widget.disabled = running
        for setting in self.controls.idle():
            self.controls[setting].disabled = True
        self.stop_button.disabled = not running


def _label(demapper: object) -> str:
    if not isinstance(demapper, str):
        return catalog.DemapperSpec.parse(demapper).loaded().label
    return catalog.DEMAPPERS[demapper].label if demapper in catalog.DEMAPPERS else demapper
