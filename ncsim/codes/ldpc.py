"""The 5G LDPC code."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.ldpc.decoding import vn_update_sum

from ncsim.catalog.codes import CODES
from ncsim.catalog.entry import iterations
from ncsim.codes.base import Code
from ncsim.codes.tiling import tiled_xla
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.graphs import graph_function
from ncsim.layers.settings import Setting


@serializable
class LDPCCode(Code):
    """The LDPC code of 3GPP TS 38.212, through Sionna, with belief-propagation decoding.

    ``code(bits)`` encodes, ``code.decode(llr)`` decodes, and ``code.decode_soft(llr)`` also gives the
    extrinsic LLRs of the codeword. No gradient passes through the decoder.

    Args:
        k: the packet length, 12 to 8448.
        n: the codeword length; 3k by default.
        num_iter: the decoder's iterations.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    known_to_decode = True
    num_iter = Setting(iterations)

    def __init__(
        self,
        k: int = 1008,
        n: int | None = None,
        num_iter: int = 20,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        options = CODES["ldpc"].clean("ldpc", {"k": k, "n": n})
        super().__init__(k, options["n"], precision=precision, **kwargs)
        self.num_iter = num_iter

    def encode(self, bits: TensorLike) -> tf.Tensor:
        return self._graphs().encode(bits)

    def decode(self, llr: TensorLike) -> tf.Tensor:
        return self._graphs().decode(llr)

    def decode_soft(self, llr: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        posteriors = self._graphs().decode_all(llr)
        return posteriors[:, : self.k], posteriors[:, self.k :] - llr

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"num_iter": self.num_iter}

    def _revision(self, num_passes: int) -> int:
        return CODES["ldpc"].revision({"passes": num_passes})

    def _graphs(self) -> "_Graphs":
        return _graphs(self.k, self.n, self.num_iter, self.precision)


def unclipped(update: Callable[..., Any]) -> Callable[..., Any]:
    """Return a decoder's update of the variable nodes, which still clips its messages but not the posteriors.

    The input is subtracted from those: once they are clipped, the surer a bit is, the less it would feed back.
    """
    return lambda messages, llr, limit: (update(messages, llr, limit)[0], update(messages, llr, None)[1])


class _Graphs(NamedTuple):
    encode: Callable[[tf.Tensor], tf.Tensor]
    decode: Callable[[tf.Tensor], tf.Tensor]
    decode_all: Callable[[tf.Tensor], tf.Tensor]


@lru_cache(maxsize=16)
def _graphs(k: int, n: int, num_iter: int, precision: str) -> _Graphs:
    """Return the graphs that codes of these sizes share, since each takes seconds to compile."""
    with tf.init_scope():
        encoder = LDPC5GEncoder(k, n, precision=precision)
        # Where no parity bit is punctured, Sionna would prune all of the graph.
        punctured = encoder.n_ldpc - encoder.k_ldpc + k - 2 * encoder.z > n
        shared = {"hard_out": False, "num_iter": num_iter, "prune_pcm": punctured, "precision": precision}
        information = LDPC5GDecoder(encoder, **shared)
        codeword = LDPC5GDecoder(
            encoder, vn_update=unclipped(vn_update_sum), return_infobits=False, return_state=True, **shared
        )

    def decode_all(llr: tf.Tensor) -> tf.Tensor:
        # The first information bits are not in the codeword; one more iteration reads them out.
        posteriors, messages = codeword(llr)
        return tf.concat([information(llr, num_iter=1, msg_v2c=messages), posteriors], -1)

    return _Graphs(
        graph_function(lambda bits: encoder(bits), tf.TensorSpec([None, k], encoder.rdtype)),
        tiled_xla(lambda llr: information(llr), 16, n, encoder.rdtype),
        tiled_xla(decode_all, 16, n, encoder.rdtype),
    )
