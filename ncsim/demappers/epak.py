"""EP with approximate Kronecker products."""

from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.demappers import gaussian
from ncsim.demappers.ep import EPDemapper
from ncsim.demappers.gaussian import User
from ncsim.demappers.message_passing import Message
from ncsim.layers.base import serializable
from ncsim.layers.trainable import Points


@serializable
class EPAKDemapper(EPDemapper):
    """Expectation propagation (EP) with approximate Kronecker products (EPAK).

    After the first iterations, the nearest Kronecker product ``C (x) correlation`` stands for the covariance C_k0
    of the interference and noise.
    It fails under correlated fading, as the paper reports, and warns there.

    Args:
        num_exact_iter: the iterations of plain EP, the paper's t0.
        **kwargs: see ``EPDemapper``.
    """

    catalog_name = "epak"

    def __init__(
        self, constellation: Points, correlation: ArrayLike, *, num_exact_iter: int = 2, **kwargs: Any
    ) -> None:
        super().__init__(constellation, correlation, num_exact_iter=num_exact_iter, **kwargs)

    def _update(
        self, k: int, user: User, incoming: Message, log_prior: tf.Tensor, iteration: tf.Tensor
    ) -> tuple[tf.Tensor, Message]:
        time, n = len(user.space), len(user.root)
        # Least squares: entry (i, j) is tr(C{i,j} correlation) / tr(correlation^2).
        model = self._form_model
        weights = tf.constant(model.kronecker_weights[k] * np.r_[np.ones(n - 1), 1 + model.empty])
        nearest = tf.einsum("biajc,ca->bij", tf.reshape(incoming.covariance, [-1, time, n, time, n]), weights)
        approximation = gaussian.kron(nearest, model.invertible_correlation[k])
        covariance = tf.where(iteration < self.num_exact_iter, incoming.covariance, approximation)
        return super()._update(k, user, Message(incoming.mean, covariance), log_prior, iteration)
