"""The damped schedule that EP, EPAK and MMSE-SIA share.

A message is one tile in its user's coordinates: d r rows hold the lower triangle of C_k1, and any further row
is -mu_k1. What comes in to user k is noise and the sum of the others' messages, but damped once more at each
update of another user. Of user l's message it therefore holds a blend: a share ``stale[k, l]`` of what it held
before that message last changed, and the rest of the new one. The users before l all held the same then, and
so did those after l. ``messages [K, 3]`` keeps each user's latest message and these two.
"""

from typing import Any as Tile

import numpy as np

from ncsim.kernels.probabilities import softmax
from ncsim.kernels.simd.lanes import fma, splat
from ncsim.kernels.simd.linalg import copy, fill, scale
from ncsim.kernels.simd.sparse import add_congruence, add_sparse_product, part, transform
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import complex_tile, real_tile
from ncsim.kernels.symbols import second_moment
from ncsim.kernels.tables import Tables, user_of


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
def signal_covariance(message: Tile, scores: Tile, outer: np.ndarray, correlation: np.ndarray) -> None:
    """Make a message of mean 0 and covariance ``R (x) correlation``: R is the mean of ``d d^H`` under these scores."""
    dim = message.shape[1] // len(correlation)
    weights, r = real_tile(message, len(outer)), complex_tile(message, (dim, dim))
    softmax(weights, scores[: len(outer)])
    second_moment(r, weights, outer)
    for i in range(len(message)):
        fill(message[i], 0.0)
    add_kronecker(message, r, correlation)


@step
def start(messages: Tile, stale: Tile, log_prior: Tile, tables: Tables) -> None:
    """Set all messages from the priors."""
    for k in range(len(messages)):
        signal_covariance(messages[k, 0], log_prior[k], user_of(tables, k).outer, tables.correlation[k])
        fill(stale[k], 0.0)
        for row in range(messages.shape[2]):
            copy(messages[k, 1, row], messages[k, 0, row])
            copy(messages[k, 2, row], messages[k, 0, row])


@step
def receive(a: Tile, y: Tile, no: Tile, messages: Tile, stale: Tile, k: int, tables: Tables) -> None:
    """Fill ``a`` with C_k0 and then the adjoint of mu_k0, in user k's basis, as ``project`` takes them."""
    size, (num_users, _, rows, dim) = a.shape[1], messages.shape
    held = complex_tile(a, (rows, dim))
    for i in range(size):
        fill(a[i, :i], 0.0)
        a[i, i] = no
    transform(a[size:].H, part(tables.rotation, k), y)
    for other in range(num_users):
        if other != k:
            crossing = part(tables.crossings, k * num_users + other)
            _blend(held, messages[other, 0], _before(messages, other, k), stale[k, other])
            add_congruence(a[:size], crossing, held[:dim])
            for row in range(dim, rows):
                add_sparse_product(a[size].H, crossing, held[row])


@step
def send(messages: Tile, stale: Tile, k: int, message: Tile, damping: float) -> None:
    """Move user k's message toward ``message``, and what the others hold toward the latest messages."""
    latest, last = messages[k, 0], len(messages) - 1
    for other in (0, last):
        if other != k:
            _blend(_before(messages, k, other), latest, _before(messages, k, other), stale[other, k])
    _blend(latest, latest, message, splat(message, damping))
    fill(stale[:, k], 1.0)
    for other in range(len(messages)):
        if other != k:
            scale(stale[other], 1.0 - damping)


@inlined
def _before(messages: Tile, sender: int, holder: int) -> Tile:
    return messages[sender, 1 if holder < sender else 2]


@step
def _blend(out: Tile, a: Tile, b: Tile, share: Tile) -> None:
    rest = 1.0 - share
    for i in range(len(out)):
        for j in range(min(i + 1, out.shape[1])):
            out[i, j] = fma(b[i, j], share, a[i, j] * rest)
