"""The built-in families of constellations by name."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

import ncsim
from ncsim.catalog.entry import Entry, Option
from ncsim.catalog.spec import CALL, Spec
from ncsim.constellations.constellation import Constellation, check_sizes, check_users_fit
from ncsim.constellations.grass_lattice import check_alpha
from ncsim.constellations.pilots import check_pilot_share
from ncsim.support import InputError, checks

DEFAULT_BITS = 8


@dataclass(frozen=True, kw_only=True)
class ConstellationEntry(Entry):
    """A built-in family.

    Attributes:
        build: ``build(users, coherence_time, bits, precoder_type, **options)``, where ``bits`` may be empty.
        searched: whether its points come from a search, and so may differ between machines.
    """

    build: Callable[..., Constellation]
    searched: bool = False


def _precoded(design: Callable[..., Constellation]) -> Callable[..., Constellation]:
    """Return the ``build`` of a family of bases ``design(dim, num_bits, **options)``."""

    def build(users: int, time: int, bits: list[int], precoder_type: int, **options: object) -> Constellation:
        check_users_fit(users, time)
        sizes = np.broadcast_to(bits or DEFAULT_BITS, users).tolist()
        bases = {size: design(time - users + 1, size, **options) for size in set(sizes)}
        return ncsim.precoded([bases[size] for size in sizes], precoder_type=precoder_type)

    return build


def _optimized(dim: int, bits: int, **options: object) -> Constellation:
    def announce(done: int, total: int, best: float) -> None:
        if done == 0:
            warnings.warn(
                f"packing 2^{bits} points in C^{dim}: up to a few minutes, then cached", stacklevel=2
            )

    return ncsim.optimized(dim, bits, progress=announce, **options)


def _pilots(users: int, coherence_time: int, bits: list[int], precoder_type: int) -> Constellation:
    check_users_fit(users, coherence_time)
    data_uses = coherence_time - users
    sizes = np.broadcast_to(bits or 2 * data_uses, users).tolist()
    if any(size % data_uses for size in sizes):
        raise InputError(
            f"a pilot constellation carries B = (T-K) log2(QAM order) bits, so bits must be a multiple of "
            f"T-K = {data_uses}: {2 * data_uses} for 4-QAM, {3 * data_uses} for 8-QAM, and so on"
        )
    return ncsim.pilot_constellation(users, coherence_time, [2 ** (size // data_uses) for size in sizes])


def _designed(users: int, coherence_time: int, bits: list[int], precoder_type: int) -> Constellation:
    return ncsim.designed(
        users, coherence_time, bits if len(set(bits)) > 1 else max(bits, default=DEFAULT_BITS)
    )


def _superimposed(
    users: int, time: int, bits: list[int], precoder_type: int, **options: object
) -> Constellation:
    return ncsim.superimposed(users, time, np.broadcast_to(bits or DEFAULT_BITS, users), **options)


def _sequences(users: int, time: int, bits: list[int], precoder_type: int, **options: Any) -> Constellation:
    return ncsim.pilot_sequences(
        users, time, _alike(bits, "sequences")[0] if bits else DEFAULT_BITS, **options
    )


def _alike(bits: list[int], name: str) -> list[int]:
    if len(set(bits)) > 1:
        raise InputError(f"{name} give all users the same number of bits: give one number")
    return bits[:1]


_SEARCH = {"seed": Option(0, partial(checks.integer, low=0)), "restarts": Option(None, checks.integer)}

CONSTELLATIONS: dict[str, ConstellationEntry] = {
    "cube-split": ConstellationEntry("cube_split", "Cube-split", build=_precoded(ncsim.cube_split)),
    "grass-lattice": ConstellationEntry(
        "grass_lattice",
        "Grass-Lattice",
        {"alpha": Option(None, check_alpha)},
        build=_precoded(ncsim.grass_lattice),
    ),
    "exp-map": ConstellationEntry("exp_map", "Exp-Map", build=_precoded(ncsim.exp_map)),
    "optimized": ConstellationEntry(
        "optimized", "Optimised", _SEARCH, build=_precoded(_optimized), searched=True
    ),
    "pilot": ConstellationEntry("pilot_constellation", "Pilots", build=_pilots),
    "designed": ConstellationEntry("designed", "Designed", build=_designed, searched=True),
    "superimposed": ConstellationEntry(
        "superimposed", "Superimposed", {"pilot_share": Option(0.1, check_pilot_share)}, build=_superimposed
    ),
    "sequences": ConstellationEntry(
        "pilot_sequences",
        "Pilot sequences",
        {"length": Option(None, checks.integer), "pilot_share": Option(None, check_pilot_share)},
        build=_sequences,
    ),
}


class ConstellationSpec(Spec[ConstellationEntry]):
    """A family of constellations, with its options."""

    kind, entries = "constellation", CONSTELLATIONS

    @classmethod
    def named(cls, text: str) -> Self | None:
        """Return the family that ``text`` names, or ``None`` if it is the name of a file."""
        match = CALL.fullmatch(text)
        return cls.parse(text) if match and match[1].lower() in CONSTELLATIONS else None

    def build(
        self,
        users: int,
        coherence_time: int,
        bits: list[int],
        precoder_type: int | str,
        dim: int | None = None,
    ) -> Constellation:
        """Return the points of all users. Random precoders put one user's in subspaces of ``dim`` dimensions."""
        options = self.entry.clean(self.name, self.options)
        check_sizes(users, coherence_time)
        if precoder_type == "random":
            dim = checks.integer("signal-dim", dim or max(2, coherence_time // 2), 2, coherence_time - 1)
            return ncsim.signatures(
                self.build(1, dim, _alike(bits, "random precoders"), 1), users, coherence_time
            )
        return self.entry.build(users, coherence_time, bits, precoder_type, **options)
