"""The source of information bits."""

import tensorflow as tf

from ncsim.layers.base import serializable
from ncsim.layers.random import RandomLayer, draw_each


@serializable
class BinarySource(RandomLayer):
    """Uniform random bits.

    Call ``source(shape)`` for a tensor of zeros and ones. ``seeds [shape[0], 2]`` fixes each row apart,
    which Sionna's source, drawing from one global generator, cannot do.
    """

    def call(self, shape: tf.Tensor, seeds: tf.Tensor | None = None) -> tf.Tensor:
        shape = tf.cast(shape, tf.int32)
        return tf.cast(uniform_integers(self._seeds(seeds, shape[0]), shape[1:], 2), self.rdtype)


def uniform_integers(seeds: tf.Tensor, shape: tf.Tensor | list[int], limit: int) -> tf.Tensor:
    """Return ``[len(seeds), *shape]`` integers below ``limit``."""
    return draw_each(
        seeds,
        lambda seed: tf.random.stateless_uniform(shape, seed, 0, limit, tf.int32, alg="philox"),
        tf.int32,
    )
