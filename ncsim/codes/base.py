"""What the channel codes share."""

from collections.abc import Callable
from typing import Any, ClassVar

import tensorflow as tf

from ncsim import checks
from ncsim.checks import InputError
from ncsim.layers.base import Layer, graph_function, in_xla, require_shape, unflatten
from ncsim.threads import get_num_threads

# Sionna's turbo decoder fails silently (BER 0.5) on LLRs near 100.
MAX_LLR = 20.0


class Code(Layer):
    """A channel code. Calling it encodes ``[..., k]`` to ``[..., n]``; LLRs are ``log p(1)/p(0)``.

    No gradient passes through a decoder.
    """

    family: ClassVar[str]

    def __init__(self, k: int, n: int, num_iter: int, precision: str | None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self.k, self.n = int(k), n
        self.num_iter = checks.integer("num_iter", num_iter, 1, 1000)

    def call(self, bits: tf.Tensor) -> tf.Tensor:
        _refuse_xla()
        require_shape("bits", bits, k=self.k)
        codewords = self._encode(tf.reshape(tf.cast(bits, self.rdtype), [-1, self.k]))
        return unflatten(tf.ensure_shape(codewords, [None, self.n]), bits, 1)

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        """Return the a-posteriori LLRs ``[..., k]`` of the information bits, from ``llr [..., n]``."""
        llr = self._clipped(llr)
        return unflatten(self._decode(tf.reshape(llr, [-1, self.n])), llr, 1)

    def decode_soft(self, llr: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the a-posteriori LLRs ``[..., k]``, and the extrinsic LLRs ``[..., n]`` of the codeword."""
        llr = self._clipped(llr)
        both = unflatten(self._decode_all(tf.reshape(llr, [-1, self.n])), llr, 1)
        return both[..., : self.k], tf.clip_by_value(both[..., self.k :] - llr, -MAX_LLR, MAX_LLR)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"k": self.k, "num_iter": self.num_iter}

    def _encode(self, bits: tf.Tensor) -> tf.Tensor:
        """``[packets, k]`` to ``[packets, n]``."""
        raise NotImplementedError

    def _decode(self, llr: tf.Tensor) -> tf.Tensor:
        """``[packets, n]`` to the a-posteriori LLRs ``[packets, k]``."""
        raise NotImplementedError

    def _decode_all(self, llr: tf.Tensor) -> tf.Tensor:
        """``[packets, n]`` to the a-posteriori LLRs ``[packets, k + n]`` of information bits and codeword."""
        raise NotImplementedError

    def _clipped(self, llr: tf.Tensor) -> tf.Tensor:
        _refuse_xla()
        llr = tf.cast(self.convert(llr), self.rdtype)
        require_shape("llr", llr, n=self.n)
        return tf.clip_by_value(llr, -MAX_LLR, MAX_LLR)


def tiled_xla(
    decode: Callable[[tf.Tensor], tf.Tensor], cpu_tile: int, n: int, dtype: tf.DType
) -> Callable[[tf.Tensor], tf.Tensor]:
    """Return ``decode``, compiled by XLA for one number of packets and mapped over tiles of that many.

    XLA compiles anew for each shape. Tiles need one compilation for all batch sizes. On a CPU, where XLA runs
    a decoder on one core, they are decoded side by side.
    """
    on_gpu = bool(tf.config.list_physical_devices("GPU"))
    tile = 512 if on_gpu else cpu_tile
    compiled = graph_function(decode, tf.TensorSpec([tile, n], dtype), jit_compile=True)

    def mapped(llr: tf.Tensor) -> tf.Tensor:
        count = tf.shape(llr)[0]
        missing = tf.maximum(-count % tile, tile - count)  # Even no packets make one tile.
        tiles = tf.reshape(tf.pad(tf.stop_gradient(llr), [[0, missing], [0, 0]]), [-1, tile, n])
        if on_gpu:
            decoded = tf.map_fn(compiled, tiles)
        else:
            each = tf.data.Dataset.from_tensor_slices(tiles).map(
                compiled, num_parallel_calls=get_num_threads()
            )
            decoded = each.batch(tf.shape(tiles, tf.int64)[0]).get_single_element()
        return tf.reshape(decoded, [-1, decoded.shape[-1]])[:count]

    return graph_function(mapped, tf.TensorSpec([None, n], dtype), autograph=False)


def _refuse_xla() -> None:
    # Over Sionna's turbo encoder XLA can take more than ten minutes, and its LDPC decoder fails inside a loop.
    if in_xla():
        raise InputError(
            'a channel code cannot be compiled with XLA as part of a larger function: use graph_mode="graph" '
            "or the default; its decoder is compiled either way"
        )
