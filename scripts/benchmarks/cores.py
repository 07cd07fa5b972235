"""What the other cores add, beside what they add to ``numpy.matmul``."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import ncsim
from ncsim.catalog import demappers as catalog
from scripts.benchmarks.measuring import BLOCKS, Workload, median_seconds, paper_system, table, yardstick
from scripts.benchmarks.trees import Tree

CASES = (
    ("ep", 4, False),
    ("ep", 8, False),
    ("mmse-sia", 8, True),
    ("mmse-sia", 8, False),
    ("exact", 4, True),
    ("pocis", 8, False),
)


def run(quick: bool, trees: list[Tree]) -> str:
    cores = ncsim.get_num_threads()
    rows: list[list[Any]] = []
    for name, bits, correlated in CASES[: 1 if quick else None]:
        call = Workload(name, *paper_system(bits, correlated)).on(64 if quick else BLOCKS)
        # One core and all cores take turns, so that a slow spell of the machine hits both.
        times = np.empty((1 if quick else 5, 2, 2))
        for turn in times:
            for row, threads in zip(turn, (1, cores), strict=True):
                ncsim.set_num_threads(threads)
                with threadpool_limits(threads):
                    row[:] = 1 / yardstick(0), median_seconds(call, 0.3)
        ncsim.set_num_threads(None)
        matmul, demapper = np.median(times[:, 0] / times[:, 1], axis=0).tolist()
        fading = "correlated" if correlated else "uncorrelated"
        rows.append([catalog.entry(name).label, fading, bits, demapper, matmul, f"{demapper / matmul:.0%}"])
    return table(["Demapper", "Fading", "B", f"Gain from {cores} cores", "Gain of matmul", "Share"], rows)
