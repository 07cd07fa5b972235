"""LTE's turbo code."""

import contextlib
import io
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.turbo import TurboDecoder, TurboEncoder

from ncsim import checks
from ncsim.codes.base import Code, tiled_xla
from ncsim.framing import DECODERS, turbo_length
from ncsim.layers.base import graph_function, serializable


@serializable
class TurboCode(Code):
    """The rate-1/3 turbo code of 3GPP TS 36.212, through Sionna: k bits become ``3k + 12``.

    ``code(bits)`` encodes, ``code.decode(llr)`` decodes, and ``code.decode_soft(llr)`` also gives the
    extrinsic LLRs of the codeword, always from ncsim's decoder, since Sionna's has none for parity bits.

    Args:
        k: the packet length, from LTE's table (40 to 6144).
        num_iter: the decoder's iterations.
        decoder: ``"sionna"``, or ``"compiled"`` for ncsim's CPU kernel of the same MAP algorithm.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    family = "turbo"

    def __init__(
        self,
        k: int = 1008,
        num_iter: int = 10,
        *,
        decoder: str = "sionna",
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(k, turbo_length(k), num_iter, precision, **kwargs)
        self.decoder = checks.choice("decoder", decoder, DECODERS)
        with tf.init_scope():
            encoder = TurboEncoder(constraint_length=4, terminate=True, precision=self.precision)
            self._order = encoder.internal_interleaver(tf.range(self.k)[None])[0].numpy().astype(np.int64)
            sionna_decoder = TurboDecoder(
                constraint_length=4,
                terminate=True,
                num_iter=self.num_iter,
                hard_out=False,
                precision=self.precision,
            )

        def decode_quietly(llr: tf.Tensor) -> tf.Tensor:
            with contextlib.redirect_stdout(io.StringIO()):  # The decoder prints a dtype as it is traced.
                return sionna_decoder(llr)

        self._encoder = graph_function(lambda bits: encoder(bits), tf.TensorSpec([None, self.k], self.rdtype))
        self._sionna_decoder = tiled_xla(decode_quietly, 8, self.n, self.rdtype)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"decoder": self.decoder}

    def _encode(self, bits: tf.Tensor) -> tf.Tensor:
        return self._encoder(bits)

    def _decode(self, llr: tf.Tensor) -> tf.Tensor:
        return self._sionna_decoder(llr) if self.decoder == "sionna" else self._decode_all(llr)[:, : self.k]

    def _decode_all(self, llr: tf.Tensor) -> tf.Tensor:
        from ncsim.kernels import turbo

        posteriors = tf.numpy_function(
            lambda rows: turbo.decode(rows, self._order, self.num_iter), [llr], self.rdtype, stateful=False
        )
        return tf.ensure_shape(posteriors, [None, self.k + self.n])
