"""A MAP decoder of LTE's turbo code that can give LLRs for every bit of the codeword. Lanes hold packets.

It works on odds, p(1)/p(0), so an iteration takes no logarithm or exponential. Double precision holds them all: a
branch weighs at most e^60 times another, and three branches lead from any state to any other. So the states' weights
lie within e^180 of each other, and between rescalings their products stay within e^±600.
"""

import math
from typing import Any as Tile

import numpy as np

from ncsim.kernels.simd import parallel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import any_lane, exp, fma, log, maximum, minimum, splat, where
from ncsim.kernels.simd.linalg import copy, fill
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import adjacent, real_tile, real_view, registers

_STATES = 8
_TAIL = 3
_STEPS_A_RESCALING = 4
# The limit on the channel's LLRs, and on what one constituent decoder tells the other, as in Sionna's decoder.
_MAX_LLR = 20.0
_MAX_ODDS = math.exp(_MAX_LLR)
#: With an early exit, a packet is done once both decoders give each information bit an LLR of this size and one sign.
#: The size alone would not do: after an overconfident demapper, one decoder is often certain and wrong.
#: At 10, the counts of short packets moved by over 1%.
SETTLED_LLR = 20.0


def decode(
    llr: np.ndarray, order: np.ndarray, num_iter: int, early_exit: bool = False, codeword: bool = True
) -> np.ndarray:
    """Return the a-posteriori LLRs ``[packets, k + n]`` of the information bits and then of the codeword.

    Args:
        llr: ``[packets, n]``: k triples (systematic, first parity, second parity), then three pairs
            (systematic, parity) of each encoder's tail.
        order: ``[k]``, the interleaver: the second encoder reads ``bits[order]``.
        num_iter: the iterations.
        early_exit: whether a packet stops iterating once it has converged.
        codeword: if off, only the first k columns are computed.
    """
    n, settled_odds = llr.shape[1], math.exp(SETTLED_LLR) if early_exit else math.inf
    length = len(order) + n * codeword
    return parallel.map_rows(_turbo, llr, length, np.float64, 8 * n, order, num_iter, settled_odds)


@kernel
def _turbo(out: np.ndarray, packets: np.ndarray, order: np.ndarray, num_iter: int, settled: float) -> None:
    groups, posteriors, k = real_view(packets), real_view(out), len(order)
    # For each constituent code and step: the odds of the input bit from the channel, and with the other code's word.
    channel, inputs = real_tile(groups, (2, k)), real_tile(groups, (2, k + _TAIL))
    parity, extrinsic = real_tile(groups, (2, k + _TAIL)), real_tile(groups, k + _TAIL)
    first = real_tile(groups, k)  # The first decoder's a-posteriori odds, in the second one's order.
    for group in range(len(groups)):
        llr, found = groups[group], posteriors[group]
        for t in range(k):
            inputs[0, t] = channel[0, t] = _odds(llr[3 * t])
            parity[0, t], parity[1, t] = _odds(llr[3 * t + 1]), _odds(llr[3 * t + 2])
        for t in range(k):
            channel[1, t] = channel[0, order[t]]
        for code in range(2):
            for t in range(_TAIL):
                tail = 3 * k + 2 * (_TAIL * code + t)
                inputs[code, k + t], parity[code, k + t] = _odds(llr[tail]), _odds(llr[tail + 1])

        for iteration in range(num_iter):
            _bcjr(extrinsic, inputs[0], parity[0], 0)
            for t in range(k):
                inputs[1, t] = channel[1, t] * _limited(extrinsic[order[t]])
                first[t] = inputs[0, order[t]] * extrinsic[order[t]]
            _bcjr(extrinsic, inputs[1], parity[1], 0)
            busy = _doubts(first, inputs[1], extrinsic, settled) > 0.0
            if iteration == num_iter - 1 or not any_lane(busy):
                break
            # A packet that is done keeps its inputs, and so its result, however long its neighbours take.
            for t in range(k):
                inputs[0, order[t]] = where(busy, channel[1, t] * _limited(extrinsic[t]), inputs[0, order[t]])

        for t in range(k):
            found[order[t]] = log(inputs[1, t] * extrinsic[t])
        if len(found) > k:
            _codeword(found[k:], found[:k], inputs, parity)


@step
def _codeword(found: Tile, information: Tile, inputs: Tile, parity: Tile) -> None:
    """The LLRs of the codeword, from those of the information bits and the last inputs of the two decoders."""
    k, extrinsic = len(information), real_tile(found, inputs.shape)
    for code in range(2):
        _bcjr(extrinsic[0], inputs[code], parity[code], 0)
        _bcjr(extrinsic[1], inputs[code], parity[code], 1)
        for t in range(k):
            found[3 * t], found[3 * t + 1 + code] = information[t], log(parity[code, t] * extrinsic[1, t])
        for t in range(k, k + _TAIL):
            tail = k + 2 * (_TAIL * code + t)
            found[tail] = log(inputs[code, t] * extrinsic[0, t])
            found[tail + 1] = log(parity[code, t] * extrinsic[1, t])


@inlined
def _odds(llr: Tile) -> Tile:
    return exp(maximum(minimum(llr, _MAX_LLR), -_MAX_LLR))


@inlined
def _limited(odds: Tile) -> Tile:
    return maximum(minimum(odds, _MAX_ODDS), 1 / _MAX_ODDS)


@inlined
def _doubts(first: Tile, given: Tile, extrinsic: Tile, settled: float) -> Tile:
    """0 if both decoders put each bit's odds over ``settled``, or both under its inverse; else 1."""
    doubts = splat(given, 0.0)
    for t in range(len(first)):
        second = given[t] * extrinsic[t]
        doubts = where(
            (minimum(first[t], second) < settled) & (maximum(first[t], second) > 1 / settled), 1.0, doubts
        )
    return doubts


@inlined
def _branch(state: int, bit: int) -> tuple[int, int]:
    """Return the next state and the parity bit; the polynomials are 1 + D^2 + D^3 and 1 + D + D^3."""
    fed_back = (bit ^ (state >> 1) ^ state) & 1
    return (fed_back << 2) | (state >> 1), (fed_back ^ (state >> 2) ^ state) & 1


@inlined
def _rescale(weights: Tile, t: int) -> None:
    if t % _STEPS_A_RESCALING == 0:
        total = weights[0]
        for state in range(1, _STATES):
            total += weights[state]
        scale = 1.0 / total
        for state in range(_STATES):
            weights[state] *= scale


@step
def _bcjr(extrinsic: Tile, inputs: Tile, parity: Tile, of_parity: int) -> None:
    """The forward-backward algorithm from state 0 to state 0: the extrinsic odds of the input or the parity bits."""
    backward = adjacent(real_tile(inputs, (len(inputs), _STATES)))
    current, following = registers(inputs, _STATES), registers(inputs, _STATES)
    # Indexed by 2 * input bit + parity bit: a branch's weight, and the sum over the paths through such branches.
    weight, paths = registers(inputs, 4), registers(inputs, 4)
    fill(current, 0.0)
    current[0] = 1.0
    for t in range(len(inputs) - 1, -1, -1):
        _rescale(current, t)
        weight[0], weight[1], weight[2], weight[3] = 1.0, parity[t], inputs[t], inputs[t] * parity[t]
        for state in range(_STATES):
            backward[t, state] = following[state] = current[state]
        for state in range(_STATES):
            (next0, parity0), (next1, parity1) = _branch(state, 0), _branch(state, 1)
            current[state] = fma(following[next1], weight[2 + parity1], following[next0] * weight[parity0])

    fill(current, 0.0)
    current[0] = 1.0
    for t in range(len(inputs)):
        _rescale(current, t)
        weight[0], weight[1], weight[2], weight[3] = 1.0, parity[t], inputs[t], inputs[t] * parity[t]
        fill(paths, -0.0)  # Adding to -0 takes no instruction.
        fill(following, -0.0)
        for state in range(_STATES):
            for bit in range(2):
                after, check = _branch(state, bit)
                paths[2 * bit + check] = fma(current[state], backward[t, after], paths[2 * bit + check])
                following[after] = fma(current[state], weight[2 * bit + check], following[after])
        copy(current, following)
        if of_parity:
            extrinsic[t] = fma(paths[3], weight[2], paths[1]) / fma(paths[2], weight[2], paths[0])
        else:
            extrinsic[t] = fma(paths[3], weight[1], paths[2]) / fma(paths[1], weight[1], paths[0])
