"""A Jupyter widget that simulates curves in the background. It needs the ``notebooks`` extra."""

import contextlib
import html
import itertools
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import ipywidgets as widgets

from ncsim import campaign
from ncsim.campaign.reporting.loads import limits_of
from ncsim.catalog import demappers as catalog
from ncsim.explorer import jupyter, status
from ncsim.explorer.controls import Choice, Controls, row
from ncsim.explorer.figure import Figure
from ncsim.explorer.kept import Kept
from ncsim.explorer.tasks import Task
from ncsim.support import InputError, notices, stopping

_REDRAW_SECONDS = 1.0
# No colour of text is readable in every theme, so an error keeps the theme's own, beside a red bar.
_FAILED = "border-left: 4px solid #e53935; padding-left: 0.5em; font-weight: bold"

_OFFERED = ("ep", "epak", "mmse-sia", "pocis", "ep-list", "ep-track", "genie", "exact")


class Explorer(widgets.VBox):
    """Choose demappers and a system, press Run, and watch the points arrive.

    Curves stay side by side while the controls change, until you remove them. Counts are kept for every system tried,
    so stopping and going on, going back to a system, or adding a demapper or frames computes nothing twice. A curve
    starts anew once a part of yours no longer does what it did. A cell that runs again with the same arguments gets
    the explorer that it made before, with its curves and its run.

    Args:
        demappers: those to offer: names in the catalog, subclasses of ``Demapper``, or instances. The controls start
            at the system that an instance is built for.
        out: a folder in which each system gets a result folder, so that its counts outlast the notebook.
        **settings: where the controls start, and any other arguments of ``campaign.Experiment``, such as ``seed``.

    Attributes:
        controls: the widgets that choose the system and the budget, by setting.
        results: the curves on show.
    """

    _running = False

    def __new__(cls, *arguments: Any, **settings: Any) -> Self:
        return jupyter.claim(super().__new__(cls), (arguments, settings))

    def __init__(
        self,
        demappers: Sequence[object] = _OFFERED,
        *,
        out: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        if self.comm is not None:  # Its cell has run again.
            self._refresh()
            return
        self._offered, self._out = list(demappers), out
        self._task: Task | None = None
        self._saved = object(), Path()

        self.controls = Controls(settings, self._offered, stored=out is not None)
        self._kept, self._figure = Kept(self.controls.experiment, out), Figure(self.controls)
        self.picture, self.tables, self.note = self._figure.picture, self._figure.tables, self._figure.note
        self.status = widgets.HTML()
        self.choices = [
            widgets.Checkbox(
                item in ("ep", "mmse-sia") or len(self._offered) == 1,
                description=_label(item),
                indent=False,
                layout={"width": "auto", "margin": "0 16px 0 0"},
            )
            for item in self._offered
        ]
        self.run_button = self._button("Run", "play", self.start, button_style="primary")
        self.stop_button = self._button("Stop", "stop", self.stop)
        jupyter.hear_at_once(self.stop_button, self.stop)
        self.clear_button = self._button("Clear", "eraser", self.clear)
        self.save_button = self._button(
            "Save", "save", self._save_once, tooltip="Save the figure and its data"
        )
        self.curve_menu = widgets.Dropdown(
            description="Curve", layout={"width": "auto", "min_width": "210px"}
        )
        self.remove_button = self._button("Remove", "times", lambda: self.remove(self.curve_menu.value))
        self._removal = row([self.curve_menu, self.remove_button])
        buttons = row([self.run_button, self.stop_button, self.clear_button, self.save_button])
        shown = [self.status, self.picture, self._removal, self.tables, self.note]
        super().__init__([*self.controls.rows(), row(self.choices), buttons, *shown])

        for control in (*self.controls.values(), *self.choices):
            control.observe(lambda _: self._attempt(self._refresh), "value")
        self._refresh()

    def start(self) -> None:
        """Simulate, in the background, what the chosen curves still lack."""
        if not self._running:
            self._begin(self._simulate, running=True)

    def stop(self) -> None:
        """Stop the run. It keeps its counts, and drops the unit of work in hand."""
        if self._running and self._task:
            self._say("Stopping.")
            self._task.stop.set()

    def wait(self) -> campaign.Results:
        """Block until the run ends, and return its curves. Stop works meanwhile, and so does an interrupt."""
        if self._task:
            try:
                self._task.ended.wait()
                self._task.gone.wait()
            except KeyboardInterrupt:
                self.stop()
                raise
        return self.results

    def clear(self) -> None:
        """Take all curves off the plot. Their counts stay, so Run brings a curve back at once."""
        self._kept.hide(self.results.curves)
        self._refresh()

    def remove(self, label: str) -> None:
        """Take the curve with this label off the plot. Its counts stay."""
        if label not in self.results.labels:
            raise InputError(f"no curve is named {label!r}: the labels are {'; '.join(self.results.labels)}")
        self._kept.hide([self.results.curves[self.results.labels.index(label)]])
        self._refresh()

    def save(self, folder: str | os.PathLike[str] | None = None) -> Path:
        """Write the figure on show in every format, and its data, and return the folder.

        By default that is a new one under ``out`` or ``results``.
        """
        unused = (Path(self._out or "results") / f"figure-{number}" for number in itertools.count(1))
        folder = Path(folder or next(path for path in unused if not path.exists()))
        self._figure.save(folder)
        self._say(f"Saved the figure and its data in {folder}.")
        return folder

    def _save_once(self) -> None:
        if self._task:  # What it was about to say would hide the answer.
            self._task.stop.set()
        if self._saved[0] == self._figure.content and self._saved[1].exists():
            self._say(f"Saved the figure and its data in {self._saved[1]} already.")
        else:
            self._say("Saving.")
            self._saved = self._figure.content, self.save()

    def _chosen(self) -> Choice:
        demappers = [item for item, box in zip(self._offered, self.choices, strict=True) if box.value]
        if not demappers:
            raise InputError("choose a demapper")
        return self.controls.choice(demappers)

    def _begin(self, work: Callable[[], str], running: bool) -> Task:
        if self._task:
            self._task.stop.set()
        task = self._task = Task(work, self._say, self._task)
        self._set_running(running)
        self._say("Running." if running else "Preparing.")
        task.start(self._end_run if running else self._end_look_up)
        return task

    def _refresh(self) -> None:
        """Draw the curves at hand, and look for stored ones in the background, since that tries the user's parts."""
        if not self._running:
            task = self._begin(self._look_up, running=False)
            self._draw()
            if not jupyter.is_clicked():  # Code goes on to read the results.
                task.ended.wait()

    def _end_look_up(self, task: Task) -> None:
        if not task.stop.is_set():
            self._say(task.outcome)

    def _look_up(self) -> str:
        try:
            with stopping.if_quick():
                self._kept.look_up(self._chosen())
        finally:
            self._draw_in_full()
        return status.invitation(self.results, self._figure.metric)

    def _simulate(self) -> str:
        said = ["Done."]
        with notices.collecting() as warned:
            for number, choice in enumerate(self._kept.to_run(self._chosen())):
                try:
                    experiment, where = self._kept.work(choice)
                except InputError as error:
                    if not number:
                        raise
                    notices.warn(f"a kept curve goes without this metric: {error}")
                    continue
                results = self._measure(choice, experiment, where, shows=not number)
                said += status.early_ends(experiment, results)
            self._kept.look_up(self._chosen())
        self._draw_in_full()
        return " Note: ".join([" ".join(said), *dict.fromkeys(warned)])

    def _measure(
        self, choice: Choice, experiment: campaign.Experiment, where: campaign.Store | Path, shows: bool
    ) -> campaign.Results:
        asked, drawn = experiment if shows else None, -_REDRAW_SECONDS

        def progress(event: campaign.Progress) -> None:
            nonlocal drawn
            self._kept.add(choice, event.results(), asked)
            stopping.checkpoint(status.progress(event))
            if time.monotonic() - drawn > _REDRAW_SECONDS:
                self._draw_in_full(complete=False)
                drawn = time.monotonic()

        results = campaign.run(experiment, where, progress=progress, unit_seconds=0.5, anew=True)
        self._kept.add(choice, results, asked)
        return results

    def _end_run(self, task: Task) -> None:
        done = isinstance(task.outcome, str)
        drawn = self._attempt(lambda: self._draw(done))
        self._set_running(False)
        if drawn:
            self._say(task.outcome if done or not task.stop.is_set() else "Stopped. Run goes on from here.")

    def _draw_in_full(self, complete: bool = True) -> None:
        """Draw from a task, which has the time to compute the limits."""
        stopping.checkpoint()
        self._draw(complete)
        if self._figure.lacks_limits:
            for curve in self.results.curves:
                with contextlib.suppress(InputError):
                    limits_of(curve.info)
            self._draw(complete)

    def _draw(self, complete: bool = True) -> None:
        with self._figure.lock:
            self.results = self._kept.results(self.controls["metric"].value, complete)
            self._figure.show(self.results)
            if (labels := tuple(self.results.labels)) != self.curve_menu.options:
                self.curve_menu.options, self.curve_menu.index = labels, len(labels) - 1 if labels else None
            self._removal.layout.display = None if labels else "none"

    def _button(self, text: str, icon: str, action: Callable[[], object], **look: str) -> widgets.Button:
        button = widgets.Button(description=text, icon=icon, **look)
        button.on_click(lambda _: self._attempt(action))
        return button

    def _attempt(self, action: Callable[[], object]) -> bool:
        """Return whether it worked, and else show why. An error in a callback would reach nobody."""
        try:
            action()
        except Exception as error:
            self._say(error)
            return False
        return True

    def _say(self, what: str | Exception | None) -> None:
        text = str(what) if isinstance(what, str | InputError | OSError) else repr(what)
        self.status.value = (
            f"<span style='{_FAILED * isinstance(what, Exception)}'>{html.escape(text)}</span>"
        )

    def _set_running(self, running: bool) -> None:
        self._running, idle = running, self.controls.idle()
        for widget in (
            *self.choices,
            self.run_button,
            self.clear_button,
            self.save_button,
            self.remove_button,
        ):
            widget.disabled = running
        for setting, control in self.controls.items():
            control.disabled = running or setting in idle
        self.stop_button.disabled = not running


def _label(demapper: object) -> str:
    if not isinstance(demapper, str):
        return catalog.DemapperSpec.parse(demapper).loaded().label
    return catalog.DEMAPPERS[demapper].label if demapper in catalog.DEMAPPERS else demapper
