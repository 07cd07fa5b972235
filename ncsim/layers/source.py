"""The source of information bits."""

import tensorflow as tf

from ncsim.layers.base import serializable
from ncsim.layers.graphs import graph_function, in_xla
from ncsim.layers.random import RandomLayer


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
    draw = _integers if in_xla() else _compiled_integers
    rows = draw(seeds, tf.cast(shape, tf.int32), tf.constant(limit))
    return tf.reshape(rows, tf.concat([tf.shape(seeds)[:1], shape], 0))


def _integers(seeds: tf.Tensor, shape: tf.Tensor, limit: tf.Tensor) -> tf.Tensor:
    def draw(seed: tf.Tensor) -> tf.Tensor:
        return tf.random.stateless_uniform(shape, seed, 0, limit, tf.int32, alg="philox")

    return tf.map_fn(draw, seeds, fn_output_signature=tf.int32)


# Traced once, and not again for each link.
_compiled_integers = graph_function(
    _integers,
    *(tf.TensorSpec([None, 2], tf.int64), tf.TensorSpec([None], tf.int32), tf.TensorSpec((), tf.int32)),
    autograph=False,
)
