"""The constants of the detectors' kernels.

Each user sees a block in a basis of its own, whose last d r vectors span its signal: E = Q (x) U. Usually U is
the identity and r = n. A correlation with negligible eigenvalues leaves U its other eigenvectors, and the basis
then omits the directions that hold noise alone. Each user has an r of its own, unless all are small.
"""

from typing import NamedTuple

import numpy as np

from ncsim.kernels.model import SignalModel
from ncsim.kernels.simd.sparse import Sparse, part, sparse, stacked
from ncsim.kernels.simd.steps import MAX_UNROLLED, inlined
from ncsim.kernels.simd.walsh import GROUP, Spectrum, make_spectrum

# A direction that other users reach tells of their signals in proportion to its amplitude, not to its power. So it is
# left out only under this power, however large the noise is.
_UNREACHED = 2e-8


class Tables(NamedTuple):
    """The users' constants in one precision, with a first axis of K; see ``SignalModel`` and ``User``.

    Attributes:
        ranks: r. The tables of users with a smaller one end in zeros.
        correlation: ``[r, r]``, that is ``U^H correlation U``.
        rotation: ``[size, T n]``, the adjoint of the user's basis.
        crossings: ``[K K, size, d r]``; entry ``k K + l`` is user l's E in user k's basis.
    """

    sizes: np.ndarray
    points: np.ndarray
    ranks: np.ndarray
    correlation: np.ndarray
    rotation: Sparse
    crossings: Sparse
    outer: np.ndarray
    parts: np.ndarray
    spectrum: Spectrum
    coordinates: np.ndarray
    lift: Sparse
    lift_adjoint: Sparse
    empty: int


class User(NamedTuple):
    """One user's constants.

    Attributes:
        outer: ``[M_k, d^2]``, packed ``conj(d) d^T``; see ``symbols``.
        parts: ``[M_k, 2 d]``, the real and imaginary part of each coordinate.
        spectrum, spans: that of all users' ``outer`` and ``parts``, and the spans of this user's whole groups.
        coordinates: ``[M_k, d]``, the vectors d_i.
        lift: ``[d r, d r]``, I (x) L.
        lift_adjoint: its adjoint.
        empty: as in ``SignalModel``.
    """

    outer: np.ndarray
    parts: np.ndarray
    spectrum: Spectrum
    spans: np.ndarray
    coordinates: np.ndarray
    lift: Sparse
    lift_adjoint: Sparse
    empty: int


def make_tables(model: SignalModel, negligible: float = 0) -> Tables:
    """Return the tables, in double precision. Eigenvalues of the correlation under ``negligible`` count as zero."""
    n, users = model.correlation.shape[1], range(len(model.sizes))
    values, vectors = np.linalg.eigh(model.correlation)
    ranks = np.maximum((values > (negligible or -np.inf)).sum(axis=1), 1)
    if ranks.max() == n or ranks.max() <= MAX_UNROLLED:
        ranks[:] = ranks.max()
    if ranks.max() == n:
        directions, roots, correlation = [np.eye(n)] * len(users), list(model.roots), model.correlation
        rotations = list(np.kron(model.bases.conj().swapaxes(1, 2), np.eye(n)))
    else:
        directions = [vectors[k, :, -ranks[k] :] for k in users]
        roots = [np.diag(np.maximum(values[k, -ranks[k] :], 0) ** 0.5) for k in users]
        correlation = stacked([root @ root + 0j for root in roots])
        rotations = [_short_rotation(model, k, directions, roots, negligible) for k in users]
        size = max(map(len, rotations))
        rotations = [np.pad(rotation, [(size - len(rotation), 0), (0, 0)]) for rotation in rotations]
    embeddings = [np.kron(*pair) for pair in zip(model.spaces, directions, strict=True)]
    coordinates = model.points @ model.spaces.conj()
    outer = coordinates.conj()[..., :, None] * coordinates[..., None, :]
    packed = np.tril(outer.real) + np.tril(outer.imag, -1).swapaxes(-1, -2)
    packed, parts = packed.reshape(*coordinates.shape[:2], -1), coordinates.view(np.float64)
    lifts = [np.kron(np.eye(coordinates.shape[-1]), root) for root in roots]
    return Tables(
        model.sizes,
        model.points,
        ranks,
        correlation,
        sparse(rotations),
        sparse(rotations[k] @ embeddings[other] * (other != k) for k in users for other in users),
        packed,
        parts,
        make_spectrum(packed, parts),
        coordinates,
        sparse(lifts),
        sparse(lift.conj().T for lift in lifts),
        model.empty,
    )


def _short_rotation(
    model: SignalModel, k: int, directions: list[np.ndarray], roots: list[np.ndarray], negligible: float
) -> np.ndarray:
    """Return the adjoint of user k's basis: at each of its times, the directions that other users reach, then E."""
    hidden, own = [], directions[k]
    for position, time in enumerate(model.bases[k].T.conj()[::-1]):
        present = np.abs(time @ model.spaces).max(axis=1) > 1e-12
        reached = np.hstack(
            [u @ root * there for u, root, there in zip(directions, roots, present, strict=True)]
        )
        if position < model.spaces.shape[2]:
            reached -= own @ (own.conj().T @ reached)
        vectors, amplitudes, _ = np.linalg.svd(reached, full_matrices=False)
        hidden.append(np.kron(time, vectors[:, amplitudes**2 > min(negligible, _UNREACHED)].conj().T))
    return np.vstack([*hidden, np.kron(model.spaces[k], own).conj().T])


@inlined
def dimensions(tables: Tables) -> tuple[int, int, int]:
    """Return K, the size of a user's basis, and the largest d r."""
    return len(tables.sizes), tables.rotation.values.shape[1], tables.lift.values.shape[1]


@inlined
def signal_size(tables: Tables, k: int) -> int:
    """Return user k's d r."""
    return tables.coordinates.shape[2] * tables.ranks[k]


@inlined
def user_of(tables: Tables, k: int) -> User:
    """Return user k's constants, without padding."""
    size = tables.sizes[k]
    return User(
        tables.outer[k, :size],
        tables.parts[k, :size],
        tables.spectrum,
        tables.spectrum.spans[k, : size // GROUP],
        tables.coordinates[k, :size],
        part(tables.lift, k),
        part(tables.lift_adjoint, k),
        tables.empty,
    )
