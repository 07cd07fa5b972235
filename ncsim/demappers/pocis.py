"""Projection onto the orthogonal complement of the interference subspace."""

from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.demappers import gaussian
from ncsim.demappers.builtin import BuiltinDemapper
from ncsim.demappers.gaussian import User
from ncsim.kernels.model import DEPENDENT
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.trainable import Points
from ncsim.support import InputError


@serializable
class POCISDemapper(BuiltinDemapper):
    """Projection onto the orthogonal complement of the interference subspace (POCIS).

    It projects the interference away and then detects one user; only hard decisions pass between users.
    The first iteration projects across antennas, off the interference seen outside the user's signal
    space. Later ones project across time, off the others' latest decisions. It needs N >= K, and signal
    spaces of dimension at most T - K + 1.

    Args:
        num_iter: the iterations, the first included.
        **kwargs: see ``Demapper``, which also gives the call and its shapes.
    """

    catalog_name = "pocis"

    def __init__(
        self, constellation: Points, correlation: ArrayLike, *, num_iter: int = 3, **kwargs: Any
    ) -> None:
        super().__init__(constellation, correlation, num_iter=num_iter, **kwargs)
        if self.learned is not None and not self.learned.keep_subspaces:
            raise InputError("POCIS needs a trainable constellation to have keep_subspaces=True")

    def _tensorflow_form(self, y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor) -> tf.Tensor:
        users = gaussian.users(self.model, self.points_in_double())
        time, num_rx_ant = self.constellation.coherence_time, self.correlation.shape[1]
        y = tf.reshape(y, [-1, time, num_rx_ant])
        kept = num_rx_ant - len(users) + 1

        scores = []
        for k, user in enumerate(users):
            outside = self.model.bases[k][:, : time - self.model.dims[k]].conj().T @ y
            quiet = tf.linalg.eigh(gaussian.finite_or(0.0, tf.matmul(outside, outside, adjoint_a=True)))[1][
                ..., :kept
            ]
            # With one user nothing is dropped, and the eigenvalues, all zero, would give no gradient.
            w = quiet if len(users) > 1 else tf.eye(kept, batch_shape=tf.shape(no), dtype=y.dtype)
            scores.append(log_prior[:, k] + _single_user(user, y, no, np.eye(time, dtype=complex)[None], w))

        all_antennas = tf.eye(num_rx_ant, batch_shape=[1], dtype=y.dtype)
        for _ in range(1, self.num_iter):
            for k, user in enumerate(users):
                decided = [
                    tf.gather(other.points, tf.argmax(scores[j], -1))
                    for j, other in enumerate(users)
                    if j != k
                ]
                scores[k] = log_prior[:, k] + _single_user(
                    user, y, no, _projector_off(decided, time), all_antennas
                )
        return tf.stack(scores, axis=1)


def _projector_off(vectors: list[tf.Tensor], time: int) -> tf.Tensor:
    projector = tf.eye(time, batch_shape=[1], dtype=tf.complex128)
    for vector in vectors:
        rest = projector @ vector[..., None]
        energy = tf.matmul(rest, rest, adjoint_a=True)
        independent = tf.math.real(energy) > DEPENDENT
        projector -= (
            tf.matmul(rest, rest, adjoint_b=True)
            * gaussian.as_complex(independent)
            / tf.where(independent, energy, 1)
        )
    return projector


def _single_user(user: User, y: tf.Tensor, no: tf.Tensor, projector: TensorLike, w: tf.Tensor) -> tf.Tensor:
    """Return the log likelihood of ``projector @ y @ w`` for the points ``projector @ s``, alone in noise."""
    precision = gaussian.as_complex(1 / no)[:, None, None]
    left = precision * (user.space.conj().T @ tf.convert_to_tensor(projector))
    p, q = left @ user.space, left @ y @ w
    if len(user.root) > 1:
        # As one long vector, the block has the precision matrix (projector (x) conj(w) w^T) / no.
        antennas = tf.matmul(tf.math.conj(w), w, transpose_b=True)
        size = len(user.lift)
        p = tf.reshape(p[:, :, None, :, None] * antennas[:, None, :, None, :], [-1, size, size])
        q = tf.reshape(tf.matmul(q, w, adjoint_b=True), [-1, size, 1])
    return gaussian.fit(user, p, q).log_likelihood
