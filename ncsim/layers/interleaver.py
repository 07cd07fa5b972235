"""Padding and bit interleaving between the code and the mapper."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.interleaving import RandomInterleaver

from ncsim.layers.base import Layer, serializable
from ncsim.layers.settings import Setting
from ncsim.layers.symbolic import symbolic
from ncsim.support import checks
from ncsim.support.shapes import require_shape


@serializable
class BitInterleaver(Layer):
    """Pads a codeword to whole symbols and permutes it, since the bits of one block fade together.

    Called as ``interleaver(codeword, padding)``, with ``[..., n]`` and ``[..., num_padding]``; returns
    ``[..., n + num_padding]``. Without ``padding`` it pads with zeros, as LLRs need.

    Args:
        n: the length of a codeword.
        num_bits: B; the padded length is a multiple of it.
        seed: fixes the permutation.
    """

    seed = Setting(partial(checks.integer, low=0, high=2**31 - 1))
    _in_config = ("n", "num_bits", "seed")

    def __init__(
        self, n: int, num_bits: int, seed: int = 0, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(precision, **kwargs)
        self.n = checks.integer("n", n)
        self.num_bits = checks.integer("num_bits", num_bits)
        self.seed = seed
        self.num_padding = -self.n % self.num_bits

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.inverse = symbolic(cls.inverse, "inverse", "n")  # type: ignore[method-assign]

    @cached_property
    def _order(self) -> np.ndarray:
        with tf.init_scope():
            shuffle = RandomInterleaver(seed=self.seed, keep_batch_constant=True, keep_state=True)
            return shuffle(tf.range(self.n + self.num_padding)[None])[0].numpy()

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.argsort(self._order)[: self.n]

    def call(self, codeword: tf.Tensor, padding: tf.Tensor | None = None) -> tf.Tensor:
        require_shape("codeword", codeword, n=self.n)
        if padding is None:
            padding = tf.zeros(tf.concat([tf.shape(codeword)[:-1], [self.num_padding]], 0), codeword.dtype)
        require_shape("padding", padding, num_padding=self.num_padding)
        return tf.gather(tf.concat([codeword, padding], -1), self._order, axis=-1)

    def inverse(self, llr: tf.Tensor) -> tf.Tensor:
        """Undo the permutation of ``[..., n + num_padding]`` and strip the padding."""
        llr = self.convert(llr)
        require_shape("llr", llr, padded_length=len(self._order))
        return tf.gather(llr, self._positions, axis=-1)

    inverse = symbolic(inverse, "inverse", "n")
