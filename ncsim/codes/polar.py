"""The 5G polar code."""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.polar import PolarEncoder, PolarSCLDecoder

from ncsim.catalog import polar
from ncsim.catalog.codes import CODES, POLAR_LLR_MAX, polar_revision
from ncsim.codes.base import MAX_LLR
from ncsim.codes.rate_matching import combine
from ncsim.codes.standard import StandardCode
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.graphs import call_numpy
from ncsim.layers.settings import Setting
from ncsim.support import notices

if TYPE_CHECKING:
    from ncsim.kernels.polar import Tree

# The decoder holds a few megabytes for each packet, in attributes that threads must not share.
_PACKETS_AT_ONCE = 64
_decoding = threading.Lock()
# The LLR of a shortened bit, and the metric of a path that breaks a parity check.
_KNOWN_ZERO, _IMPOSSIBLE = -100.0, 1e9
# From this share of certain LLRs, a limit under this one costs packets even at the default sizes.
_MANY, _LOW_LIMIT = 0.1, 200


@serializable
class PolarCode(StandardCode):
    """The uplink polar code of 3GPP TS 38.212, with CRC-aided list decoding. For short packets.

    ``code(bits)`` encodes, and ``code.decode(llr)`` gives decisions, as ±1. It has no soft decoder, and so
    serves one pass.

    Args:
        k: the packet length without the CRC, 12 to 1013.
        n: the codeword length, up to 1088; by default 3k, or that limit.
        list_size: the paths that the decoder keeps, a power of two.
        llr_max: the limit on the LLRs inside the decoder, up to 350. Sionna's 30 makes the error rate rise again at
            high SNR, since a wrong bit then costs a path no more than a few wrong LLRs do.
        decoder: ``"sionna"``, or ``"compiled"`` for ncsim's CPU kernel of the same algorithm.
        early_exit: whether the compiled decoder tries a list of one first.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    catalog_name, _warned = "polar", False
    list_size = Setting(CODES["polar"].options["list_size"].check)
    llr_max = Setting(CODES["polar"].options["llr_max"].check)

    def __init__(
        self,
        k: int = 64,
        n: int | None = None,
        list_size: int = 8,
        *,
        llr_max: float = POLAR_LLR_MAX,
        decoder: str = "sionna",
        early_exit: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        n = CODES["polar"].clean("polar", {"k": k, "n": n})["n"]
        super().__init__(k, n, decoder, early_exit, precision=precision, **kwargs)
        self.list_size, self.llr_max = list_size, llr_max

    def encode(self, bits: TensorLike) -> tf.Tensor:
        return tf.matmul(bits, self._generator) % 2

    def decode(self, llr: TensorLike) -> tf.Tensor:
        if self.decoder == "compiled":
            return self._compiled(llr)
        what, mend = "Sionna's list decoder", "save the link as a .keras file"
        decide = self._by_segments(self._decoder.decide)
        return call_numpy(lambda rows: [decide(rows)], [tf.stop_gradient(llr)], [self.rdtype], what, mend)[0]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"list_size": self.list_size, "llr_max": self.llr_max}

    def _revision(self, num_passes: int) -> int:
        return polar_revision(self.k, self.n, self.llr_max == POLAR_LLR_MAX)

    def _kernel(self, codeword: bool) -> Callable[[np.ndarray], np.ndarray]:
        from ncsim.kernels import polar as kernel

        tree, penalty = self._tree, self._decoder.penalty
        return self._by_segments(
            lambda llr: kernel.decode(llr, tree, self.list_size, self.early_exit, penalty)
        )

    def _by_segments(self, decide: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """Return the decoder of packets, given that of a segment."""
        count = self._decoder.layout.segments

        def decode(llr: np.ndarray) -> np.ndarray:
            self._warn_of_limit(llr[:_PACKETS_AT_ONCE])
            segments = llr[:, : self.n - self.n % count].reshape(-1, self.n // count)
            return decide(segments).reshape(-1, self.k + self.k % count)[:, -self.k :]

        return decode

    def _warn_of_limit(self, llr: np.ndarray) -> None:
        """Warn once if many LLRs are certain, but not all, as they would be in a trial without noise."""
        if self._warned or self.llr_max >= _LOW_LIMIT:
            return
        if _MANY * llr.size < np.count_nonzero(np.abs(llr) >= MAX_LLR) < llr.size:
            self._warned = True
            notices.warn(
                "at this SNR the polar decoder's limit on LLRs causes errors, and more as the SNR rises: raise "
                f"llr_max from {self.llr_max:g} to its default, {POLAR_LLR_MAX:g}"
            )

    @cached_property
    def _tree(self) -> "Tree":
        """The CRC takes the syndrome's lowest bits. The parity checks follow, the earliest in the highest bit."""
        from ncsim.kernels.polar import Tree, leaves

        layout, length = self._decoder.layout, len(self._decoder.with_crc)
        flips, limits = np.zeros(layout.size, int), np.full(layout.size, 1 << 20)
        sums = np.vstack([self._decoder.with_crc[:, length:], np.eye(layout.crc)])
        flips[layout.data] = sums @ 2 ** np.arange(layout.crc)
        for bit, place in enumerate(sorted(layout.checks, reverse=True), layout.crc):
            flips[[place, *layout.checks[place]]] += 1 << bit
            limits[place] = 1 << bit
        return Tree(
            np.array(leaves(flips, limits)), layout.sent, layout.zeros, layout.data[:length], self.llr_max
        )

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
        segment = mother[:, layout.sent]
        whole = np.kron(np.eye(layout.segments), segment)[-self.k :]
        return np.pad(whole, [(0, 0), (0, self.n % layout.segments)]).astype(self.rdtype.as_numpy_dtype)

    @cached_property
    def _decoder(self) -> "_ListDecoder":
        with tf.init_scope():
            return _ListDecoder(polar.layout(self.k, self.n), self.list_size, self.llr_max)


class _ListDecoder(PolarSCLDecoder):
    """Sionna's decoder in its NumPy form, which is several times faster than the graph, for one segment."""

    def __init__(self, layout: polar.Layout, list_size: int, llr_max: float) -> None:
        frozen = np.setdiff1d(np.arange(layout.size), [*layout.data, *layout.checks])
        super().__init__(frozen, layout.size, list_size, cpu_only=True)
        self.layout, self._llr_max = layout, llr_max
        self.penalty = llr_max * self.k  # That of a path that fails the CRC.
        self.with_crc = CRCEncoder(f"CRC{layout.crc}")(np.eye(len(layout.data) - layout.crc)).numpy()

    def decide(self, llr: np.ndarray) -> np.ndarray:
        """Return the bits, as ±1, of the best path that passes the CRC, or else of the best path."""
        layout, length = self.layout, len(self.with_crc)
        whole = combine(llr[:, np.argsort(polar.channel_order(llr.shape[1]))], layout.selected, layout.size)
        whole[:, layout.zeros] = _KNOWN_ZERO
        bits = np.empty((len(llr), length), llr.dtype)
        with _decoding:
            for start in range(0, len(llr), _PACKETS_AT_ONCE):
                rows = slice(start, start + _PACKETS_AT_ONCE)
                stages, metrics = self._decode_np_batch(-whole[rows])
                paths = stages[:, :, 0, layout.data]
                failed = (paths[..., :length] @ self.with_crc[:, length:] % 2 != paths[..., length:]).any(-1)
                best = np.argmin(metrics + failed * self.penalty, axis=1)
                bits[rows] = paths[np.arange(len(paths)), best, :length]
        return 2 * bits - 1

    def _update_single_bit_np(self, ind_u: np.ndarray) -> None:
        """Sionna has split each path at this input. At a parity check, only one half of each goes on."""
        super()._update_single_bit_np(ind_u)
        if (place := int(ind_u[0])) in self.layout.checks:
            broken = self.msg_uhat[:, :, 0, [place, *self.layout.checks[place]]].sum(axis=-1) % 2
            self.msg_pm += _IMPOSSIBLE * np.take_along_axis(broken, self._dec_pointer, axis=1)
