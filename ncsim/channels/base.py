"""The base class: all that a channel does except drawing its coefficients."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.fading.correlation import read_only_correlation, square_roots
from ncsim.layers.graphs import call_numpy, graph_function, in_xla
from ncsim.layers.random import RandomLayer
from ncsim.layers.settings import Setting
from ncsim.layers.shapes import noise_variances, unflatten
from ncsim.support import InputError, checks, notices


class Channel(RandomLayer):
    """``Y[t] = sum_k x_k[t] h_k[t] + W[t]``. A new channel overrides :meth:`coefficients` and inherits the rest.

    Args:
        correlation: ``[K, N, N]``. It gives the sizes, and is what a campaign tells the demapper.
        seed: fixes the sequence of draws. A ``Link`` uses its own seed instead.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.

    Call arguments:
        x: ``[..., blocks, K, T]``. Each leading index is a frame.
        no: the complex noise variance: a scalar, or an array that broadcasts to the blocks.
        seeds: ``[len(x), 2]`` makes each row of ``x`` a frame with draws that depend on its seed alone.

    Returns:
        ``y [..., blocks, T, N]``, from the same draws in both precisions. Gradients reach ``x`` and ``no``.

    Attributes:
        independent_blocks: whether blocks fade independently. Intervals are wider unless a class says so.
    """

    independent_blocks = False
    correlation = Setting(read_only_correlation)
    _in_config: tuple[str, ...] = ("correlation",)

    def __init__(
        self, correlation: ArrayLike, *, seed: int | None = None, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(seed, precision, **kwargs)
        self.correlation = correlation

    def coefficients(self, rng: np.random.Generator, num_blocks: int, coherence_time: int) -> np.ndarray:
        """Return one frame's h, ``[num_blocks, K, T or 1, N]``, drawn from ``rng`` and from nothing else."""
        raise NotImplementedError(
            f"{type(self).__name__} must override coefficients(rng, num_blocks, coherence_time)"
        )

    def extra_noise(self, num_blocks: int, coherence_time: int) -> float:
        """Return the variance that a link adds to its demapper's ``no``, for fading that varies within a block."""
        return 0.0

    def block_factor(self, num_blocks: int, coherence_time: int) -> np.ndarray | None:
        """Return ``U [K, num_blocks, r]``, or ``None`` if the blocks are independent or their relation is unknown.

        ``U[k] @ U[k]^H`` is the correlation between the mean coefficients of user k's blocks, for a gain of 1.
        """
        return None

    def checked_factor(self, num_blocks: int, coherence_time: int) -> np.ndarray:
        """Return the ``block_factor``, or refuse one that a tracker cannot use. Independent blocks give that of one."""
        name, num_users = f"{type(self).__name__}.block_factor", len(self.correlation)
        if self.independent_blocks:
            return np.ones((num_users, 1, 1), complex)
        if (factor := self.block_factor(num_blocks, coherence_time)) is None:
            raise InputError(
                f"ep-track must know how the blocks of {type(self).__name__} depend on each other: override "
                "Channel.block_factor(num_blocks, coherence_time), or set independent_blocks if they do not"
            )
        factor = checks.complex_array(f"the result of {name}", factor)
        if factor.shape[:-1] != (num_users, num_blocks) or not factor.size:
            raise InputError(
                f"{name} must return the shape [K={num_users}, num_blocks={num_blocks}, r], got {list(factor.shape)}"
            )
        if (power := np.mean(np.sum(np.abs(factor) ** 2, axis=2), axis=1).max()) > 1.1:
            notices.warn(
                f"{name} gives a block the power {power:.3g}, but is read as for a gain of 1: scale it"
            )
        return factor

    def rayleigh(self, rng: np.random.Generator, num_blocks: int, num_times: int = 1) -> np.ndarray:
        """Return independent draws ``[num_blocks, K, num_times, N]`` of ``CN(0, correlation[k])``, to build on."""
        num_users, num_rx_ant = self.correlation.shape[:2]
        white = rng.normal(0, 0.5**0.5, (num_blocks, num_users, num_times, 2 * num_rx_ant)).view(complex)
        return white @ self._roots.swapaxes(1, 2)

    @property
    def traceable(self) -> bool:
        return False

    def call(self, x: tf.Tensor, no: tf.Tensor, seeds: tf.Tensor | None = None) -> tf.Tensor:
        num_users = len(self.correlation)
        if (x.shape.rank or 0) < 2 or x.shape[-2] != num_users or x.shape[-1] is None:
            raise InputError(f"x must have shape [..., K={num_users}, T], got {x.shape}")
        no = noise_variances(no, x, self.rdtype)
        symbols = tf.reshape(tf.cast(x, self.cdtype), [-1, *x.shape[-2:]])
        return unflatten(self._receive(symbols, no, self._seeds(seeds, self._num_frames(x))), x)

    def try_frame(self, num_blocks: int, coherence_time: int, seed: int = 0) -> np.ndarray:
        """Return a frame of ones as received, or refuse faulty coefficients. It uses up no draws."""
        with tf.init_scope():
            return self(
                np.ones((1, num_blocks, len(self.correlation), coherence_time)), 1.0, seeds=[[seed, 0]]
            ).numpy()

    def _create_weights(self) -> None:
        self.try_frame(1, len(self.correlation) + 1)

    def _num_frames(self, x: tf.Tensor) -> tf.Tensor | int:
        return tf.reduce_prod(tf.shape(x)[:-3])

    def _receive(self, symbols: tf.Tensor, no: tf.Tensor, seeds: tf.Tensor) -> tf.Tensor:
        """``[blocks, K, T]`` to ``[blocks, T, N]``; each seed has an equal run of the blocks."""
        num_users, num_rx_ant = self.correlation.shape[:2]
        # Each block draws K Rayleigh vectors and then T rows of noise, so that all channels share the noise.
        rows = num_users + symbols.shape[-1]
        shape = tf.stack([tf.shape(symbols)[0] // tf.maximum(tf.shape(seeds)[0], 1), rows, num_rx_ant, 2])
        parts = (_normals if in_xla() else _compiled_normals)(seeds, shape)
        parts = tf.cast(tf.reshape(parts, [-1, rows, num_rx_ant, 2]), self.rdtype)
        white = tf.complex(parts[..., 0], parts[..., 1])
        noise = tf.complex(tf.sqrt(no), tf.zeros_like(no))[:, None, None] * white[:, num_users:]
        return self._fade(symbols, seeds, white[:, :num_users]) + noise

    def _fade(self, symbols: tf.Tensor, seeds: tf.Tensor, white: tf.Tensor) -> tf.Tensor:
        """Return the blocks without noise. ``white [blocks, K, N]`` holds standard normal draws."""
        (num_users, num_rx_ant), time = self.correlation.shape[:2], symbols.shape[-1]

        def draw(seeds: np.ndarray, count: np.ndarray) -> list[np.ndarray]:
            blocks = int(count) // max(len(seeds), 1)
            h = np.empty((len(seeds), blocks, num_users, time, num_rx_ant), self.cdtype.as_numpy_dtype)
            for frame, seed in zip(h, seeds.astype(np.uint64), strict=True):
                frame[:] = self._checked_coefficients(np.random.default_rng(seed), blocks, time)
            return [h]

        what, mend = f"{type(self).__name__}.coefficients", "export the receiver alone"
        (h,) = call_numpy(draw, [seeds, tf.shape(symbols)[0]], [self.cdtype], what, mend)
        return tf.reduce_sum(symbols[..., None] * tf.reshape(h, [-1, num_users, time, num_rx_ant]), 1)

    def _checked_coefficients(self, rng: np.random.Generator, blocks: int, time: int) -> np.ndarray:
        name, (num_users, num_rx_ant) = f"{type(self).__name__}.coefficients", self.correlation.shape[:2]
        h = self.coefficients(rng, blocks, time)
        if h is None:
            raise InputError(f"{name} returned nothing")
        h = checks.complex_array(f"the result of {name}", h)
        if h.shape not in ((blocks, num_users, 1, num_rx_ant), (blocks, num_users, time, num_rx_ant)):
            raise InputError(
                f"{name} must return the shape [num_blocks={blocks}, K={num_users}, T={time} or 1, N={num_rx_ant}], "
                f"got {list(h.shape)}"
            )
        return h

    @cached_property
    def _roots(self) -> np.ndarray:
        return square_roots(self.correlation)


def _normals(seeds: tf.Tensor, shape: tf.Tensor) -> tf.Tensor:
    def draw(seed: tf.Tensor) -> tf.Tensor:
        return tf.random.stateless_normal(shape, seed, 0, 0.5**0.5, tf.float64, alg="philox")

    return tf.map_fn(draw, seeds, fn_output_signature=tf.float64)


_compiled_normals: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] = graph_function(
    _normals, tf.TensorSpec([None, 2], tf.int64), tf.TensorSpec([4], tf.int32), autograph=False
)
