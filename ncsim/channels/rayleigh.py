"""Rayleigh block fading."""

import numpy as np
import tensorflow as tf

from ncsim.channels.base import Channel
from ncsim.layers.base import serializable


@serializable
class RayleighBlockFading(Channel):
    """``Y = sum_k x_k h_k^T + W``, with a new ``h_k ~ CN(0, correlation[k])`` for every block.

    It draws inside TensorFlow, so XLA can compile it. See ``Channel`` for the arguments and shapes.
    """

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # New draws, also from a mixin, run in place of those here, and promise less.
        parent = next(base for base in cls.__mro__[1:] if issubclass(base, RayleighBlockFading))
        if cls.coefficients is not parent.coefficients or cls.rayleigh is not parent.rayleigh:
            cls._fade, cls._num_frames = Channel._fade, Channel._num_frames  # type: ignore[method-assign]
            cls.independent_blocks = vars(cls).get("independent_blocks", False)

    independent_blocks = True

    def coefficients(self, rng: np.random.Generator, num_blocks: int, coherence_time: int) -> np.ndarray:
        return self.rayleigh(rng, num_blocks)

    @property
    def traceable(self) -> bool:
        return type(self) is RayleighBlockFading and not self._is_patched

    def _num_frames(self, x: tf.Tensor) -> tf.Tensor | int:
        return 1

    def _fade(self, symbols: tf.Tensor, seeds: tf.Tensor, white: tf.Tensor) -> tf.Tensor:
        h = tf.einsum("kij,bkj->bki", tf.constant(self._roots, self.cdtype), white)
        return tf.matmul(symbols, h, transpose_a=True)
