"""MMSE estimation with successive interference approximation."""

import tensorflow as tf

from ncsim.demappers import gaussian
from ncsim.demappers.gaussian import User
from ncsim.demappers.message_passing import Message, MessagePassingDemapper
from ncsim.layers.base import serializable


@serializable
class MMSESIADemapper(MessagePassingDemapper):
    """Minimum mean square error estimation with successive interference approximation (MMSE-SIA).

    It is the paper's Algorithm 2: each other user is Gaussian interference, whose covariance is the Kronecker
    product ``R (x) correlation``, with R the mean of ``s s^H`` under that user's latest posterior.

    Args:
        num_iter: how often each user is visited; 6 by default.
        damping: the weight in (0, 1] of a new covariance, 0.9 by default; or one for each iteration.
        trainable_damping: make each iteration's damping a weight.
        **kwargs: see ``Demapper``, which also gives the call and its shapes.
    """

    catalog_name = "mmse-sia"

    def _update(
        self, k: int, user: User, incoming: Message, log_prior: tf.Tensor, iteration: tf.Tensor
    ) -> tuple[tf.Tensor, Message]:
        p, q = gaussian.project(user, gaussian.cholesky(incoming.covariance), incoming.mean)
        log_pmf = tf.nn.log_softmax(log_prior + gaussian.fit(user, p, q).log_likelihood)
        return log_pmf, Message(tf.zeros_like(incoming.mean), gaussian.signal_covariance(user, log_pmf))
