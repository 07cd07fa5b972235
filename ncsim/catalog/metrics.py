"""The table of metrics. Flags, checks, columns, plots, crossings and exports all follow from it."""

import inspect
import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ncsim import metrics
from ncsim.catalog.entry import Entry
from ncsim.catalog.spec import Spec
from ncsim.support import InputError, checks

if TYPE_CHECKING:
    from ncsim.campaign.running.batch import Batch


@dataclass(frozen=True)
class Metric:
    """What is measured, and how it is shown.

    Attributes:
        title: its name on an axis.
        estimate: the function in ``reporting/estimates`` that turns its sums into columns.
        samples: gives its value in each frame of a batch, ``[F, ...]``; or ``[F, K, ...]``, if it is ``by_user``.
        unit: what an error rate counts. That names its columns of counts, and its sums.
        trials: what those are divided by in a frame, given the users' packet lengths and the blocks.
        needs: what a curve must have: "soft" output, "posteriors", "bits", a "code", "exact" detection, "traffic",
            or "verdicts" on its packets.
        log, rises: whether its axis is logarithmic, and whether it rises with the SNR. ``None``: as its values say.
        top: its largest value.
        of_packets: whether it is a packet error rate, beside which limits belong.
        among: with traffic, the users whose number it is divided by: those that "sent", or the "silent".
    """

    title: str
    estimate: str
    samples: Callable[["Batch"], np.ndarray] | None = None
    by_user: bool = False
    unit: str = ""
    trials: Callable[[Sequence[int], int], int] = lambda bits, blocks: 1
    needs: tuple[str, ...] = ()
    log: bool | None = False
    rises: bool | None = True
    top: float = math.inf
    of_packets: bool = False
    among: str = ""

    @property
    def counted(self) -> bool:
        """Whether every run that can has it. The others are measured only if they are asked for."""
        return bool(self.among) or self.samples is None

    def is_log(self, values: np.ndarray) -> bool:
        """Return whether these values of it are drawn, and interpolated, on a logarithmic axis."""
        values = values[~np.isnan(values)]
        return bool(values.size and 0 < 100 * values.min() < values.max()) if self.log is None else self.log


_error_rate = partial(Metric, by_user=True, log=True, rises=False, top=1.0)
_counted = partial(_error_rate, estimate="errors", among="sent")
_events = partial(_error_rate, estimate="events", among="sent", needs=("traffic",), rises=None)
_ideal = partial(_error_rate, estimate="ideal", of_packets=True)

#: Predicted rates and limits fall without end, and are drawn down to here.
LOWEST_RATE = 1e-9
#: By column. A flag spells one with dashes.
METRICS: dict[str, Metric] = {
    "ber": _counted(
        "Bit error rate",
        samples=lambda batch: batch.wrong.sum(axis=2),
        unit="bit",
        trials=lambda bits, blocks: sum(bits),
        needs=("bits",),
    ),
    "bler": _counted(
        "Packet error rate",
        samples=lambda batch: batch.wrong.any(axis=2).astype(int),
        unit="packet",
        trials=lambda bits, blocks: len(bits),
        of_packets=True,
    ),
    "ser": _counted(
        "Symbol error rate",
        samples=lambda batch: batch.wrong_symbols.sum(axis=2),
        unit="symbol",
        trials=lambda bits, blocks: len(bits) * blocks,
    ),
    "gmi": Metric(
        "Mismatched sum-rate, GMI (bits/channel use)",
        "best_rate",
        lambda batch: batch.rate(metrics.gmi_samples(batch.posterior, batch.indices, batch.points.sizes)),
        needs=("soft", "posteriors"),
    ),
    "bit_gmi": Metric(
        "Bitwise GMI (bits/channel use)",
        "best_rate",
        lambda batch: batch.rate(metrics.bit_gmi_samples(batch.llr, batch.bits, batch.points.bit_mask)),
        needs=("soft", "bits"),
    ),
    "rate": Metric(
        "Sum-rate (bits/channel use)",
        "rate",
        lambda batch: batch.rate(metrics.rate_samples(batch.joint_posterior(), batch.points.sizes)),
        needs=("exact",),
    ),
    "tv": Metric(
        "Total variation from the exact marginals",
        "stages",
        lambda batch: batch.total_variations().mean(axis=1),
        needs=("soft", "posteriors"),
        log=True,
        rises=None,
        top=1.0,
    ),
    "ideal_bler": _ideal(
        "Packet error rate of an ideal code on the LLRs",
        samples=lambda batch: batch.ideal(batch.bit_densities),
        needs=("soft", "code"),
    ),
    "ideal_symbol_bler": _ideal(
        "Packet error rate of an ideal code on the symbol posteriors",
        samples=lambda batch: batch.ideal(batch.symbol_densities),
        needs=("soft", "posteriors", "code"),
    ),
    "goodput": Metric("Goodput (bits/channel use)", "goodput"),
    "false_alarm": _events(
        "Accepted packets for each silent user",
        samples=lambda batch: batch.accepted & ~batch.sent,
        among="silent",
    ),
    "undetected": _events(
        "Wrong packets accepted, for each one sent",
        samples=lambda batch: batch.accepted & batch.wrong.any(axis=2),
        needs=("verdicts",),
    ),
    "activity_miss": _events(
        "Share of sending users not found", samples=lambda batch: batch.sent & ~batch.found, rises=False
    ),
    "activity_false_alarm": _events(
        "Share of silent users found", samples=lambda batch: batch.found & ~batch.sent, among="silent"
    ),
}
#: The words that ``--metrics`` takes.
FLAGS = tuple(column.replace("_", "-") for column in METRICS)
# The names that tables and files have for other things than settings.
_TAKEN = re.compile(
    rf"({'|'.join(METRICS)})(_s|_count|_\d+)?|(bit|packet|symbol|frame)(s|_errors)|(snr|ebno|gain|limit|distance)_db|"
    r"(.*_)?(low|high|digest|users|crossings|gains|limits)|curve|note|seconds|user|over|limit|code_rate|user_bits|link",
    re.IGNORECASE,
)


def column_of(name: object) -> str:
    """Return the column of a flag's word, or of ``module:name(option=value)``."""
    return str(name).partition("(")[0].rpartition(":")[2].replace("-", "_")


def entry_of(column: str) -> Metric:
    """Return a column's entry. One that the table lacks is the user's own."""
    own = Metric(column, "mean", lambda batch: batch.own(column), log=None, rises=None)
    return METRICS.get(column, own)


def shown(column: str) -> str:
    """Return a column's short name, as in "ideal BLER"."""
    words = column.split("_") if column in METRICS else [column]
    return " ".join(word.upper() if re.fullmatch("ber|bler|ser|gmi|tv", word) else word for word in words)


def check_level(column: str, level: Any, top: float = math.inf) -> float:
    """Return a level for a column's curves to cross, or refuse one that lies outside its range or at ``top``."""
    entry, name = entry_of(column), f"the {shown(column)} to cross"
    lowest, top = -math.inf if entry.log is None else 0, min(top, entry.top)
    if not lowest < checks.number(name, level) < top:
        wanted = "be above 0" if top == math.inf else f"lie between 0 and {top:g}"
        raise InputError(f"{name} must {wanted}{', such as 1e-3' * bool(entry.log)}, got {level}")
    return float(level)


def stored_as(column: str) -> str:
    """Return the name of a column's sums in a folder."""
    unit = entry_of(column).unit
    return f"{unit}_errors" if unit else column if column in METRICS else f"own_{column}"


def needs_posteriors(names: Iterable[str]) -> bool:
    """Return whether any of a curve's metrics may look at the symbol posteriors."""
    return any(":" in name or "posteriors" in entry_of(column_of(name)).needs for name in names)


class MetricSpec(Spec[Entry]):
    """A function of the user's, from ``Frames`` to ``[F]`` or ``[F, K]``. Its options are keyword arguments."""

    kind, entries = "metric", {}

    @classmethod
    def listed(cls, values: Iterable[Any], settings: Collection[str]) -> tuple[str | Self, ...]:
        """Return the words of built-in metrics and the user's own, in order and once each."""
        found: dict[str, str | Self] = {}
        for value in values:
            if not isinstance(value, cls) and not callable(value) and ":" not in str(value):
                word = checks.choice("metrics", str(value).lower().replace("_", "-"), FLAGS)
                found[word] = word
                continue
            column = column_of(spec := cls.parse(value))
            if not column.isidentifier():
                raise InputError(f"a metric's column needs its name, and {spec} has none: write it with def")
            taken = _TAKEN.fullmatch(column) or column in settings
            if taken or found.setdefault(column.lower(), spec) != spec:
                raise InputError(f"the metric {spec} would be named as another column is: rename it")
        return tuple(sorted(found.values(), key=str))

    def loaded(self) -> Self:
        spec = super().loaded()
        if isinstance(spec.target, type) or not callable(spec.target):
            raise InputError(f"{self.name} is no function, which a metric must be: it takes Frames")
        try:
            inspect.signature(spec.target).bind("frames", **spec.options if spec.instance is None else {})
        except TypeError as error:
            raise InputError(f"the metric {spec.label} must take Frames and its options: {error}") from None
        return spec

    def values(self, frames: object) -> np.ndarray:
        """Return what it gives for these frames."""
        given = self.target(frames, **self.options if self.instance is None else {})  # type: ignore[operator]
        try:
            return checks.array(given)
        except InputError as error:
            raise InputError(f"the metric {self.label} must return an array: {error}") from None

    def _bases(self) -> dict[str, type]:
        return {"object": object}
