"""Precoders, which give each user a copy of one base constellation in a subspace of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ncsim.constellations.constellation import Constellation, as_constellation, check_sizes, check_users_fit
from ncsim.support import InputError, checks


def precoders(num_users: int, coherence_time: int, precoder_type: int = 1) -> np.ndarray:
    """Return the ``[K, T, T - K + 1]`` precoders of type 1 or 2.

    Type 1 gives each user one channel use alone and shares the last T - K. Type 2 silences each user
    in K - 1 channel uses, and needs T >= K(K - 1).
    """
    check_users_fit(num_users, coherence_time)
    checks.integer("precoder_type", precoder_type, 1, 2)
    users, time = np.arange(num_users), np.arange(coherence_time)
    if precoder_type == 1 or num_users == 1:
        weights = np.where(time < num_users, np.sqrt(num_users), 1.0)
        used = (time == users[:, None]) | (time >= num_users)
    else:
        split = num_users * (num_users - 1)
        if coherence_time < split:
            raise InputError(
                f"precoder type 2 needs T >= K(K-1) = {split}, got T={coherence_time}: take type 1"
            )
        weights = np.where(time < split, np.sqrt(num_users / (num_users - 1)), 1.0)
        used = time // (num_users - 1) != users[:, None]
    return np.stack([np.diag(weights)[:, columns] for columns in used])


def precoded(base: Any, num_users: int | None = None, precoder_type: int = 1) -> Constellation:
    """Return the unit vectors ``U_k d / |U_k d|`` of every user, with T = dim + K - 1.

    Args:
        base: one user's constellation in ``C^dim``, or a list of K such constellations, one a user,
            whose sizes may differ.
        num_users: K; a list of bases implies it.
        precoder_type: the form of the ``U_k``. Type 1 gives each user one channel use alone and shares the last
            T - K. Type 2 silences each user in K - 1 channel uses, and needs T >= K(K - 1).
    """
    if isinstance(base, Sequence) and base and all(isinstance(item, Constellation) for item in base):
        bases = list(base)
        if num_users not in (None, len(bases)):
            raise InputError(f"num_users is {num_users}, but there are {len(bases)} bases")
    else:
        bases = [as_constellation(base)] * checks.integer("num_users", num_users, 1, checks.MAX_USERS)
    if any(item.num_users != 1 for item in bases):
        raise InputError("a base to precode holds one user's points [M, dim], but this one has several users")
    dims = [item.coherence_time for item in bases]
    if len(set(dims)) > 1:
        raise InputError(f"all bases need the same dimension, got {dims}")

    users = []
    for item, precoder in zip(
        bases, precoders(len(bases), dims[0] + len(bases) - 1, precoder_type), strict=True
    ):
        points = item.points[0] @ precoder.T
        norms = np.linalg.norm(points, axis=1, keepdims=True)
        if not norms.all():
            raise InputError(
                f"point {int(norms.argmin())} of the base is zero, so it has no direction to precode"
            )
        users.append(points / norms)
    return Constellation(users)


def random_spaces(num_users: int, length: int, dim: int, seed: int) -> np.ndarray:
    """Return orthonormal bases ``[K, length, dim]`` of uniformly drawn subspaces. A user's does not depend on K."""
    rng = np.random.RandomState(checks.integer("seed", seed, 0, 2**32 - 1))  # The same in every NumPy.
    bases, triangles = np.linalg.qr(rng.normal(size=(num_users, length, 2 * dim)).view(complex))
    return bases * np.sign(np.diagonal(triangles, axis1=1, axis2=2).real)[:, None]


def signatures(base: Any, num_users: int, coherence_time: int, seed: int = 0) -> Constellation:
    """Return K copies of one user's points in ``C^D``, each in a random subspace of ``C^T``. K may exceed T.

    The subspaces tell the users apart, so D must be below T. Each point keeps its energy and its label.
    """
    base = as_constellation(base)
    check_sizes(num_users, coherence_time, base.num_points)
    if base.num_users != 1 or base.coherence_time >= coherence_time:
        raise InputError(
            f"a base holds one user's points in fewer than T={coherence_time} dimensions, got {base}"
        )
    return Constellation(
        base.points @ random_spaces(num_users, coherence_time, base.coherence_time, seed).swapaxes(1, 2)
    )
