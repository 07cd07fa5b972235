"""The genie-aided bound."""

import tensorflow as tf

from ncsim.catalog import demappers as catalog
from ncsim.demappers import gaussian
from ncsim.demappers.builtin import BuiltinDemapper
from ncsim.layers.base import serializable


@serializable
class GenieDemapper(BuiltinDemapper):
    """Each user's exact posterior given the points, but not the channels, of all the others.

    No receiver does better. The call takes ``indices=[..., K]``, which ``Link`` supplies. See
    ``Demapper`` for the arguments and shapes.
    """

    catalog_name = "genie"
    needs_indices = catalog.entry(catalog_name).needs_indices

    def _tensorflow_form(
        self, y: tf.Tensor, no: tf.Tensor, log_prior: tf.Tensor, indices: tf.Tensor = None
    ) -> tf.Tensor:
        users = gaussian.users(self.model, self.points_in_double())
        sent = [gaussian.known_covariance(user, indices[:, k]) for k, user in enumerate(users)]
        scores = []
        for k, user in enumerate(users):
            covariance = gaussian.noise_covariance(no, y.shape[1]) + sum(sent[:k] + sent[k + 1 :])
            p, q = gaussian.project(user, gaussian.cholesky(covariance), y)
            scores.append(gaussian.fit(user, p, q).log_likelihood)
        return log_prior + tf.stack(scores, axis=1)
