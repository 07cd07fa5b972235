"""A whole curve of an ideal code, down to 1e-6, against one simulated point with 50 packet errors near 1e-2."""

import functools
from typing import Any

import numpy as np

from ncsim import campaign, limits
from scripts.benchmarks.measuring import elapsed, table
from scripts.benchmarks.trees import Tree

#: The paper's load, on its best points for users that collide, and with the faster decoder.
LINK = {"users": 4, "coherence_time": 7, "constellation": "designed", "codeword_bits": 3040}
LINK |= {"demapper": "ep", "decoder": "compiled", "target_ber": 0}


def run(quick: bool, trees: list[Tree]) -> str:
    link: dict[str, Any] = LINK | ({"info_bits": 40, "codeword_bits": 128} if quick else {})
    most = {"max_frames": 2} if quick else {}
    cases: dict[str, dict[str, Any]] = {
        "bler": {"ebno": 3.6, "target_errors": 50, "max_frames": 10**5},
        "ideal_bler": {"ebno": "1.5:0.5:4.5", "target_errors": 0, "max_frames": 48, "metrics": "ideal-bler"},
    }
    rows: list[list[Any]] = []
    for metric, budget in cases.items():
        experiment, store = campaign.Experiment(**link | budget | most), campaign.Store()
        campaign.run(experiment.replace(ebno=1, max_frames=2 if quick else 16))  # It compiles.
        seconds = elapsed(lambda: campaign.run(experiment, store).to_dataframe())  # noqa: B023
        points = (results := campaign.Results.of(store)).to_dataframe()
        last, crossing = points.iloc[-1], results.crossings(1e-6, metric).iloc[0]
        reached = f"{last[metric]:.1e} [{last[f'{metric}_low']:.1e}, {last[f'{metric}_high']:.1e}]"
        at = (
            ""
            if np.isnan(crossing.low)
            else f"{crossing.ebno_db:.2f} [{crossing.low:.2f}, {crossing.high:.2f}]"
        )
        rows.append([f"`{metric}`", len(points), points.frames.sum(), reached, at, seconds])
    snrs = np.linspace(-1, 2, 1 if quick else 20)
    seconds = elapsed(functools.partial(limits.sphere, snrs, 7, np.eye(4), 95, 1008))
    rows.append(["`limits.sphere`", len(snrs), "", "", "", seconds])
    header = ["What", "Points", "Frames", "Last point", "Eb/N0 for 1e-6, dB", "Seconds", "Over the first"]
    return table(header, [[*row, row[-1] / rows[0][-1]] for row in rows])
