"""The pilot-based receivers and EP-list, against EP on the same blocks."""

from typing import Any

import ncsim
from ncsim.catalog import demappers as catalog
from scripts.benchmarks.measuring import BLOCKS, Workload, table, yardstick
from scripts.benchmarks.trees import Tree

PILOT_RECEIVERS = ("pilot-mmse", "sesd", "rwbs-sesd")


def run(quick: bool, trees: list[Tree]) -> str:
    packing = ncsim.precoded(ncsim.optimized(4, 4), 3)
    cases = [
        ("T=6, K=3, N=4, pilots, 4-QAM, 8 dB", ncsim.pilot_constellation(3, 6, 4), 4, 8, PILOT_RECEIVERS),
        ("T=6, K=3, N=8, pilots, 8-QAM, 8 dB", ncsim.pilot_constellation(3, 6, 8), 8, 8, PILOT_RECEIVERS),
        ("T=6, K=3, N=4, B=4, 8 dB", packing, 4, 8, ("ep-list",)),
        ("T=6, K=3, N=4, B=4, 12 dB", packing, 4, 12, ("ep-list",)),
        ("T=7, K=N=4, B=8, 14 dB", ncsim.precoded(ncsim.cube_split(4, 8), 4), 4, 14, ("ep-list",)),
    ]
    rows: list[list[Any]] = []
    for setting, constellation, antennas, snr_db, names in cases[: 1 if quick else None]:
        correlation, rate = ncsim.uncorrelated(constellation.num_users, antennas), yardstick(0.5) / 1e6
        ep, *others = (
            rate * Workload(name, constellation, correlation, snr_db).seconds_a_block(64 if quick else BLOCKS)
            for name in ("ep", *names)
        )
        rows += [
            [setting, catalog.entry(name).label, cost, ep, cost / ep]
            for name, cost in zip(names, others, strict=True)
        ]
    return table(["Setting, uncorrelated", "Receiver", "Cost", "EP's cost", "Ratio"], rows)
