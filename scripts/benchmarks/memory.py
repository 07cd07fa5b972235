"""The working memory of EP's TensorFlow form, each in a new process, since the allocator keeps what it frees."""

from pathlib import Path

from ncsim.support.cache import cache_root
from scripts.benchmarks.measuring import table
from scripts.benchmarks.startup import in_new_process
from scripts.benchmarks.trees import Tree

SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
import ncsim
from scripts.benchmarks.measuring import Workload, extra_memory
users, time, antennas, bits, blocks = map(int, sys.argv[2:])
constellation = ncsim.precoded(ncsim.cube_split(time - users + 1, bits), users)
work = Workload("ep", constellation, ncsim.uncorrelated(users, antennas), backend="tensorflow", num_iter=1)
work.on(1)
print(extra_memory(work.on(blocks, warm=False)))
"""
CASES = ((3, 6, 4, 8, 4096), (3, 6, 4, 12, 256), (8, 12, 16, 8, 64))


def run(quick: bool, trees: list[Tree]) -> str:
    root = str(Path(__file__).parents[2])
    rows = [
        [*case, f"{in_new_process(str(cache_root()), '-c', SCRIPT, root, *map(str, case))[1]:.0f}"]
        for case in CASES[: 1 if quick else None]
    ]
    return table(["K", "T", "N", "B", "Blocks", "MiB"], rows)
