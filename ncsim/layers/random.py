"""Random numbers that depend on a frame's number alone, and on no global state."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
from sionna.phy import config as sionna_config

from ncsim import checks
from ncsim.layers.base import Layer, TensorLike


def frame_seeds(
    seed: int, stream: TensorLike, first: TensorLike, count: TensorLike, purposes: int
) -> tf.Tensor:
    """Return ``[purposes, count, 2]`` seeds of stateless draws, for the frames from ``first`` on."""
    root = tf.stack([tf.constant(seed, tf.int64), tf.cast(stream, tf.int64)])
    keys = tf.random.stateless_uniform([purposes, 1, 2], root, None, None, tf.int64, alg="philox")
    numbers = tf.cast(first, tf.int64) + tf.range(tf.cast(count, tf.int64))
    return tf.bitwise.bitwise_xor(keys, numbers[:, None] * tf.constant([0, 1], tf.int64))


def draw_each(seeds: tf.Tensor, draw: Callable[[tf.Tensor], tf.Tensor], dtype: tf.DType) -> tf.Tensor:
    """Stack ``draw(seed)`` over the rows of ``seeds``."""
    return tf.map_fn(draw, seeds, fn_output_signature=dtype)


class RandomLayer(Layer):
    """A layer whose successive calls draw new numbers, also inside ``tf.function``.

    Args:
        seed: fixes the sequence of draws. ``None`` takes a seed from Sionna's ``config.py_rng``.
    """

    def __init__(self, seed: int | None = None, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        chosen = sionna_config.py_rng.getrandbits(63) if seed is None else seed
        self.seed = checks.integer("seed", chosen, 0, checks.MAX_SEED)
        self._drawn = self.add_weight(
            shape=(), dtype="int64", initializer="zeros", trainable=False, name="drawn"
        )

    def advance(self, count: TensorLike) -> tf.Tensor:
        """Reserve the next ``count`` frame numbers and return the first."""
        count = tf.cast(count, tf.int64)
        return self._drawn.value.assign_add(count) - count

    def next_seeds(self, count: TensorLike) -> tf.Tensor:
        """Return ``[count, 2]`` seeds that this layer has not used."""
        # The stream sets apart the layers of different kinds that were given one seed.
        stream = -sum(type(self).__name__.encode())
        return frame_seeds(self.seed, stream, self.advance(count), count, 1)[0]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"seed": self.seed}
