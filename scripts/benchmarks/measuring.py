"""The yardstick, the timers and the workloads that the sections share."""

import functools
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import psutil

import ncsim
from ncsim.demappers import catalog  # type: ignore[attr-defined]  # The path that every version has.
from scripts.benchmarks.trees import Tree

BLOCKS = 4096
YARDSTICK_SIZE = 2048
# Scales the time that is spent on repeats.
PATIENCE = 1.0
ANGLES = (-0.9, 0.2, 2.3)


def elapsed(function: Callable[[], Any]) -> float:
    """Return the seconds of one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def median_seconds(function: Callable[[], Any], budget: float = 1.5) -> float:
    """Return the median over at least three calls, and as many more as fit the budget."""
    times = [elapsed(function) for _ in range(3)]
    while sum(times) < PATIENCE * budget:
        times.append(elapsed(function))
    return statistics.median(times)


def yardstick(budget: float = 1.5) -> float:
    """Return the multiply-adds a second of a 2048 x 2048 ``numpy.matmul`` in single precision."""
    matrix = np.random.default_rng(0).random((YARDSTICK_SIZE, YARDSTICK_SIZE), np.float32)
    seconds = median_seconds(lambda: matrix @ matrix, budget)
    time.sleep(0.2 * PATIENCE)  # BLAS threads spin for a while after a call.
    return YARDSTICK_SIZE**3 / seconds


def extra_memory(function: Callable[[], Any]) -> float:
    """Return by how many MiB the resident memory peaks, during a call, over what it was before."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.001):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        function()
    finally:
        done.set()
        watcher.join()
    return (max(samples) - samples[0]) / 2**20


class Workload:
    """A demapper in single precision, giving bits, and blocks for it."""

    def __init__(
        self, name: str, constellation: Any, correlation: np.ndarray, snr_db: float = 8, **arguments: Any
    ) -> None:
        entry = catalog.entry(name)
        self.demapper = getattr(ncsim, entry.class_name)(
            constellation, correlation, hard_out=not entry.soft, **arguments
        )
        self.no = 10 ** (-snr_db / 10) / constellation.coherence_time

    def on(self, blocks: int, warm: bool = True) -> Callable[[], Any]:
        """Return a call of the Keras layer on this many blocks, already made once unless ``warm`` is off."""
        constellation = self.demapper.constellation
        indices = np.random.default_rng(0).integers(
            constellation.num_points, size=(blocks, constellation.num_users)
        )
        x = ncsim.Mapper(constellation).map_indices(indices)
        self.y = ncsim.RayleighBlockFading(self.demapper.correlation, seed=0)(x, self.no)
        self.told = {"indices": indices} if self.demapper.needs_indices else {}
        y, told = self.y, self.told

        def call() -> Any:
            return self.demapper(y, self.no, **told)

        if warm:
            call()
        return call

    def seconds_a_block(self, blocks: int, budget: float = 1.5) -> float:
        """Return the warm median."""
        return median_seconds(self.on(blocks), budget) / blocks


def paper_system(bits: int, correlated: bool = False) -> tuple[Any, np.ndarray]:
    """Return precoded cube-split and a correlation at T=6, K=3, N=4."""
    return Case("ep", bits, correlated=correlated).system()


class Case(NamedTuple):
    """A demapper on precoded cube-split with T = K + 3, which any version can be told to time."""

    name: str
    bits: int = 8
    users: int = 3
    antennas: int = 4
    correlated: bool = False
    snr_db: float = 8
    blocks: int = BLOCKS

    def system(self) -> tuple[Any, np.ndarray]:
        """Return the constellation and the correlation."""
        users, antennas = self.users, self.antennas
        correlation = (
            ncsim.local_scattering(antennas, ANGLES)
            if self.correlated
            else ncsim.uncorrelated(users, antennas)
        )
        return ncsim.precoded(ncsim.cube_split(4, self.bits), users), correlation

    @functools.lru_cache(maxsize=8)  # noqa: B019
    def call(self) -> Callable[[], Any]:
        """Return the warm call."""
        return Workload(self.name, *self.system(), self.snr_db).on(self.blocks)

    def seconds_a_block(self) -> float:
        """Return the time of as many calls as take a fifth of a second, and at least one."""
        times = [elapsed(self.call())]
        while sum(times) < 0.2 * PATIENCE:
            times.append(elapsed(self.call()))
        return statistics.median(times) / self.blocks


def in_turns(cases: Sequence[tuple[Tree, Case]], turns: int) -> np.ndarray:
    """Return the costs ``[turns, cases]``. The cases take turns, so that a slow spell of the machine hits them all."""
    seconds = [[tree.call(Case.seconds_a_block, case) for tree, case in cases] for _ in range(turns)]
    return np.array(seconds) * yardstick(1) / 1e6


def campaign_seconds(own_demapper: bool = False, **settings: Any) -> float:
    """Return the time of a campaign in memory, from its settings to its last count, with EP or a subclass of it."""
    demapper = type("Own", (ncsim.EPDemapper,), {}) if own_demapper else "ep"
    settings = {"demapper": demapper, "target_errors": 0, "target_ber": 0} | settings
    return elapsed(lambda: ncsim.campaign.run(ncsim.campaign.Experiment(**settings)))


def rounded(value: float) -> str:
    """Return three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    cells = ([rounded(cell) if isinstance(cell, float) else str(cell) for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)
