"""The 5G polar code."""

import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.polar import PolarEncoder, PolarSCLDecoder

from ncsim.catalog import polar
from ncsim.catalog.codes import CODES, POLAR_LLR_MAX, polar_revision
from ncsim.codes.base import MAX_LLR, clipped
from ncsim.codes.rate_matching import combine
from ncsim.codes.standard import StandardCode
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.graphs import call_numpy
from ncsim.layers.settings import Setting
from ncsim.layers.shapes import unflatten
from ncsim.support import notices
from ncsim.support.overrides import overrides

if TYPE_CHECKING:
    from ncsim.kernels.polar import Tree

# The decoder holds a few megabytes for each packet, in attributes that threads must not share.
_PACKETS_AT_ONCE = 64
_decoding = threading.Lock()
# The LLR of a shortened bit, and the metric of a path that breaks a parity check.
_KNOWN_ZERO, _IMPOSSIBLE = -100.0, 1e9
# From this share of certain LLRs, a limit under this one costs packets even at the default sizes.
_MANY, _LOW_LIMIT = 0.1, 200
# With no LLR above this, the paths tie, and the decoder tends to the all-zero word, which passes the CRC.
_NO_SIGNAL = 0.1


@serializable
class PolarCode(StandardCode):
    """The uplink polar code of 3GPP TS 38.212, with CRC-aided list decoding. For short packets.

    ``code(bits)`` encodes, and ``code.decode(llr)`` gives decisions, as ±1. It has no soft decoder, so a
    later pass learns only from the packets that pass its CRC, on a link with traffic or a check.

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
    _in_config = ("list_size", "llr_max")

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
        return tf.sign(self._judged(llr))

    def decode_checked(self, llr: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        if not self.has_check:
            return super().decode_checked(llr)
        found = unflatten(self._judged(tf.reshape(llr := clipped(self, llr), [-1, self.n])), llr, 1)
        return tf.sign(found), (tf.reduce_min(tf.abs(found), -1) == 1) & (
            tf.reduce_max(tf.abs(llr), -1) > _NO_SIGNAL
        )

    @property
    def has_check(self) -> bool:
        return super().has_check or not overrides(self, "decode")

    def _revision(self, num_passes: int) -> int:
        return polar_revision(self.k, self.n, self.llr_max == POLAR_LLR_MAX)

    def _kernel(self, codeword: bool) -> Callable[[np.ndarray], np.ndarray]:
        decide = self._by_segments()
        return lambda llr: np.sign(decide(llr))

    def _judged(self, llr: tf.Tensor) -> tf.Tensor:
        decide, mend = self._by_segments(), "save the link as a .keras file"
        what = "ncsim's polar decoder" if self.decoder == "compiled" else "Sionna's list decoder"
        (found,) = call_numpy(lambda rows: [decide(rows)], [tf.stop_gradient(llr)], [self.rdtype], what, mend)
        return tf.ensure_shape(found, [None, self.k])

    def _by_segments(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return the decoder of packets. Its decisions are ±1, or ±1/2 in a segment that fails its CRC."""
        count = self._decoder.layout.segments
        decide: Callable[[np.ndarray], np.ndarray] = self._decoder.decide
        if self.decoder == "compiled":
            from ncsim.kernels import polar as kernel

            options = {
                "list_size": self.list_size,
                "early_exit": self.early_exit,
                "penalty": self._decoder.penalty,
            }
            decide = partial(kernel.decode, tree=self._tree, **options)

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
        """Return the bits, as ±1, of the best path that passes the CRC, or else, as ±1/2, of the best path."""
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
                chosen = np.arange(len(paths)), best
                bits[rows] = (paths[chosen][:, :length] - 0.5) * (2 - failed[chosen][:, None])
        return bits

    def _update_single_bit_np(self, ind_u: np.ndarray) -> None:
        """Sionna has split each path at this input. At a parity check, only one half of each goes on."""
        super()._update_single_bit_np(ind_u)
        if (place := int(ind_u[0])) in self.layout.checks:
            broken = self.msg_uhat[:, :, 0, [place, *self.layout.checks[place]]].sum(axis=-1) % 2
            self.msg_pm += _IMPOSSIBLE * np.take_along_axis(broken, self._dec_pointer, axis=1)
