"""Exact marginalisation and joint maximum likelihood."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.demappers import gaussian
from ncsim.demappers.builtin import BuiltinDemapper
from ncsim.kernels.model import LOG_ZERO
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.mapper import checked_indices
from ncsim.layers.trainable import Points
from ncsim.support import InputError

# The TensorFlow form weighs this many choices of the first K - 1 users at a time.
_BRANCHES = 16


@serializable
class ExactDemapper(BuiltinDemapper):
    """Sums the joint posterior over all M^K combinations of points, at most 2^24, without storing them.

    Args:
        joint: give the jointly most probable points, the paper's ML decision. It needs ``hard_out=True``.
        **kwargs: see ``Demapper``, which also gives the call and its shapes.
    """

    catalog_name = "exact"

    def __init__(
        self, constellation: Points, correlation: ArrayLike, *, joint: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(constellation, correlation, joint=joint, **kwargs)

    @property
    def max_blocks(self) -> int:
        return max(1, min(super().max_blocks // _BRANCHES, 2**22 // math.prod(self.constellation.sizes[:-1])))

    def joint_log_posterior(self, y: TensorLike, no: TensorLike, indices: TensorLike) -> tf.Tensor:
        """Return ``[...]``, the log probability given ``y`` of all the points ``indices [..., K]`` together."""
        if self.joint:
            raise InputError("joint_log_posterior needs posteriors: build the demapper with joint=False")
        indices = checked_indices(self.convert(indices), self.constellation.sizes)
        sent = tf.one_hot(indices, self.constellation.num_points, True, False)
        total = tf.zeros((), self.rdtype)
        for k in range(self.constellation.num_users):  # The chain rule: user k given the earlier ones.
            free = np.arange(self.constellation.num_users)[:, None] >= k
            prior = tf.where(sent | free, 0.0, -np.inf)
            found: tf.Tensor = self.detect(y, no, log_prior=prior, log_posterior=True).log_posterior
            total += tf.reduce_sum(tf.where(sent[..., k, :], found[..., k, :], 0), -1)
        return total

    def _tensorflow_form(self, y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor) -> tf.Tensor:
        *first, last = gaussian.users(self.model, self.points_in_double())
        shape = self.constellation.sizes[:-1]
        count = math.prod(shape)
        width = min(_BRANCHES, count)
        steps = math.ceil(count / width)
        # The joint ML decision is the best point of each user's maximum over the others.
        combine = tf.reduce_max if self.joint else tf.reduce_logsumexp
        y, no, priors = (tf.repeat(part, width, axis=0) for part in (y, no, log_prior))

        def weigh(step: tf.Tensor, totals: tf.TensorArray, marginal: tf.Tensor) -> tuple[object, ...]:
            branch = tf.tile(step * width + tf.range(width), tf.shape(log_prior)[:1])
            covariance = gaussian.noise_covariance(no, y.shape[1])
            score = tf.where(branch < count, tf.zeros_like(no), LOG_ZERO)
            for k, user in enumerate(first):
                indices = branch // math.prod(shape[k + 1 :]) % shape[k]
                covariance += gaussian.known_covariance(user, indices)
                score += tf.gather(priors[:, k], indices, batch_dims=1)
            factor = gaussian.cholesky(covariance)
            score += gaussian.log_density(factor, tf.linalg.triangular_solve(factor, y), sign=-1)
            leaves = (
                score[:, None]
                + priors[:, -1]
                + gaussian.fit(last, *gaussian.project(last, factor, y)).log_likelihood
            )
            leaves = tf.reshape(leaves, [-1, width, leaves.shape[-1]])
            return (
                step + 1,
                totals.write(step, combine(leaves, 2)),
                combine(tf.concat([marginal[:, None], leaves], 1), 1),
            )

        start = (0, tf.TensorArray(tf.float64, steps), tf.zeros_like(log_prior[:, -1]) + LOG_ZERO)
        _, totals, marginal = tf.while_loop(
            lambda step, *_: step < steps, weigh, start, parallel_iterations=1, maximum_iterations=steps
        )
        totals = tf.reshape(tf.transpose(totals.stack(), [1, 0, 2]), [-1, steps * width])[:, :count]
        marginals = []
        for k, size in enumerate(shape):
            own = combine(
                tf.reshape(totals, [-1, math.prod(shape[:k]), size, math.prod(shape[k + 1 :])]), [1, 3]
            )
            marginals.append(
                tf.pad(own, [[0, 0], [0, self.constellation.num_points - size]], constant_values=LOG_ZERO)
            )
        return tf.stack([*marginals, marginal], axis=1)
