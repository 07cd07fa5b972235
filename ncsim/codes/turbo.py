"""LTE's turbo code."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sionna
import tensorflow as tf
from sionna.phy.fec.turbo import TurboDecoder

from ncsim.catalog.codes import CODES
from ncsim.catalog.entry import iterations
from ncsim.catalog.importing import class_digest
from ncsim.codes.base import MAX_LLR
from ncsim.codes.rate_matching import combine, sent_positions
from ncsim.codes.standard import StandardCode
from ncsim.codes.tiling import tiled_xla
from ncsim.codes.turbo_encoder import encode, interleaving
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.graphs import graph_function
from ncsim.layers.settings import Setting
from ncsim.support.loading import without_prints


@serializable
class TurboCode(StandardCode):
    """The turbo code of 3GPP TS 36.212, through Sionna.

    ``code(bits)`` encodes, ``code.decode(llr)`` decodes, and ``code.decode_soft(llr)`` also gives the
    extrinsic LLRs of the codeword, always from ncsim's decoder, since Sionna's has none for parity bits.
    No gradient passes through a decoder.

    Args:
        k: the packet length, from LTE's table (40 to 6144).
        num_iter: the decoder's iterations.
        n: the codeword length, by LTE's rate matching. Without it, all ``3k + 12`` bits go in the encoder's order.
        decoder: ``"sionna"``, or ``"compiled"`` for ncsim's CPU kernel of the same MAP algorithm.
        early_exit: whether the compiled decoder leaves a packet once its two halves are sure of the same bits.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    catalog_name = "turbo"
    num_iter = Setting(iterations)

    def __init__(
        self,
        k: int = 1008,
        num_iter: int = 10,
        *,
        n: int | None = None,
        decoder: str = "sionna",
        early_exit: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        CODES["turbo"].clean("turbo", {"k": k, "n": n})
        super().__init__(k, n or 3 * k + 12, decoder, early_exit, precision=precision, **kwargs)
        self.num_iter, self._whole_length = num_iter, 3 * self.k + 12
        self._sent = None if n is None else sent_positions(self.k, self.n)

    def encode(self, bits: TensorLike) -> tf.Tensor:
        return self._matched(_encoder(self.k, self.rdtype)(bits))

    def decode(self, llr: TensorLike) -> tf.Tensor:
        if self.decoder == "compiled":
            return self._compiled(llr)
        whole = tf.clip_by_value(self._combined(llr), -MAX_LLR, MAX_LLR)
        found = _sionna_decoder(self.k, self.num_iter, self.precision)(whole)
        # Where certain LLRs contradict each other, its probabilities can underflow, and give a packet of NaN.
        lost = tf.where(tf.reduce_any(tf.math.is_nan(found), axis=1))

        def again_in_double() -> tf.Tensor:
            decoder = _sionna_decoder(self.k, self.num_iter, "double")
            again = decoder(tf.cast(tf.gather_nd(whole, lost), tf.float64))
            return tf.tensor_scatter_nd_update(found, lost, tf.cast(again, self.rdtype))

        return tf.cond(tf.size(lost) > 0, again_in_double, lambda: found)

    def decode_soft(self, llr: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        combined = self._combined(llr)
        whole = tf.clip_by_value(combined, -MAX_LLR, MAX_LLR)
        posteriors = self._compiled(llr, self._whole_length)
        return posteriors[:, : self.k], self._matched(posteriors[:, self.k :] + (combined - whole)) - llr

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments() | {"num_iter": self.num_iter}
        if self._sent is None:
            del arguments["n"]
        return arguments

    def _matched(self, whole: tf.Tensor) -> tf.Tensor:
        return whole if self._sent is None else tf.gather(whole, self._sent, axis=1)

    def _combined(self, llr: tf.Tensor) -> tf.Tensor:
        """Return the LLRs of the whole codeword: 0 for a bit that was not sent, and the sum for a repeated one."""
        if self._sent is None:
            return llr
        return tf.transpose(tf.math.unsorted_segment_sum(tf.transpose(llr), self._sent, self._whole_length))

    def _kernel(self, codeword: bool) -> Callable[[np.ndarray], np.ndarray]:
        from ncsim.kernels import turbo

        order, sent, length = interleaving(self.k), self._sent, self._whole_length

        def decode(llr: np.ndarray) -> np.ndarray:
            whole = llr if sent is None else combine(llr, sent, length)
            return turbo.decode(whole, order, self.num_iter, self.early_exit, codeword)

        return decode


# Codes of the same sizes share their graphs. A decoder's takes seconds to compile.
@lru_cache(maxsize=16)
def _encoder(k: int, dtype: tf.DType) -> Callable[[tf.Tensor], tf.Tensor]:
    return graph_function(encode, tf.TensorSpec([None, k], dtype), autograph=False)


@lru_cache(maxsize=16)
def _sionna_decoder(k: int, num_iter: int, precision: str) -> Callable[[tf.Tensor], tf.Tensor]:
    with tf.init_scope():
        decoder = TurboDecoder(
            constraint_length=4, terminate=True, num_iter=num_iter, hard_out=False, precision=precision
        )

    def decode_quietly(llr: tf.Tensor) -> tf.Tensor:
        with without_prints():  # The decoder prints a dtype as it is traced.
            return decoder(llr)

    key = num_iter, sionna.__version__, class_digest(TurboDecoder), class_digest(type(decoder.bcjrdecoder))
    return tiled_xla(decode_quietly, 8, 3 * k + 12, decoder.rdtype, key)
