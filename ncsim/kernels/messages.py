"""The damped schedule that EP, EPAK and MMSE-SIA share.

A message is one tile in its user's coordinates: d r rows hold the lower triangle of C_k1, and any further row
is -mu_k1. What comes in to user k is noise and the sum of the others' messages, but damped once more at each
update of another user. Of user l's message it therefore holds a blend: a share ``stale[k, l]`` of what it held
before that message last changed, and the rest of the new one. The users before l all held the same then, and
so did those after l. ``messages [K, 3]`` keeps each user's latest message and these two.
"""

from typing import Any as Tile

import numpy as np

from ncsim.kernels.probabilities import largest, weigh
from ncsim.kernels.simd.lanes import fma, splat
from ncsim.kernels.simd.linalg import clear, copy, fill, scale
from ncsim.kernels.simd.sparse import add_congruence, add_sparse_product, part, transform
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import complex_tile, real_tile
from ncsim.kernels.symbols import second_moment
from ncsim.kernels.tables import Tables, signal_size, user_of


@step
def add_kronecker(out: Tile, left: Tile, right: np.ndarray) -> None:
    """``out += left (x) right`` in the lower triangles, for the leading part of a NumPy matrix ``right`` that fits."""
    n = out.shape[1] // len(left)
    for i in range(n):
        for j in range(n):
            if right[i, j] != 0:
                for a in range(len(left)):
                    for c in range(a + 1):
                        out[a * n + i, c * n + j] = fma(left[a, c], right[i, j], out[a * n + i, c * n + j])


@step
def signal_covariance(message: Tile, scores: Tile, k: int, tables: Tables) -> None:
    """Make a message of mean 0 and covariance ``R (x) correlation``: R is the mean of ``d d^H`` under these scores."""
    outer, dim = user_of(tables, k).outer, tables.coordinates.shape[2]
    weights, r = real_tile(message, len(outer)), complex_tile(message, (dim, dim))
    inverse = weigh(weights, scores[: len(outer)], largest(scores[: len(outer)]))
    second_moment(r, weights, outer)
    for i in range(dim):
        scale(r[i, : i + 1], inverse)
    clear(message)
    add_kronecker(message, r, tables.correlation[k])


@step
def start(messages: Tile, stale: Tile, log_prior: Tile, tables: Tables) -> None:
    """Set all messages from the priors."""
    for k in range(len(messages)):
        own = _of(messages, k, signal_size(tables, k))
        signal_covariance(own[0], log_prior[k], k, tables)
        fill(stale[k], 0.0)
        for row in range(own.shape[1]):
            copy(own[1, row], own[0, row])
            copy(own[2, row], own[0, row])


@step
def receive(a: Tile, y: Tile, no: Tile, messages: Tile, stale: Tile, k: int, tables: Tables) -> None:
    """Fill ``a`` with C_k0 and then the adjoint of mu_k0, in user k's basis, as ``project`` takes them."""
    size, (num_users, _, rows, most) = a.shape[1], messages.shape
    held = complex_tile(a, (rows, most))
    for i in range(size):
        fill(a[i, :i], 0.0)
        a[i, i] = no
    transform(a[size:].H, part(tables.rotation, k), y)
    for other in range(num_users):
        if other != k:
            crossing, dim = part(tables.crossings, k * num_users + other), signal_size(tables, other)
            theirs = _of(messages, other, dim)
            _blend(held, theirs[0], theirs[_before(other, k)], stale[k, other])
            add_congruence(a[:size], crossing, held[:dim, :dim])
            add_sparse_product(a[size : size + rows - most].H, crossing, held[dim:].T, False)


@step
def send(messages: Tile, stale: Tile, k: int, message: Tile, damping: float) -> None:
    """Move user k's message toward ``message``, and what the others hold toward the latest messages."""
    own, last = _of(messages, k, message.shape[1]), len(messages) - 1
    for other in (0, last):
        if other != k:
            _blend(own[_before(k, other)], own[0], own[_before(k, other)], stale[other, k])
    _blend(own[0], own[0], message, splat(message, damping))
    fill(stale[:, k], 1.0)
    for other in range(len(messages)):
        if other != k:
            scale(stale[other], 1.0 - damping)


@inlined
def _of(messages: Tile, k: int, dim: int) -> Tile:
    return messages[k, :, : dim + messages.shape[2] - messages.shape[3], :dim]


@inlined
def _before(sender: int, holder: int) -> int:
    return 1 if holder < sender else 2


@step
def _blend(out: Tile, a: Tile, b: Tile, share: Tile) -> None:
    rest = 1.0 - share
    for i in range(len(a)):
        for j in range(min(i + 1, a.shape[1])):
            out[i, j] = fma(b[i, j], share, a[i, j] * rest)
