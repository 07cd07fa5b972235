"""A Jupyter widget that simulates curves in the background. It needs the ``notebooks`` extra."""

import collections
import html
import threading
import time
from collections.abc import Collection, Sequence
from typing import Any

import ipywidgets as widgets

from ncsim import campaign, notices
from ncsim.campaign.reporting import plots
from ncsim.catalog import demappers as catalog
from ncsim.catalog.codes import CODES
from ncsim.checks import InputError

_REDRAW_SECONDS = 1.0
# The base constellation has four dimensions, as in the paper, so T = K + 3.
_SPARE_TIME = 3


class Explorer(widgets.VBox):
    """Choose demappers and a system, press Run, and watch the points arrive.

    Counts are kept for every system tried, so stopping and going on, going back to a system, or adding a
    demapper or frames computes nothing twice.

    Args:
        demappers: names in the catalog, or subclasses of ``Demapper``, to offer.
        **settings: any other arguments of ``campaign.Experiment``, such as ``snr`` or ``seed``.

    Attributes:
        controls: the widgets that choose the system and the budget, by setting.
        results: the curves on show.
    """

    def __init__(
        self,
        demappers: Sequence[str | type] = ("ep", "epak", "mmse-sia", "pocis", "ep-list", "genie", "exact"),
        **settings: Any,
    ) -> None:
        self._offered, self._settings = list(demappers), settings
        self._stores: dict[str, campaign.Store] = collections.defaultdict(campaign.Store)
        self._stop = threading.Event()
        self._worker: threading.Thread | None = None
        self._drawn = 0.0
        self.results = campaign.Results([])

        def menu(setting: str, label: str, options: Collection[object], default: Any) -> widgets.Dropdown:
            value = self._settings.pop(setting, default)
            options = [*options] if value in options else [*options, value]
            return widgets.Dropdown(
                options=options, value=value, description=label, layout={"width": "210px"}
            )

        self.controls = {
            "users": menu("users", "Users K", range(1, 9), 3),
            "antennas": menu("antennas", "Antennas N", (1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256), 4),
            "bits": menu("bits", "Bits B", range(2, 13), 6),
            "fading": menu("fading", "Fading", ("uncorrelated", "correlated"), "uncorrelated"),
            "code": menu("code", "Code", CODES, "none"),
            "max_frames": menu("max_frames", "Frames", (20, 100, 500, 2000, 10000), 100),
        }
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

    def _chosen(self) -> tuple[campaign.Experiment, campaign.Store]:
        values = {setting: control.value for setting, control in self.controls.items()}
        demappers = [item for item, box in zip(self._offered, self.choices, strict=True) if box.value]
        if not demappers:
            raise InputError("choose a demapper")
        defaults = {
            "coherence_time": values["users"] + _SPARE_TIME,
            "target_errors": values["max_frames"] // 2 + 1,
        }
        if values["code"] == "none" and "ebno" not in self._settings:
            defaults["snr"] = "-2:2:20"
        experiment = campaign.Experiment(**defaults | self._settings | values, demapper=demappers)
        return experiment, self._stores[repr(experiment.curves[0].info.scenario)]

    def _show_stored(self) -> None:
        try:
            experiment, store = self._chosen()
        except InputError as error:
            self._say(str(error), failed=True)
            self._draw(campaign.Results([]))
        else:
            self._say("Press Run.")
            self._draw(campaign.Results.of(store, [curve.info for curve in experiment.curves]))

    def _work(self) -> None:
        try:
            with notices.listening(self._say):
                results = campaign.run(
                    *self._chosen(), progress=self._progress, stop=self._stop, unit_seconds=0.5
                )
            self._draw(results)
            self._say("Done." if self.results.complete else "Stopped. Run goes on from here.")
        except Exception as error:  # Raised in this thread, it would reach nobody.
            self._say(str(error) if isinstance(error, InputError) else repr(error), failed=True)
        finally:
            self._set_running(False)

    def _progress(self, event: campaign.Progress) -> None:
        self._say(f"{event.curve.info.demapper_label} at {event.snr_db:g} dB: {event.tally.frames} frames")
        if time.monotonic() - self._drawn > _REDRAW_SECONDS:
            self._draw(event.results())

    def _draw(self, results: campaign.Results) -> None:
        self.results = results
        self.picture.value = plots.render(results.plot(ax=plots.new_axes()), "png")
        self._drawn = time.monotonic()

    def _say(self, text: str, failed: bool = False) -> None:
        self.status.value = (
            f"<span style='margin-left: 1em{'; color: #c00' * failed}'>{html.escape(text)}</span>"
        )

    def _set_running(self, running: bool) -> None:
        for widget in (*self._inputs, self.run_button):
            widget.disabled = running
        self.stop_button.disabled = not running


def _label(demapper: str | type) -> str:
    if isinstance(demapper, type):
        return demapper.__name__
    return catalog.DEMAPPERS[demapper].label if demapper in catalog.DEMAPPERS else demapper
