"""How time and memory grow with the constellation and the system."""

from typing import Any

import ncsim
from scripts.benchmarks.measuring import BLOCKS, Workload, extra_memory, paper_system, table, yardstick
from scripts.benchmarks.trees import Tree

DEMAPPERS = ("ep", "mmse-sia", "pocis")
# K, T and N, for EP alone: the others' calls would be too short to measure.
SYSTEMS = ((3, 9, 4), (3, 12, 4), (2, 12, 8), (8, 12, 8), (8, 12, 16))


def _row(system: tuple[Any, Any], blocks: int, names: tuple[str, ...] = DEMAPPERS) -> list[Any]:
    rate, works = yardstick(0.3) / 1e6, [Workload(name, *system) for name in names]
    costs = [rate * work.seconds_a_block(blocks, 0.5) for work in works]
    return [*costs, f"{max(extra_memory(work.on(blocks, warm=False)) for work in works):.0f}"]


def run(quick: bool, trees: list[Tree]) -> str:
    header = ["EP", "MMSE-SIA", "POCIS", "MiB"]
    if quick:
        return table(["Blocks", *header], [[64, *_row(paper_system(4), 64)]])
    sizes = [[bits, *_row(paper_system(bits), BLOCKS)] for bits in (4, 8, 10, 12)]
    systems = []
    for users, time, antennas in SYSTEMS:
        constellation = ncsim.precoded(ncsim.cube_split(time - users + 1, 8), users)
        systems.append(
            [users, time, antennas, *_row((constellation, ncsim.uncorrelated(users, antennas)), 256, ("ep",))]
        )
    return f"{table(['B', *header], sizes)}\n{table(['K', 'T', 'N', 'EP', 'MiB'], systems)}"
