"""The angles between one user's points ``[M, T]``, and the subspace that they span."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

# A direction this much weaker than the strongest is rounding: points stored in single precision leave it.
_RANK_TOLERANCE = 3e-7
_ROWS_AT_ONCE = 256


def directions(points: np.ndarray) -> np.ndarray:
    """Return the rows scaled to unit norm; a zero row stays zero."""
    norms = np.linalg.norm(points, axis=-1, keepdims=True)
    return points / np.where(norms > 0, norms, 1)


def nearest_overlaps(points: np.ndarray) -> np.ndarray:
    """Return, for each of ``[M, T]`` points, the largest ``|cos|`` of its angle to another."""
    lines = directions(points)
    largest = np.empty(len(lines))
    for start in range(0, len(lines), _ROWS_AT_ONCE):
        overlaps = np.abs(lines[start : start + _ROWS_AT_ONCE] @ lines.conj().T)
        np.fill_diagonal(overlaps[:, start:], 0)
        largest[start : start + _ROWS_AT_ONCE] = overlaps.max(axis=1)
    return np.minimum(largest, 1)


def chordal(overlap: ArrayLike) -> np.ndarray:
    """Return the chordal distance ``sqrt(1 - overlap**2)``."""
    return np.sqrt(np.maximum(1 - np.square(overlap), 0))


def signal_space(points: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a unitary ``[T, T]`` basis, and how many of its last columns span the points.

    A space spanned by coordinate axes gets a permutation matrix, whose zeros the kernels skip.
    """
    used = points.any(axis=0)
    left, values, _ = scipy.linalg.svd(points.T, full_matrices=len(points) < points.shape[1])
    dim = int(np.sum(values > _RANK_TOLERANCE * values[0]))
    axes = np.eye(points.shape[1], dtype=np.complex128)[:, np.argsort(used, kind="stable")]
    return axes if dim == used.sum() else left[:, ::-1], dim
