"""The damped schedule that EP, EPAK and MMSE-SIA share.

A message is one tile: its first T n rows hold a covariance in their lower triangle, and any further row is
a mean. ``incoming [K]`` holds (C_k0, mu_k0), ``outgoing [K]`` holds (C_k1, -mu_k1), and ``received`` is
(no I, y), so that every incoming message is ``received`` plus the others' outgoing ones.
"""

from typing import Any as Tile

import numpy as np

from ncsim.kernels.detector import Tables, user_of
from ncsim.kernels.probabilities import softmax
from ncsim.kernels.simd.compiling import step
from ncsim.kernels.simd.lanes import fma
from ncsim.kernels.simd.linalg import congruence, copy, fill
from ncsim.kernels.simd.tiles import complex_tile, real_tile
from ncsim.kernels.symbols import User, table_product, unpack_blocks


@step
def add_kronecker(out: Tile, left: Tile, right: np.ndarray) -> None:
    """``out += left (x) right`` in the lower triangles, for a NumPy matrix ``right``."""
    n = len(right)
    for i in range(n):
        for j in range(n):
            if right[i, j] != 0:
                for a in range(len(left)):
                    for c in range(a + 1):
                        out[a * n + i, c * n + j] = fma(left[a, c], right[i, j], out[a * n + i, c * n + j])


@step
def signal_covariance(
    out: Tile, scores: Tile, user: User, correlation: np.ndarray, embedding: np.ndarray
) -> None:
    """``out = R (x) correlation``, where R is the mean of ``s s^H`` under the PMF with these scores."""
    count, dim = user.coordinates.shape
    size = dim * len(correlation)
    weights, sums = real_tile(out, (1, count)), real_tile(out, (dim * dim, 1))
    r, small = complex_tile(out, (dim, dim)), complex_tile(out, (size, size))
    softmax(weights[0], scores[:count])
    table_product(sums, user.outer.T, weights.T, False)
    unpack_blocks(r, sums, 1)
    for i in range(size):
        fill(small[i], 0.0)
    add_kronecker(small, r, correlation)
    congruence(out, embedding, small)


@step
def start(incoming: Tile, outgoing: Tile, received: Tile, log_prior: Tile, tables: Tables) -> None:
    """Set all messages from the priors."""
    size = received.shape[1]
    for k in range(len(outgoing)):
        signal_covariance(
            outgoing[k, :size], log_prior[k], user_of(tables, k), tables.correlation[k], tables.embedding[k]
        )
        for row in range(size, len(received)):
            fill(outgoing[k, row], 0.0)
    for k in range(len(outgoing)):
        for row in range(len(received)):
            _residual(incoming[k, row, : row + 1], received[row], outgoing[:, row], k)


@step
def send(incoming: Tile, outgoing: Tile, received: Tile, k: int, message: Tile, damping: float) -> None:
    """Move user k's outgoing message toward ``message``, and the others' incoming ones toward their new values."""
    target = complex_tile(message, message.shape[1])
    for row in range(len(message)):
        _blend(outgoing[k, row, : row + 1], message[row], damping)
        for other in range(len(outgoing)):
            if other != k:
                _residual(target[: row + 1], received[row], outgoing[:, row], other)
                _blend(incoming[other, row, : row + 1], target, damping)


@step
def _residual(out: Tile, received: Tile, outgoing: Tile, k: int) -> None:
    # Summed anew, since subtracting user k from a running total would leave its rounding errors behind.
    copy(out, received)
    for other in range(len(outgoing)):
        if other != k:
            for i in range(len(out)):
                out[i] += outgoing[other, i]


@step
def _blend(old: Tile, new: Tile, damping: float) -> None:
    for i in range(len(old)):
        old[i] = fma(new[i], damping, old[i] * (1.0 - damping))
