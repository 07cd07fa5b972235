"""From bits to vector symbols."""

import tensorflow as tf

from ncsim.layers.base import serializable
from ncsim.layers.graphs import require, require_values
from ncsim.layers.trainable import ConstellationLayer
from ncsim.support.shapes import require_shape


@serializable
class Mapper(ConstellationLayer):
    """Maps each user's B bits, most significant first, to the point with that label.

    Called as ``mapper(bits)``, with ``bits [..., K, B]``; returns ``x [..., K, T]``. A user with fewer
    bits than B reads the first ones.

    Args:
        constellation: a ``Constellation`` or a ``TrainableConstellation``.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    def call(self, bits: tf.Tensor) -> tf.Tensor:
        return self.map_indices(self.indices(bits))

    def indices(self, bits: tf.Tensor) -> tf.Tensor:
        """Return the ``[..., K]`` indices of the points that ``bits [..., K, B]`` label."""
        bits = tf.cast(self.convert(bits), self.rdtype)
        require_shape("bits", bits, K=self.constellation.num_users, B=self.constellation.num_bits)
        require_bits(bits)
        return tf.reduce_sum(tf.cast(bits, tf.int32) * self.constellation.bit_weights.astype("int32"), -1)

    def map_indices(self, indices: tf.Tensor) -> tf.Tensor:
        """Return the points ``[..., K, T]`` with these ``indices [..., K]``; any size will do."""
        indices = checked_indices(self.convert(indices), self.constellation.sizes)
        num_users, num_points, time = self.constellation.points.shape
        return tf.gather(tf.reshape(self.points, [-1, time]), indices + tf.range(num_users) * num_points)

    def _create_weights(self) -> None:
        if self.constellation.has_labels:
            self(tf.zeros([1, *self.constellation.bit_mask.shape]))
        self.map_indices(tf.zeros([1, self.constellation.num_users], tf.int32))


def require_bits(bits: tf.Tensor, message: str = "bits must be 0 or 1") -> None:
    """Refuse any value but 0 and 1."""
    require_values(bits, lambda bits: (bits == 0) | (bits == 1), message)


def checked_indices(indices: tf.Tensor, sizes: tuple[int, ...]) -> tf.Tensor:
    """Return ``indices [..., K]`` as int32, or refuse them unless each names a point of its user."""
    indices = tf.cast(indices, tf.int32)
    require_shape("indices", indices, K=len(sizes))
    require(
        (indices >= 0) & (indices < list(sizes)), f"indices must be at least 0 and below the sizes {sizes}"
    )
    return indices
