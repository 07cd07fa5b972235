"""Random numbers that depend on a frame's number alone, and on no global state."""

import inspect
from contextvars import ContextVar
from functools import partial
from typing import Any

import tensorflow as tf
from sionna.phy import config as sionna_config

from ncsim.layers.base import Layer, TensorLike
from ncsim.layers.settings import Setting
from ncsim.support import checks

# Under a distribution strategy, each replica numbers its frames in a range of its own.
_FRAMES_A_REPLICA = 2**48
# By layer, the seeds that wait for the base's call while a subclass's own, which does not take them, runs.
_passed_by: ContextVar[dict[int, tf.Tensor]] = ContextVar("seeds")


def frame_seeds(
    seed: int, stream: TensorLike, first: TensorLike, count: TensorLike, purposes: int
) -> tf.Tensor:
    """Return ``[purposes, count, 2]`` seeds of stateless draws, for the frames from ``first`` on."""
    root = tf.stack([tf.constant(seed, tf.int64), tf.cast(stream, tf.int64)])
    keys = tf.random.stateless_uniform([purposes, 1, 2], root, None, None, tf.int64, alg="philox")
    numbers = tf.cast(first, tf.int64) + tf.range(tf.cast(count, tf.int64))
    return tf.bitwise.bitwise_xor(keys, numbers[:, None] * tf.constant([0, 1], tf.int64))


class RandomLayer(Layer):
    """A layer whose successive calls draw new numbers, also inside ``tf.function``.

    Args:
        seed: fixes the sequence of draws. ``None`` takes a seed from Sionna's ``config.py_rng``, which
            follows ``config.seed``.
    """

    seed = Setting(partial(checks.integer, low=0, high=checks.MAX_SEED))
    _in_config: tuple[str, ...] = ("seed",)

    def __init__(self, seed: int | None = None, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self.seed = sionna_config.py_rng.getrandbits(63) if seed is None else seed
        self._drawn = self.add_weight(
            shape=(), dtype="int64", initializer="zeros", trainable=False, name="drawn"
        )

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if "seeds" not in kwargs or {"seeds", "kwargs"} & inspect.signature(self.call).parameters.keys():
            return super().__call__(*args, **kwargs)
        token = _passed_by.set({id(self): self.convert(kwargs.pop("seeds"))})
        try:
            return super().__call__(*args, **kwargs)
        finally:
            _passed_by.reset(token)

    def advance(self, count: TensorLike) -> tf.Tensor:
        """Reserve the next ``count`` frame numbers and return the first."""
        count = tf.cast(count, tf.int64)
        replica = tf.distribute.get_replica_context()
        first = tf.cast(replica.replica_id_in_sync_group if replica else 0, tf.int64) * _FRAMES_A_REPLICA
        return first + self._drawn.value.assign_add(count) - count

    def restart(self, seed: int, drawn: int = 0) -> None:
        """Start again from the first draw of this seed, or after so many."""
        self.seed = seed
        self._drawn.assign(drawn)

    def next_seeds(self, count: TensorLike) -> tf.Tensor:
        """Return ``[count, 2]`` seeds that this layer has not used."""
        # The stream sets apart the layers of different kinds that were given one seed.
        stream = -sum(type(self).__name__.encode())
        return frame_seeds(self.seed, stream, self.advance(count), count, 1)[0]

    def _seeds(self, given: tf.Tensor | None, count: TensorLike) -> tf.Tensor:
        """Return the seeds that the caller gave, or else ``count`` new ones."""
        given = _passed_by.get({}).pop(id(self), None) if given is None else given
        return self.next_seeds(count) if given is None else tf.cast(given, tf.int64)
