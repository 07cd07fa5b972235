"""Repeated weighted boosting search over the channel, with the sphere decoder inside; see docs/pilots.md.

A candidate channel is held as its *offset* u ``[K, N]`` from the MMSE estimate, along the directions of
``PilotTables`` and in standard deviations of the estimation error. Up to a constant and a factor ``no``, its
joint cost is then ``|u|^2`` plus the squared distance of the data rows from the nearest symbols, over ``no``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ncsim.kernels import coherent
from ncsim.kernels.coherent import (
    PilotTables,
    Workspace,
    add_multiple,
    copy,
    energy,
    error_variance,
    estimate,
    inner,
)
from ncsim.kernels.model import SignalModel
from ncsim.kernels.sesd import Tree, decode, hard_detector, qam_symbol
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.steps import inlined, step

# A generation ends early once its two new candidates are within this squared distance of each other.
_COLLAPSED = 1e-2
# A fit of the channel ends once a sweep over the users moves the offset by less than this, squared.
_FITTED = 1e-3
_MAX_SWEEPS = 50
_MAX_FITS = 10


class Search(NamedTuple):
    """One thread's search, with a population of P.

    Attributes:
        mutations: ``[generations, P - 1, K, N]``, the random steps. They are the same for every block.
        num_iter: the most boosting steps a generation.
        refine: whether new members and each generation's winner descend to a local minimum.
        start: ``[K + L, N]``, the system of the MMSE estimate, over the noise's standard deviation.
        deviations: ``[K, N]``, the standard deviations of the estimation error, in that scale.
        offsets: ``[P + 2, K, N]``, the population and then the two new candidates.
        costs: ``[P + 2]``.
        weights: ``[P]``, the boosting distribution.
        ranks: ``[K, L, 2]``, the decisions of the candidate evaluated last.
        symbols: ``[K, L]``, the symbols that the channel was last fitted to.
        pull: ``[N]``, scratch.
    """

    mutations: np.ndarray
    num_iter: int
    refine: bool
    start: np.ndarray
    deviations: np.ndarray
    offsets: np.ndarray
    costs: np.ndarray
    weights: np.ndarray
    ranks: np.ndarray
    symbols: np.ndarray
    pull: np.ndarray


def detector(
    model: SignalModel,
    orders: tuple[int, ...],
    *,
    population: int,
    num_generations: int,
    num_iter: int,
    spread: float,
    refine: bool,
    seed: int,
    max_nodes: int,
) -> Callable[..., tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return the RWBS-SESD receiver, called as a ``Detector`` is."""
    tables = coherent.pilot_tables(model, orders)
    (num_users, num_rx_ant), time = tables.variances.shape, model.points.shape[2]
    shape = (num_generations, population - 1, num_users, 2 * num_rx_ant)
    draws = np.random.default_rng(seed).normal(0, spread / math.sqrt(2), shape).view(np.complex128)
    # Drawn for the antennas and then rotated, the steps are the same whichever eigenvectors LAPACK picks.
    mutations = np.ascontiguousarray(np.einsum("kin,gpkn->gpki", tables.directions.conj(), draws))

    def run(*arguments: Any) -> None:
        search = Search(
            mutations,
            num_iter,
            refine,
            np.zeros((time, num_rx_ant), np.complex128),
            np.zeros((num_users, num_rx_ant)),
            np.zeros((population + 2, num_users, num_rx_ant), np.complex128),
            np.zeros(population + 2),
            np.zeros(population),
            np.zeros((num_users, time - num_users, 2), np.int64),
            np.zeros((num_users, time - num_users), np.complex128),
            np.zeros(num_rx_ant, np.complex128),
        )
        _rwbs(*arguments, search)

    return hard_detector(model, tables, max_nodes, 1, run)


@kernel
def _rwbs(
    ranks: np.ndarray,
    tables: PilotTables,
    work: Workspace,
    tree: Tree,
    y: np.ndarray,
    no: np.ndarray,
    search: Search,
) -> None:
    offsets, population = search.offsets, len(search.weights)
    for block in range(len(y)):
        _begin(search, tables, y[block], no[block])
        _settle(0, search, tables, work, tree)
        for generation in range(len(search.mutations)):
            for member in range(1, population):
                copy(offsets[member], offsets[0])
                _add(offsets[member], 1.0, search.mutations[generation, member - 1])
                _settle(member, search, tables, work, tree)
            search.weights[:] = 1 / population
            for _ in range(search.num_iter):
                if _boost(search, tables, work, tree) < _COLLAPSED:
                    break
            _replace(0, _extremes(search.costs[:population])[0], search)
            _settle(0, search, tables, work, tree)
        _evaluate(0, search, tables, work, tree)
        for k in range(len(search.ranks)):
            copy(ranks[block, k], search.ranks[k])


@step
def _begin(search: Search, tables: PilotTables, y: np.ndarray, no: float) -> None:
    """Make the MMSE estimate the first member."""
    estimate(search.start, tables, y, no)
    scale = 1 / math.sqrt(no)
    for i in range(y.shape[1]):
        for t in range(len(y)):
            search.start[t, i] *= scale
        for k in range(len(search.deviations)):
            search.deviations[k, i] = math.sqrt(error_variance(tables, k, i, no)) * scale
    search.offsets[0] = 0


@step
def _boost(search: Search, tables: PilotTables, work: Workspace, tree: Tree) -> float:
    """Replace the worst member by the weighted mean or by its mirror image in the best member.

    Returns the squared distance between those two.
    """
    offsets, costs, population = search.offsets, search.costs, len(search.weights)
    mean, mirror = population, population + 1
    best, worst = _extremes(costs[:population])
    _reweight(search.weights, costs[:population])
    offsets[mean:] = 0
    for member in range(population):
        _add(offsets[mean], search.weights[member], offsets[member])
    _add(offsets[mirror], 2.0, offsets[best])
    _add(offsets[mirror], -1.0, offsets[mean])
    _evaluate(mean, search, tables, work, tree)
    _evaluate(mirror, search, tables, work, tree)
    _replace(worst, mean if costs[mean] <= costs[mirror] else mirror, search)
    _add(offsets[mirror], -1.0, offsets[mean])
    return _squared_norm(offsets[mirror])


@inlined
def _reweight(weights: np.ndarray, costs: np.ndarray) -> None:
    """Move weight toward the members of low cost, by AdaBoost's rule."""
    total, loss, mass = 1e-300, 0.0, 0.0
    for i in range(len(costs)):
        total, loss = total + costs[i], loss + weights[i] * costs[i]
    loss = min(max(loss / total, 1e-12), 1 - 1e-12)
    beta = loss / (1 - loss)
    for i in range(len(costs)):
        weights[i] *= beta ** (costs[i] / total if beta <= 1 else 1 - costs[i] / total)
        mass += weights[i]
    for i in range(len(costs)):
        weights[i] /= mass


@step
def _settle(member: int, search: Search, tables: PilotTables, work: Workspace, tree: Tree) -> None:
    """Evaluate a member. With ``refine``, fit its channel and detect in turn until the decisions stay."""
    _evaluate(member, search, tables, work, tree)
    trial = len(search.weights)
    for fit in range(_MAX_FITS * search.refine):
        if not _take_symbols(search, tables) and fit:
            break
        copy(search.offsets[trial], search.offsets[member])
        _fit(search.offsets[trial], search, tables, work.system)
        _evaluate(trial, search, tables, work, tree)
        if not search.costs[trial] < search.costs[member]:
            break
        _replace(member, trial, search)


@step
def _evaluate(member: int, search: Search, tables: PilotTables, work: Workspace, tree: Tree) -> None:
    """Detect with a member's channel, and store the joint cost."""
    _write_system(work.system, search.offsets[member], search, tables)
    search.costs[member] = decode(search.ranks, tables, work, tree) + _squared_norm(search.offsets[member])


@step
def _fit(offset: np.ndarray, search: Search, tables: PilotTables, system: np.ndarray) -> None:
    """Move ``offset`` to the best channel for ``search.symbols``, one user at a time (Gauss-Seidel)."""
    (num_users, length), symbols, pull = search.symbols.shape, search.symbols, search.pull
    _write_system(system, offset, search, tables)
    residuals = system[num_users:]
    for k in range(num_users):
        for t in range(length):
            add_multiple(residuals[t], -symbols[k, t], system[k])
    for _ in range(_MAX_SWEEPS):
        moved = 0.0
        for k in range(num_users):
            power, change = inner(symbols[k], symbols[k]).real, system[k]
            pull[:], change[:] = 0, 0
            for t in range(length):
                add_multiple(pull, symbols[k, t].conjugate(), residuals[t])
            for i in range(len(pull)):
                deviation, direction = search.deviations[k, i], tables.directions[k, i]
                move = (deviation * inner(direction, pull) - offset[k, i]) * (1 / (1 + power * deviation**2))
                offset[k, i] += move
                moved += energy(move)
                add_multiple(change, deviation * move, direction)
            for t in range(length):
                add_multiple(residuals[t], -symbols[k, t], change)
        if not moved > _FITTED:
            break


@inlined
def _write_system(system: np.ndarray, offset: np.ndarray, search: Search, tables: PilotTables) -> None:
    copy(system, search.start)
    for k in range(offset.shape[0]):
        for i in range(offset.shape[1]):
            add_multiple(system[k], search.deviations[k, i] * offset[k, i], tables.directions[k, i])


@inlined
def _take_symbols(search: Search, tables: PilotTables) -> bool:
    """Set ``symbols`` from ``ranks``, and return whether that changed them."""
    changed = False
    for k in range(search.symbols.shape[0]):
        for t in range(search.symbols.shape[1]):
            symbol = qam_symbol(tables, k, search.ranks[k, t, 0], search.ranks[k, t, 1])
            changed |= symbol != search.symbols[k, t]
            search.symbols[k, t] = symbol
    return changed


@inlined
def _extremes(costs: np.ndarray) -> tuple[int, int]:
    """Return the first lowest and the last highest, which differ even if all are equal."""
    best, worst = 0, 0
    for i in range(1, len(costs)):
        best = i if costs[i] < costs[best] else best
        worst = i if costs[i] >= costs[worst] else worst
    return best, worst


@inlined
def _replace(member: int, other: int, search: Search) -> None:
    copy(search.offsets[member], search.offsets[other])
    search.costs[member] = search.costs[other]


@inlined
def _add(target: np.ndarray, factor: float, offset: np.ndarray) -> None:
    for k in range(len(offset)):
        add_multiple(target[k], factor, offset[k])


@inlined
def _squared_norm(offset: np.ndarray) -> float:
    total = 0.0
    for k in range(len(offset)):
        total += inner(offset[k], offset[k]).real
    return total
