"""What the 3GPP channels add to a coded EP link's time, and its memory over a long run."""

import functools
from typing import Any

import numpy as np

from ncsim import campaign
from ncsim.campaign.running.simulator import build_link
from scripts.benchmarks.campaign import memory_over_a_long_run
from scripts.benchmarks.measuring import elapsed, table
from scripts.benchmarks.trees import Tree

FRAMES = 16
SNR_DB = 2.0
CHANNELS = ("rayleigh", "tdl-c(speed_kmh=250)", "cdl-c(speed_kmh=250)")


def run(quick: bool, trees: list[Tree]) -> str:
    names, frames = (CHANNELS[:2], 1) if quick else (CHANNELS, FRAMES)
    settings: dict[str, Any] = {"decoder": "compiled", **({"bits": 2, "info_bits": 40} if quick else {})}
    stages = []
    for name in names:
        link: Any = build_link(campaign.Experiment(demapper="ep", channel=name, **settings).curves[0].job)
        x = link.mapper.map_indices(np.swapaxes(link.simulate(frames, SNR_DB).indices, 1, 2))
        stages += [functools.partial(link, frames, snr_db=SNR_DB), functools.partial(link.channel, x, 0.1)]
    times = np.array([[elapsed(stage) for stage in stages] for _ in range(1 if quick else 15)])
    rows = []
    for name, whole, alone in zip(names, times.T[::2], times.T[1::2], strict=True):
        memory = memory_over_a_long_run(1 if quick else 64, channel=name, **settings)
        ratios = [np.median(whole / times[:, 0]), f"{np.median(alone / whole):.1%}"]
        rows.append([name, 1e3 * np.median(whole) / frames, *ratios, "{:.0f}, {:.0f}".format(*memory)])
    return table(
        ["Channel", "ms a frame", "Over Rayleigh", "The channel's share", "MiB, early and late"], rows
    )
