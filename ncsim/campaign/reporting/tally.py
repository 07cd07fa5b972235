"""Sums over frames: all that is kept of a point, in a size that does not grow."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ncsim.campaign.describing.curves import CurveInfo
from ncsim.catalog.reuse_rules import GROUP_FRAMES

#: For each quantity, its value in each frame: ``[frames]``, or ``[frames, ...]`` for one with several entries.
Samples = dict[str, np.ndarray]
#: Starts the name of a quantity that has an entry for each user.
BY_USER = "user_"
#: Where blocks are reused, a group's last frame holds its R, its errors over all deals, and those times R; its other
#: frames hold 0. So the moments of these quantities are those of the groups. With traffic or a check,
#: the weighted errors are a frame's times its number of users that sent, or that were silent.
REUSE, REUSED, WEIGHTED = "reuse", "reused_", "weighted_"


@dataclass(frozen=True)
class Moments:
    """The sum, the sum of squares, the largest value and the number of nonzero values of a quantity."""

    total: Any = 0
    squares: Any = 0
    largest: Any = 0
    nonzero: Any = 0

    def add(self, values: np.ndarray) -> "Moments":
        """Return the moments with these frames included."""
        values = np.asarray(values, float)
        if values.ndim > 3:  # Histograms, of which the sum is all that is used.
            return self + Moments(values.sum(axis=0))
        squares, nonzero = np.square(values).sum(axis=0), np.sum(values != 0, axis=0)
        return self + Moments(values.sum(axis=0), squares, values.max(axis=0), nonzero)

    def __add__(self, other: "Moments") -> "Moments":
        both = zip(
            (np.add, np.add, np.maximum, np.add), vars(self).values(), vars(other).values(), strict=True
        )
        return Moments(*(join(ours, theirs).tolist() for join, ours, theirs in both))


@dataclass(frozen=True)
class Tally:
    """The moments of every quantity over a point's first ``frames`` frames, and the time that they took.

    A search for a crossing notes as ``goal`` the frames that it has asked for, so that it resumes with the same step.
    """

    frames: int = 0
    moments: dict[str, Moments] = field(default_factory=dict)
    seconds: float = field(default=0.0, compare=False)
    goal: int = field(default=0, compare=False)

    def __getitem__(self, name: str) -> Moments:
        return self.moments.get(name, Moments())

    @property
    def decoded_frames(self) -> int:
        """The packets that were decoded for each user: ``frames``, unless blocks were reused."""
        return GROUP_FRAMES * int(self[REUSE].total) or self.frames

    def packets(self, users: int) -> int:
        """Return the packets that so many users sent, in all the decoded frames."""
        return int(self["sent"].total) if "sent" in self.moments else users * self.decoded_frames

    def errors(self, unit: str) -> Moments:
        """Return the "bit" or "packet" errors in all the decoded frames."""
        return self.moments.get(f"{REUSED}{unit}_errors", self[f"{unit}_errors"])

    def add(self, samples: Samples, seconds: float = 0.0) -> "Tally":
        """Return the tally with the next frames included. A quantity that earlier frames lack is left out."""
        whole = [name for name in samples if name in self.moments or not self.frames]
        moments = {name: self[name].add(samples[name]) for name in whole}
        return Tally(self.frames + len(samples["packet_errors"]), moments, self.seconds + seconds, self.goal)

    def __add__(self, other: "Tally") -> "Tally":
        moments = {name: sums + other[name] for name, sums in self.moments.items() if name in other.moments}
        return Tally(self.frames + other.frames, moments, self.seconds + other.seconds)

    def of_user(self, user: int) -> "Tally":
        """Return one user's errors; it has no moments if they were not counted."""
        moments = {
            name.removeprefix(BY_USER): Moments(*(sums and sums[user] for sums in vars(value).values()))
            for name, value in self.moments.items()
            if name.startswith(BY_USER)
        }
        shared = {REUSE: self[REUSE]} if moments and REUSE in self.moments else {}
        return Tally(self.frames, moments | shared, self.seconds)


@dataclass(frozen=True)
class MeasuredCurve:
    """A curve's description and its tallies by SNR.

    Attributes:
        origin, folder: the name and the path of the folder that they came from.
        user: whose they are, if one user's.
        renames: the new names of entries of its label, for each time that it was renamed.
    """

    info: CurveInfo
    points: dict[float, Tally]
    origin: str = ""
    user: int | None = None
    folder: str = ""
    renames: tuple[dict[str, str], ...] = ()


def group_samples(errors: np.ndarray, reuse: int) -> Samples:
    """Return the samples of whole groups, from their packet errors and bit errors ``[groups, 2, K]``."""
    last = np.tile(np.arange(GROUP_FRAMES) == GROUP_FRAMES - 1, len(errors))
    by_frame = np.repeat(errors, GROUP_FRAMES, axis=0) * last[:, None, None]
    samples = {REUSE: reuse * last}
    for prefix, weight in ((REUSED, 1), (WEIGHTED, reuse)):
        for row, unit in enumerate(("packet", "bit")):
            name, by_user = f"{prefix}{unit}_errors", weight * by_frame[:, row]
            samples |= {name: by_user.sum(axis=1), BY_USER + name: by_user}
    return samples
