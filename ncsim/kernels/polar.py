"""Successive-cancellation list decoding of a polar code, with the metrics of Sionna's. Lanes hold packets.

The code is a binary tree over its inputs, which is walked from left to right. A *leaf* is a subtree whose inputs are
frozen, but perhaps for the last, so that its outputs are all alike. LLRs are positive for a 0, and bits are 1 or -1.

Paths are never copied. A finished subtree tells from which path at its start each of the present ones descends, and
its parent picks its numbers from those. Each path carries a *syndrome*: a bit for each sum that must end as 0.

It works in double precision. Limited LLRs leave many paths all but tied, and single precision, which cannot order
those, gave a fifth fewer packet errors than Sionna's decoder after an overconfident demapper.
"""

from typing import Any as Tile
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ncsim.kernels.simd import parallel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import exp, fma, log, maximum, minimum, splat, where
from ncsim.kernels.simd.linalg import copy, fill, pick, scale
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import real_tile, real_view

# The LLR of a shortened bit, and the metric of a path that breaks a parity check.
_KNOWN_ZERO, _IMPOSSIBLE = 100.0, 1e9


class Tree(NamedTuple):
    """A code as the decoder walks it.

    Attributes:
        leaves: ``[leaves, 4]``: the first input, the number of inputs, the bits of the syndrome that a 1 at the last
            input flips (none if it is frozen), and the least syndrome that breaks a parity check there.
        sent: ``[n]``, the output of the mother code that each LLR belongs to.
        zeros: ``[N]``, whether each output is known to be 0.
        wanted: the inputs that hold the packet.
        llr_max: the limit on the LLRs that enter a check or a metric.
    """

    leaves: np.ndarray
    sent: np.ndarray
    zeros: np.ndarray
    wanted: np.ndarray
    llr_max: float


def leaves(flips: np.ndarray, limits: np.ndarray, first: int = 0) -> list[tuple[int, ...]]:
    """Return ``Tree.leaves``, from its last two columns for every input."""
    if not flips[:-1].any():
        return [(first, len(flips), flips[-1], limits[-1])]
    half = len(flips) // 2
    return leaves(flips[:half], limits[:half], first) + leaves(flips[half:], limits[half:], first + half)


def decode(llr: np.ndarray, tree: Tree, list_size: int, early_exit: bool, penalty: float) -> np.ndarray:
    """Return the wanted bits, positive for a 1, of the best path. One that fails the CRC has a ``penalty``.

    They are ±1, or ±1/2 if that path fails it.

    With an ``early_exit``, a list of one stands if it passes the CRC, and ends with a lower metric than any choice
    that it passed over had. Metrics only grow, so it would then lead a longer list from start to end. The CRC alone
    would not do: after an overconfident demapper, that changed the packet errors by up to a sixth.
    """

    def run(rows: np.ndarray, paths: int) -> np.ndarray:
        items = paths * (3 * len(tree.zeros) + 32)
        return parallel.map_rows(_polar, rows, len(tree.wanted) + 1, np.float64, items, tree, paths, penalty)

    found = run(llr, 1 if early_exit else list_size)
    if early_exit and list_size > 1:
        doubtful = found[:, -1] <= 0
        found[doubtful] = run(llr[doubtful], list_size)
    return found[:, :-1]


@kernel
def _polar(out: np.ndarray, packets: np.ndarray, tree: Tree, paths: int, penalty: float) -> None:
    """For a list of one, a packet's last output is positive if that list stands."""
    groups, decided, size = real_view(packets), real_view(out), len(tree.zeros)
    # The LLRs of the present subtree of w inputs are at [w : 2 w], and the outputs of a finished one at its inputs.
    llr, bits = real_tile(groups, (2 * size, paths)), real_tile(groups, (size, paths))
    ancestors = real_tile(groups, (trailing_zeros(size) + 1, paths))  # Of the last left subtree of each size.
    metrics, syndromes, parents = real_tile(groups, paths), real_tile(groups, paths), real_tile(groups, paths)
    for group in range(len(groups)):
        for i in range(size):
            llr[size + i, 0] = _KNOWN_ZERO * tree.zeros[i]
        for i in range(len(tree.sent)):
            llr[size + tree.sent[i], 0] -= groups[group, i]
        for i in range(size):
            fill(llr[size + i], llr[size + i, 0])
        fill(metrics, tree.llr_max)
        fill(syndromes, 0.0)
        metrics[0], passed_over = 0.0, splat(groups, np.inf)

        for leaf in tree.leaves:
            first, width = leaf[0], leaf[1]
            _descend(llr, bits, ancestors, first, width, tree.llr_max)
            other = _decide(bits[first], parents, metrics, syndromes, llr[width : 2 * width], leaf, tree)
            passed_over = minimum(passed_over, other)
            _ascend(bits, ancestors, parents, first, width)

        best, lowest = splat(groups, 0.0), splat(groups, np.inf)
        for path in range(paths):
            metric = metrics[path] + where(syndromes[path] > 0.0, penalty, 0.0)
            best, lowest = where(metric < lowest, path, best), minimum(metric, lowest)
        _read_inputs(decided[group], bits, best, tree.wanted)
        scale(decided[group, : len(tree.wanted)], where(pick(syndromes, best) > 0.0, 0.5, 1.0))
        decided[group, len(tree.wanted)] = where(syndromes[0] > 0.0, 0.0, passed_over - metrics[0])


@inlined
def _limited(llr: Tile, limit: float) -> Tile:
    return maximum(minimum(llr, limit), -limit)


@step
def _descend(llr: Tile, bits: Tile, ancestors: Tile, first: int, width: int, limit: float) -> None:
    """Find the LLRs of a leaf: turn right after the last finished subtree, and then always left."""
    half = first & -first if first else len(bits)
    for path in range(bits.shape[1] * (first > 0)):
        parent = ancestors[trailing_zeros(half), path]
        for i in range(half):
            upper, lower = pick(llr[2 * half + i], parent), pick(llr[3 * half + i], parent)
            llr[half + i, path] = fma(upper, bits[first - half + i, path], lower)
    while half > width:
        half //= 2
        for i in range(half):
            for path in range(bits.shape[1]):
                a, b = _limited(llr[2 * half + i, path], limit), _limited(llr[3 * half + i, path], limit)
                llr[half + i, path] = log(1.0 + exp(a + b)) - log(exp(a) + exp(b))


@step
def _decide(
    bit: Tile, parents: Tile, metrics: Tile, syndromes: Tile, llr: Tile, leaf: np.ndarray, tree: Tree
) -> Tile:
    """Give each path both values of a leaf's bit, and keep the best. With one path, return the other's metric."""
    paths, flips, limit, cost = len(bit), leaf[2], leaf[3], splat(llr, 0.0)
    costs, before = real_tile(llr, (2, paths)), real_tile(llr, paths)
    for path in range(paths):
        zero = one = splat(llr, 0.0)
        for i in range(len(llr)):
            value = _limited(llr[i, path], tree.llr_max)
            zero, one = zero + log(1.0 + exp(-value)), one + log(1.0 + exp(value))
        costs[0, path], costs[1, path] = metrics[path] + zero, metrics[path] + one
        metrics[path], parents[path], bit[path] = splat(llr, np.inf) if flips else costs[0, path], path, 1.0
    if not flips:
        return splat(llr, np.inf)

    for choice in range(2 * paths):  # Insert each after those no worse. A tag of paths or more means a 1.
        digit, path = divmod(choice, paths)
        cost = costs[digit, path] + where((syndromes[path] ^ digit * flips) < limit, 0.0, _IMPOSSIBLE)
        own, tag = cost, splat(llr, choice)
        for place in range(min(choice + 1, paths)):
            better, displaced, its_tag = own < metrics[place], metrics[place], parents[place]
            metrics[place], parents[place] = minimum(cost, displaced), where(better, tag, its_tag)
            cost, tag = maximum(displaced, cost), where(better, its_tag, tag)
    copy(before, syndromes)
    for path in range(paths):
        zero = parents[path] < paths
        bit[path], parents[path] = where(zero, 1.0, -1.0), parents[path] - where(zero, 0.0, paths)
        syndromes[path] = pick(before, parents[path]) ^ where(zero, 0.0, flips)
    return cost


@step
def _ascend(bits: Tile, ancestors: Tile, parents: Tile, first: int, width: int) -> None:
    """Join a decided leaf with the subtrees to its left, as long as it finishes their parent."""
    left = real_tile(bits, len(parents))
    for i in range(1, width):
        copy(bits[first + i], bits[first])
    while first & width:
        first -= width
        for i in range(first, first + width):
            copy(left, bits[i])
            for path in range(len(parents)):
                bits[i, path] = pick(left, parents[path]) * bits[i + width, path]
        for path in range(len(parents)):
            parents[path] = pick(ancestors[trailing_zeros(width)], parents[path])
        width *= 2
    copy(ancestors[trailing_zeros(width)], parents)


@step
def _read_inputs(out: Tile, bits: Tile, path: Tile, wanted: np.ndarray) -> None:
    """Write the wanted inputs of a path's codeword. The polar transform is its own inverse."""
    word, width = real_tile(bits, len(bits)), 1
    for i in range(len(word)):
        word[i] = pick(bits[i], path)
    while width < len(word):
        for i in range(len(word)):
            if not i & width:
                word[i] *= word[i + width]
        width *= 2
    for i in range(len(wanted)):
        out[i] = -word[wanted[i]]
