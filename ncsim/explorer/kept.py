"""The curves that the explorer keeps on show while its controls change."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from ncsim import campaign
from ncsim.campaign.describing.curves import CurveInfo, digest
from ncsim.campaign.reporting.compatibility import default_folder
from ncsim.campaign.reporting.store import FolderStore
from ncsim.campaign.reporting.tally import MeasuredCurve
from ncsim.campaign.running.runner import prepared
from ncsim.explorer.controls import Choice
from ncsim.support import stopping

_BUDGET = ("snr", "ebno", "max_frames", "find")


class Kept:
    """Choices, and their counts in memory or in folders under ``out``.

    It keeps choices and not curves, so that the curve of a user's part leaves once that part has changed. Points that
    are taken off the plot keep their counts, and are hidden until a run asks for them.
    """

    def __init__(
        self, experiment: Callable[[Choice], campaign.Experiment], out: str | os.PathLike[str] | None
    ) -> None:
        self._experiment, self._out, self._store = experiment, out, campaign.Store()
        self._choices: list[tuple[Choice, list[str]]] = []  # Each with the systems of its curves.
        self._curves: dict[str, MeasuredCurve] = {}
        self._hidden: set[tuple[str, float]] = set()
        self._removed: set[str] = set()

    def work(self, choice: Choice) -> tuple[campaign.Experiment, campaign.Store | Path]:
        """Return a choice's experiment, and where its counts are."""
        experiment = self._experiment(choice)
        if self._out is None:
            return experiment, self._store
        return experiment, Path(self._out) / default_folder([curve.info for curve in experiment.curves]).name

    def to_run(self, choice: Choice) -> list[Choice]:
        """Return the choice, and if it has a metric to measure, the other curves on show with that metric."""
        every, shown = [choice], self._shown()
        for kept, systems in self._choices if choice["metric"] else ():
            demappers = kept["demapper"]
            if len(demappers) == len(systems):  # A sweep gives a demapper several curves.
                demappers = [each for each, system in zip(demappers, systems, strict=True) if system in shown]
            other = kept | {"metric": choice["metric"], "find": None, "demapper": demappers}
            if shown.intersection(systems) and not any(_alike(other, each) for each in every):
                every.append(other)
        return every

    def add(
        self, choice: Choice, results: campaign.Results, asked: campaign.Experiment | None = None
    ) -> None:
        """Keep a choice, with its curves as they are now, and show the points that were ``asked`` for again."""
        stopping.checkpoint()
        systems = [_system(curve.info) for curve in results.curves]
        self._choices = [kept for kept in self._choices if not _alike(kept[0], choice)] + [(choice, systems)]
        self._curves = self._curves | {curve.info.key: curve for curve in results.curves}
        for system, curve, wish in zip(systems, results.curves, asked.curves if asked else (), strict=False):
            snrs = curve.points if wish.budget.sought else wish.budget.snr_db
            self._hidden -= {(system, snr) for snr in snrs}
            self._removed.discard(system)

    def look_up(self, choice: Choice) -> None:
        """Read the counts of the kept choices again, and keep this one too if it has counts to show."""
        found = {curve.info.key: curve for kept, _ in self._choices for curve in self._stored(kept).curves}
        stopping.checkpoint()
        self._curves = {key: found[key] for key in self._curves if key in found}
        stored = self._stored(choice)
        if any(self._visible(curve).points for curve in stored.curves):
            self.add(choice, stored)

    def _stored(self, choice: Choice) -> campaign.Results:
        experiment, where = self.work(choice)
        store = FolderStore(where) if isinstance(where, Path) else where
        with prepared(experiment.curves, store) as curves:
            return campaign.Results.of(store, [curve.info for curve in curves])

    def hide(self, curves: Iterable[MeasuredCurve]) -> None:
        """Take these curves off the plot, whatever else they measure, and forget the choices that have none left."""
        systems = {_system(curve.info) for curve in curves}
        twins = [(system, c) for c in self._curves.values() if (system := _system(c.info)) in systems]
        self._removed |= systems
        self._hidden |= {(system, snr) for system, curve in twins for snr in curve.points}
        shown = self._shown()
        self._choices = [kept for kept in self._choices if shown.intersection(kept[1])]

    def _shown(self) -> set[str]:
        return {_system(curve.info) for curve in self._curves.values() if self._visible(curve).points}

    def _visible(self, curve: MeasuredCurve) -> MeasuredCurve:
        system = _system(curve.info)
        points = {snr: tally for snr, tally in curve.points.items() if (system, snr) not in self._hidden}
        return replace(curve, points={} if system in self._removed else points)

    def results(self, metric: str, complete: bool = True) -> campaign.Results:
        """Return the curves. Of those that differ only in what else they measure, it takes the best for this metric."""

        def worth(curve: MeasuredCurve) -> tuple[bool, int]:
            return metric in curve.info.scenario["metrics"], sum(
                tally.frames for tally in curve.points.values()
            )

        twins: dict[str, list[MeasuredCurve]] = {}
        for curve in map(self._visible, self._curves.values()):
            if curve.points:
                twins.setdefault(_system(curve.info), []).append(curve)
        return campaign.Results([max(group, key=worth) for group in twins.values()], complete)


def _alike(a: Choice, b: Choice) -> bool:
    """Return whether two choices give the same curves."""
    return all(a.get(name) == b.get(name) for name in a.keys() | b.keys() if name not in _BUDGET)


def _system(info: CurveInfo) -> str:
    return digest([info.scenario | {"metrics": []}, info.demapper, info.source])
