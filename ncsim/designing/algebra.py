"""Many small matrices at once, and what both objectives know of a channel.

A covariance of a block is a sum of ``R (x) correlation``. Its *tiles* ``[n n, count, T T]`` hold one T x T matrix for
each pair of antennas. A gradient is ``d/d(real part) + 1j d/d(imaginary part)``.
"""

from typing import NamedTuple

import numpy as np

from ncsim.fading.correlation import is_uncorrelated, user_gains

#: The numbers that a chunk of blocks or of pairs may hold in its largest arrays.
CHUNK_NUMBERS = 2**20


class Scene(NamedTuple):
    """The receiver's model, scaled to a mean gain of 1: a block is ``[T n, columns]``, as in ``SignalModel``.

    Attributes:
        correlation: ``[K, n, n]``.
        no: the noise variance that the receiver assumes.
        gain: the mean gain that was divided out.
    """

    correlation: np.ndarray
    columns: int
    no: float
    gain: float

    @classmethod
    def of(cls, correlation: np.ndarray, no: float) -> "Scene":
        """Return the scene of a ``correlation [K, N, N]``."""
        gain, antennas = float(user_gains(correlation).mean()), correlation.shape[1]
        n = 1 if is_uncorrelated(correlation) else antennas
        return cls(correlation[:, :n, :n] / gain, antennas // n, no / gain, gain)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transposes."""
    return matrices.conj().swapaxes(-1, -2)


def outer(points: np.ndarray) -> np.ndarray:
    """``[..., T]`` to ``[..., T T]``: the matrices ``s s^H``."""
    return (points[..., :, None] * points[..., None, :].conj()).reshape(*points.shape[:-1], -1)


def through_outer(gradient: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the gradient at ``points``, from that at ``outer(points)``."""
    square = gradient.reshape(*points.shape, -1)
    return np.einsum("...ac,...c->...a", square + adjoint(square), points)


def to_tiles(matrices: np.ndarray, n: int) -> np.ndarray:
    """``[count, T n, T n]`` to tiles."""
    time = matrices.shape[-1] // n
    split = matrices.reshape(-1, time, n, time, n).transpose(2, 4, 0, 1, 3)
    return np.ascontiguousarray(split).reshape(n * n, -1, time * time)


def from_tiles(tiles: np.ndarray) -> np.ndarray:
    """Tiles to ``[count, T n, T n]``."""
    n, time = round(len(tiles) ** 0.5), round(tiles.shape[-1] ** 0.5)
    return tiles.reshape(n, n, -1, time, time).transpose(2, 3, 0, 4, 1).reshape(-1, time * n, time * n)


def invert(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses and the log determinants of positive definite ``matrices [n, n, ...]``.

    It is Gauss-Jordan elimination across the whole batch, since LAPACK would be called for each matrix.
    """
    if len(matrices) == 1:
        return 1 / matrices, np.log(matrices[0, 0].real)
    found, pivots = matrices.copy(), []
    for j in range(len(found)):
        column = found[:, j].copy()
        pivots.append(column[j].real)
        found[:, j], found[j, j] = 0, 1
        row = found[j] * (1 / pivots[j])
        found -= column[:, None] * row
        found[j] = row
    return found, np.log(pivots).sum(axis=0)


def precision(tiles: np.ndarray, no: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses ``[count, T n, T n]`` and the log determinants of ``tiles + no I``."""
    covariance = np.moveaxis(from_tiles(tiles), 0, -1).copy()
    covariance[np.diag_indices(len(covariance))] += no
    inverse, log_det = invert(covariance)
    return np.moveaxis(inverse, -1, 0).copy(), log_det
