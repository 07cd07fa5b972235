"""Run an experiment."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ncsim.campaign.describing.curves import Curve
from ncsim.campaign.describing.experiment import Experiment
from ncsim.campaign.describing.labels import curve_labels
from ncsim.campaign.reporting.origins import keep_sources
from ncsim.campaign.reporting.results import Results
from ncsim.campaign.reporting.store import FolderStore, Store, writing
from ncsim.campaign.reporting.tally import Tally
from ncsim.campaign.running import pools
from ncsim.campaign.running.schedule import AnyUnit, Schedule, Simulate
from ncsim.campaign.running.simulator import announce_wait, compile_while_loading, simulate_unit
from ncsim.support import checks, notices, stopping
from ncsim.support.loading import require_layers

if TYPE_CHECKING:
    from distributed import Client

    from ncsim.link.chain import Link


@dataclass(frozen=True)
class Progress:
    """A point's counts have grown.

    Attributes:
        curve, snr_db, tally: the point, and all that has been counted there.
        point_done, curve_done: whether they have met their budget.
        results: returns a snapshot of the whole run. Call it inside the callback.
        curves_left: how many of the run's curves are unfinished.
    """

    curve: Curve
    snr_db: float
    tally: Tally
    point_done: bool
    curve_done: bool
    results: Callable[[], Results]
    curves_left: int = 0

    @property
    def share(self) -> float:
        """How much of the point's budget is spent, in frames or in errors; in a search, of its present step."""
        tally, budget = self.tally, self.curve.budget
        frames = tally.goal if budget.sought else budget.max_frames
        return max(tally.frames / frames, tally.errors("packet").total / budget.target_errors)


def run(
    experiment: "Experiment | Link | Mapping[str, Link]",
    out: str | os.PathLike[str] | Store | None = None,
    *,
    client: "Client | None" = None,
    progress: Callable[[Progress], object] | None = None,
    stop: threading.Event | None = None,
    unit_seconds: float = 1.0,
    simulate: Simulate = simulate_unit,
    anew: bool = False,
    same_parts: bool = False,
) -> Results:
    """Simulate what ``out`` still lacks of the experiment, and return the experiment's curves.

    Any thread may call it. Links of built-in parts stay built between calls, and the user's parts never do.

    Args:
        experiment: what to simulate. A link, or a dict of labels and links, takes the default SNRs and budget.
        out: the result folder, which gets the counts as they come, and the table and plots however the run
            ends. Or a ``Store``, which keeps counts in memory. By default ``experiment.out``, or nowhere.
        client: a Dask ``Client`` to run on, in place of the experiment's ``workers`` or ``scheduler``.
        progress: called, in this thread, whenever a point's counts grow.
        stop: once it is set, the run returns what it has, with ``complete=False``.
        unit_seconds: the length of a work unit, and so about what a crash loses on each worker.
        simulate: what simulates a unit; by default, ncsim's link.
        anew: where a part of the user's has changed, start its curve again beside the old one, as a ``Store`` always
            does. Otherwise a folder refuses the run.
        same_parts: your word that the edits to your parts change no result. Their curves resume if the trials agree.
    """
    require_layers()
    unit_seconds = checks.number("unit_seconds", unit_seconds, 0)
    experiment = experiment if isinstance(experiment, Experiment) else Experiment(link=experiment)
    target, asked = out or experiment.out or Store(), experiment.current_curves()
    with contextlib.ExitStack() as stack:
        store = target if isinstance(target, Store) else stack.enter_context(writing(Path(target)))
        curves = stack.enter_context(prepared(asked, store, checks.flag("same_parts", same_parts)))
        infos = [curve.info for curve in curves]
        schedule = Schedule(curves, store, unit_seconds)
        unfinished = [curve.curve for curve in schedule.curves.values() if not curve.finished]
        jobs = [curve.job for curve in unfinished]
        for curve in unfinished:
            announce_wait(curve, experiment.workers or 1)
        where = client, experiment.workers, experiment.scheduler
        if jobs and (cluster := pools.cluster_module(*where)):
            cluster.travel.check_travel(jobs)
        if anew:
            store.supersede(infos)
        store.declare(infos, experiment.plain(), functools.partial(keep_sources, experiment, curves))

        def snapshot() -> Results:
            return Results.of(store, infos, complete=schedule.finished)

        def report(unit: AnyUnit) -> None:
            if progress is not None:
                curve = schedule.curves[unit.key]
                tally = curve.tally(unit.snr_db)
                done = curve.meets_budget(tally), curve.finished
                left = sum(not each.finished for each in schedule.curves.values())
                progress(Progress(curve.curve, unit.snr_db, tally, *done, snapshot, left))

        try:
            if jobs:
                with pools.open_pool(simulate, *where) as pool:
                    if isinstance(pool, pools.LocalPool) and simulate is simulate_unit:
                        compile_while_loading(jobs)
                    _work(schedule, pool, report, stop or threading.Event())
        except BaseException:
            with contextlib.suppress(OSError):
                _export(store, experiment)
            raise
        _export(store, experiment)
        for label, each in zip(curve_labels(infos), schedule.curves.values(), strict=True):
            if each.failure:
                notices.warn(f"the search for {label} has ended, and its counts are kept: {each.failure}")
        return snapshot()


@contextlib.contextmanager
def prepared(curves: Sequence[Curve], store: Store, same_parts: bool = False) -> Iterator[Sequence[Curve]]:
    """Give the curves as the store knows them, and leave the generators in the user's instances as they were."""
    curves = [curve.as_begun(store.counted) for curve in curves]
    if not any(curve.job.own_parts for curve in curves):
        yield curves
        return
    from ncsim.campaign.running.recognising import recognised
    from ncsim.channels.seeded import generators_kept

    instances = [part.instance for curve in curves for part in (curve.job.receiver, curve.job.code)]
    with generators_kept(instances):
        yield recognised(curves, store, same_parts)


def _work(
    schedule: Schedule, pool: pools.Pool, report: Callable[[AnyUnit], None], stop: threading.Event
) -> None:
    under_way = 0
    while not schedule.finished and not stop.is_set():
        stopping.checkpoint()
        slots = pool.slots
        while under_way < slots and (unit := schedule.next_unit(slots)) is not None:
            pool.submit(schedule.curves[unit.key].curve.job, unit)
            under_way += 1
        for outcome in pool.collect():
            under_way -= 1
            if schedule.curves[outcome.unit.key].accept(outcome):
                report(outcome.unit)


def _export(store: Store, experiment: Experiment) -> None:
    if isinstance(store, FolderStore):
        results = Results.of(store)
        levels = {name: level for name, level in (experiment.find or {}).items() if name in results.metrics}
        results.save(store.folder, per_user=experiment.per_user, levels=levels)
