"""The settings of a design, which are a campaign's and are checked as those are, and its limits."""

import math
from typing import Any

import numpy as np

from ncsim.campaign.describing.curves import Job
from ncsim.campaign.describing.experiment import Experiment
from ncsim.campaign.describing.settings import Settings, key_names
from ncsim.constellations.constellation import Constellation
from ncsim.designing import starts
from ncsim.fading.correlation import is_uncorrelated, user_gains
from ncsim.support import InputError, checks

MAX_USERS, MAX_COHERENCE_TIME, MAX_BITS, MAX_CORRELATED_ANTENNAS = 8, 16, 10, 8
#: The SNR of the strongest user.
MIN_SNR_DB, MAX_SNR_DB = -40, 60
#: The settings of ``ncsim run`` that describe the channel.
CHANNEL_SETTINGS = tuple(
    name
    for name, field in Settings.model_fields.items()
    if field.json_schema_extra["panel"] == "Channel"  # type: ignore[index]
)
_SETTINGS = ("users", "coherence_time", "bits", "seed", "demapper", *CHANNEL_SETTINGS)


def uncoded_job(
    objective: str, snr: float, named: list[str | Constellation] | None, settings: dict[str, Any]
) -> Job:
    """Return an uncoded curve on the channel, with a constellation of the design's sizes, or refuse the settings."""
    given = {
        key: value for key, value in key_names(settings, Settings.model_fields).items() if value is not None
    }
    for name in sorted(given.keys() - set(_SETTINGS)):
        hint = ": name the constellation to begin with as start" * name.startswith("constellation")
        raise InputError(
            f"{name.replace('_', '-')} is a setting of a run, and has no effect on a design{hint}"
        )
    if objective == "union-bound" and "demapper" in given:
        raise InputError("the union bound holds for the best detector, and takes no demapper: leave that out")
    s = Settings(**{"demapper": "ep" if objective == "bit-gmi" else "genie"} | given)
    if len(s.demapper) != 1 or not s.demapper[0].is_soft:
        raise InputError(f"one demapper with LLRs scores a design, got {', '.join(map(str, s.demapper))}")
    if s.demapper[0].loaded().instance is not None:
        raise InputError(
            f"{s.demapper[0].label} is built for fixed points, and a design moves them: give its class"
        )

    own = [
        each for each in named or () if isinstance(each, Constellation) or each not in starts.DEFAULT_STARTS
    ]
    sized = starts.build(own[0] if own else "exp-map", s.users, s.coherence_time, s.bits)
    checks.integer("the users K of a design", sized.num_users, 1, MAX_USERS)
    checks.integer("the coherence time T of a design", sized.coherence_time, 2, MAX_COHERENCE_TIME)
    checks.integer("the bits B of a design", sized.num_bits, 1, MAX_BITS)
    given |= {"users": sized.num_users, "coherence_time": sized.coherence_time, "bits": sized.user_bits}
    if isinstance(s.correlation, np.ndarray) and (
        others := sorted(given.keys() & {*CHANNEL_SETTINGS} - {"channel", "correlation"})
    ):
        raise InputError(f"the array correlation gives the matrices whole: leave out {', '.join(others)}")
    given |= {"demapper": s.demapper, "constellation": "exp-map", "code": "none", "snr": snr}
    job = Experiment(**given).curves[0].job

    if job.channel.places_users or not all(map(is_uncorrelated, job.correlations)):
        antennas = job.correlations.shape[-1]
        checks.integer(
            "the antennas N of a design for correlated fading", antennas, 1, MAX_CORRELATED_ANTENNAS
        )
    strongest = snr + 10 * math.log10(user_gains(job.correlations[0]).max())
    checks.number("the strongest user's SNR in dB, for a design,", strongest, MIN_SNR_DB, MAX_SNR_DB)
    return job
