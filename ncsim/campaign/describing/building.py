"""Constellations and correlation matrices from the values of flags. Loads no TensorFlow."""

from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np

import ncsim
from ncsim.catalog.channels import user_angles
from ncsim.catalog.constellations import CONSTELLATIONS, ConstellationSpec
from ncsim.constellations.constellation import Constellation
from ncsim.fading.correlation import as_correlation
from ncsim.support import InputError, checks

FADINGS = ("uncorrelated", "correlated")
DEFAULT_USERS, DEFAULT_COHERENCE_TIME, DEFAULT_ANTENNAS = 3, 6, 4
DEFAULT_SPACING, DEFAULT_SPREAD_DEG = 0.5, 10.0
#: The settings from which a correlation without a file is built.
STATISTICS = ("antennas", "fading", "gains", "angles", "spacing", "spread_deg", "seed")
OWN_POINTS = "own points"


def name_of(source: str | Constellation | np.ndarray) -> str:
    """Return what labels and tables call a file, or the points or the matrices that were given in its place."""
    if isinstance(source, str):
        return Path(source).name
    return OWN_POINTS if isinstance(source, Constellation) else "own matrices"


def build_constellation(
    source: str | Constellation = "cube-split",
    *,
    users: int | None = None,
    coherence_time: int | None = None,
    bits: int | Sequence[int] | None = None,
    precoder_type: int | str = 1,
    signal_dim: int | None = None,
    axes: str | None = None,
    variable: str | None = None,
) -> Constellation:
    """Return the constellation that ``--constellation`` and its companion flags describe.

    ``source`` is a family in the catalog, a path or the points. A size left at ``None`` comes from the points or
    else takes its default, and a size that contradicts them is refused. ``bits`` is one number for all
    users, or one for each.
    """
    per_user = [] if bits is None else np.atleast_1d(bits).tolist()
    if users is None and len(per_user) > 1:
        users = len(per_user)
    if len(per_user) not in (0, 1, users):
        listed = ",".join(map(str, per_user))
        raise InputError(
            f"bits takes one number, or one for each of {users} users, got {listed}. "
            f"To compare sizes in a run, write --sweep bits={listed}"
        )
    if signal_dim is not None and precoder_type != "random":
        raise InputError("signal-dim is the dimension of random subspaces: add --precoder-type random")
    family = ConstellationSpec.named(source) if isinstance(source, str) else None
    if precoder_type == "random" and family is None:
        base = build_constellation(
            source, users=1, coherence_time=signal_dim, bits=bits, axes=axes, variable=variable
        )
        return ncsim.signatures(base, users or DEFAULT_USERS, coherence_time or 2 * base.coherence_time)
    if isinstance(source, str) and family is None:
        return _from_file(source, users, coherence_time, per_user, precoder_type, axes, variable)
    if axes is not None or variable is not None:
        raise InputError(f"--constellation-axes and --constellation-variable describe a file, not {source}")
    if family is None:
        source = cast(Constellation, source)
        hint = "; ncsim.precoded makes several users' points of one's" * (source.num_users == 1)
        holds = f"{source.num_users} user{'s' * (source.num_users > 1)} with T={source.coherence_time}"
        return _sized(source, "the constellation", holds + hint, users, coherence_time, per_user)

    users = DEFAULT_USERS if users is None else users
    coherence_time = DEFAULT_COHERENCE_TIME if coherence_time is None else coherence_time
    return family.build(users, coherence_time, per_user, precoder_type, signal_dim)


def _from_file(
    path: str,
    users: int | None,
    coherence_time: int | None,
    bits: list[int],
    precoder_type: int | str,
    axes: str | None,
    variable: str | None,
) -> Constellation:
    if not Path(path).suffix and not Path(path).exists():
        raise InputError(
            f"unknown constellation {path!r}: choose from {', '.join(CONSTELLATIONS)}, or name a file."
            f"{checks.suggestion(path, CONSTELLATIONS)}"
        )
    loaded = ncsim.load_constellation(path, variable=variable, axes=axes)
    holds = f"{loaded.num_users} users with T={loaded.coherence_time}"
    if loaded.num_users == 1:
        dim = loaded.coherence_time
        holds = f"a base in {dim} dimensions, which needs T = {dim} + K - 1"
        if users is None:
            users = DEFAULT_USERS if coherence_time is None else max(1, coherence_time - dim + 1)
        if users != 1:
            loaded = ncsim.precoded(loaded, users, precoder_type)
    return _sized(loaded, path, holds, users, coherence_time, bits)


def _sized(
    points: Constellation, name: str, holds: str, users: int | None, time: int | None, bits: list[int]
) -> Constellation:
    if users not in (None, points.num_users) or time not in (None, points.coherence_time):
        raise InputError(f"{name} holds {holds}: change or leave out --users and --coherence-time")
    if bits and (2 ** np.array(bits) != points.sizes).any():
        raise InputError(f"{name} holds {points.num_points} points a user, not 2^bits: leave out --bits")
    return points


def build_correlation(
    users: int,
    *,
    antennas: int | None = None,
    fading: str | None = None,
    file: str | np.ndarray | None = None,
    axes: str | None = None,
    variable: str | None = None,
    gains: float | Sequence[float] | None = None,
    angles: Sequence[float] | None = None,
    spacing: float | None = None,
    spread_deg: float | None = None,
    seed: int = 0,
    draw: int = 0,
) -> np.ndarray:
    """Return the ``[K, N, N]`` correlation that ``--fading`` and its companion flags describe.

    ``file`` may be the matrices themselves, or one for all users.
    ``fading=None`` means correlated if ``angles`` (radians), ``spacing`` or ``spread_deg`` is given. Angles
    left at ``None`` are uniform on [-pi, pi], and depend on ``seed`` and ``draw`` alone. Gains are linear.
    """
    scattering = any(value is not None for value in (angles, spacing, spread_deg))
    gains = 1.0 if gains is None else gains
    if fading is not None:
        checks.choice("fading", fading, FADINGS)
    if not isinstance(file, str) and (axes is not None or variable is not None):
        raise InputError("--correlation-axes and --correlation-variable need --correlation FILE")
    if file is not None:
        if scattering or fading == "uncorrelated":
            raise InputError("--correlation gives the matrices: leave out fading, angles, spacing and spread")
        if isinstance(file, str):
            matrices = ncsim.load_correlation(file, variable=variable, axes=axes, num_users=users)
        else:
            matrices = as_correlation([file] * users if file.ndim == 2 else file, users)
            file = "the correlation"
        if antennas not in (None, matrices.shape[1]):
            raise InputError(f"{file} is for {matrices.shape[1]} antennas, not {antennas}: drop --antennas")
        return matrices * ncsim.uncorrelated(users, 1, gains)

    antennas = DEFAULT_ANTENNAS if antennas is None else antennas
    if fading == "uncorrelated" and scattering:
        raise InputError("angles, spacing and spread have no effect on uncorrelated fading: leave them out")
    if fading != "correlated" and not scattering:
        return ncsim.uncorrelated(users, antennas, gains)
    if angles is None:
        angles = np.random.default_rng([seed, draw]).uniform(-np.pi, np.pi, users).tolist()
    return ncsim.local_scattering(
        antennas,
        user_angles(tuple(angles), users),
        spacing=DEFAULT_SPACING if spacing is None else spacing,
        angular_spread=float(np.deg2rad(DEFAULT_SPREAD_DEG if spread_deg is None else spread_deg)),
        gains=gains,
    )
