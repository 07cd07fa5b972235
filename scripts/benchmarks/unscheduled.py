"""A frame with 4 active users among many, against one of 4 scheduled users with the same points."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

import ncsim
from ncsim.support.cache import cache_root
from scripts.benchmarks.measuring import elapsed, table
from scripts.benchmarks.startup import in_new_process
from scripts.benchmarks.trees import Tree

FRAMES, SNR_DB = 16, -3.5
# The peak of a whole campaign's process, with TensorFlow.
SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
from ncsim import campaign
from scripts.benchmarks.unscheduled import settings
import psutil
from scripts.benchmarks.measuring import extra_memory
before = psutil.Process().memory_info().rss / 2**20
print(before + extra_memory(lambda: campaign.run(campaign.Experiment(**settings("ep", int(sys.argv[2]))))))
"""


def settings(demapper: str, users: int) -> dict[str, Any]:
    """Return a campaign of two batches. Four users are scheduled, and have no check."""
    system = {
        "users": users,
        "coherence_time": 8,
        "antennas": 8,
        "constellation": "pilot",
        "precoder_type": "random",
    }
    budget = {"snr": SNR_DB, "max_frames": 2 * FRAMES, "target_errors": 0}
    traffic = {"active": 4, "crc": 16} if users > 4 else {}
    return system | budget | traffic | {"demapper": demapper, "info_bits": 128, "decoder": "compiled"}


def run(quick: bool, trees: list[Tree]) -> str:
    counts, frames, columns = (4, 20) if quick else (4, 100, 256, 1000), 1 if quick else FRAMES, []
    for demapper in ("ep", "mmse-sia"):
        links = [
            ncsim.campaign.Experiment(**settings(demapper, users)).links().popitem()[1] for users in counts
        ]
        calls = [functools.partial(link, frames, snr_db=SNR_DB) for link in links]
        times = np.array([[elapsed(call) for call in calls] for _ in range(2 if quick else 8)])[1:] / frames
        columns += [1e3 * np.median(times, axis=0), np.median(times / times[:, :1], axis=0)]
    root, cache = str(Path(__file__).parents[2]), str(cache_root())
    peaks = [
        "" if quick else f"{in_new_process(cache, '-c', SCRIPT, root, str(users))[1]:.0f}" for users in counts
    ]
    header = [
        "Registered",
        "EP, ms a frame",
        "Over scheduled",
        "MMSE-SIA, ms a frame",
        "Over scheduled",
        "Peak MiB",
    ]
    return table(header, list(zip(counts, *columns, peaks, strict=True)))
