"""The kernel of exact detection: a walk down the tree of users, with the per-symbol stage at the leaves.

A node holds J, the inverse covariance of the block given the points above it, and h = J y, both in the last
user's basis, so that their last rows are that user's P and q.
"""

from typing import Any as Tile

import numpy as np

from ncsim.kernels.detector import Detector, Inputs, Outputs, prior_of, write_outputs
from ncsim.kernels.model import LOG_ZERO, SignalModel
from ncsim.kernels.probabilities import log_add
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import abs2, any_lane, exp, fma, log, maximum, splat, where
from ncsim.kernels.simd.linalg import add_product, cholesky, copy, fill, mirror, multiply, scale, set_identity
from ncsim.kernels.simd.sparse import part, transform
from ncsim.kernels.simd.steps import step
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import score
from ncsim.kernels.tables import Tables, dimensions, user_of


def detector(model: SignalModel, joint: bool) -> Detector:
    """Return exact marginalisation; with ``joint``, each user's maximum over the others, for the ML decision."""
    branches = np.cumprod(np.r_[model.sizes[:-1], 1][::-1])[::-1].copy()
    points = model.points @ model.bases[-1].conj()
    return Detector(model, _exact, joint, points, model.roots, branches, matrices=len(model.sizes) + 4)


@kernel
def _exact(
    tables: Tables,
    inputs: Inputs,
    outputs: Outputs,
    joint: bool,
    points: np.ndarray,
    roots: np.ndarray,
    branches: np.ndarray,
) -> None:
    """``branches[k]`` counts the leaves' parents under a node of depth k."""
    y, no = complex_view(inputs.y), real_view(inputs.no)
    num_users, size, dim = dimensions(tables)
    last, num_points, hidden = num_users - 1, points.shape[1], size - dim
    count, user = tables.sizes[last], user_of(tables, last)
    j, h = complex_tile(y, (num_users, size, size)), complex_tile(y, (num_users, size, y.shape[2]))
    path, scores = real_tile(y, num_users), real_tile(y, (num_users, num_points))
    leaves, sums = real_tile(y, count), real_tile(y, count)
    for group in range(len(y)):
        log_prior = prior_of(inputs, group)
        set_identity(j[0], 1.0 / no[group])
        transform(h[0], part(tables.rotation, last), y[group])
        for row in range(size):
            scale(h[0, row], 1.0 / no[group])
        for k in range(num_users):
            fill(scores[k], LOG_ZERO)
        fill(sums, 0.0)
        path[0], reference, branch = 0.0, splat(y, LOG_ZERO), 0
        while branch < branches[0]:
            skipped = 0
            for k in range(last):
                if branch % branches[k + 1] == 0:
                    point = branch // branches[k + 1] % tables.sizes[k]
                    if not any_lane(path[k] + log_prior[k, point] > LOG_ZERO / 2):
                        skipped = branches[k + 1]
                        break
                    gain = _descend(
                        j[k + 1],
                        h[k + 1],
                        j[k],
                        h[k],
                        points[k, point],
                        roots[k],
                        hidden if k == last - 1 else 0,
                        tables.empty,
                    )
                    path[k + 1] = path[k] + log_prior[k, point] + gain
            if not skipped:
                score(leaves, log_prior[last], j[last, hidden:, hidden:], h[last, hidden:], user)
                total, reference = _gather_leaves(sums, scores[last], reference, leaves, path[last], joint)
                for k in range(last):
                    point = branch // branches[k + 1] % tables.sizes[k]
                    scores[k, point] = (
                        maximum(scores[k, point], total) if joint else log_add(scores[k, point], total)
                    )
            branch += max(skipped, 1)
        for i in range(0 if joint else count):  # Where a sum underflowed, its largest term stands for it.
            summed = where(sums[i] > 0.0, reference + log(sums[i]), LOG_ZERO)
            scores[last, i] = maximum(summed, scores[last, i])
        write_outputs(outputs, group, scores, log_prior, tables.sizes, splat(y, 1.0))


@step
def _descend(
    child_j: Tile,
    child_h: Tile,
    j: Tile,
    h: Tile,
    point: np.ndarray,
    root: np.ndarray,
    first: int,
    empty: int,
) -> Tile:
    """Add the signal ``point (x) root`` to a node, from row ``first`` on; return the gain in log likelihood."""
    size, columns, n = len(j), h.shape[1], len(root)
    f, a = complex_tile(j, (size, n)), complex_tile(j, (n + size + columns, n))
    g, x, u = a[:n], a[n : n + size], a[n + size :]
    for t in range(len(point)):
        for row in range(n):
            for column in range(n):
                f[t * n + row, column] = point[t] * root[row, column]
    multiply(x, j, f)
    multiply(g, f.H, x)
    multiply(u, h.H, f)
    for i in range(n):
        g[i, i] += 1.0
    cholesky(a)

    gain = splat(j, 0.0)
    for i in range(n):
        gain = fma(log(g[i, i].real), -2 * (columns + empty), gain)
        for column in range(columns):
            gain += abs2(u[column, i])
    for i in range(first, size):
        copy(child_j[i:, i], j[i:, i])
        add_product(child_j[i:, i], x[i:], x[i].H, -1.0)
    mirror(child_j[first:, first:])
    for column in range(columns):
        copy(child_h[first:, column], h[first:, column])
        add_product(child_h[first:, column], x[first:], u[column].H, -1.0)
    return gain


@step
def _gather_leaves(
    sums: Tile, peaks: Tile, reference: Tile, leaves: Tile, path: Tile, joint: bool
) -> tuple[Tile, Tile]:
    """Add a node's leaves to the last user's ``peaks`` and to its ``sums``, which are relative to ``reference``.

    Returns the node's total, or with ``joint`` its best leaf, and the new reference.
    """
    top = leaves[0]
    for i in range(len(leaves)):
        top = maximum(leaves[i], top)
        peaks[i] = maximum(peaks[i], leaves[i] + path)
    if joint:
        return top + path, reference
    raised = maximum(top + path, reference)
    old, new, total = exp(reference - raised), exp(top + path - raised), splat(top, 0.0)
    for i in range(len(leaves)):
        weight = exp(leaves[i] - top)
        total += weight
        sums[i] = fma(weight, new, sums[i] * old)
    return top + path + log(total), raised
