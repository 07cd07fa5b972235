"""The time that reuse takes for an interval near a packet error rate of 1e-4, against that of a plain run.

The plain run would take hours, so its frames are timed in turns with the real run, and their number is that at which
its interval would be as wide. That is for errors that come one to a frame, which favours it.
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from ncsim import campaign
from ncsim.campaign.reporting.statistics import error_interval
from ncsim.campaign.reporting.tally import Moments
from ncsim.campaign.running.schedule import Unit
from ncsim.campaign.running.simulator import simulate_unit
from scripts.benchmarks.measuring import table
from scripts.benchmarks.trees import Tree

SNR_DB = 2.9
FRAMES_A_TURN = 800
SHOWN_FRAMES = (800, 1600)


def _seconds_a_frame(frames: int, **settings: Any) -> float:
    job = campaign.Experiment(**settings).curves[0].job
    return simulate_unit(job, Unit(job.info.key, SNR_DB, 0, frames)).seconds / frames


def _plain_frames(rate: float, width: float, users: int) -> float:
    def excess(frames: float) -> float:
        errors = rate * users * frames
        low, high = error_interval(Moments(errors, errors, 1), frames, users)
        return high - low - width

    return brentq(excess, 1, 1e12)


def run(quick: bool, trees: list[Tree]) -> str:
    link: dict[str, Any] = {"demapper": "ep", **({"bits": 2, "info_bits": 40} if quick else {})}
    fast = link | {"decoder": "compiled", "code": "turbo(early_exit=true)"}
    plain = {"Compiled": (32 if quick else 96, fast), "TensorFlow": (1, fast | {"backend": "tensorflow"})}
    plain = {name: case for name, case in plain.items() if not quick or name == "Compiled"}
    shown, step = ((64,), 64) if quick else (SHOWN_FRAMES, FRAMES_A_TURN)
    store, times, rows = campaign.Store(), [], []
    for frames in range(0, shown[-1] + 1, step):  # The first turn compiles, and does not count.
        experiment = campaign.Experiment(
            **link, reuse="auto", snr=SNR_DB, target_errors=0, max_frames=frames or 1
        )
        (row,) = campaign.run(experiment, store if frames else None).to_dataframe().itertuples()
        times.append([_seconds_a_frame(count, **settings) for count, settings in plain.values()])
        if frames in shown:
            needed, each = (
                _plain_frames(row.bler, row.bler_high - row.bler_low, 3),
                np.mean(times[1:], axis=0),
            )
            interval = f"{row.bler:.1e} [{row.bler_low:.1e}, {row.bler_high:.1e}]"
            # Both forms of EP give the same LLRs, so they differ in the time of detection alone.
            reusing = row.seconds + frames * (each - each[0])
            rows += [
                [name, interval, frames, row.reuse, seconds, needed, needed * one, needed * one / seconds]
                for name, seconds, one in zip(plain, reusing, each, strict=True)
            ]
    header = [
        "EP's form",
        "Packet error rate",
        "Frames",
        "Mean R",
        "Seconds",
        "Plain frames",
        "Plain seconds",
        "Gain",
    ]
    return table(header, rows)
