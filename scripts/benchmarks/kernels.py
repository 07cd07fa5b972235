"""EP at the usual sizes, and whether a kernel's time depends on the SNR, as it does with subnormal numbers on Intel."""

from typing import Any

import numpy as np

from scripts.benchmarks.measuring import BLOCKS, Case, in_turns, table
from scripts.benchmarks.trees import Tree

SIZES = [Case("ep", antennas=3), Case("ep"), Case("ep", antennas=6), Case("ep", antennas=7, users=4)]
# The work of EP-list and of the sphere decoders depends on the SNR by design.
STEADY = {
    "EP": Case("ep"),
    "EP, B=4": Case("ep", bits=4),
    "EPAK": Case("epak"),
    "MMSE-SIA": Case("mmse-sia"),
    "MMSE-SIA, correlated": Case("mmse-sia", correlated=True),
    "POCIS": Case("pocis"),
    "Genie": Case("genie"),
    "Exact, B=4": Case("exact", bits=4),
}


def run(quick: bool, trees: list[Tree]) -> str:
    blocks, turns, count = (32, 1, 1) if quick else (BLOCKS, 9, None)
    sizes: list[list[Any]] = []
    for case in SIZES[:count]:
        costs = in_turns([(tree, case._replace(snr_db=-5, blocks=blocks)) for tree in trees], turns)
        ratios = np.median(costs[:, 1:] / costs[:, :1], axis=0)
        sizes.append([case.users + 3, case.users, case.antennas, *np.median(costs, axis=0), *ratios])
    steady: list[list[Any]] = []
    for label, case in list(STEADY.items())[:count]:
        cases = [case._replace(snr_db=snr_db, blocks=blocks) for snr_db in (-5, 8, 14)]
        costs = in_turns([(tree, one) for tree in trees for one in cases], turns).reshape(turns, -1, 3)
        steady.append([label, *np.median(costs[..., 1:] / costs[..., :1], axis=0).ravel()])
    first = [
        "T",
        "K",
        "N",
        *(f"EP's cost at −5 dB: {tree.name}" for tree in trees),
        *["Ratio"] * len(trees[1:]),
    ]
    second = ["Time over that at −5 dB", *(f"{snr} dB: {tree.name}" for tree in trees for snr in (8, 14))]
    return f"{table(first, sizes)}\n{table(second, steady)}"
