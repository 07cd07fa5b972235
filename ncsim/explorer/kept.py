"""The curves that the explorer keeps on show while its controls change."""

import os
from collections.abc import Callable
from pathlib import Path

from ncsim import campaign
from ncsim.campaign.describing.curves import CurveInfo, digest
from ncsim.campaign.reporting.compatibility import default_folder
from ncsim.campaign.reporting.store import FolderStore
from ncsim.campaign.reporting.tally import MeasuredCurve
from ncsim.campaign.running.runner import prepared
from ncsim.explorer.controls import Choice

_BUDGET = ("snr", "ebno", "max_frames")


class Kept:
    """Choices, and their counts in memory or in folders under ``out``.

    It keeps choices and not curves, so that the curve of a user's part leaves once that part has changed.
    """

    def __init__(
        self, experiment: Callable[[Choice], campaign.Experiment], out: str | os.PathLike[str] | None
    ) -> None:
        self._experiment, self._out, self._store = experiment, out, campaign.Store()
        self._choices: list[Choice] = []
        self._curves: dict[str, MeasuredCurve] = {}
        self._cleared: set[str] = set()

    def work(self, choice: Choice) -> tuple[campaign.Experiment, campaign.Store | Path]:
        """Return a choice's experiment, and where its counts are."""
        experiment = self._experiment(choice)
        if self._out is None:
            return experiment, self._store
        return experiment, Path(self._out) / default_folder([curve.info for curve in experiment.curves]).name

    def to_run(self, choice: Choice) -> list[Choice]:
        """Return the choice, and if it has a metric to measure, the kept ones with that metric."""
        others = [kept | {"metric": choice["metric"]} for kept in self._choices if choice["metric"]]
        every = [choice, *others]
        return [each for i, each in enumerate(every) if not any(_alike(each, other) for other in every[:i])]

    def add(self, choice: Choice, results: campaign.Results) -> None:
        """Keep a choice, with its curves as they are now."""
        self._choices = [kept for kept in self._choices if not _alike(kept, choice)] + [choice]
        self._curves |= {curve.info.key: curve for curve in results.curves if curve.points}

    def look_up(self, choice: Choice) -> None:
        """Read the counts of the kept choices again, and keep this one too if it has counts that were not cleared."""
        found = {curve.info.key: curve for kept in self._choices for curve in self._stored(kept)}
        self._curves = {key: found[key] for key in self._curves if key in found}
        if shown := [c for c in self._stored(choice) if c.points and c.info.key not in self._cleared]:
            self.add(choice, campaign.Results(shown))

    def _stored(self, choice: Choice) -> tuple[MeasuredCurve, ...]:
        experiment, where = self.work(choice)
        store = FolderStore(where) if isinstance(where, Path) else where
        with prepared(experiment.curves, store) as curves:
            return campaign.Results.of(store, [curve.info for curve in curves]).curves

    def clear(self) -> None:
        """Take all curves off the plot. Their counts stay, for the next run that asks for them."""
        self._cleared |= self._curves.keys()
        self._choices, self._curves = [], {}

    def results(self, metric: str, complete: bool = True) -> campaign.Results:
        """Return the curves. Of those that differ only in what else they measure, it takes the best for this metric."""

        def worth(curve: MeasuredCurve) -> tuple[bool, int]:
            return metric in curve.info.scenario["metrics"], sum(
                tally.frames for tally in curve.points.values()
            )

        twins: dict[str, list[MeasuredCurve]] = {}
        for curve in self._curves.values():
            twins.setdefault(_system(curve.info), []).append(curve)
        return campaign.Results([max(group, key=worth) for group in twins.values()], complete)


def _alike(a: Choice, b: Choice) -> bool:
    """Return whether two choices give the same curves."""
    return all(a.get(name) == b.get(name) for name in a.keys() | b.keys() if name not in _BUDGET)


def _system(info: CurveInfo) -> str:
    return digest([info.scenario | {"metrics": []}, info.demapper, info.source])
