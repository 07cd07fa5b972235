"""Every kernel on one core, compiled for this CPU and, if that has AVX-512, for AVX2 too; and small calls."""

import contextlib
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

import ncsim
from scripts.benchmarks import trees as versions
from scripts.benchmarks.decoder import Packets
from scripts.benchmarks.measuring import Case, table
from scripts.benchmarks.trees import Tree
from scripts.benchmarks.waits import MANY_ANTENNAS

AVX2 = {"NUMBA_CPU_NAME": "znver3", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
TURBO = Packets("Turbo", 1008, 1.2, 512, decoder="compiled")
KERNELS: dict[str, Case | Packets] = {
    "EP": Case("ep", blocks=1024),
    "EPAK": Case("epak", blocks=1024),
    "EP, B=4": Case("ep", bits=4),
    "EP, correlated": Case("ep", correlated=True, blocks=1024),
    "EP, correlated, N=64, −10 dB": MANY_ANTENNAS,
    "EP-list": Case("ep-list", blocks=1024),
    "MMSE-SIA": Case("mmse-sia", blocks=16384),
    "MMSE-SIA, correlated": Case("mmse-sia", correlated=True),
    "POCIS": Case("pocis", blocks=16384),
    "Genie": Case("genie", blocks=16384),
    "Exact, B=4": Case("exact", bits=4),
    "Turbo decoder": TURBO,
}


def _on_one_core(case: Case | Packets) -> float:
    ncsim.set_num_threads(1)
    try:
        return case.microseconds() if isinstance(case, Packets) else 1e6 * case.seconds_a_block()
    finally:
        ncsim.set_num_threads(None)


def _small_over_large(case: Packets) -> float:
    return case._replace(packets=48).microseconds() / case.microseconds()


def _cells(trees: list[Tree], measure: Callable[[Any], float], case: Any, turns: int) -> list[float]:
    """Return each version's median, and then the median of the last over the first."""
    values = np.array([[tree.call(measure, case) for tree in trees] for _ in range(turns)])
    return [*np.median(values, axis=0), np.median(values[:, -1] / values[:, 0])]


def run(quick: bool, trees: list[Tree]) -> str:
    from ncsim.kernels.simd.lanes import LANE_BYTES

    header = ["On one core, µs a block or packet", "Compiled for", *(tree.name for tree in trees), "Ratio"]
    if quick:
        return table(header, [["EP", "this CPU", *_cells(trees, _on_one_core, Case("ep", blocks=16), 1)]])
    with contextlib.ExitStack() as stack:
        cache, targets = stack.enter_context(tempfile.TemporaryDirectory()), {"this CPU": trees}
        if LANE_BYTES == 64:
            narrow = [
                versions.started(tree.name, tree.folder, NCSIM_CACHE_DIR=cache, **AVX2) for tree in trees
            ]
            targets["AVX2"] = [*map(stack.enter_context, narrow)]
        rows = [
            [label, target, *_cells(own, _on_one_core, case, 3 if case is MANY_ANTENNAS else 15)]
            for target, own in targets.items()
            for label, case in KERNELS.items()
        ]
    label = "Turbo, all cores: a packet at 48 a call, over one at 512"
    rows.append([label, "this CPU", *_cells(trees, _small_over_large, TURBO, 25)])
    return table(header, rows)
