"""The 5G LDPC code."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.fec.ldpc.decoding import vn_update_sum

from ncsim.catalog.codes import CODES
from ncsim.catalog.entry import iterations
from ncsim.codes.standard import StandardCode
from ncsim.codes.tiling import tiled_xla
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.graphs import graph_function
from ncsim.layers.settings import Setting


@serializable
class LDPCCode(StandardCode):
    """The LDPC code of 3GPP TS 38.212, through Sionna, with belief-propagation decoding.

    ``code(bits)`` encodes, ``code.decode(llr)`` decodes, and ``code.decode_soft(llr)`` also gives the
    extrinsic LLRs of the codeword. No gradient passes through the decoder.

    Args:
        k: the packet length, 12 to 8448.
        n: the codeword length; 3k by default.
        num_iter: the decoder's iterations.
        decoder: ``"sionna"``, or ``"compiled"`` for ncsim's CPU kernel of the same algorithm.
        early_exit: whether the compiled ``decode`` leaves a packet once its checks hold; ``decode_soft`` never does.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    catalog_name = "ldpc"
    num_iter = Setting(iterations)
    _in_config = ("num_iter",)

    def __init__(
        self,
        k: int = 1008,
        n: int | None = None,
        num_iter: int = 20,
        *,
        decoder: str = "sionna",
        early_exit: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        options = CODES["ldpc"].clean("ldpc", {"k": k, "n": n})
        super().__init__(k, options["n"], decoder, early_exit, precision=precision, **kwargs)
        self.num_iter = num_iter

    def encode(self, bits: TensorLike) -> tf.Tensor:
        return _encoding(self.k, self.n, self.precision)(bits)

    def decode(self, llr: TensorLike) -> tf.Tensor:
        return self._compiled(llr) if self.decoder == "compiled" else self._sionnas(False)(llr)

    def decode_soft(self, llr: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        posteriors = self._compiled(llr, self.n) if self.decoder == "compiled" else self._sionnas(True)(llr)
        return posteriors[:, : self.k], posteriors[:, self.k :] - llr

    def _revision(self, num_passes: int) -> int:
        return CODES["ldpc"].revision({"passes": num_passes})

    def _sionnas(self, codeword: bool) -> Callable[[tf.Tensor], tf.Tensor]:
        return _sionna_decoder(self.k, self.n, self.num_iter, self.precision, codeword)

    def _kernel(self, codeword: bool) -> Callable[[np.ndarray], np.ndarray]:
        from ncsim.kernels import ldpc

        graph = ldpc.Graph(self.k, *_graph(_encoder(self.k, self.n, self.precision)))
        return lambda llr: ldpc.decode(llr, graph, self.num_iter, self.early_exit, codeword)


def unclipped(update: Callable[..., Any]) -> Callable[..., Any]:
    """Return a decoder's update of the variable nodes, which still clips its messages but not the posteriors.

    The input is subtracted from those: once they are clipped, the surer a bit is, the less it would feed back.
    """
    return lambda messages, llr, limit: (update(messages, llr, limit)[0], update(messages, llr, None)[1])


# Codes of the same sizes share these. A decoder takes seconds to compile.
@lru_cache(maxsize=16)
def _encoder(k: int, n: int, precision: str) -> LDPC5GEncoder:
    with tf.init_scope():
        return LDPC5GEncoder(k, n, precision=precision)


@lru_cache(maxsize=16)
def _encoding(k: int, n: int, precision: str) -> Callable[[tf.Tensor], tf.Tensor]:
    encoder = _encoder(k, n, precision)
    return graph_function(lambda bits: encoder(bits), tf.TensorSpec([None, k], encoder.rdtype))


@lru_cache(maxsize=16)
def _graph(encoder: LDPC5GEncoder) -> tuple[np.ndarray, ...]:
    """Return the arrays of a ``Graph``. Past the first four blocks, a check of unsent parity tells nothing."""
    places, k, systematic, z = np.arange(encoder.n_ldpc), encoder.k, encoder.k_ldpc, encoder.z
    fillers = (places >= k) & (places < systematic)
    sent = places[~fillers][2 * z :][: encoder.n]
    count = max(systematic + 4 * z, sent[-1] + 1)
    checks = encoder.pcm[: count - systematic, :count].tocsr()
    return checks.indptr.astype(np.int32), checks.indices.astype(np.int32), sent, fillers[:count]


@lru_cache(maxsize=32)
def _sionna_decoder(
    k: int, n: int, num_iter: int, precision: str, codeword: bool
) -> Callable[..., tf.Tensor]:
    encoder = _encoder(k, n, precision)
    # Where no parity bit is punctured, Sionna would prune all of the graph.
    punctured = encoder.n_ldpc - encoder.k_ldpc + k - 2 * encoder.z > n
    build = partial(
        LDPC5GDecoder, encoder, hard_out=False, num_iter=num_iter, prune_pcm=punctured, precision=precision
    )
    with tf.init_scope():
        information = build()
        if not codeword:
            return tiled_xla(lambda llr: information(llr), 16, n, encoder.rdtype)
        whole = build(vn_update=unclipped(vn_update_sum), return_infobits=False, return_state=True)

    def decode(llr: tf.Tensor) -> tf.Tensor:
        # The first information bits are not in the codeword; one more iteration reads them out.
        posteriors, messages = whole(llr)
        return tf.concat([information(llr, num_iter=1, msg_v2c=messages), posteriors], -1)

    return tiled_xla(decode, 16, n, encoder.rdtype)
