"""The kernel of ``PilotMMSEDemapper``.

After equalisation the likelihood of a point is a product over 2L *axes*, the real and imaginary parts of its
QAM symbols. Without a prior, decisions and LLRs therefore need no pass over the M points.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ncsim.kernels import coherent
from ncsim.kernels.coherent import PilotTables, Workspace, energy, estimate, triangularise, whiten
from ncsim.kernels.model import LOG_ZERO, SignalModel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.steps import inlined, step

# A sum of probabilities under this has lost digits to underflow.
_TINY = 1e-290


class Scratch(NamedTuple):
    """A row of R^-1 ``[K]``, the axes' scores by label ``[2L, side]``, and two arrays ``[M]``."""

    inverse: np.ndarray
    axes: np.ndarray
    scores: np.ndarray
    weights: np.ndarray


def detector(model: SignalModel, orders: tuple[int, ...]) -> Callable[..., tuple[np.ndarray, ...]]:
    """Return the receiver, called as a ``Detector`` is."""
    tables = coherent.pilot_tables(model, orders)
    num_users, num_points, time = model.points.shape

    def detect(
        y: np.ndarray, no: np.ndarray, log_prior: np.ndarray | None, _: Any, llr: bool, log_posterior: bool
    ) -> tuple[np.ndarray, ...]:
        indices = np.empty((len(y), num_users), np.int32)
        sizes = (llr * (num_points.bit_length() - 1), log_posterior * num_points)
        soft = [np.empty((len(y), num_users, size), no.dtype) for size in sizes]
        priors = np.empty((len(y), num_users, 0)) if log_prior is None else log_prior

        def task(rows: slice, blocks: np.ndarray, noise: np.ndarray) -> None:
            axes = np.zeros((2 * (time - num_users), tables.sides.max()))
            scratch = Scratch(np.zeros(num_users, np.complex128), axes, *np.empty((2, num_points)))
            work, prior = coherent.workspace(model, num_users), np.array(priors[rows], np.float64, order="C")
            found = [np.zeros(part[rows].shape) for part in soft]
            _pilot_mmse(indices[rows], *found, tables, work, scratch, blocks, noise, prior)
            soft[0][rows], soft[1][rows] = found

        coherent.over_blocks(task, model, y, no, 8, num_users * (sum(sizes) + priors.shape[2]) // 4)
        return indices, *soft

    return detect


@kernel
def _pilot_mmse(
    indices: np.ndarray,
    llr: np.ndarray,
    log_posterior: np.ndarray,
    tables: PilotTables,
    work: Workspace,
    scratch: Scratch,
    y: np.ndarray,
    no: np.ndarray,
    log_prior: np.ndarray,
) -> None:
    num_users, num_rx_ant = tables.variances.shape
    for block in range(len(y)):
        estimate(work.system, tables, y[block], no[block])
        whiten(work, tables, no[block])
        for k in range(num_users):  # With the identity under G, R^H R = G^H G + I.
            work.system[k, num_rx_ant + k] = 1
        triangularise(work)
        for j in range(num_users):
            k = work.order[j]
            _score_axes(scratch, tables, work, j)
            outputs = (llr[block, k], log_posterior[block, k])
            if log_prior.shape[2]:
                indices[block, k] = _with_prior(*outputs, scratch, tables.sides[k], log_prior[block, k])
            else:
                indices[block, k] = _without_prior(*outputs, scratch, tables.sides[k])


@step
def _score_axes(scratch: Scratch, tables: PilotTables, work: Workspace, j: int) -> None:
    """Equalise the user in column j of R, and write the log likelihoods of the levels of its axes."""
    triangle, inverse = work.triangle, scratch.inverse
    k, num_users, error = work.order[j], len(inverse), 0.0
    for c in range(j, num_users):
        rest = 1 + 0j if c == j else 0j
        for i in range(j, c):
            rest -= inverse[i] * triangle[i, c]
        inverse[c] = rest * (1 / triangle[c, c].real)
        error += energy(inverse[c])
    for axis in range(len(scratch.axes)):
        equalised = 0j
        for c in range(j, num_users):
            equalised += inverse[c] * triangle[c, num_users + (axis >> 1)]
        seen, side = equalised.imag if axis & 1 else equalised.real, tables.sides[k, axis & 1]
        for rank in range(side):
            level = (2 * rank + 1 - side) * tables.units[k]
            scratch.axes[axis, rank ^ (rank >> 1)] = level * (2 * seen - (1 - error) * level) / error


@step
def _without_prior(llr: np.ndarray, log_posterior: np.ndarray, scratch: Scratch, sides: np.ndarray) -> int:
    """Write one user's outputs axis by axis, and return its decision."""
    index, bit = 0, 0
    for axis in range(len(scratch.axes)):
        scores = scratch.axes[axis, : sides[axis & 1]]
        index = index * len(scores) + _subtract_maximum(scores)
        if len(llr):
            bit += _write_llrs(llr[bit:], scores, scratch.weights)
        if len(log_posterior):
            _normalise(scores)
    if len(log_posterior):
        log_posterior[_sum_axes(log_posterior, scratch.axes, sides) :] = -math.inf
    return index


@step
def _with_prior(
    llr: np.ndarray, log_posterior: np.ndarray, scratch: Scratch, sides: np.ndarray, log_prior: np.ndarray
) -> int:
    """Write one user's outputs from the scores of all its points, and return its decision."""
    for axis in range(len(scratch.axes)):
        _subtract_maximum(scratch.axes[axis, : sides[axis & 1]])
    scores = scratch.scores[: _sum_axes(scratch.scores, scratch.axes, sides)]
    for i in range(len(scores)):
        scores[i] += max(log_prior[i], LOG_ZERO)
    index = _subtract_maximum(scores)
    if len(llr):
        _write_llrs(llr, scores, scratch.weights)
    if len(log_posterior):
        _normalise(scores)
        for i in range(len(log_posterior)):
            log_posterior[i] = scores[i] if i < len(scores) and scores[i] > LOG_ZERO / 2 else -math.inf
    return index


@inlined
def _sum_axes(scores: np.ndarray, axes: np.ndarray, sides: np.ndarray) -> int:
    """Write each point's sum of its axes' scores, and return the number of points."""
    scores[0], count = 0.0, 1
    for axis in range(len(axes) - 1, -1, -1):
        for label in range(sides[axis & 1] - 1, -1, -1):
            score, target = axes[axis, label], scores[label * count :]
            for i in range(count):
                target[i] = scores[i] + score
        count *= sides[axis & 1]
    return count


@inlined
def _subtract_maximum(scores: np.ndarray) -> int:
    """Shift the scores so that the largest is 0, and return its index."""
    best, largest = 0, scores[0]
    for i in range(1, len(scores)):
        if scores[i] > largest:
            best, largest = i, scores[i]
    for i in range(len(scores)):
        scores[i] -= largest
    return best


@inlined
def _normalise(scores: np.ndarray) -> None:
    """Turn scores whose largest is 0 into log probabilities."""
    total = 0.0
    for i in range(len(scores)):
        total += math.exp(scores[i])
    shift = math.log(total)
    for i in range(len(scores)):
        scores[i] -= shift


@step
def _write_llrs(llr: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> int:
    """Write the LLRs of the labels of scores whose largest is 0, and return their number."""
    if len(scores) == 2:
        llr[0] = scores[1] - scores[0]
        return 1
    for i in range(len(scores)):
        weights[i] = math.exp(scores[i])
    half, bit = len(scores) >> 1, 0
    while half:  # Each round reads the leading bit and then sums it out.
        zero, one = 0.0, 0.0
        for i in range(half):
            zero, one = zero + weights[i], one + weights[half + i]
            weights[i] += weights[half + i]
        if min(zero, one) > _TINY:
            llr[bit] = math.log(one / zero)
        elif zero < one:
            llr[bit] = math.log(one) - _log_sum(scores, half, 0)
        else:
            llr[bit] = _log_sum(scores, half, half) - math.log(zero)
        half, bit = half >> 1, bit + 1
    return bit


@step
def _log_sum(scores: np.ndarray, mask: int, wanted: int) -> float:
    """Return the log of the sum of ``exp(scores[i])`` over the i with ``i & mask == wanted``."""
    largest, total = -math.inf, 0.0
    for i in range(len(scores)):
        if i & mask == wanted:
            largest = max(largest, scores[i])
    for i in range(len(scores)):
        if i & mask == wanted and scores[i] >= largest - 50:
            total += math.exp(scores[i] - largest)
    return largest + math.log(total)
