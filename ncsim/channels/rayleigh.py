"""Rayleigh block fading."""

from typing import Any

import numpy as np
import tensorflow as tf

from ncsim.channels.base import Channel
from ncsim.layers.base import serializable
from ncsim.support.overrides import overrides

#: The methods whose draws take the place of those in TensorFlow, once the user overrides them.
DRAWS = ("coefficients", "rayleigh")


class _WithOurDraws:
    """Reads as whether the draws are ncsim's, until a subclass or an assignment says otherwise."""

    def __get__(self, channel: object, owner: type) -> bool:
        return not overrides(channel or owner, *DRAWS)


@serializable
class RayleighBlockFading(Channel):
    """``Y = sum_k x_k h_k^T + W``, with a new ``h_k ~ CN(0, correlation[k])`` for every block.

    It draws inside TensorFlow, so XLA can compile it. See ``Channel`` for the arguments and shapes.
    """

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if vars(cls).keys() & DRAWS:  # New draws inherit no promise.
            cls.independent_blocks = vars(cls).get("independent_blocks", False)
            # Stored digests of such classes count these two among their members.
            cls._fade, cls._num_frames = Channel._fade, Channel._num_frames  # type: ignore[method-assign]

    independent_blocks: Any = _WithOurDraws()

    def coefficients(self, rng: np.random.Generator, num_blocks: int, coherence_time: int) -> np.ndarray:
        return self.rayleigh(rng, num_blocks)

    @property
    def traceable(self) -> bool:
        return not overrides(self)

    def _num_frames(self, x: tf.Tensor) -> tf.Tensor | int:
        return super()._num_frames(x) if overrides(self, *DRAWS) else 1

    def _fade(self, symbols: tf.Tensor, seeds: tf.Tensor, white: tf.Tensor) -> tf.Tensor:
        if overrides(self, *DRAWS):
            return super()._fade(symbols, seeds, white)
        h = tf.einsum("kij,bkj->bki", tf.constant(self._roots, self.cdtype), white)
        return tf.matmul(symbols, h, transpose_a=True)
