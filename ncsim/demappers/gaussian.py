"""The steps of the fast form that the TensorFlow demappers share, in the notation of docs/demappers.md.

Tensors are complex128, with one leading axis of blocks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ncsim.kernels.model import SignalModel
from ncsim.layers.base import TensorLike


class User(NamedTuple):
    """One user's constants: ``points [M, T]``, ``space`` Q ``[T, d]``, ``correlation`` and its ``root`` L.

    ``empty`` further antennas are the same as the last one, which received nothing. ``own_lift`` stands for ``lift``.
    """

    points: tf.Tensor
    space: np.ndarray
    correlation: np.ndarray
    root: np.ndarray
    empty: int = 0
    own_lift: np.ndarray | None = None

    @property
    def coordinates(self) -> tf.Tensor:
        """``[M, d]``: the vectors d_i = Q^H s_i."""
        return self.points @ self.space.conj()

    @property
    def embedding(self) -> np.ndarray:
        """``[T n, d n]``: E = Q (x) I."""
        return np.kron(self.space, np.eye(len(self.root)))

    @property
    def lift(self) -> np.ndarray:
        """``[d n, d n]``: I (x) L."""
        return np.kron(np.eye(self.space.shape[1]), self.root) if self.own_lift is None else self.own_lift


class Fit(NamedTuple):
    """How each point explains a block: ``log_likelihood [blocks, M]``, chol(G_i), and chol(G_i)^-1 b_i."""

    log_likelihood: tf.Tensor
    factor: tf.Tensor
    whitened: tf.Tensor


def users(model: SignalModel, points: tf.Tensor) -> list[User]:
    """Return every user's constants, with the current ``points [K, M, T]``."""
    return [
        User(own, model.spaces[k], model.correlation[k], model.roots[k], model.empty)
        for k, own in enumerate(tf.unstack(points))
    ]


def reduce_antennas(y: tf.Tensor) -> tf.Tensor:
    """Return ``[blocks, T, T + 1]``: the L of ``y = [L 0] U``, and one of the empty columns."""
    # Only y y^H matters, and to first order a change of y does not reach that through U.
    basis = tf.stop_gradient(tf.linalg.qr(tf.linalg.adjoint(y))[0])
    return tf.pad(y @ basis, [[0, 0], [0, 0], [0, 1]])


def as_complex(tensor: TensorLike) -> tf.Tensor:
    """Return a real tensor as complex128."""
    real = tf.cast(tensor, tf.float64)
    return tf.complex(real, tf.zeros_like(real))  # The gradient of a cast would log a warning.


def hermitian(matrices: tf.Tensor) -> tf.Tensor:
    """Return the Hermitian part."""
    return (matrices + tf.linalg.adjoint(matrices)) / 2


def kron(left: tf.Tensor, right: np.ndarray) -> tf.Tensor:
    """Return the Kronecker product of each of ``left [blocks, T, T]`` with ``right [n, n]``."""
    size = left.shape[-1] * len(right)
    return tf.reshape(left[:, :, None, :, None] * right[:, None, :], [-1, size, size])


def noise_covariance(no: tf.Tensor, size: int) -> tf.Tensor:
    """Return ``no I``."""
    return as_complex(no)[:, None, None] * np.eye(size)


def signal_covariance(user: User, log_pmf: tf.Tensor) -> tf.Tensor:
    """Return ``R (x) correlation``, where R is the mean of ``s s^H`` under ``log_pmf [blocks, M]``."""
    outer = user.points[:, :, None] * tf.math.conj(user.points)[:, None, :]
    return kron(tf.tensordot(as_complex(tf.exp(log_pmf)), outer, 1), user.correlation)


def known_covariance(user: User, indices: tf.Tensor) -> tf.Tensor:
    """Return ``s s^H (x) correlation`` for the points with these ``indices [blocks]``."""
    sent = tf.gather(user.points, indices)
    return kron(sent[:, :, None] * tf.math.conj(sent)[:, None, :], user.correlation)


def cholesky(matrices: tf.Tensor) -> tf.Tensor:
    """Factorise, after raising the diagonal by the size of its rounding errors."""
    jitter = tf.stop_gradient(4e-16 * tf.linalg.trace(matrices))
    return tf.linalg.cholesky(matrices + jitter[..., None, None] * np.eye(matrices.shape[-1]))


def solve(matrices: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """Return ``matrices^-1 right``, from the real system of twice the size: XLA solves no complex one."""
    re, im = tf.math.real(matrices), tf.math.imag(matrices)
    system = tf.concat([tf.concat([re, -im], -1), tf.concat([im, re], -1)], -2)
    solved = tf.linalg.solve(system, tf.concat([tf.math.real(right), tf.math.imag(right)], -2))
    return tf.complex(*tf.split(solved, 2, -2))


def project(user: User, factor: tf.Tensor, mean: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return P = E^H C^-1 E and q = E^H C^-1 mean, from the Cholesky ``factor`` of C."""
    whitened = tf.linalg.triangular_solve(factor, user.embedding[None])
    return (
        tf.matmul(whitened, whitened, adjoint_a=True),
        tf.matmul(whitened, tf.linalg.triangular_solve(factor, mean), adjoint_a=True),
    )


def fit(user: User, p: tf.Tensor, q: tf.Tensor) -> Fit:
    """Weigh every point: log N(mean; 0, C + s_i s_i^H (x) correlation), less log N(mean; 0, C)."""
    n, dim, columns = len(user.root), user.space.shape[1], q.shape[-1]
    d = user.coordinates
    p = tf.reshape(user.lift.conj().T @ p @ user.lift, [-1, dim, n, dim, n])
    q = tf.reshape(user.lift.conj().T @ q, [-1, dim, n, columns])
    g = tf.einsum("mac,baicj->bmij", tf.math.conj(d)[:, :, None] * d[:, None, :], p) + np.eye(n)
    b = tf.einsum("ma,bair->bmir", tf.math.conj(d), q)
    if n == 1:
        factor = as_complex(tf.sqrt(tf.math.real(g)))
        whitened = b / factor
    else:
        factor = cholesky(g)
        whitened = tf.linalg.triangular_solve(factor, b)
    log_likelihood = log_density(factor, whitened, sign=1)
    if user.empty:
        log_likelihood -= 2 * user.empty * tf.math.log(tf.math.real(factor[..., -1, -1]))
    return Fit(log_likelihood, factor, whitened)


def log_density(factor: tf.Tensor, whitened: tf.Tensor, sign: int) -> tf.Tensor:
    """Return ``sign * |whitened|^2 - r log det(factor factor^H)``, where r counts the columns."""
    energy = tf.reduce_sum(tf.math.real(whitened * tf.math.conj(whitened)), [-2, -1])
    log_det = 2 * tf.reduce_sum(tf.math.log(tf.math.real(tf.linalg.diag_part(factor))), -1)
    return sign * energy - whitened.shape[-1] * log_det


def finite_or(fallback: TensorLike, matrices: tf.Tensor) -> tf.Tensor:
    """Replace each matrix that holds NaN or infinity, on which ``eigh`` or ``solve`` would abort the batch."""
    finite = tf.reduce_all(tf.math.is_finite(tf.abs(matrices)), [-2, -1], keepdims=True)
    return tf.where(finite, matrices, tf.cast(fallback, matrices.dtype))


@tf.custom_gradient
def absolute(matrices: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    """Return |C|, the Hermitian matrix with the absolute eigenvalues of C."""
    values, vectors = tf.linalg.eigh(finite_or(0.0, matrices))
    values = tf.math.real(values)

    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        # The Daleckii-Krein formula. Written as (a + b) / (|a| + |b|), the divided difference of the
        # absolute value stays finite at repeated eigenvalues, where the gradient of eigh does not.
        a, b = values[..., :, None], values[..., None, :]
        slopes = as_complex(tf.math.divide_no_nan(a + b, tf.abs(a) + tf.abs(b)))
        rotated = tf.linalg.adjoint(vectors) @ hermitian(upstream) @ vectors
        return vectors @ (slopes * rotated) @ tf.linalg.adjoint(vectors)

    return (vectors * as_complex(tf.abs(values))[..., None, :]) @ tf.linalg.adjoint(vectors), gradient
