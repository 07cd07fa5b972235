"""The yardstick, the timers and the workloads that the sections share."""

import statistics
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import psutil

import ncsim
from ncsim.catalog import demappers as catalog

BLOCKS = 4096
ANGLES = (-0.9, 0.2, 2.3)


def elapsed(function: Callable[[], Any]) -> float:
    """Return the seconds of one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def median_seconds(function: Callable[[], Any], budget: float = 1.5) -> float:
    """Return the median over at least three calls, and as many more as fit the budget."""
    times = [elapsed(function) for _ in range(3)]
    while sum(times) < budget:
        times.append(elapsed(function))
    return statistics.median(times)


def yardstick(budget: float = 1.5) -> float:
    """Return the multiply-adds a second of a 2048 x 2048 ``numpy.matmul`` in single precision."""
    matrix = np.random.default_rng(0).random((2048, 2048), np.float32)
    seconds = median_seconds(lambda: matrix @ matrix, budget)
    time.sleep(0.2)  # BLAS threads spin for a while after a call.
    return 2048**3 / seconds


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
    correlation = ncsim.local_scattering(4, ANGLES) if correlated else ncsim.uncorrelated(3, 4)
    return ncsim.precoded(ncsim.cube_split(4, bits), 3), correlation


def rounded(value: float) -> str:
    """Return three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    cells = ([rounded(cell) if isinstance(cell, float) else str(cell) for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in cells)
