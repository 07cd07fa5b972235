"""From scores, which are unnormalised log probabilities, to weights, decisions and LLRs."""

import math
from typing import Any as Tile

from ncsim.kernels.model import LOG_ZERO
from ncsim.kernels.simd.lanes import exp, fma, log, maximum, splat, where
from ncsim.kernels.simd.linalg import fill, scale
from ncsim.kernels.simd.steps import inlined, step


@inlined
def log_add(a: Tile, b: Tile) -> Tile:
    """Return ``log(exp(a) + exp(b))``."""
    return maximum(a, b) + log(1.0 + exp(-abs(a - b)))


@step
def largest(scores: Tile) -> Tile:
    """Return the largest score. Two runs side by side halve the wait for each comparison."""
    early, late = scores[0], scores[len(scores) - 1]
    for i in range(1, (len(scores) + 1) // 2):
        early, late = maximum(scores[i], early), maximum(scores[len(scores) - 1 - i], late)
    return maximum(early, late)


@step
def peak(scores: Tile) -> tuple[Tile, Tile]:
    """Return the largest score and the first index that has it."""
    top, best, index = scores[0], splat(scores, 0.0), splat(scores, 0.0)
    for i in range(1, len(scores)):
        index += 1.0
        best = where(scores[i] > top, index, best)
        top = maximum(scores[i], top)
    return top, best


@step
def log_sum(scores: Tile) -> Tile:
    """Return ``log(sum(exp(scores)))``."""
    top, total = largest(scores), splat(scores, 0.0)
    for i in range(len(scores)):
        total += exp(scores[i] - top)
    return top + log(total)


@step
def weigh(weights: Tile, scores: Tile, top: Tile) -> Tile:
    """Fill ``weights`` with ``exp(scores - top)``, and return the inverse of their sum."""
    total = splat(scores, 0.0)
    for i in range(len(scores)):
        weights[i] = weight = exp(scores[i] - top)
        total += weight
    return 1.0 / total


@step
def softmax(weights: Tile, scores: Tile) -> Tile:
    """Fill ``weights`` with the probabilities, and return the index of the largest."""
    top, best = peak(scores)
    scale(weights[: len(scores)], weigh(weights, scores, top))
    return best


@step
def finish(scores: Tile, log_prior: Tile, llr: Tile, log_posterior: Tile) -> tuple[Tile, Tile]:
    """Write one user's outputs, using up ``scores``; an output of length 0 is skipped.

    Returns the decision, and 1 in the lanes whose scores were not finite. Those get the prior.
    """
    count = len(scores)
    poison = splat(scores, 0.0)
    for i in range(count):
        poison = fma(scores[i], 0.0, poison)
    finite = poison == 0.0
    for i in range(count):
        scores[i] = where(finite, scores[i], log_prior[i])
    top, best = peak(scores)
    for i in range(count):
        scores[i] -= top

    if len(log_posterior):
        total = log_sum(scores)
        for i in range(count):
            log_posterior[i] = where(scores[i] > LOG_ZERO / 2, scores[i] - total, -math.inf)
        fill(log_posterior[count:], -math.inf)
    for bit in range(len(llr)):  # Each round reads the leading bit and then sums it out.
        count //= 2
        llr[bit] = log_sum(scores[count : 2 * count]) - log_sum(scores[:count]) if count else splat(llr, 0.0)
        for i in range(count):
            scores[i] = log_add(scores[i], scores[count + i])
    return best, where(finite, 0.0, 1.0)
