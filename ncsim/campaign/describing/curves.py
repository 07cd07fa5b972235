"""A curve: what is stored about it, what a worker needs, and when it stops."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from ncsim.catalog.channels import DEFAULT_CHANNEL, ChannelSpec
from ncsim.catalog.codes import CodeSpec
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.reuse_rules import GROUP_FRAMES
from ncsim.constellations.constellation import Constellation

_LEFT_OUT = {"channel": DEFAULT_CHANNEL, "extrinsic_scale": 1}


class CurveInfo(BaseModel):
    """All that a report needs to know of a curve, as plain data.

    Attributes:
        key: a digest of everything that the counts depend on.
        scenario: the settings that the counts depend on, apart from the demapper.
        source: a digest of the user's demapper code.
        max_rate, code_rate: the bits a channel use of all users, before and after the code's redundancy.
    """

    model_config = ConfigDict(frozen=True)

    key: str
    scenario: dict[str, Any]
    demapper: str
    options: dict[str, Any]
    source: str
    demapper_label: str
    label: str | None
    axis: str
    ebno_minus_snr_db: float
    num_blocks: int
    packet_bits: tuple[int, ...]
    max_rate: float
    code_rate: float
    independent_blocks: bool = True

    @property
    def settings(self) -> dict[str, Any]:
        """The scenario, with the settings that it leaves out while they are at their defaults."""
        return self.scenario | {name: self.scenario.get(name, default) for name, default in _LEFT_OUT.items()}

    @property
    def reuse(self) -> int | str:
        """The packets that each detected block serves, or "auto"."""
        return self.scenario.get("reuse", 1)

    @property
    def round_frames(self) -> int:
        """The fewest frames that can be counted: a frame, or with reuse a group, of each draw of the correlation."""
        return self.scenario["draws"] * (1 if self.reuse == 1 else GROUP_FRAMES)

    @property
    def family(self) -> str:
        """The demapper's name without its options."""
        return self.demapper.partition("(")[0]


@dataclass(frozen=True, eq=False)
class Job:
    """What a worker needs to simulate a curve, with no file to read.

    Attributes:
        correlations: ``[draws, K, N, N]``.
        batch_size: the frames of one draw that are simulated at once.
    """

    info: CurveInfo
    constellation: Constellation
    correlations: np.ndarray
    receiver: DemapperSpec
    batch_size: int
    code: CodeSpec
    channel: ChannelSpec


@dataclass(frozen=True)
class Budget:
    """A curve's SNR points in rising order, and its stopping rules.

    Attributes:
        target_errors: infinite if a point never stops on errors.
        target_ber, target_bler: a curve stops after a point that is under either.
    """

    snr_db: tuple[float, ...]
    max_frames: int
    target_errors: float
    target_ber: float
    target_bler: float = 0.0


@dataclass(frozen=True, eq=False)
class Curve:
    """One demapper in one scenario, over SNR."""

    job: Job
    budget: Budget

    @property
    def info(self) -> CurveInfo:
        """What is stored about it."""
        return self.job.info


def digest(value: Any) -> str:
    """Return a short digest of plain data, or of an array rounded so that its last bits do not matter."""
    if isinstance(value, np.ndarray):
        value = [value.shape, hashlib.sha256((np.round(value, 8) + 0j).tobytes()).hexdigest()]
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:12]
