"""A search for a crossing: how often its interval holds the truth, and its frames beside those of a grid."""

import math
from typing import Any

import numpy as np

from ncsim import campaign
from scripts.benchmarks.measuring import table
from scripts.benchmarks.trees import Tree
from tests.campaign.closed_forms import MOST_GOODPUT, outage, placed, searched, waterfall

LEVEL, WITHIN = 1e-2, 0.1
# The search's rules were chosen on seeds under 400.
SEEDS = range(1000, 1400)
CASES = {
    "Waterfall, σ=0.3 dB; 1% of packets": (waterfall(0.3), "bler", LEVEL, WITHIN),
    "Waterfall, σ=1 dB; 1% of packets": (waterfall(1), "bler", LEVEL, WITHIN),
    "Waterfall, σ=0.3 dB, floor of 0.5%; 1% of packets": (waterfall(0.3, 0.005), "bler", LEVEL, WITHIN),
    "Waterfall, σ=0.3 dB; BER of 10⁻³": (waterfall(0.3), "ber", 1e-3, WITHIN),
    "Waterfall, σ=0.1 dB; 90% of the goodput": (waterfall(0.1), "goodput", 0.9 * MOST_GOODPUT, WITHIN),
    "Outage of 4 branches; 10% of packets": (outage(4), "bler", 0.1, 0.3),
    "Outage of 1 branch; 30% of packets": (outage(1), "bler", 0.3, 0.5),
    "Outage of 2 branches; 80% of the goodput": (outage(2), "goodput", 0.8 * MOST_GOODPUT, 0.3),
}


def grid_frames(crossing: float, settings: dict[str, Any], **options: Any) -> tuple[int, int]:
    """Return the frames of a grid of 0.25 dB over ±2 dB, and of its part up to the first point surely under the level.

    Its errors a point grow until the crossing is narrow enough, and no point gets more frames than those errors take at
    the level. No user could size it as well.
    """
    store, middle, errors = campaign.Store(), round(4 * crossing) / 4, 12.0
    while True:
        budget = {
            "target_errors": round(errors),
            "max_frames": math.ceil(errors / 3 / LEVEL),
            "target_ber": 0,
        }
        grid = campaign.Experiment(**settings, **budget, snr=f"{middle - 2}:0.25:{middle + 2}")
        results = campaign.run(grid, store, **options)
        found, points = results.crossings(LEVEL, "bler").iloc[0], results.to_dataframe()
        if max(found.high - found.snr_db, found.snr_db - found.low) <= WITHIN:
            return points.frames.sum(), points.frames[: (points.bler_high <= LEVEL).argmax() + 1].sum()
        errors *= 1.25


def run(quick: bool, trees: list[Tree]) -> str:
    rows: list[list[Any]] = []
    for name, case in list(CASES.items())[: 1 if quick else None]:
        form, *sought = case
        found = [searched(*case, seed) for seed in SEEDS[: 1 if quick else None]]
        frames = np.mean([frames for _, frames, _ in found])
        covered = np.mean([row.low <= truth <= row.high for row, _, truth in found])
        grids = [
            grid_frames(truth, {"bits": 4, "demapper": "ep", "seed": seed}, simulate=placed(form, seed))
            for seed, (_, _, truth) in zip(SEEDS[:40], found, strict=False)
            if sought == ["bler", LEVEL, WITHIN]
        ]
        ratios = frames / np.mean(grids, axis=0) if grids else ["", ""]
        rows.append([name, sought[-1], f"{covered:.1%}", frames, *ratios])
    return table(
        ["Curve and level", "Within, dB", "Covered", "Frames", "Over the grid", "Over its needed part"], rows
    )
