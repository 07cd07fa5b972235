"""Belief propagation for an LDPC code, on the flooding schedule and with the limits of Sionna's. Lanes hold packets.

It works on odds, p(0)/p(1), so an iteration takes no logarithm or exponential. Double precision holds them all: a
message lies within e^±20, and no bit of the 5G codes is in more than 30 checks.
"""

import math
from typing import Any as Tile
from typing import NamedTuple

import numpy as np

from ncsim.kernels.simd import parallel
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import any_lane, exp, log, maximum, minimum, splat, where
from ncsim.kernels.simd.linalg import copy, fill
from ncsim.kernels.simd.steps import step
from ncsim.kernels.simd.tiles import real_tile, real_view

_MAX_LLR = 20.0
_MAX_TANH = math.tanh(_MAX_LLR / 2)
# By precision: the LLR from which Sionna's decoder takes a bit for certain, and the most that its checks can say. In
# single they come from its rounding, and move the error floor of an overconfident demapper by up to a sixth.
_LIMITS = {"float32": (14.556, 16.635532), "float64": (_MAX_LLR, _MAX_LLR)}
# With an early exit, the iterations in a row after which the checks must hold. A short code may leave a codeword
# again: with one, the packet errors at k=40 fell by 0.5%.
_SETTLED = 2


class Graph(NamedTuple):
    """A code's checks, over its k information bits and then the others.

    Attributes:
        starts, members: check i sums the bits ``members[starts[i] : starts[i + 1]]``.
        sent: ``[n]``, the bits of the codeword.
        zeros: 1 for each bit that is known to be 0, and 0 for each other.
    """

    k: int
    starts: np.ndarray
    members: np.ndarray
    sent: np.ndarray
    zeros: np.ndarray


def decode(llr: np.ndarray, graph: Graph, num_iter: int, early_exit: bool, codeword: bool) -> np.ndarray:
    """Return the a-posteriori LLRs of the information bits, and if asked then of the ``codeword``, from ``llr``.

    With the codeword, the information bits get one more iteration, as they do from Sionna's decoder. Without it,
    ``early_exit`` stops a packet once its decisions have met all the checks twice in a row.
    """
    items, length = len(graph.members) + 5 * len(graph.zeros), graph.k + codeword * len(graph.sent)
    limits = tuple(math.tanh(limit / 2) for limit in _LIMITS[llr.dtype.name])
    arguments = graph, num_iter + codeword, early_exit and not codeword, limits
    return parallel.map_rows(_ldpc, llr, length, np.float64, items, *arguments)


@kernel
def _ldpc(
    out: np.ndarray, packets: np.ndarray, graph: Graph, num_iter: int, early_exit: bool, limits: tuple
) -> None:
    groups, posteriors, count = real_view(packets), real_view(out), len(graph.zeros)
    channel, totals, before = real_tile(groups, count), real_tile(groups, count), real_tile(groups, count)
    messages = real_tile(groups, len(graph.members))  # From each check to each of its members.
    for group in range(len(groups)):
        found, streak = posteriors[group], splat(groups, 0.0)
        for bit in range(count):
            channel[bit] = math.exp(_MAX_LLR) if graph.zeros[bit] else 1.0
        for i in range(len(graph.sent)):
            channel[graph.sent[i]] = exp(-groups[group, i])
        copy(totals, channel)
        fill(messages, 1.0)
        for _ in range(num_iter):
            totals, before = before, totals
            copy(totals, channel)
            _iterate(totals, before, messages, graph, limits)
            # A packet that is done keeps its result, however long its neighbours take.
            for bit in range(graph.k):
                found[bit] = where(streak < _SETTLED, totals[bit], found[bit])
            if early_exit:
                longer = where(_holds(totals, graph) > 0.0, streak + 1.0, 0.0)
                streak = where(streak < _SETTLED, longer, streak)
                if not any_lane(streak < _SETTLED):
                    break
        for i in range(len(found)):
            found[i] = -log(found[i] if i < graph.k else before[graph.sent[i - graph.k]])


@step
def _iterate(totals: Tile, before: Tile, messages: Tile, graph: Graph, limits: tuple) -> None:
    """Renew each check's messages from the odds ``before``, and multiply them into the ``totals``."""
    # For each member: tanh(LLR / 2) without this check's word, and the product of that over the earlier members.
    own, earlier = real_tile(totals, len(totals)), real_tile(totals, len(totals))
    certain, most = limits
    for check in range(len(graph.starts) - 1):
        first, product = graph.starts[check], splat(totals, 1.0)
        degree = graph.starts[check + 1] - first
        for i in range(degree):
            total, message = before[graph.members[first + i]], messages[first + i]
            tanh = (total - message) / (total + message)
            tanh = where(tanh > certain, _MAX_TANH, where(tanh < -certain, -_MAX_TANH, tanh))
            own[i], earlier[i] = tanh, product
            product *= tanh
        product = splat(totals, 1.0)
        for i in range(degree - 1, -1, -1):
            others = maximum(minimum(earlier[i] * product, most), -most)
            product *= own[i]
            messages[first + i] = message = (1.0 + others) / (1.0 - others)
            totals[graph.members[first + i]] *= message


@step
def _holds(totals: Tile, graph: Graph) -> Tile:
    """Return 1 where every bit leans to a value and those values meet all the checks, else 0 or -1."""
    least = splat(totals, 1.0)
    for check in range(len(graph.starts) - 1):
        sign = splat(totals, 1.0)
        for edge in range(graph.starts[check], graph.starts[check + 1]):
            odds = totals[graph.members[edge]]
            sign = where(odds > 1.0, sign, where(odds < 1.0, -sign, 0.0))
        least = minimum(least, sign)
        if not any_lane(least > 0.0):
            break
    return least
