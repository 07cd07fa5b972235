"""The built-in demappers by name, and every check of their arguments."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

import ncsim
from ncsim.catalog.entry import Entry, Option, Options, iterations
from ncsim.catalog.importing import default_precision
from ncsim.catalog.spec import Spec
from ncsim.constellations.constellation import Constellation
from ncsim.constellations.pilots import pilot_qam_orders
from ncsim.constellations.subspaces import signal_spaces
from ncsim.fading.correlation import as_correlation, is_uncorrelated
from ncsim.support import InputError, checks, notices

if TYPE_CHECKING:
    from ncsim.demappers.base import Demapper

MAX_EXACT_HYPOTHESES = 2**24
MAX_BLOCK_SIZE = 512
# Of blocks K (d N)^2, to which the messages of a tracked frame are proportional: 1.5 GiB in double precision.
MAX_FRAME_SIZE = 2**25
BACKENDS = ("auto", "numba", "tensorflow")
PRECISIONS = ("single", "double")


@dataclass(frozen=True)
class DemapperEntry(Entry):
    """A built-in demapper.

    Attributes:
        soft: whether it gives posteriors, as a channel code and the rates need.
        backends: the back ends that it has.
        check: refuses a constellation, correlation or set of options that it cannot handle.
        takes_prior: whether its call accepts a prior.
        splits_antennas: whether it takes uncorrelated antennas one by one, see ``SignalModel``.
        needs_indices: whether its call needs the points that were sent.
        keeps_users: whether it cannot do without any of its users, even a silent one.
    """

    soft: bool = True
    backends: tuple[str, ...] = ("numba", "tensorflow")
    check: Callable[[Constellation, np.ndarray, Options], None] = lambda *arguments: None
    takes_prior: bool = True
    splits_antennas: bool = True
    needs_indices: bool = False
    keeps_users: bool = False


def check_damping(name: str, value: Any) -> float | list[float]:
    """Return one damping, or one for each iteration."""
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
        return [_one_damping(name, item) for item in value]
    return _one_damping(name, value)


def _one_damping(name: str, value: Any) -> float:
    if not 0 < checks.number(name, value) <= 1:
        raise InputError(f"{name} must lie in (0, 1], got {value!r}")
    return float(value)


def _check_schedule(constellation: Constellation, correlation: np.ndarray, options: Options) -> None:
    damping = options["damping"]
    if isinstance(damping, list) and len(damping) != options["num_iter"]:
        raise InputError(
            f"damping must be one number, or one for each of {options['num_iter']} iterations, "
            f"got {len(damping)}"
        )


def _check_tracking(constellation: Constellation, correlation: np.ndarray, options: Options) -> None:
    _check_schedule(constellation, correlation, options)
    if (size := constellation.coherence_time * correlation.shape[1]) > MAX_BLOCK_SIZE:
        raise InputError(
            f"ep-track takes blocks of at most T*N = {MAX_BLOCK_SIZE} samples, got {size}: take fewer antennas"
        )


def check_frame(constellation: Constellation, correlation: np.ndarray, num_blocks: int) -> None:
    """Refuse a frame whose messages ep-track cannot keep."""
    num_users, num_rx_ant = correlation.shape[:2]
    most = MAX_FRAME_SIZE // (num_users * (max(signal_spaces(constellation)[1]) * num_rx_ant) ** 2)
    if num_blocks > most:
        raise InputError(
            f"with these points and N={num_rx_ant}, ep-track takes frames of at most {most} blocks, got {num_blocks}: "
            "take fewer antennas, or shorter packets"
        )


def _check_pocis(constellation: Constellation, correlation: np.ndarray, options: Options) -> None:
    num_users, num_rx_ant = correlation.shape[:2]
    if num_rx_ant < num_users:
        raise InputError(
            f"POCIS needs at least as many antennas as users (N >= K), got N={num_rx_ant}, K={num_users}"
        )
    limit = constellation.coherence_time - num_users + 1
    dim = max(signal_spaces(constellation)[1])
    if dim > limit:
        raise InputError(
            f"POCIS needs each user's points in a subspace of dimension at most T-K+1 = {limit}, but one "
            f"user spans {dim}: take a precoded or pilot constellation, or another demapper"
        )


def _check_exact(constellation: Constellation, correlation: np.ndarray, options: Options) -> None:
    hypotheses = math.prod(constellation.sizes)
    if hypotheses > MAX_EXACT_HYPOTHESES:
        raise InputError(
            f"exact detection would search 2^{math.log2(hypotheses):.3g} joint symbols a block, past the "
            f"limit of 2^{math.log2(MAX_EXACT_HYPOTHESES):.0f}: take fewer users or bits, or the genie as "
            "a bound"
        )


def _check_pilots(name: str, constellation: Constellation, correlation: np.ndarray, options: Options) -> None:
    pilot_qam_orders(constellation, name)


def _check_symbols(constellation: Constellation, correlation: np.ndarray, options: Options) -> None:
    for user in constellation.users:
        covariance = np.cov(user.T)
        if np.abs(user.mean(axis=0)).max() < 1e-5 or np.abs(np.triu(covariance, 1)).max() > 1e-5:
            raise InputError(
                "the linear demapper needs a pilot, and independent symbols in the channel uses: take the "
                "constellation sequences, pilot or superimposed, with no precoder, or a demapper such as EP"
            )


def _sphere_decoder(name: str, class_name: str, options: Mapping[str, Option]) -> DemapperEntry:
    return DemapperEntry(
        class_name,
        name.upper(),
        {**options, "max_nodes": Option(100_000, partial(checks.integer, high=10**9))},
        soft=False,
        backends=("numba",),
        check=partial(_check_pilots, name),
        takes_prior=False,
        splits_antennas=False,
        keeps_users=True,
    )


_SCHEDULE = {"num_iter": Option(6, iterations), "damping": Option(0.9, check_damping)}
_LIST = {
    "list_size": Option(12, partial(checks.integer, low=0, high=64)),
    "restart_rate": Option(0.05, partial(checks.number, low=0, high=1)),
}
_BOOSTING = {
    "population": Option(5, partial(checks.integer, low=2, high=32)),
    "num_generations": Option(20, partial(iterations, low=0)),
    "num_iter": Option(10, partial(iterations, low=0)),
    "spread": Option(1.5, partial(checks.number, low=0.001, high=100)),
    "refine": Option(True, checks.flag),
    "seed": Option(0, partial(checks.integer, low=0, high=checks.MAX_SEED)),
}

DEMAPPERS: dict[str, DemapperEntry] = {
    "ep": DemapperEntry("EPDemapper", "EP", _SCHEDULE, check=_check_schedule, splits_antennas=False),
    "epak": DemapperEntry(
        "EPAKDemapper",
        "EPAK",
        _SCHEDULE | {"num_exact_iter": Option(2, partial(iterations, low=0))},
        check=_check_schedule,
        splits_antennas=False,
    ),
    "mmse-sia": DemapperEntry("MMSESIADemapper", "MMSE-SIA", _SCHEDULE, check=_check_schedule),
    "pocis": DemapperEntry("POCISDemapper", "POCIS", {"num_iter": Option(3, iterations)}, check=_check_pocis),
    "exact": DemapperEntry(
        "ExactDemapper", "Exact", {"joint": Option(False, checks.flag)}, check=_check_exact
    ),
    "genie": DemapperEntry("GenieDemapper", "Genie", needs_indices=True),
    "ep-list": DemapperEntry(
        "EPListDemapper", "EP-list", _SCHEDULE | _LIST, backends=("numba",), check=_check_schedule
    ),
    "pilot-mmse": DemapperEntry(
        "PilotMMSEDemapper",
        "Pilot MMSE",
        check=partial(_check_pilots, "pilot-mmse"),
        splits_antennas=False,
        keeps_users=True,
    ),
    "sesd": _sphere_decoder("sesd", "SESDDemapper", {"whiten": Option(False, checks.flag)}),
    "rwbs-sesd": _sphere_decoder("rwbs-sesd", "RWBSSESDDemapper", _BOOSTING),
    "ep-track": DemapperEntry(
        "EPTrackDemapper",
        "EP-track",
        _SCHEDULE,
        check=_check_tracking,
        splits_antennas=False,
        keeps_users=True,
        # A frame could lock onto a wrong channel. On independent blocks, or in one iteration, it is EP.
        revision=lambda curve: int(not curve["independent_blocks"] and curve["options"]["num_iter"] > 1),
    ),
    "linear": DemapperEntry("LinearDemapper", "Linear", backends=("numba",), check=_check_symbols),
}


def entry(name: str) -> DemapperEntry:
    """Return the entry of a built-in demapper, or refuse an unknown name."""
    return DEMAPPERS[checks.choice("demapper", name, DEMAPPERS)]


def check_sizes(constellation: Constellation, correlation: ArrayLike, output: str = "") -> np.ndarray:
    """Refuse what no demapper handles, and return the correlation as an array."""
    if output == "bit" and not constellation.has_labels:
        sizes = constellation.sizes
        raise InputError(f'sizes {sizes} carry no bits, since one is no power of two: take output="symbol"')
    matrices = as_correlation(correlation, constellation.num_users)
    time, num_rx_ant = constellation.coherence_time, matrices.shape[1]
    if time * (min(num_rx_ant, time) if is_uncorrelated(matrices) else num_rx_ant) > MAX_BLOCK_SIZE:
        raise InputError(
            f"a block of T*N = {time * num_rx_ant} samples is past the limit of {MAX_BLOCK_SIZE}, which only "
            f"uncorrelated fading with T <= {math.isqrt(MAX_BLOCK_SIZE)} may exceed"
        )
    return matrices


def check_backend(label: str, backend: str, available: tuple[str, ...]) -> None:
    """Refuse an unknown back end, or one that this demapper lacks."""
    if checks.choice("backend", backend, BACKENDS) not in ("auto", *available):
        raise InputError(f"{label} has only the {available[0]!r} back end, got backend={backend!r}")


def check_demapper(
    name: str,
    constellation: Constellation,
    correlation: ArrayLike,
    options: Options,
    backend: str = "auto",
    at_once: int | None = None,
) -> dict[str, Any]:
    """Refuse whatever the named demapper would refuse, and return all its options, defaults included.

    It must be able to detect all users, or so many ``at_once``.
    """
    known = entry(name)
    check_backend(known.label, backend, known.backends)
    matrices = check_sizes(constellation, correlation)
    clean = known.clean(name, options)
    users = len(matrices) if known.keeps_users or at_once is None else min(at_once, len(matrices))
    checks.integer(f"the number of users that {known.label} detects at once", users, 1, checks.MAX_DETECTED)
    known.check(constellation.of_users(range(users)), matrices[:users], clean)
    return clean


def most_users(
    name: str, constellation: Constellation, correlation: np.ndarray, options: Options
) -> int | None:
    """Return how many of these users the named demapper can detect at once, if it has a limit of its own."""
    usual = min(constellation.num_users, checks.MAX_DETECTED)
    for count in range(usual, 0, -1):
        with contextlib.suppress(InputError):
            check_demapper(name, constellation, correlation, options, at_once=count)
            return count if count < usual else None
    return None


def gives_posteriors(name: str, options: Options) -> bool:
    """Return whether the demapper, with these options, gives soft outputs and not decisions alone."""
    return entry(name).soft and not options.get("joint", False)


def check_output(name: str, correlation: np.ndarray, options: Options, hard_out: bool) -> None:
    """Refuse soft outputs that the named demapper lacks, and warn of useless ones."""
    if not (hard_out or gives_posteriors(name, options)):
        label = entry(name).label
        raise InputError(f"{label} gives only hard decisions with these options: pass hard_out=True")
    approximates = name == "epak" and options["num_exact_iter"] < options["num_iter"]
    if approximates and not is_uncorrelated(correlation):
        notices.warn("EPAK's Kronecker approximation fails under correlated fading: expect high error rates")


def check_call(owner: str, name: str, prior: bool, needs_indices: bool, indices: bool) -> None:
    """Refuse a call that gives a prior or indices in vain, or lacks indices. ``name`` is the catalog's, if any."""
    if prior and name in DEMAPPERS and not entry(name).takes_prior:
        raise InputError(
            f"{entry(name).label} takes no prior, since it searches by distance alone: leave the prior out, "
            "or take a soft demapper such as pilot-mmse"
        )
    if needs_indices != indices:
        verb = "needs" if needs_indices else "does not take"
        raise InputError(f"{owner} {verb} indices=[..., K], the points that were sent")


class DemapperSpec(Spec[DemapperEntry]):
    """A demapper as the user gives it. Only the user's own, and :meth:`build`, load TensorFlow."""

    kind, entries = "demapper", DEMAPPERS
    supplied = ("constellation", "correlation", "backend", "precision")

    @property
    def is_soft(self) -> bool:
        """Whether it gives posteriors. The user's own class is taken to, until it is built."""
        if self.instance is not None:
            return bool(self.instance.soft_output)
        return self.is_custom or gives_posteriors(self.name, self.options)

    @property
    def is_exact(self) -> bool:
        """Whether it is exact detection, on whose curve the metric ``rate`` is measured."""
        return self.name == "exact" or (
            self.instance is not None and type(self.instance) is ncsim.ExactDemapper
        )

    @property
    def tracks(self) -> bool:
        """Whether it ``needs_channel``. A function, which has yet to build it, says so by its second argument."""
        if not self.is_custom:
            return self.name == "ep-track"
        if isinstance(maker := self._load(), type):
            return bool(getattr(self.instance or maker, "needs_channel", False))
        return list(self._parameters())[1:2] == ["channel"]

    def runs_on_arrays(self, backend: str = "auto") -> bool:
        """Return whether ``ncsim.arrays`` serves it, with no TensorFlow."""
        return not (self.is_custom or self.tracks or backend == "tensorflow")

    def option_names(self) -> set[str]:
        return set() if self.is_custom else super().option_names()

    def checked(
        self, constellation: Constellation, correlation: np.ndarray, backend: str, at_once: int | None = None
    ) -> Self:
        """Refuse what the demapper would refuse, and return it with its defaults filled in."""
        if not self.is_custom:
            options = check_demapper(self.name, constellation, correlation, self.options, backend, at_once)
            return self.with_options(options)
        check_sizes(constellation, correlation)
        if self.instance is not None and backend not in ("auto", self.instance.backend):
            raise InputError(
                f"backend is {backend}, but {self.label} has {self.instance.backend}: leave it out"
            )
        return self

    def build(
        self, constellation: Constellation, correlation: np.ndarray, channel: Any = None, **arguments: Any
    ) -> "Demapper":
        """Return the demapper. ``arguments``, such as ``output`` and ``backend``, go to its constructor.

        One that :attr:`tracks` is told of ``channel``.
        """
        spec, precision = self.loaded(), arguments.get("precision")
        if self.is_custom:  # The user's constructor or function need not take what is at its default anyway.
            usual = {"backend": "auto", "precision": precision, "output": "bit", "hard_out": False}
            taken = spec._parameters()
            arguments = {k: v for k, v in arguments.items() if k in taken or v != usual.get(k)}
        with default_precision(precision) if precision else contextlib.nullcontext():
            model = channel if spec.tracks else None
            demapper = spec._construct(constellation, model or correlation, **arguments)
        if model and spec.instance is None and not np.array_equal(model.correlation, correlation):
            demapper.correlation = correlation
        built = f"{demapper.constellation} and N={demapper.correlation.shape[1]}"
        asked = f"{constellation} and N={correlation.shape[1]}"
        if built != asked:
            raise InputError(f"{self.label} is built for {built}, but the settings give {asked}")
        return demapper


Receiver = DemapperSpec  # Its released name.
