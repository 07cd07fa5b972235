"""The Schnorr-Euchner sphere decoder, and the receiver that runs it on the MMSE channel estimate."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ncsim.kernels import coherent
from ncsim.kernels.coherent import PilotTables, Workspace, estimate, inner, triangularise, whiten
from ncsim.kernels.model import SignalModel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.steps import inlined, step


class Tree(NamedTuple):
    """The state of a search. Level 2j is the real part of column j of R, and 2j + 1 its imaginary part.

    The root is the last level. A *rank* counts QAM levels from the lowest.

    Attributes:
        targets: ``[2K]``, what is left to explain at each level, given the path above it.
        distances: ``[2K + 1]``, the squared distance of the path down to each level.
        ranks: ``[2K]``, the path.
        below: ``[2K]``, the nearest rank under the target that has not been tried.
        above: ``[2K]``, the same over the target.
        symbols: ``[K]``, the path as QAM symbols.
        max_nodes: a search visits no more nodes than this, once it has reached a leaf.
        cut_short: ``[1]``, how many searches ended for that reason.
    """

    targets: np.ndarray
    distances: np.ndarray
    ranks: np.ndarray
    below: np.ndarray
    above: np.ndarray
    symbols: np.ndarray
    max_nodes: int
    cut_short: np.ndarray


def detector(
    model: SignalModel, orders: tuple[int, ...], max_nodes: int, whiten: bool
) -> Callable[..., tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return the SESD receiver, called as a ``Detector`` is."""
    tables = coherent.pilot_tables(model, orders)
    return hard_detector(model, tables, max_nodes, 16, lambda *arguments: _sesd(*arguments, whiten))


def hard_detector(
    model: SignalModel, tables: PilotTables, max_nodes: int, width: int, run: Callable[..., None]
) -> Callable[..., tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Wrap ``run(ranks, tables, work, tree, y, no)``, which fills ``ranks [blocks, K, L, 2]``."""
    num_users, _, time = model.points.shape
    place_values = tables.sides.prod(1)[:, None] ** np.arange(time - num_users)[::-1]
    weights = place_values[..., None] * np.stack([tables.sides[:, 1], np.ones(num_users, int)], 1)[:, None]

    def detect(y: np.ndarray, no: np.ndarray, *_: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        indices, cut_short = np.empty((len(y), num_users), np.int32), []

        def task(rows: slice, blocks: np.ndarray, noise: np.ndarray) -> None:
            ranks = np.zeros((len(blocks), *weights.shape), np.int64)
            tree = _new_tree(num_users, max_nodes)
            run(ranks, tables, coherent.workspace(model), tree, blocks, noise)
            indices[rows] = np.einsum("bktp,ktp->bk", ranks ^ (ranks >> 1), weights)
            cut_short.append(tree.cut_short[0])

        coherent.over_blocks(task, model, y, no, width)
        if any(cut_short):
            warnings.warn(
                f"the sphere decoder stopped at max_nodes={max_nodes} and kept its best decision so far, "
                "which may not be the nearest: raise max_nodes, or take more antennas or a smaller QAM",
                RuntimeWarning,
                stacklevel=1,
            )
        return indices, np.empty(0, no.dtype), np.empty(0, no.dtype)

    return detect


def _new_tree(num_users: int, max_nodes: int) -> Tree:
    depth = 2 * num_users
    ranks, below, above = np.zeros((3, depth), np.int64)
    symbols, cut_short = np.zeros(num_users, np.complex128), np.zeros(1, np.int64)
    return Tree(np.zeros(depth), np.zeros(depth + 1), ranks, below, above, symbols, max_nodes, cut_short)


@kernel
def _sesd(
    ranks: np.ndarray,
    tables: PilotTables,
    work: Workspace,
    tree: Tree,
    y: np.ndarray,
    no: np.ndarray,
    white: bool,
) -> None:
    for block in range(len(y)):
        estimate(work.system, tables, y[block], no[block])
        if white:
            whiten(work, tables, no[block])
        decode(ranks[block], tables, work, tree)


@inlined
def qam_symbol(tables: PilotTables, k: int, real_rank: int, imag_rank: int) -> complex:
    """Return user k's QAM symbol with these ranks."""
    real, imag = 2 * real_rank + 1 - tables.sides[k, 0], 2 * imag_rank + 1 - tables.sides[k, 1]
    return complex(real * tables.units[k], imag * tables.units[k])


@step
def decode(ranks: np.ndarray, tables: PilotTables, work: Workspace, tree: Tree) -> float:
    """Write the nearest symbols to ``ranks [K, L, 2]``, using up the system; return the squared distance."""
    triangularise(work)
    num_users, total = len(ranks), 0.0
    for t in range(ranks.shape[1]):
        outside = work.system[num_users + t]
        total += inner(outside, outside).real + _search(ranks, t, tables, work, tree)
    return total


@inlined
def _search(ranks: np.ndarray, t: int, tables: PilotTables, work: Workspace, tree: Tree) -> float:
    """Search data row t depth first, nearest child first; the radius shrinks to each better leaf."""
    depth = len(tree.ranks)
    level, radius, nodes = depth - 1, math.inf, 0
    _enter(level, t, tables, work, tree)
    while level < depth:
        j, k = level >> 1, work.order[level >> 1]
        side, half_step = tables.sides[k, level & 1], work.triangle[j, j].real * tables.units[k]
        below, above, target = tree.below[level], tree.above[level], tree.targets[level]
        under = (target - half_step * (2 * below + 1 - side)) ** 2 if below >= 0 else math.inf
        over = (target - half_step * (2 * above + 1 - side)) ** 2 if above < side else math.inf
        distance = tree.distances[level + 1] + min(under, over)
        if not distance < radius:  # The remaining siblings are farther still.
            level += 1
            continue
        if nodes >= tree.max_nodes and radius < math.inf:
            tree.cut_short[0] += 1
            break
        nodes += 1
        if under <= over:
            tree.ranks[level], tree.below[level] = below, below - 1
        else:
            tree.ranks[level], tree.above[level] = above, above + 1
        if level:
            tree.distances[level] = distance
            level -= 1
            _enter(level, t, tables, work, tree)
        else:
            radius, level = distance, 1
            for i in range(depth):
                ranks[work.order[i >> 1], t, i & 1] = tree.ranks[i]
    return radius


@inlined
def _enter(level: int, t: int, tables: PilotTables, work: Workspace, tree: Tree) -> None:
    """Start on a level: cancel the users above it, and find the two ranks around what is left."""
    j, num_users = level >> 1, len(work.order)
    if level & 1:
        if j + 1 < num_users:
            tree.symbols[j + 1] = qam_symbol(
                tables, work.order[j + 1], tree.ranks[level + 1], tree.ranks[level + 2]
            )
        rest = work.triangle[j, num_users + t]
        for i in range(j + 1, num_users):
            rest -= work.triangle[j, i] * tree.symbols[i]
        tree.targets[level - 1], tree.targets[level] = rest.real, rest.imag
    k = work.order[j]
    side, half_step = tables.sides[k, level & 1], work.triangle[j, j].real * tables.units[k]
    above = 0
    for rank in range(side):
        above += half_step * (2 * rank + 1 - side) < tree.targets[level]
    tree.below[level], tree.above[level] = above - 1, above
