"""Each demapper's cost, beside its TensorFlow form and the paper's form in NumPy."""

import importlib
from typing import Any

import numpy as np

from ncsim.catalog import demappers as catalog
from scripts.benchmarks.measuring import (
    BLOCKS,
    Workload,
    elapsed,
    median_seconds,
    paper_system,
    table,
    yardstick,
)
from scripts.benchmarks.trees import Tree

# Each demapper, whether the fading is correlated, and the values of B.
CASES = [
    ("ep", False, (4, 8)),
    ("ep", True, (8,)),
    ("epak", False, (8,)),
    ("mmse-sia", False, (4, 8)),
    ("mmse-sia", True, (8,)),
    ("pocis", False, (8,)),
    ("genie", False, (8,)),
    ("exact", False, (4, 8)),
    ("exact", True, (4,)),
]


def _tensorflow_seconds(work: Workload, budget: float) -> float:
    """Time as many of the 4096 blocks as take about the budget, since all of them could take hours."""
    probe = min(32, work.demapper.max_blocks)
    blocks = int(np.clip(budget * probe / elapsed(work.on(probe)), probe, BLOCKS))
    return work.seconds_a_block(blocks, 0)


def _numpy_seconds(name: str, work: Workload) -> float:
    form = getattr(importlib.import_module("tests.paper"), name.replace("-", "_"))
    given = (
        work.demapper.constellation.users,
        work.demapper.correlation,
        work.y[0].numpy().astype(complex),
        work.no,
    )
    return median_seconds(lambda: form(*given, **{key: rows[0] for key, rows in work.told.items()}), 0.2)


def run(quick: bool, trees: list[Tree]) -> str:
    rows: list[list[Any]] = []
    rates = []
    for name, correlated, sizes in CASES[: 1 if quick else None]:
        for bits in sizes[: 1 if quick else None]:
            system, rate = paper_system(bits, correlated), yardstick(0.5) / 1e6
            rates.append(rate / 1e3)
            work = Workload(name, *system, backend="numba")
            huge = (name, bits) == ("exact", 8)
            seconds = work.seconds_a_block(64 if huge or quick else BLOCKS)
            row = [catalog.entry(name).label, "correlated" if correlated else "uncorrelated", bits]
            slow = ["not run"] * 2 if huge else [
                rate * _tensorflow_seconds(Workload(name, *system, backend="tensorflow"), 0.1 if quick else 0.7),
                rate * _numpy_seconds(name, work),
            ]  # fmt: skip
            rows.append([*row, rate * seconds, 1e6 * seconds, *slow])
    header = [
        "Demapper",
        "Fading",
        "B",
        "Numba",
        "Numba, µs a block",
        "TensorFlow",
        "Paper's form, NumPy",
    ]
    note = f"The yardstick ran at {min(rates):.0f} to {max(rates):.0f} billion multiply-adds a second."
    return f"{table(header, rows)}\n{note}\n"
