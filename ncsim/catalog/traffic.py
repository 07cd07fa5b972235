"""Who sends in a frame, and how strongly; and what a link with such users needs. Loads no TensorFlow."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

import ncsim
from ncsim.catalog.entry import Entry, Option
from ncsim.catalog.spec import Spec
from ncsim.constellations.constellation import Constellation
from ncsim.support import InputError, checks

FRAME_GAINS = ("estimated", "known", "ignored")
CRC_LENGTHS = (6, 11, 16, 24)
MAX_SHADOWING_DB = 20.0
# Where blocks fade together, a frame's mean gain spreads even without shadowing. A receiver allows for this much.
_FRAME_FADING_DB = 3.0

ACTIVITY_DETECTORS = {
    "covariance": Entry(
        "ActivityDetector", "Covariance", {"threshold": Option(0, partial(checks.number, low=-1e4, high=1e4))}
    )
}


@dataclass(frozen=True)
class Traffic:
    """The law of a frame's *gains*, which multiply the users' correlations. A silent user's gain is 0.

    Args:
        activity: the probability that a user sends in a frame.
        active: the number of users that send, drawn anew in each frame. With neither of the two, all users send.
        shadowing_db: the standard deviation of a sending user's log-normal gain, whose median is 1.
    """

    activity: float | None = None
    active: int | None = None
    shadowing_db: float = 0.0

    def __post_init__(self) -> None:
        if self.activity is not None and self.active is not None:
            raise InputError("give activity, a probability, or active, a number of users, but not both")
        if self.activity is not None:
            vars(self)["activity"] = checks.number("the probability activity", self.activity, 0, 1)
        if self.active is not None:
            vars(self)["active"] = checks.integer("active", self.active, 0, checks.MAX_USERS)
        vars(self)["shadowing_db"] = checks.number("shadowing_db", self.shadowing_db, 0, MAX_SHADOWING_DB)

    def share(self, num_users: int) -> float:
        """Return the probability that one of these registered users sends in a frame."""
        if self.active is None:
            return 1.0 if self.activity is None else self.activity
        if self.active > num_users:
            raise InputError(f"{self.active} users cannot be active, since only {num_users} are registered")
        return self.active / num_users

    def gains(self, uniform: np.ndarray) -> np.ndarray:
        """Return ``[F, K]`` from draws ``[F, K, 2]`` in (0, 1). A heavier traffic only adds users to a frame."""
        if self.active is None:
            sends = uniform[..., 0] < self.share(uniform.shape[1])
        else:
            sends = np.argsort(np.argsort(uniform[..., 0], kind="stable")) < self.active
        return sends * 10 ** (self.shadowing_db * ndtri(uniform[..., 1]) / 10)

    def assumed(self, independent_blocks: bool) -> "Traffic":
        """Return what a receiver assumes of the gains."""
        spread = math.hypot(self.shadowing_db, 0 if independent_blocks else _FRAME_FADING_DB)
        return replace(self, shadowing_db=min(spread, MAX_SHADOWING_DB))


class ActivitySpec(Spec[Entry]):
    """An activity detector as the user gives it."""

    kind, entries = "activity_detector", ACTIVITY_DETECTORS
    supplied = ("constellation", "correlation", "traffic", "precision")

    def _bases(self) -> dict[str, type]:
        return {"ncsim.ActivityDetector": ncsim.ActivityDetector}


def as_traffic(name: str, value: Any) -> Traffic:
    """Return a ``Traffic``, or refuse anything else."""
    if not isinstance(value, Traffic):
        raise InputError(f"{name} must be an ncsim.Traffic, such as Traffic(active=4), got {value!r}")
    return value


def crc_length(name: str, value: Any) -> int:
    """Return the length of a check; 0 for none."""
    if value is not None and checks.integer(name, value, 0) not in (0, *CRC_LENGTHS):
        raise InputError(f"{name} must be one of {', '.join(map(str, CRC_LENGTHS))} bits, got {value!r}")
    return int(value or 0)


def strongest(powers: np.ndarray, most: int = checks.MAX_DETECTED) -> np.ndarray:
    """Return the users with a power above 0, in order, less the weakest beyond ``most``. Of equals, the first stay."""
    return np.sort(np.argsort(-powers, kind="stable")[: min(most, np.count_nonzero(powers))])


def check_access(
    points: Constellation, traffic: Traffic | None, frame_gains: str, crc: int, k: int | None
) -> int:
    """Refuse what a link cannot do with this traffic, check and packet length.

    Return how many users its demapper must be able to detect at once: all, or as many as send on average.
    """
    if crc and k is None:
        raise InputError("crc takes the last bits of a code's packet, so it needs a code")
    if k is not None and crc >= k:
        raise InputError(f"a check of {crc} bits leaves no payload in a packet of k={k}: take a shorter crc")
    if traffic is not None and (not points.has_labels or len(set(points.sizes)) > 1):
        raise InputError(
            "activity, active and shadowing need users that all have 2^B points, with the same B"
        )
    sending = points.num_users * (1 if traffic is None else traffic.share(points.num_users))
    if traffic is not None and frame_gains != "ignored":
        return min(max(math.ceil(round(sending, 9)), 1), checks.MAX_DETECTED)
    if points.num_users > checks.MAX_DETECTED:
        mend = "do not ignore the frame gains" if traffic else "let few of them send, with activity or active"
        raise InputError(
            f"at most {checks.MAX_DETECTED} users are detected at once, got {points.num_users}: {mend}"
        )
    return points.num_users
