"""A constellation and a correlation in the terms of the fast form. Both back ends read it; NumPy alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.subspaces import signal_spaces
from ncsim.fading.correlation import is_uncorrelated, square_roots, user_gains

# Detectors assume at least this much noise, relative to the signal: with less, rounding in double
# precision raises EP's error rate. It is reached near an SNR of 65 dB.
NOISE_FLOOR = 1e-8
# EPAK inverts the correlation, which may be singular. Its eigenvalues are raised to this share of the gain.
EIGENVALUE_FLOOR = 1e-9
# POCIS takes a decision with less energy than this outside the earlier ones to lie in their span.
DEPENDENT = 1e-10
# Stands for log 0 inside a detector, where minus infinity would breed NaN.
LOG_ZERO = -1e30


class SignalModel(NamedTuple):
    """What a detector knows, scaled so that the users' mean gain is 1.

    A received block is an ``[T n, r]`` matrix whose r columns share one covariance. In general n = N and
    r = 1. Where the antennas are independent and the detector can use that, n = 1 and r = N.

    Attributes:
        sizes: ``[K]``, the number of points of each user.
        bases: ``[K, T, T]``, unitary; the last ``dims[k]`` columns span user k's signal space.
        dims: ``[K]``. All users are computed with the largest, d.
        points: ``[K, M, T]``.
        correlation: ``[K, n, n]``.
        roots: ``[K, n, n]``, with ``roots @ roots^H = correlation``.
        columns: r.
        gain: the mean gain that was divided out.
        empty: the antennas that :meth:`reduced` has turned to zero, and left out of n and r.
    """

    sizes: np.ndarray
    bases: np.ndarray
    dims: np.ndarray
    points: np.ndarray
    correlation: np.ndarray
    roots: np.ndarray
    columns: int
    gain: float
    empty: int = 0

    def reduced(self) -> "SignalModel":
        """Return the model of L, where ``Y = [L 0] U``, if the fading is uncorrelated and N > T; else this model.

        A unitary U then changes no probability, so the T x T matrix L tells all that Y does.
        """
        time, n = self.points.shape[2], self.correlation.shape[1]
        if n * self.columns <= time or not is_uncorrelated(self.correlation):
            return self
        return self.with_antennas(min(n, time), min(self.columns, time), n * self.columns - time)

    def with_antennas(self, n: int, columns: int, empty: int) -> "SignalModel":
        """Return this model of uncorrelated fading with another n, r and number of empty antennas."""
        return self._replace(
            correlation=self.correlation[:, :n, :n], roots=self.roots[:, :n, :n], columns=columns, empty=empty
        )

    def with_pilot(self) -> "SignalModel":
        """Return this model with one more channel use, in which every point is 1."""
        bases = np.pad(self.bases, [(0, 0), (0, 1), (0, 1)])
        bases[:, -1, -1] = 1
        points = np.pad(self.points, [(0, 0), (0, 0), (0, 1)], constant_values=1)
        return self._replace(bases=bases, dims=self.dims + 1, points=points)

    @property
    def piloted_lift(self) -> np.ndarray:
        """The ``I (x) L`` of :meth:`with_pilot`, whose last use sees the channel before L."""
        return np.stack([block_diag(*[root] * self.dims.max(), np.eye(len(root))) for root in self.roots])

    @property
    def spaces(self) -> np.ndarray:
        """``[K, T, d]``: the matrices Q_k."""
        return self.bases[:, :, -self.dims.max() :]

    @property
    def invertible_correlation(self) -> np.ndarray:
        """``[K, n, n]``: the correlation, with no eigenvalue below the floor."""
        floor = EIGENVALUE_FLOOR * user_gains(self.correlation)
        missing = np.maximum(floor - np.linalg.eigvalsh(self.correlation)[:, 0], 0)
        return self.correlation + missing[:, None, None] * np.eye(self.correlation.shape[1])

    @property
    def kronecker_weights(self) -> np.ndarray:
        """``[K, n, n]``: the correlation over its squared norm, in which the empty antennas count too."""
        squares = np.abs(self.correlation) ** 2
        return self.correlation / (squares.sum(axis=(1, 2)) + self.empty * squares[:, 0, 0])[:, None, None]

    def scaled(self, y: np.ndarray, no: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``y [blocks, T, N]``, each block's power and its floored ``no``, in double and in this scale."""
        blocks = np.array(y, np.complex128, order="C")
        parts = blocks.reshape(len(blocks), -1).view(np.float64)
        parts *= self.gain**-0.5
        power = np.maximum(np.einsum("bi,bi->b", parts, parts) / y.shape[2], len(self.sizes))
        return blocks, power, np.maximum(no.astype(np.float64) / self.gain, NOISE_FLOOR * power)


def uniform_log_prior(sizes: ArrayLike) -> np.ndarray:
    """Return the ``[K, M]`` log probabilities of equally likely points, with ``LOG_ZERO`` for padding."""
    column = np.asarray(sizes)[:, None]
    return np.where(np.arange(column.max()) < column, -np.log(column), LOG_ZERO)


def signal_model(constellation: Constellation, correlation: np.ndarray, split_antennas: bool) -> SignalModel:
    """Return the model; ``split_antennas`` allows n = 1 for uncorrelated fading."""
    bases, dims = signal_spaces(constellation)
    gain = float(user_gains(correlation).mean())
    num_rx_ant = correlation.shape[1]
    n = 1 if split_antennas and is_uncorrelated(correlation) else num_rx_ant
    scaled = correlation[:, :n, :n] / gain
    sizes = np.array(constellation.sizes)
    return SignalModel(
        sizes,
        bases,
        np.array(dims),
        constellation.points,
        scaled,
        square_roots(scaled),
        num_rx_ant // n,
        gain,
    )
