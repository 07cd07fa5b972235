"""How well one curve uses a Dask cluster. The units sleep, so that two cores can stand for many."""

import collections
import threading
import time
from typing import Any

import distributed
import numpy as np
from ncsim.campaign.schedule import Outcome, Unit  # The path that every version has.

import ncsim
from ncsim import campaign
from scripts.benchmarks.measuring import table
from scripts.benchmarks.trees import Tree

_UNIT_SECONDS = 0.25
_locks: dict[str, threading.Lock] = collections.defaultdict(threading.Lock)


def sleep(job: Any, unit: Unit) -> Outcome:
    """Take a worker's whole attention for a while, as a link does."""
    with _locks[distributed.get_worker().address]:
        time.sleep(_UNIT_SECONDS)
    names = ("bit_errors", "packet_errors", "symbol_errors")
    return Outcome(unit, {name: np.zeros(unit.frames, int) for name in names}, _UNIT_SECONDS)


def _use(adaptive: bool, units: int) -> tuple[float, int]:
    """Return the mean number of busy workers, and the most workers that there were."""
    threads, sizes = ncsim.get_num_threads(), []
    experiment = campaign.Experiment(demapper="ep", snr=1, max_frames=16 * units, target_errors=0)
    local: dict[str, Any] = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
    }
    with (
        distributed.LocalCluster(n_workers=1 if adaptive else 4, threads_per_worker=8, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        if adaptive:
            cluster.adapt(minimum=1, maximum=4)
        start = time.perf_counter()
        options: dict[str, Any] = {"client": client, "simulate": sleep, "unit_seconds": 0}
        campaign.run(experiment, progress=lambda event: sizes.append(len(cluster.workers)), **options)
        busy = units * _UNIT_SECONDS / (time.perf_counter() - start)
    ncsim.set_num_threads(threads)
    return busy, max(sizes)


def run(quick: bool, trees: list[Tree]) -> str:
    units = 8 if quick else 120
    rows = [
        ["Busy workers, of 4 with 8 threads each", *(tree.call(_use, False, units)[0] for tree in trees)],
        [
            "Workers that an adaptive cluster reaches, of 4",
            *(tree.call(_use, True, units)[1] for tree in trees),
        ],
    ]
    return table(["One curve", *(tree.name for tree in trees)], rows)
