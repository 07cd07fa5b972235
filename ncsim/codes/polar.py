"""The 5G polar code."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.polar import Polar5GDecoder, Polar5GEncoder, PolarSCLDecoder

from ncsim.catalog.codes import CODES
from ncsim.codes.base import Code
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.graphs import call_numpy
from ncsim.layers.settings import Setting
from ncsim.support.loading import without_prints

# The decoder holds a few megabytes for each packet, in attributes that threads must not share.
_PACKETS_AT_ONCE = 64
_decoding = threading.Lock()


@serializable
class PolarCode(Code):
    """The uplink polar code of 3GPP TS 38.212, through Sionna, with CRC-aided list decoding. For short packets.

    ``code(bits)`` encodes, and ``code.decode(llr)`` gives decisions, as ±1. It has no soft decoder, and so
    serves one pass. For k under 20, Sionna leaves out the standard's three parity-check bits.

    Args:
        k: the packet length without the CRC, 12 to 1013.
        n: the codeword length, up to 1088; by default 3k, or that limit.
        list_size: the paths that the decoder keeps, a power of two.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    known_to_decode = True
    list_size = Setting(CODES["polar"].options["list_size"].check)

    def __init__(
        self,
        k: int = 64,
        n: int | None = None,
        list_size: int = 8,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            k, CODES["polar"].clean("polar", {"k": k, "n": n})["n"], precision=precision, **kwargs
        )
        self.list_size = list_size
        with tf.init_scope(), without_prints():
            self._encoder = Polar5GEncoder(self.k, self.n, precision=self.precision)

    def encode(self, bits: TensorLike) -> tf.Tensor:
        return self._encoder(bits)

    def decode(self, llr: TensorLike) -> tf.Tensor:
        what, mend = "Sionna's list decoder", "save the link as a .keras file"
        return call_numpy(self._decide, [tf.stop_gradient(llr)], [self.rdtype], what, mend)[0]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"list_size": self.list_size}

    def _decide(self, llr: np.ndarray) -> list[np.ndarray]:
        signs = np.empty((len(llr), self.k), llr.dtype)
        with _decoding:
            for start in range(0, len(llr), _PACKETS_AT_ONCE):
                rows = slice(start, start + _PACKETS_AT_ONCE)
                signs[rows] = 2 * self._decoder(llr[rows]) - 1
        return [signs]

    @cached_property
    def _decoder(self) -> Polar5GDecoder:
        encoder = self._encoder
        with tf.init_scope(), without_prints():
            decoder = Polar5GDecoder(encoder, precision=self.precision)
            # It has no argument for the list decoder's NumPy form, which is several times faster than the graph.
            decoder._polar_dec = PolarSCLDecoder(
                encoder.frozen_pos,
                encoder.n_polar,
                self.list_size,
                encoder.enc_crc.crc_degree,
                cpu_only=True,
                precision=self.precision,
            )
        return decoder
