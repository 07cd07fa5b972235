"""The fading channel."""

from typing import Any

import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.checks import InputError
from ncsim.correlation import as_correlation, square_roots
from ncsim.layers.base import noise_variances, serializable, unflatten
from ncsim.layers.random import RandomLayer, draw_each


@serializable
class RayleighBlockFading(RandomLayer):
    """``Y = sum_k x_k h_k^T + W``, with a new ``h_k ~ CN(0, correlation[k])`` for every block.

    Called as ``channel(x, no)``, with ``x [..., K, T]`` and the complex noise variance ``no``, a scalar
    or one value a block; returns ``y [..., T, N]``. ``seeds [len(x), 2]`` fixes the draws of each row of
    ``x`` apart. The draws are the same in both precisions.

    Args:
        correlation: ``[K, N, N]``.
        seed: fixes the sequence of draws. A ``Link`` uses its own seed instead.
        precision: ``"single"``, ``"double"``, or ``None`` for Sionna's ``config.precision``.
    """

    def __init__(
        self, correlation: ArrayLike, *, seed: int | None = None, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(seed, precision, **kwargs)
        self.correlation = as_correlation(correlation)
        self._roots = square_roots(self.correlation)

    def call(self, x: tf.Tensor, no: tf.Tensor, seeds: tf.Tensor | None = None) -> tf.Tensor:
        num_users, num_rx_ant = self.correlation.shape[:2]
        if (x.shape.rank or 0) < 2 or x.shape[-2] != num_users or x.shape[-1] is None:
            raise InputError(f"x must have shape [..., K={num_users}, T], got {x.shape}")
        no = noise_variances(no, x, self.rdtype)
        symbols = tf.reshape(tf.cast(x, self.cdtype), [-1, *x.shape[-2:]])
        seeds = self.next_seeds(1) if seeds is None else seeds

        # Each block draws K channel vectors and then T rows of noise.
        rows = num_users + x.shape[-1]
        shape = [tf.shape(symbols)[0] // tf.shape(seeds)[0], rows, num_rx_ant, 2]
        parts = draw_each(
            seeds,
            lambda seed: tf.random.stateless_normal(shape, seed, 0, 0.5**0.5, tf.float64, alg="philox"),
            tf.float64,
        )
        parts = tf.cast(tf.reshape(parts, [-1, rows, num_rx_ant, 2]), self.rdtype)
        white = tf.complex(parts[..., 0], parts[..., 1])

        h = tf.einsum("kij,bkj->bki", tf.constant(self._roots, self.cdtype), white[:, :num_users])
        noise = tf.complex(tf.sqrt(no), tf.zeros_like(no))[:, None, None] * white[:, num_users:]
        return unflatten(tf.matmul(symbols, h, transpose_a=True) + noise, x)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"correlation": self.correlation}
