"""How time and memory grow with the antennas, and what the reduction of a correlation costs in accuracy."""

from typing import Any

import numpy as np

from scripts.benchmarks.measuring import Case, Workload, extra_memory, in_turns, table
from scripts.benchmarks.trees import Tree

# The blocks of a call, here and in another version, which may need a second for each.
UNCORRELATED = {6: 1024, 8: 512, 16: 64, 64: 16, 256: 0}
BLOCKS = 1024


def _row(label: str, case: Case, other_blocks: int, trees: list[Tree], turns: int) -> list[Any]:
    others = [
        in_turns([(tree, case._replace(blocks=other_blocks))], 1)[0, 0] if other_blocks else "refused"
        for tree in trees[:-1]
    ]
    costs = in_turns(
        [(trees[-1], case), (trees[-1], Case("ep", antennas=6, blocks=min(16 * case.blocks, BLOCKS)))], turns
    )
    return [
        label,
        case.antennas,
        *others,
        np.median(costs[:, 0]),
        np.median(costs[:, 0] / costs[:, 1]),
        f"{extra_memory(case.call()):.0f}",
    ]


def _error(name: str, snr_db: float, blocks: int) -> list[str]:
    """Return the kernel's largest error of a probability in each precision, against TensorFlow at full rank."""
    system = Case(name, antennas=64, correlated=True).system()
    forms = [("tensorflow", "double"), ("numba", "single"), ("numba", "double")]
    works = [Workload(name, *system, snr_db, output="symbol", backend=b, precision=p) for b, p in forms]
    full, *reduced = (np.exp(work.on(blocks, warm=False)()) for work in works)
    return [f"{np.abs(found - full).max():.0e}" for found in reduced]


def run(quick: bool, trees: list[Tree]) -> str:
    header = ["Demapper", "N", *(f"Cost: {tree.name}" for tree in trees), "Over EP at N=6", "MiB"]
    if quick:
        return table(header, [_row("EP", Case("ep", antennas=256, blocks=2), 0, trees, 1)])
    rows = [
        _row("EP", Case("ep", antennas=n, blocks=BLOCKS), few, trees, 9) for n, few in UNCORRELATED.items()
    ]
    for name in ("epak", "ep-list", "mmse-sia", "pocis"):
        rows.append(
            _row(name.upper().replace("LIST", "list"), Case(name, antennas=256, blocks=BLOCKS), 0, trees, 3)
        )
    errors = []
    for name in ("ep", "mmse-sia"):
        case = Case(name, antennas=64, correlated=True, blocks=64)
        rows.append(_row(f"{name.upper()}, correlated", case, 16, trees, 3))
        errors += [[name.upper(), snr_db, *_error(name, snr_db, 6)] for snr_db in (-10, 0, 20)]
    return f"{table(header, rows)}\n{table(['Correlated, N=64', 'SNR dB', 'Error, single', 'Error, double'], errors)}"
