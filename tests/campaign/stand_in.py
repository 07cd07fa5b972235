"""A simulator without TensorFlow, whose bursty errors have a known rate."""

import time

import numpy as np
from scipy import special, stats

from ncsim.campaign import Experiment
from ncsim.campaign.reporting.tally import group_samples
from ncsim.campaign.running.schedule import Outcome
from ncsim.catalog.reuse_rules import GROUP_FRAMES

SHIFT_DB = {"ep": 0.0, "mmse-sia": 3.0}
BURST = 100


def failure_rate(demapper, snr_db):
    return min(1.0, 0.5 * 10 ** ((SHIFT_DB.get(demapper, 1.0) - snr_db) / 2))


def true_crossing(demapper, ber):
    """A failed frame loses two packets on average, of three with 1008 bits each."""
    return SHIFT_DB[demapper] - 2 * np.log10(ber / (0.5 * 2 * BURST / 3024))


def simulate(job, unit):
    key = [job.info.scenario["seed"], round(unit.snr_db * 1000) + 10**6]
    draws = np.random.Generator(np.random.Philox(key=key, counter=unit.first_frame)).random((unit.frames, 4))
    packets = (draws[:, 0] < failure_rate(job.info.family, unit.snr_db)) * (1 + (3 * draws[:, 1]).astype(int))
    samples = {
        "packet_errors": packets,
        "bit_errors": packets * (BURST + 20 * (2 * (draws[:, 2] < 0.5) - 1)),
        "symbol_errors": (50 * draws[:, 3]).astype(int),
    }
    if job.info.reuse != 1:
        samples |= dealt(failure_rate(job.info.family, unit.snr_db), draws[::GROUP_FRAMES], unit.reuse)
    return Outcome(unit, samples, 1e-3 * unit.frames)


def dealt(rate, draws, reuse):
    """A packet fails where a Gaussian falls short. Its group has a share in that, unless blocks serve only once."""
    share = 0.05 * (1 - 1 / reuse)
    own = special.ndtr((special.ndtri(rate) + share**0.5 * special.ndtri(draws[:, :1])) / (1 - share) ** 0.5)
    packets = stats.binom.ppf(draws[:, 1:], GROUP_FRAMES * reuse, own).astype(int)
    return group_samples(np.stack([packets, BURST * packets], axis=1), reuse)


def slowly(job, unit):
    time.sleep(0.01)
    return simulate(job, unit)


class Recorder:
    """The stand-in, noting each unit that it is given."""

    def __init__(self):
        self.units = []

    def __call__(self, job, unit):
        self.units.append((job.info.demapper, *unit[1:]))
        return simulate(job, unit)


def experiment(**changes):
    settings = {"bits": 4, "demapper": "ep,mmse-sia", "snr": "0:2:8", "max_frames": 500, "target_errors": 40}
    return Experiment(**settings | changes)


def counts(results):
    """Everything in the table that must not depend on how the work was done."""
    table = results.to_dataframe().drop(columns=["seconds", "label"], errors="ignore")
    return table.sort_values(["curve", "snr_db"]).to_dict("records")
