"""The constellations that a design starts from."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ncsim.campaign.describing import building
from ncsim.catalog.constellations import ConstellationSpec
from ncsim.catalog.values import split_list
from ncsim.constellations.constellation import Constellation
from ncsim.constellations.grids import gray_grid
from ncsim.designing.constraints import Constraints
from ncsim.support import InputError

DEFAULT_STARTS = ("pilot", "grass-lattice", "exp-map", "cube-split", "optimized")

Start = str | os.PathLike[str] | Constellation


def listed(start: Start | Sequence[Start]) -> list[str | Constellation]:
    """Return the starts that the user gave, one by one."""
    found: list[str | Constellation] = []
    for each in start if isinstance(start, list | tuple) else [start]:
        if isinstance(each, Constellation):
            found.append(each)
        elif isinstance(each, os.PathLike) or (isinstance(each, str) and os.path.isfile(each)):
            found.append(os.fspath(each))
        elif isinstance(each, str):
            found += split_list(each)
        else:
            raise InputError(f"a start must be a family's name, a file or a Constellation, got {each!r}")
    if not found:
        raise InputError("start lists nothing: leave it out, or name a family or a file")
    return found


def by_name(
    named: Sequence[str | Constellation] | None, sized: Constellation, constraints: Constraints
) -> dict[str, Constellation]:
    """Return these starts, or else the default ones, in the sizes of ``sized`` and made to obey the constraints."""
    users, time, bits = sized.num_users, sized.coherence_time, sized.user_bits
    no_cells = 2 ** (min(bits) + 1) <= time - users + 1
    named = named or [name for name in DEFAULT_STARTS if not (no_cells and name == "cube-split")]
    return {
        each if isinstance(each, str) else f"number {place}": obeying(
            build(each, users, time, bits), each, constraints
        )
        for place, each in enumerate(named, 1)
    }


def build(
    start: str | Constellation, users: int | None, time: int | None, bits: Sequence[int] | None
) -> Constellation:
    """Return one start. The sizes that are ``None`` come from it, or take their defaults."""
    if isinstance(start, Constellation):
        if users not in (None, start.num_users) or time not in (None, start.coherence_time):
            raise InputError(f"the start is {start}: change or leave out users and coherence_time")
        if bits and (len(bits) not in (1, start.num_users) or (2 ** np.array(bits) != start.sizes).any()):
            raise InputError(f"the start is {start}, which has not 2^bits points: leave out bits")
        return start
    if start == "pilot" and users and time and bits:
        return _pilots(time, np.broadcast_to(bits, users).tolist())
    return building.build_constellation(start, users=users, coherence_time=time, bits=bits)


def obeying(start: Constellation, name: object, constraints: Constraints) -> Constellation:
    """Return the nearest constellation that obeys the constraints."""
    users = start.users
    if constraints.max_peak is not None and isinstance(name, str) and ConstellationSpec.named(name):
        # A family's user sends one strong pilot. Spread over all K pilots' places, it loses nothing to the bound.
        spread = scipy.linalg.dft(len(users), "sqrtn")
        users = [np.hstack([user[:, : len(users)] @ spread, user[:, len(users) :]]) for user in users]
    return Constellation([constraints.nearest(user) for user in users])  # type: ignore[arg-type]


def _pilots(time: int, bits: list[int]) -> Constellation:
    """Return ``pilot_constellation`` for any B: where the bits do not spread evenly, the QAM orders differ."""
    users: Any = []
    for pilot, num_bits in zip(np.sqrt(len(bits)) * np.eye(len(bits)), bits, strict=True):
        levels, sides = gray_grid(time - len(bits) + 1, num_bits)
        data = (2.0 * levels + 1 - sides).view(complex)
        data *= np.sqrt(data.size) / np.linalg.norm(data)
        users.append(np.hstack([np.tile(pilot, (len(data), 1)), data]) / np.sqrt(time))
    return Constellation(users)
