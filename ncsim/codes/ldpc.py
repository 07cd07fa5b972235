"""The 5G LDPC code."""

from typing import Any

import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from ncsim.codes.base import Code, tiled_xla
from ncsim.framing import ldpc_length
from ncsim.layers.base import graph_function, serializable


@serializable
class LDPCCode(Code):
    """The LDPC code of 3GPP TS 38.212, through Sionna, with belief-propagation decoding.

    ``code(bits)`` encodes, ``code.decode(llr)`` decodes, and ``code.decode_soft(llr)`` also gives the
    extrinsic LLRs of the codeword.

    Args:
        k: the packet length, 12 to 8448.
        n: the codeword length; 3k by default.
        num_iter: the decoder's iterations.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    family = "ldpc"

    def __init__(
        self,
        k: int = 1008,
        n: int | None = None,
        num_iter: int = 20,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(k, ldpc_length(k, n), num_iter, precision, **kwargs)
        with tf.init_scope():
            encoder = LDPC5GEncoder(self.k, self.n, precision=self.precision)
            shared = {"hard_out": False, "num_iter": self.num_iter, "precision": self.precision}
            information = LDPC5GDecoder(encoder, **shared)
            codeword = LDPC5GDecoder(encoder, return_infobits=False, return_state=True, **shared)

        def decode_all(llr: tf.Tensor) -> tf.Tensor:
            # The first information bits are not in the codeword; one more iteration reads them out.
            posteriors, messages = codeword(llr)
            return tf.concat([information(llr, num_iter=1, msg_v2c=messages), posteriors], -1)

        self._encoder = graph_function(lambda bits: encoder(bits), tf.TensorSpec([None, self.k], self.rdtype))
        self._decoder = tiled_xla(lambda llr: information(llr), 16, self.n, self.rdtype)
        self._soft_decoder = tiled_xla(decode_all, 16, self.n, self.rdtype)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"n": self.n}

    def _encode(self, bits: tf.Tensor) -> tf.Tensor:
        return self._encoder(bits)

    def _decode(self, llr: tf.Tensor) -> tf.Tensor:
        return self._decoder(llr)

    def _decode_all(self, llr: tf.Tensor) -> tf.Tensor:
        return self._soft_decoder(llr)
