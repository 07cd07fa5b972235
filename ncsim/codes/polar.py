"""The 5G polar code."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.polar import PolarEncoder, PolarSCLDecoder

from ncsim.catalog import polar
from ncsim.catalog.codes import CODES
from ncsim.codes.base import Code
from ncsim.codes.rate_matching import combine
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.graphs import call_numpy
from ncsim.layers.settings import Setting

# The decoder holds a few megabytes for each packet, in attributes that threads must not share.
_PACKETS_AT_ONCE = 64
_decoding = threading.Lock()
# The LLR of a shortened bit, and the metric of a path that breaks a parity check.
_KNOWN_ZERO, _IMPOSSIBLE = -100.0, 1e9


@serializable
class PolarCode(Code):
    """The uplink polar code of 3GPP TS 38.212, with Sionna's CRC-aided list decoding. For short packets.

    ``code(bits)`` encodes, and ``code.decode(llr)`` gives decisions, as ±1. It has no soft decoder, and so
    serves one pass.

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

    def encode(self, bits: TensorLike) -> tf.Tensor:
        return tf.matmul(bits, self._generator) % 2

    def decode(self, llr: TensorLike) -> tf.Tensor:
        what, mend = "Sionna's list decoder", "save the link as a .keras file"
        decoder, layout = self._decoder, self._decoder.layout

        def decide(llr: np.ndarray) -> list[np.ndarray]:
            segments = llr[:, : self.n - self.n % layout.segments].reshape(-1, len(layout.selected))
            bits = decoder.decide(segments).reshape(-1, self.k + self.k % layout.segments)
            return [2 * bits[:, -self.k :].astype(llr.dtype) - 1]

        return call_numpy(decide, [tf.stop_gradient(llr)], [self.rdtype], what, mend)[0]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"list_size": self.list_size}

    def _revision(self, num_passes: int) -> int:
        return CODES["polar"].revision({"info_bits": self.k, "codeword_bits": self.n})

    @cached_property
    def _generator(self) -> np.ndarray:
        """``[k, n]``: the codewords of single bits."""
        layout, frozen = self._decoder.layout, self._decoder.frozen_pos
        inputs = np.zeros((len(layout.data) - layout.crc, layout.size), np.float32)
        inputs[:, layout.data] = self._decoder.with_crc
        for place, summed in layout.checks.items():
            inputs[:, place] = inputs[:, summed].sum(axis=1) % 2
        with tf.init_scope():
            mother = PolarEncoder(frozen, layout.size)(np.delete(inputs, frozen, axis=1)).numpy()
        segment = mother[:, layout.selected[polar.channel_order(len(layout.selected))]]
        whole = np.kron(np.eye(layout.segments), segment)[-self.k :]
        return np.pad(whole, [(0, 0), (0, self.n % layout.segments)]).astype(self.rdtype.as_numpy_dtype)

    @cached_property
    def _decoder(self) -> "_ListDecoder":
        with tf.init_scope():
            return _ListDecoder(polar.layout(self.k, self.n), self.list_size)


class _ListDecoder(PolarSCLDecoder):
    """Sionna's decoder in its NumPy form, which is several times faster than the graph, for one segment."""

    def __init__(self, layout: polar.Layout, list_size: int) -> None:
        frozen = np.setdiff1d(np.arange(layout.size), [*layout.data, *layout.checks])
        super().__init__(frozen, layout.size, list_size, cpu_only=True)
        self.layout = layout
        self.with_crc = CRCEncoder(f"CRC{layout.crc}")(np.eye(len(layout.data) - layout.crc)).numpy()

    def decide(self, llr: np.ndarray) -> np.ndarray:
        """Return the bits of the best path that passes the CRC, or else of the best path."""
        layout, length = self.layout, len(self.with_crc)
        whole = combine(llr[:, np.argsort(polar.channel_order(llr.shape[1]))], layout.selected, layout.size)
        if layout.shortened:
            whole[:, np.setdiff1d(np.arange(layout.size), layout.selected)] = _KNOWN_ZERO
        bits = np.empty((len(llr), length))
        with _decoding:
            for start in range(0, len(llr), _PACKETS_AT_ONCE):
                rows = slice(start, start + _PACKETS_AT_ONCE)
                stages, metrics = self._decode_np_batch(-whole[rows])
                paths = stages[:, :, 0, layout.data]
                failed = (paths[..., :length] @ self.with_crc[:, length:] % 2 != paths[..., length:]).any(-1)
                best = np.argmin(metrics + failed * self.llr_max * self.k, axis=1)
                bits[rows] = paths[np.arange(len(paths)), best, :length]
        return bits

    def _update_single_bit_np(self, ind_u: np.ndarray) -> None:
        """Sionna has split each path at this input. At a parity check, only one half of each goes on."""
        super()._update_single_bit_np(ind_u)
        if (place := int(ind_u[0])) in self.layout.checks:
            broken = self.msg_uhat[:, :, 0, [place, *self.layout.checks[place]]].sum(axis=-1) % 2
            self.msg_pm += _IMPOSSIBLE * np.take_along_axis(broken, self._dec_pointer, axis=1)
