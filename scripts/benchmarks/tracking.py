"""EP-track against EP on the same frames of TDL-C, and on a grid ten times as wide; and against another revision."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import ncsim
from scripts.benchmarks.measuring import elapsed, extra_memory, paper_system, table
from scripts.benchmarks.trees import Tree

# The frames of a call, the blocks of a frame, the speed, the SNR in dB, and whether the antennas are correlated.
CASES = (
    (16, 380, 250, 0, False),
    (1, 380, 250, 0, False),
    (16, 380, 1000, 0, False),
    (16, 380, 250, 10, False),
    (16, 380, 250, 0, True),
    (1, 3800, 250, 0, False),
)


@functools.cache
def _calls(
    frames: int, blocks: int, speed: float, snr_db: float, correlated: bool
) -> list[Callable[[], Any]]:
    points, correlation = paper_system(8, correlated)
    channel, no = ncsim.TDLChannel(correlation, speed_kmh=speed, seed=0), 10 ** (-snr_db / 10) / 6
    y = channel(
        ncsim.Mapper(points).map_indices(np.random.default_rng(0).integers(256, size=(frames, blocks, 3))), no
    )
    demappers = ncsim.EPDemapper(points, correlation), ncsim.EPTrackDemapper(points, channel)
    return [functools.partial(demapper, y, no + channel.extra_noise(blocks, 6)) for demapper in demappers]


def _seconds(case: tuple[Any, ...]) -> float:
    return elapsed(_calls(*case)[1])


def _over_revision(case: tuple[Any, ...], trees: list[Tree], turns: int) -> list[float]:
    """Return the time over that of the other version, if there is one. They take turns, and the first warms up."""
    if len(trees) == 1:
        return []
    before, now = np.array([[tree.call(_seconds, case) for tree in trees] for _ in range(turns + 1)])[1:].T
    return [np.median(now / before)]


def run(quick: bool, trees: list[Tree]) -> str:
    cases, turns = ([(1, 38, 250, 0, False)], 1) if quick else (CASES, 7)
    for call in _calls(1, 38, 3, 30, False):  # So that compiling counts as neither time nor memory.
        call()
    calls = [_calls(*case) for case in cases]
    memory = [extra_memory(tracked) for _, tracked in calls]
    seconds = np.array([[list(map(elapsed, pair)) for pair in calls] for _ in range(turns)])
    rows = [
        [
            *case[:4],
            ("uncorrelated", "correlated")[case[4]],
            1e3 * np.median(tracked) / case[0],
            np.median(tracked / ep),
            round(mib),
            *_over_revision(case, trees, turns),
        ]
        for case, (ep, tracked), mib in zip(cases, seconds.transpose(1, 2, 0), memory, strict=True)
    ]
    header = ["Frames", "Blocks", "km/h", "SNR, dB", "Antennas", "ms a frame", "Over EP", "MiB"]
    return table(header + [f"Over {tree.name}" for tree in trees[:-1]], rows)
