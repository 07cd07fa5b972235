"""A Jupyter widget that simulates curves in the background. It needs the ``notebooks`` extra."""

import functools
import html
import itertools
import os
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from ncsim import campaign
from ncsim.campaign.reporting import figures, plots
from ncsim.catalog import demappers as catalog
from ncsim.catalog.metrics import METRICS, column_of
from ncsim.explorer.controls import Choice, Controls
from ncsim.explorer.kept import Kept
from ncsim.support import InputError, notices
from ncsim.support.drawing import own_style

_REDRAW_SECONDS = 1.0

_OFFERED = ("ep", "epak", "mmse-sia", "pocis", "ep-list", "ep-track", "genie", "exact")


class Explorer(widgets.VBox):
    """Choose demappers and a system, press Run, and watch the points arrive.

    Curves stay side by side while the controls change, until you press Clear. Counts are kept for every system tried,
    so stopping and going on, going back to a system, or adding a demapper or frames computes nothing twice. A curve
    starts anew once a part of yours no longer does what it did.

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
        self._stop = threading.Event()
        self._worker: threading.Thread | None = None
        self._drawn, self._limits = 0.0, False
        self.results = campaign.Results([])

        self.controls = Controls(settings, self._offered, stored=out is not None)
        self._kept = Kept(self.controls.experiment, out)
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
        self.clear_button = widgets.Button(description="Clear", icon="eraser")
        self.save_button = widgets.Button(
            description="Save", icon="save", tooltip="Save the figure and its data"
        )
        self.status, self.note = widgets.HTML(), widgets.HTML()
        self.picture = widgets.Image(format="png", width=640)
        buttons = [self.run_button, self.stop_button, self.clear_button, self.save_button]
        rows = [list(self.controls.values()), self.choices, [*buttons, self.status]]
        super().__init__(
            [*(widgets.HBox(row, layout={"flex_flow": "row wrap"}) for row in rows), self.picture, self.note]
        )

        for button, action in zip(buttons, (self.start, self.stop, self.clear, self.save), strict=True):
            button.on_click(lambda _, action=action: self._attempt(action))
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

    def clear(self) -> None:
        """Take all curves off the plot. Their counts stay, so Run brings a curve back at once."""
        self._kept.clear()
        self._draw()
        self._say("Press Run.")

    def save(self, folder: str | os.PathLike[str] | None = None) -> Path:
        """Write the figure on show in every format, and its data, and return the folder.

        By default that is a new one under ``out`` or ``results``.
        """
        if not self.results.curves:
            raise InputError("there is no curve to save: press Run")
        unused = (Path(self._out or "results") / f"figure-{number}" for number in itertools.count(1))
        folder = Path(folder or next(path for path in unused if not path.exists()))
        axis, limits = self.controls["axis"].value, self._limits
        self.results.save(folder, axis, formats=figures.FORMATS, metrics=[self._metric], limits=limits)
        self._say(f"Saved the figure and its data in {folder}.")
        return folder

    @property
    def _inputs(self) -> list[widgets.Widget]:
        return [*self.controls.values(), *self.choices]

    @property
    def _metric(self) -> str:
        """The metric on show. Points that carry no bits show their symbol errors."""
        metric, measured = column_of(self.controls["metric"].value), self.results.metrics
        return metric if metric != "ber" and metric in (*METRICS, *measured) else measured[0]

    def _chosen(self) -> Choice:
        demappers = [item for item, box in zip(self._offered, self.choices, strict=True) if box.value]
        if not demappers:
            raise InputError("choose a demapper")
        return self.controls.choice(demappers)

    def _show_stored(self) -> None:
        self._set_running(self.run_button.disabled)
        self._say("Preparing.")  # An optimised constellation is searched for at first.
        found = self._attempt(lambda: self._kept.look_up(self._chosen()))
        self._draw()
        if found:
            metric, table = self._metric, self.results.to_dataframe()
            lacking = len(self.results.curves) - (
                table.dropna(subset=metric)["label"].nunique() if metric in table else 0
            )
            self._say(
                f"Press Run to measure this for {lacking} kept curves too." if lacking else "Press Run."
            )

    def _work(self) -> None:
        try:
            with notices.listening(self._say), notices.collecting() as warned:
                if self._attempt(self._simulate):
                    end = "Done." if self.results.complete else "Stopped. Run goes on from here."
                    self._say(" Note: ".join([end, *dict.fromkeys(warned)]))
        finally:
            self._set_running(False)

    def _simulate(self) -> None:
        for number, choice in enumerate(self._kept.to_run(self._chosen())):
            try:
                work = self._kept.work(choice)
            except InputError as error:
                if not number:
                    raise
                notices.warn(f"a kept curve goes without this metric: {error}")
                continue
            progress = functools.partial(self._progress, choice)
            results = campaign.run(*work, progress=progress, stop=self._stop, unit_seconds=0.5, anew=True)
            self._kept.add(choice, results)
            if not results.complete:
                break
        self._kept.look_up(self._chosen())
        self._draw(results.complete)

    def _progress(self, choice: Choice, event: campaign.Progress) -> None:
        self._say(
            f"{event.curve.info.demapper_label} at an SNR of {event.snr_db:g} dB: {event.tally.frames} frames"
        )
        if time.monotonic() - self._drawn > _REDRAW_SECONDS:
            self._kept.add(choice, event.results())
            self._draw(complete=False)

    def _draw(self, complete: bool = True) -> None:
        self.results = self._kept.results(self.controls["metric"].value, complete)
        shown = functools.partial(self.results.plot, self._metric, x=self.controls["axis"].value)
        with own_style(), notices.collecting() as notes:
            try:
                self._limits = self.controls["limits"].value
                ax = shown(plots.new_axes(), limits=self._limits)
            except InputError as error:  # The curves stay on show, without limits.
                self._limits, ax, notes[:] = False, shown(plots.new_axes()), [str(error)]
        self.note.value = html.escape(" ".join(f"Note: {note}." for note in notes))
        self.picture.value = plots.render(ax, "png")
        self._drawn = time.monotonic()

    def _attempt(self, action: Callable[[], object]) -> bool:
        """Return whether it worked, and else show why. An error in a callback or a thread would reach nobody."""
        try:
            action()
        except Exception as error:
            self._say(str(error) if isinstance(error, InputError | OSError) else repr(error), failed=True)
            return False
        return True

    def _say(self, text: str, failed: bool = False) -> None:
        self.status.value = (
            f"<span style='margin-left: 1em{'; color: #c00' * failed}'>{html.escape(text)}</span>"
        )

    def _set_running(self, running: bool) -> None:
        for widget in (*self._inputs, self.run_button, self.clear_button, self.save_button):
            widget.disabled = running
        for setting in self.controls.idle():
            self.controls[setting].disabled = True
        self.stop_button.disabled = not running


def _label(demapper: object) -> str:
    if not isinstance(demapper, str):
        return catalog.DemapperSpec.parse(demapper).loaded().label
    return catalog.DEMAPPERS[demapper].label if demapper in catalog.DEMAPPERS else demapper
