"""The detectors on arrays: a new process's first result, a call beside the layer's, building, and memory."""

import statistics
import tempfile
from functools import partial
from typing import Any

import numpy as np

import ncsim
from scripts.benchmarks.measuring import Workload, elapsed, extra_memory, paper_system, table
from scripts.benchmarks.startup import in_new_process
from scripts.benchmarks.trees import Tree

FIRST_RESULT = """
import numpy as np
import ncsim
detect = ncsim.arrays.detector("ep", ncsim.precoded(ncsim.cube_split(4, 8), 3), ncsim.uncorrelated(3, 4))
print(detect(np.random.default_rng(0).normal(0, 0.5, (380, 6, 8)).view(complex), 0.1).size)
"""


def _in_turns(first: Any, second: Any, turns: int) -> tuple[float, float]:
    """Return the median of the first's time over the second's, and of the first's seconds."""
    times = [(elapsed(first), elapsed(second)) for _ in range(turns)]
    return statistics.median(a / b for a, b in times), statistics.median(a for a, _ in times)


def _calls(name: str, blocks: int, prior: Any, turns: int) -> list[Any]:
    work, detect = Workload(name, *paper_system(8)), ncsim.arrays.detector(name, *paper_system(8))
    work.on(blocks)
    y = np.asarray(work.y)
    calls = (lambda: detect(y, work.no, prior)), (lambda: work.demapper(work.y, work.no, prior))
    _in_turns(*calls, 1)
    what = f"{name}, {blocks} blocks{'' if prior is None else ' with priors'}"
    return [what, "the layer", *_in_turns(*calls, turns)]


def _slices() -> list[Any]:
    """A frame's 4 users among 256, each in a subspace of its own."""
    rng = np.random.default_rng(0)
    spaces = np.linalg.qr(rng.normal(size=(256, 8, 8)).view(complex))[0]
    points, correlation = ncsim.cube_split(4, 6).points @ spaces.swapaxes(1, 2), ncsim.uncorrelated(1, 8)
    y = rng.normal(0, 0.7, (66, 8, 16)).view(complex)

    def new() -> Any:
        return ncsim.arrays.detector("ep", points[rng.permutation(256)[:4]], correlation.repeat(4, 0))

    (kept := new())(y, 0.3)
    ratio, seconds = _in_turns(lambda: new()(y, 0.3), lambda: kept(y, 0.3), 50)
    return ["Building ep for 4 new users, and 66 blocks", "the blocks alone", ratio, seconds]


def run(quick: bool, trees: list[Tree]) -> str:
    turns = 1 if quick else 9
    with tempfile.TemporaryDirectory() as cache:
        in_new_process(cache, "-c", FIRST_RESULT)
        process = partial(in_new_process, cache, "-c")
        first = _in_turns(
            partial(process, FIRST_RESULT), partial(process, "import tensorflow; print(0)"), turns
        )
    rows = [["A new process, to EP's LLRs of 380 blocks", "importing TensorFlow", *first]]
    for name, blocks, prior in [
        ("ep", 1, None),
        ("ep", 4096, None),
        ("mmse-sia", 4096, None),
        ("mmse-sia", 4096, np.ones((4096, 3, 8))),
    ]:
        rows.append(_calls(name, blocks, prior, 5 * turns))
    rows.append(_slices())

    detect, memory = ncsim.arrays.detector("pocis", *paper_system(8)), []
    for blocks in (10**4, 10**4, 10**5 if quick else 10**6):
        y = np.random.default_rng(0).normal(0, 0.5, (blocks, 6, 8)).view(complex)
        used = extra_memory(partial(detect, y, 0.1, np.ones((3, 8))))
        memory.append(f"{used - blocks * 96 / 2**20:.0f} MiB for {blocks:,} blocks")
    note = f"Beside its input and its result, a call with priors took {' and '.join(memory[::2])}."
    return f"{table(['What', 'Against', 'Ratio', 'Seconds'], rows)}\n{note}\n"
