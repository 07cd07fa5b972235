"""A curve: what is stored about it, what a worker needs, and when it stops."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from ncsim.campaign.describing.assumptions import Assumptions
from ncsim.catalog.channels import DEFAULT_CHANNEL, ChannelSpec
from ncsim.catalog.codes import CodeSpec
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.links import LinkSpec
from ncsim.catalog.metrics import MetricSpec, column_of, entry_of
from ncsim.catalog.reuse_rules import GROUP_FRAMES
from ncsim.catalog.spec import Spec
from ncsim.catalog.traffic import ActivitySpec, Traffic
from ncsim.constellations.constellation import Constellation

#: The kinds of part that can be the user's own, and the field of a ``Job`` that holds each.
PARTS = {
    "code": "code",
    "channel": "channel",
    "demapper": "receiver",
    "link": "link",
    "activity_detector": "searcher",
}
#: Each metric of the user's is a part too. Its kind is this, and then its column.
METRIC = "metric."
#: The entry of a witness's state for the files of a part that is given as ``module:name``.
SOURCE_FILES = "source files"
#: The most entries of the user's correlation matrices that a curve stores.
MAX_STORED_NUMBERS = 2**13
_LEFT_OUT = {"channel": DEFAULT_CHANNEL, "extrinsic_scale": 1}


class Witness(BaseModel):
    """What one of the user's parts did when it was tried.

    Attributes:
        answers: by the SNR of a trial, numbers that sum up its outputs. Empty if they cannot be repeated.
        state: digests of its source, its weights and the values that it reads, made in the way of ``version``.
        same_parts: the edits of which the user has said that they change nothing, each with its date.
        doubt: a sentence on an edit that only the state shows. It is not stored.
    """

    answers: dict[str, str]
    state: dict[str, str]
    version: int = 1
    same_parts: list[str] = []
    doubt: str = Field(default="", exclude=True)


class CurveInfo(BaseModel):
    """All that a report needs to know of a curve, as plain data.

    Attributes:
        key: a digest of everything that the counts depend on.
        scenario: the settings that the counts depend on, apart from the demapper.
        source: the version of the user's demapper. The scenario holds those of the other parts, as ``kind_digest``.
            A version starts as a digest of the source, and then stands for what the part does.
        witnesses: those of the user's parts, by kind, once the curve has been run.
        superseded: whether a part has changed since, and the curve was started anew beside this one.
        revisions: by kind of part, the corrections of ncsim that these counts have, where there are any.
        outdated: whether they lack a correction that this ncsim has.
        max_rate, code_rate: the bits a channel use of all users, before and after the code's redundancy. The
            second counts the payloads of those that send, on average.
        matrices: the user's own correlation, for the limits, as base64 of little-endian complex singles.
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
    witnesses: dict[str, Witness] = {}
    superseded: bool = False
    revisions: dict[str, int] = {}
    outdated: bool = False
    matrices: str = ""

    @property
    def own_metrics(self) -> list[str]:
        """The columns of the user's metrics."""
        return [column_of(name) for name in self.scenario["metrics"] or () if ":" in name]

    @property
    def kinds(self) -> list[str]:
        """The kinds of part that can be the user's own."""
        return [*PARTS, *(METRIC + column for column in self.own_metrics)]

    def top(self, column: str) -> float:
        """Return the largest value that a metric can have on it."""
        entry = entry_of(column)
        return entry.top if not entry.rises else self.code_rate if entry.counted else self.max_rate

    def version(self, kind: str) -> str:
        """Return the version of the user's part of this kind; "" if the part is built in."""
        return self.source if kind == "demapper" else self.scenario.get(f"{kind}_digest", "")

    def with_versions(self, versions: Mapping[str, str]) -> "CurveInfo":
        """Return it with these versions of the user's parts, by kind, and the key that follows."""
        source = versions.get("demapper", self.source)
        scenario = self.scenario | {f"{kind}_digest": v for kind, v in versions.items() if kind != "demapper"}
        key = digest([scenario, self.demapper, source] + [self.revisions] * bool(self.revisions))
        return self.model_copy(update={"key": key, "scenario": scenario, "source": source})

    def revised(self, own: Mapping[str, int] | None = None) -> "CurveInfo":
        """Return it as this ncsim would count it. ``own`` has the revisions of the built-in parts in the user's."""
        names = self.settings | self.model_dump(include={"demapper", "options", "independent_blocks"})
        found = dict(own or {})
        for spec in (CodeSpec, ChannelSpec, DemapperSpec):
            if entry := spec.entries.get(names[spec.kind].partition("(")[0]):
                found[spec.kind] = entry.revision(names)
        # Assumed gains used to multiply those of given matrices.
        given = names.get("correlation") or names.get("assume.correlation")
        found["assumption"] = int(bool(given) and "assume.gains" in names)
        revisions = {kind: revision for kind, revision in found.items() if revision}
        return self.model_copy(update={"revisions": revisions}).with_versions({})

    def predates(self, other: "CurveInfo") -> bool:
        """Return whether it lacks a correction that the other curve has, of a part that the two share."""
        later = [kind for kind, revision in other.revisions.items() if revision > self.revisions.get(kind, 0)]
        return any(self.shares(kind, other) for kind in later)

    def shares(self, kind: str, other: "CurveInfo") -> bool:
        """Return whether the other curve has the same settings, and so should have the same part of this kind."""
        unnamed = dict.fromkeys(self.kinds, "")
        ours, theirs = (digest(info.with_versions(unnamed).scenario) for info in (self, other))
        return ours == theirs and (kind in ("code", "channel") or self.demapper == other.demapper)

    @property
    def doubts(self) -> list[str]:
        """Why the user's parts do not resume stored curves, although their trials agree."""
        return [witness.doubt for witness in self.witnesses.values() if witness.doubt]

    @property
    def settings(self) -> dict[str, Any]:
        """The scenario, with the settings that it leaves out while they are at their defaults."""
        return self.scenario | {name: self.scenario.get(name, default) for name, default in _LEFT_OUT.items()}

    @property
    def place(self) -> str:
        """The digest by which a folder knows the scenario. A polar code's limit of 30 was once left unsaid there."""
        code = re.sub(r"^(polar\(.*?)(, )?llr_max=30\.0(?=\))", r"\1", self.scenario["code"])
        return digest(self.scenario | {"code": code.removesuffix("()")})

    @property
    def reuse(self) -> int | str:
        """The packets that each detected block serves, or "auto"."""
        return self.scenario.get("reuse", 1)

    @property
    def traffic(self) -> Traffic | None:
        """The law of the frames' gains, unless all are 1."""
        law = {name: self.scenario[name] for name in vars(Traffic()) if name in self.scenario}
        return Traffic(**law) if law else None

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
        link: the user's link, if the other fields do not describe all of it.
        run: names the run, if a part is the user's. Nothing that was built for one run serves another.
        metrics: the user's own, by column.
        searcher: the activity detector, if the gains are estimated.
    """

    info: CurveInfo
    constellation: Constellation
    correlations: np.ndarray
    receiver: DemapperSpec
    batch_size: int
    code: CodeSpec
    channel: ChannelSpec
    assumed: Assumptions = field(default_factory=Assumptions)
    link: LinkSpec | None = None
    run: str = ""
    metrics: dict[str, MetricSpec] = field(default_factory=dict)
    searcher: ActivitySpec | None = None

    @property
    def own_parts(self) -> dict[str, Spec]:
        """The user's parts, by kind."""
        parts = {kind: getattr(self, name) for kind, name in PARTS.items()}
        parts |= {METRIC + column: spec for column, spec in self.metrics.items()}
        return {kind: part for kind, part in parts.items() if part is not None and part.is_custom}

    def with_parts(self, change: Callable[[Spec], Spec]) -> "Job":
        """Return it with each of the user's parts changed."""
        changed: dict[str, Any] = {PARTS[k]: change(part) for k, part in self.own_parts.items() if k in PARTS}
        changed["metrics"] = {column: change(spec) for column, spec in self.metrics.items()}
        return replace(self, **changed)


class Sought(NamedTuple):
    """The level of a metric whose crossing is to be found, and how far in dB its interval may reach to either side."""

    column: str
    level: float
    within: float


@dataclass(frozen=True)
class Budget:
    """A curve's SNR points in rising order, and its stopping rules.

    Attributes:
        target_errors: infinite if a point never stops on errors.
        target_ber, target_bler: a curve stops after a point that is under either.
        sought: with it, a search chooses the points and their frames, and starts at the middle one of ``snr_db``.
    """

    snr_db: tuple[float, ...]
    max_frames: int
    target_errors: float
    target_ber: float
    target_bler: float = 0.0
    sought: Sought | None = None


@dataclass(frozen=True, eq=False)
class Curve:
    """One demapper in one scenario, over SNR."""

    job: Job
    budget: Budget

    @property
    def info(self) -> CurveInfo:
        """What is stored about it."""
        return self.job.info

    @property
    def least_frames(self) -> int:
        """The frames of the smallest work unit: whole batches and whole rounds, as far as the budget goes."""
        batches = self.job.batch_size * self.info.scenario["draws"]
        return min(math.lcm(batches, self.info.round_frames), self.budget.max_frames)

    def as_begun(self, stored: Collection[CurveInfo]) -> "Curve":
        """Return it with Sionna's decoder, if the user has chosen none and the stored curves were begun with that."""
        if not self.job.code.hastened:
            return self
        code = self.job.code.with_options({"decoder": "sionna", "early_exit": False})
        slow = self.info.model_copy(update={"scenario": self.info.scenario | code.settings()}).revised()
        begun = [any(info.shares("code", other) for other in stored) for info in (self.info, slow)]
        return replace(self, job=replace(self.job, info=slow, code=code)) if begun == [False, True] else self


def digest(value: Any) -> str:
    """Return a short digest of plain data, or of an array rounded so that its last bits do not matter."""
    if isinstance(value, np.ndarray) and 0 < (peak := np.abs(value).max(initial=0)) < 1e-6:
        value = [f"{peak:.6g}", digest(value / peak)]  # Matrices with path loss would round to 0.
    elif isinstance(value, np.ndarray):
        value = [value.shape, hashlib.sha256((np.round(value, 8) + 0j).tobytes()).hexdigest()]
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()[:12]
