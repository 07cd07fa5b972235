"""Expectation propagation."""

from functools import cached_property

import numpy as np
import tensorflow as tf

from ncsim.demappers import gaussian
from ncsim.demappers.gaussian import User
from ncsim.demappers.message_passing import Message, MessagePassingDemapper
from ncsim.kernels.model import SignalModel
from ncsim.layers.base import serializable


@serializable
class EPDemapper(MessagePassingDemapper):
    """Expectation propagation (EP): the paper's Algorithm 1, with its three stabilisations.

    In turn, it weighs each user's points against a Gaussian belief about what the others add to the block.
    It never inverts the singular Sigma_k, takes the absolute eigenvalues of C_k1, and damps all messages.

    Args:
        num_iter: how often each user is visited; 6 by default.
        damping: the weight in (0, 1] of a new message, 0.9 by default; or one for each iteration.
        trainable_damping: make each iteration's damping a weight.
        **kwargs: see ``Demapper``, which also gives the call and its shapes.
    """

    catalog_name = "ep"

    @cached_property
    def _form_model(self) -> SignalModel:
        # All empty antennas have the same messages, so one stands for them.
        reduced = self.model.reduced()
        return (
            self.model.with_antennas(reduced.correlation.shape[1] + 1, 1, reduced.empty - 1)
            if reduced.empty > 1
            else self.model
        )

    def _update(
        self, k: int, user: User, incoming: Message, log_prior: tf.Tensor, iteration: tf.Tensor
    ) -> tuple[tf.Tensor, Message]:
        p, q = gaussian.project(user, gaussian.cholesky(incoming.covariance), incoming.mean)
        fit = gaussian.fit(user, p, q)
        log_pmf = tf.nn.log_softmax(log_prior + fit.log_likelihood)
        return log_pmf, divide(user, *moments(user, fit, gaussian.as_complex(tf.exp(log_pmf))), p, q)


def divide(user: User, z: tf.Tensor, s: tf.Tensor, p: tf.Tensor, q: tf.Tensor) -> Message:
    """Divide N(z, S) by the incoming message: C = (I - S P)^-1 S and mu = (I - S P)^-1 (z - S q)."""
    identity = np.eye(s.shape[-1])
    solved = gaussian.solve(gaussian.finite_or(identity, identity - s @ p), tf.concat([z - s @ q, s], -1))
    covariance = gaussian.absolute(gaussian.hermitian(solved[..., 1:]))
    return Message(user.embedding @ solved[..., :1], user.embedding @ covariance @ user.embedding.conj().T)


def moments(user: User, fit: gaussian.Fit, pmf: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean z and covariance S of the mixture of N(A_i m_i, A_i G_i^-1 A_i^H), with weights pmf."""
    d, size = user.coordinates, len(user.lift)
    inverse_factor = tf.linalg.triangular_solve(fit.factor, np.eye(len(user.root), dtype=complex)[None, None])
    g_inverse = tf.matmul(inverse_factor, inverse_factor, adjoint_a=True)
    m = tf.matmul(inverse_factor, fit.whitened, adjoint_a=True)

    means = tf.reshape(d[:, :, None] * m[:, :, None, :, 0], [-1, d.shape[0], size])
    z = tf.einsum("bm,bmi->bi", pmf, means)
    # Centred first: at high SNR, subtracting z z^H afterwards would cancel all the digits of S.
    centred = means - z[:, None]
    between = tf.matmul(pmf[..., None] * centred, tf.math.conj(centred), transpose_a=True)
    outer = d[:, :, None] * tf.math.conj(d)[:, None, :]
    within = tf.einsum("mac,bmij->baicj", outer, pmf[..., None, None] * g_inverse)
    s = between + tf.reshape(within, [-1, size, size])
    return user.lift @ z[..., None], user.lift @ s @ user.lift.conj().T
