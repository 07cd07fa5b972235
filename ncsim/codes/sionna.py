"""Any encoder and decoder of Sionna's."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import Block
from sionna.phy.fec.ldpc import LDPCBPDecoder

from ncsim.codes.base import MAX_LLR, Code
from ncsim.codes.ldpc import unclipped
from ncsim.layers.base import TensorLike, serializable
from ncsim.layers.graphs import graph_function
from ncsim.layers.settings import Setting
from ncsim.layers.weights import held
from ncsim.support import InputError, checks
from ncsim.support.loading import without_prints
from ncsim.support.patching import replaced


def _callable(name: str, value: Any) -> Block:
    if not callable(value) or isinstance(value, type):
        raise InputError(f"{name} must be an instance of one of Sionna's {name}s, got {value!r}")
    return value


@serializable
class SionnaCode(Code):
    """A code made of an encoder and a decoder of Sionna's, which are tried on a few packets at once.

    The decoder may give decisions or LLRs, of the information bits or of the codeword. Only one that gives the
    codeword's LLRs serves several passes. To save a link, create the two in the constructor of a subclass.

    Args:
        encoder: from ``[packets, k]`` to ``[packets, n]``.
        decoder: from LLRs ``[packets, n]`` to ``[packets, k]`` or ``[packets, n]``.
        k: the packet length, for an encoder that does not know it.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    encoder = Setting(_callable)
    decoder = Setting(_callable)

    def __init__(
        self,
        encoder: Block,
        decoder: Block,
        k: int | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        with without_prints():
            k = getattr(_callable("encoder", encoder), "k", None) if k is None else k
        if k is None:
            raise InputError(f"{type(encoder).__name__} does not know the packet length: give k")
        encode = _runner(encoder, checks.integer("k", k))
        n = _tried(encode, np.zeros((1, k)), f"the encoder refuses k={k} bits").size
        super().__init__(k, n, precision=precision, **kwargs)
        self.encoder, self.decoder = encoder, decoder
        self._encode = encode  # It is traced by now.

    def encode(self, bits: TensorLike) -> tf.Tensor:
        return self._encode(bits)

    def decode(self, llr: TensorLike) -> tf.Tensor:
        return self._information(self._posteriors(self._decode, llr))

    def decode_soft(self, llr: TensorLike) -> tuple[tf.Tensor, tf.Tensor]:
        if not self.has_soft_decoder:
            return super().decode_soft(llr)
        posteriors = self._posteriors(self._decode_unclipped, llr)
        for inner in held(self.decoder, LDPCBPDecoder):  # It has added its input only up to its own limit.
            llr = tf.clip_by_value(llr, -float(inner.llr_max), float(inner.llr_max))
        return self._information(posteriors), posteriors - llr

    @property
    def has_soft_decoder(self) -> bool:
        return super().has_soft_decoder or (self._sample.size == self.n != self.k and not self._decides)

    @property
    def traceable(self) -> bool:
        return False  # The two blocks may change, and have graphs of their own.

    def arguments(self) -> dict[str, Any]:
        blocks = {"encoder": self.encoder, "decoder": self.decoder} if type(self) is SionnaCode else {}
        return {name: value for name, value in super().arguments().items() if name != "n"} | blocks

    def _revision(self, num_passes: int) -> int:
        return int(num_passes > 1 and bool(held(self.decoder, LDPCBPDecoder)))

    @cached_property
    def _encode(self) -> Callable[[TensorLike], tf.Tensor]:
        return _runner(self.encoder, self.k)

    @cached_property
    def _decode(self) -> Callable[[TensorLike], tf.Tensor]:
        return _runner(self.decoder, self.n)

    @cached_property
    def _decode_unclipped(self) -> Callable[[TensorLike], tf.Tensor]:
        run = _runner(self.decoder, self.n)

        def decode(llr: TensorLike) -> tf.Tensor:
            with contextlib.ExitStack() as stack:
                for inner in held(self.decoder, LDPCBPDecoder):
                    stack.enter_context(replaced(inner, _vn_update=unclipped(inner._vn_update)))
                return run(llr)

        return decode

    @cached_property
    def _sample(self) -> np.ndarray:
        """What the decoder makes of one codeword of zeros."""
        disagree = (
            f"the encoder and the decoder disagree: the encoder turns k={self.k} bits into n={self.n}, and"
        )
        sample = _tried(self._decode, np.full((1, self.n), -2.0), f"{disagree} the decoder refuses that many")
        if sample.size not in (self.k, self.n):
            raise InputError(f"{disagree} the decoder gives back {sample.size}")
        return sample

    @property
    def _decides(self) -> bool:
        return bool(np.isin(self._sample, (0, 1)).all())

    def _posteriors(self, decode: Callable[[TensorLike], tf.Tensor], llr: tf.Tensor) -> tf.Tensor:
        decides, found = self._decides, tf.cast(decode(llr), self.rdtype)
        found = tf.where(tf.math.is_nan(found), tf.zeros_like(found), found)  # A packet lost to underflow.
        return MAX_LLR * (2 * found - 1) if decides else found

    def _information(self, posteriors: tf.Tensor) -> tf.Tensor:
        """Return the information bits' LLRs. Read from a codeword, each is as sure as its least sure bit."""
        if self._sample.size == self.k:
            return posteriors
        positions, inverse = self._information_set
        known = tf.gather(posteriors, positions, axis=1)
        bits = tf.cast(known > 0, self.rdtype) @ inverse % 2
        return (2 * bits - 1) * tf.maximum(tf.reduce_min(tf.abs(known), 1, keepdims=True), 1e-30)

    @cached_property
    def _information_set(self) -> tuple[np.ndarray, np.ndarray]:
        """k positions of the codeword, systematic ones first, and the matrix that takes them to the packet."""
        with tf.init_scope():
            generator = np.asarray(self._encode(np.eye(self.k))) > 0
        rows, positions = np.hstack([generator, np.eye(self.k, dtype=bool)]), list[int]()
        for column in np.argsort(
            generator.sum(axis=0), kind="stable"
        ):  # Gauss-Jordan elimination over GF(2).
            rank = len(positions)
            if rows[rank:, column].any():
                pivot = rank + int(rows[rank:, column].argmax())
                rows[[rank, pivot]] = rows[[pivot, rank]]
                rows[rows[:, column] & (np.arange(self.k) != rank)] ^= rows[rank]
                positions.append(column)
        if len(positions) < self.k:
            raise InputError("the encoder gives two packets the same codeword")
        return np.array(positions), rows[:, self.n :].astype(self.rdtype.as_numpy_dtype)


def _runner(block: Block, length: int) -> Callable[[TensorLike], tf.Tensor]:
    """Return the call of ``block``. Sionna's own is a graph, traced again once one of its settings has changed."""
    dtype, graphs = getattr(block, "rdtype", tf.float32), dict[str, Callable[[tf.Tensor], tf.Tensor]]()

    def first_output(rows: tf.Tensor) -> tf.Tensor:
        found = block(rows)
        return found[0] if isinstance(found, tuple | list) else found

    def quiet_output(rows: tf.Tensor) -> tf.Tensor:
        with without_prints():
            return first_output(rows)

    def run(rows: TensorLike) -> tf.Tensor:
        blocks = held(block, Block)
        if not blocks or not all(type(part).__module__.startswith("sionna.") for part in blocks):
            return first_output(tf.cast(rows, dtype))
        graph = graphs.get(_settings(blocks)) or graph_function(
            quiet_output, tf.TensorSpec([None, length], dtype)
        )
        found = graph(tf.cast(rows, dtype))
        graphs.clear()
        graphs[_settings(blocks)] = graph  # Tracing builds a block, which sets more of them.
        return found

    return run


def _settings(blocks: list[Block]) -> str:
    """Return the blocks' numbers and words, some of which Sionna keeps as tensors."""
    values = [value for block in blocks for value in vars(block).values()]
    scalars = [
        value.numpy() for value in values if isinstance(value, tf.__internal__.EagerTensor) and not value.ndim
    ]
    return repr([value for value in values if isinstance(value, int | float | str)] + scalars)


def _tried(run: Callable[[TensorLike], tf.Tensor], rows: np.ndarray, refusal: str) -> np.ndarray:
    try:
        with tf.init_scope():
            return np.asarray(run(rows))
    except (AssertionError, TypeError, ValueError, tf.errors.InvalidArgumentError) as error:
        raise InputError(
            f"{refusal} ({' '.join(str(error).strip().splitlines()[-1:]).strip():.200})"
        ) from error
