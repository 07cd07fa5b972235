"""A MAP decoder of LTE's turbo code that gives LLRs for every bit of the codeword. Lanes hold packets."""

from typing import Any as Tile

import numpy as np

from ncsim.kernels.model import LOG_ZERO
from ncsim.kernels.probabilities import log_add, log_sum
from ncsim.kernels.simd import parallel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import maximum, minimum
from ncsim.kernels.simd.linalg import fill
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import real_tile, real_view

_STATES = 8
_TAIL = 3
# The limit on what one constituent decoder tells the other, as in Sionna's decoder.
_MAX_EXTRINSIC = 20.0


def decode(llr: np.ndarray, order: np.ndarray, num_iter: int) -> np.ndarray:
    """Return the a-posteriori LLRs ``[packets, k + n]`` of the information bits and then of the codeword.

    Args:
        llr: ``[packets, n]``: k triples (systematic, first parity, second parity), then three pairs
            (systematic, parity) of each encoder's tail.
        order: ``[k]``, the interleaver: the second encoder reads ``bits[order]``.
        num_iter: the iterations.
    """
    count, n = llr.shape
    posteriors = np.empty_like(llr)

    def task(rows: slice) -> None:
        lanes = parallel.to_lanes(llr[rows], llr.dtype)
        _decode(lanes, order, num_iter)
        posteriors[rows] = parallel.from_lanes(lanes, len(llr[rows]))

    parallel.share(task, count, parallel.lane_count(llr.dtype), 8 * n, n)
    return np.concatenate([posteriors[:, : 3 * len(order) : 3], posteriors], axis=1)


@kernel
def _decode(packets: np.ndarray, order: np.ndarray, num_iter: int) -> None:
    """Overwrite the channel's LLRs with the a-posteriori ones."""
    groups, k = real_view(packets), len(order)
    # For each constituent code and step: the LLRs of the input bit and of the parity bit.
    given, found = real_tile(groups, (2, k + _TAIL, 2)), real_tile(groups, (2, k + _TAIL, 2))
    for group in range(len(groups)):
        llr = groups[group]
        for code in range(2):
            for t in range(k):
                given[code, t, 0], given[code, t, 1] = llr[3 * t], llr[3 * t + 1 + code]
            for i in range(2 * _TAIL):
                given[code, k + i // 2, i % 2] = llr[3 * k + 2 * _TAIL * code + i]
        for iteration in range(num_iter):
            outputs = 2 if iteration == num_iter - 1 else 1
            _bcjr(found[0, :, :outputs], given[0])
            for t in range(k):
                given[1, t, 0] = llr[3 * order[t]] + _extrinsic(found[0, order[t], 0], given[0, order[t], 0])
            _bcjr(found[1, :, :outputs], given[1])
            for t in range(k):
                given[0, order[t], 0] = llr[3 * order[t]] + _extrinsic(found[1, t, 0], given[1, t, 0])
        for code in range(2):
            for t in range(k):
                llr[3 * order[t]], llr[3 * t + 1 + code] = found[1, t, 0], found[code, t, 1]
            for i in range(2 * _TAIL):
                llr[3 * k + 2 * _TAIL * code + i] = found[code, k + i // 2, i % 2]


@inlined
def _extrinsic(posterior: Tile, prior: Tile) -> Tile:
    return maximum(minimum(posterior - prior, _MAX_EXTRINSIC), -_MAX_EXTRINSIC)


@inlined
def _branch(state: int, bit: int) -> tuple[int, int]:
    """Return the next state and the parity bit; the polynomials are 1 + D^2 + D^3 and 1 + D + D^3."""
    fed_back = (bit ^ (state >> 1) ^ state) & 1
    return (fed_back << 2) | (state >> 1), (fed_back ^ (state >> 2) ^ state) & 1


@inlined
def _extend(metric: Tile, llr: Tile, bit: int, parity: int) -> Tile:
    metric = metric + llr[0] if bit else metric
    return metric + llr[1] if parity else metric


@step
def _bcjr(found: Tile, given: Tile) -> None:
    """The forward-backward algorithm from state 0 to state 0. ``found`` has one column to skip parity bits."""
    backward, forward = real_tile(given, (len(given) + 1, _STATES)), real_tile(given, (_STATES, 2))
    current, by_input, by_parity = (
        real_tile(given, _STATES),
        real_tile(given, (2, _STATES)),
        real_tile(given, (2, _STATES)),
    )
    fill(backward[len(given)], LOG_ZERO)
    backward[len(given), 0] = 0.0
    for t in range(len(given) - 1, -1, -1):
        for state in range(_STATES):
            (next0, parity0), (next1, parity1) = _branch(state, 0), _branch(state, 1)
            current[state] = log_add(
                _extend(backward[t + 1, next0], given[t], 0, parity0),
                _extend(backward[t + 1, next1], given[t], 1, parity1),
            )
        for state in range(_STATES):
            backward[t, state] = current[state] - current[0]

    fill(current, LOG_ZERO)
    current[0] = 0.0
    for t in range(len(given)):
        for state in range(_STATES):
            for bit in range(2):
                following, parity = _branch(state, bit)
                metric = _extend(current[state] - current[0], given[t], bit, parity)
                forward[following, state & 1] = metric
                by_input[bit, state] = by_parity[parity, state] = metric + backward[t + 1, following]
        for state in range(_STATES):
            current[state] = log_add(forward[state, 0], forward[state, 1])
        found[t, 0] = log_sum(by_input[1]) - log_sum(by_input[0])
        if found.shape[1] > 1:
            found[t, 1] = log_sum(by_parity[1]) - log_sum(by_parity[0])
