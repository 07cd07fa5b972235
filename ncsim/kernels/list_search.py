"""A best-first search of the exact joint posterior around given guesses.

A *line* is the M joint hypotheses that differ from a *centre* in one user's point alone. The genie's step weighs
a whole line at once. The first centres are the guesses; each later one is the best hypothesis not yet a centre.
"""

import math
from typing import Any as Tile

import numpy as np

from ncsim.kernels.detector import Detector, Inputs, Outputs, prior_of, project, write_outputs
from ncsim.kernels.genie import known_covariance, project_known
from ncsim.kernels.messages import receive, start
from ncsim.kernels.model import LOG_ZERO, SignalModel
from ncsim.kernels.probabilities import log_add, log_sum, peak
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.lanes import abs2, any_lane, exp, fma, log, maximum, minimum, splat, where
from ncsim.kernels.simd.linalg import cholesky, copy, pick
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import score
from ncsim.kernels.tables import Tables, dimensions, user_of

# The odds that the search missed what was sent, in a block that its best hypothesis explains well.
_LOG_FAILURE_ODDS = math.log(1e-4)


def detector(model: SignalModel, num_guesses: int, num_centres: int) -> Detector:
    """Return the search.

    Its hints are ``[blocks, K, M + num_guesses]``: EP's log posteriors and then the guesses, EP's first. Its
    diagnosis is ``y^H C^-1 y`` under the best centre, whose mean is T N if that centre was sent.
    """
    return Detector(model, _search, num_guesses, num_centres, scores_per_point=2 * num_centres + 4)


@kernel
def _search(tables: Tables, inputs: Inputs, outputs: Outputs, num_guesses: int, num_centres: int) -> None:
    y, no, hints = complex_view(inputs.y), real_view(inputs.no), real_view(inputs.hints)
    num_users, size, dim = dimensions(tables)
    num_points, columns = tables.outer.shape[1], y.shape[2] + tables.empty
    a = complex_tile(y, (size + y.shape[2], size))
    p, q, whitener = (
        complex_tile(y, (dim, dim)),
        complex_tile(y, (dim, y.shape[2])),
        complex_tile(y, (dim, dim)),
    )
    centres, fresh = real_tile(y, (num_centres, num_users)), real_tile(y, (num_centres, num_users))
    lines, unvisited = (
        real_tile(y, (num_centres, num_users, num_points)),
        real_tile(y, (num_centres, num_users, num_points)),
    )
    scores, fallback = real_tile(y, (num_users, num_points)), real_tile(y, num_points)
    messages, stale = complex_tile(y, (num_users, 3, dim, dim)), real_tile(y, (num_users, num_users))
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        top, misfit = splat(y, LOG_ZERO), splat(y, 0.0)
        for c in range(num_centres):
            centre = centres[c]
            if c < num_guesses:
                copy(centre, hints[group, :, num_points + c])
            else:
                _best_unvisited(centre, centres[:c], unvisited, tables.sizes)
            known_covariance(a[:size], no[group], centre, -1, tables.points, tables.correlation)
            energy, log_det = _fit(a, y[group], columns)
            joint = -energy - log_det
            for k in range(num_users):
                joint += pick(log_prior[k], centre[k])
            misfit, top = where(joint > top, energy, misfit), maximum(joint, top)
            for k in range(num_users):
                line = lines[c, k, : tables.sizes[k]]
                magnification = maximum(
                    magnification, project_known(p, q, y[group], no[group], centre, k, tables)
                )
                score(line, log_prior[k], p, q, user_of(tables, k))
                fresh[c, k] = _record(line, unvisited[: c + 1, k], centres[: c + 1], k, joint)

        # The search may have failed altogether. The odds of that grow with the likelihood ratio in favour of
        # more noise than there is, and the fallback treats the other users as Gaussian interference.
        excess = maximum(misfit / (size * columns), 1.0)
        log_odds = minimum(fma(excess - 1.0 - log(excess), size * columns, _LOG_FAILURE_ODDS), 0.0)
        start(messages, stale, log_prior, tables)
        for k in range(num_users):
            count = tables.sizes[k]
            receive(a, y[group], no[group], messages, stale, k, tables)
            project(p, q, whitener, a)
            score(fallback, log_prior[k], p, q, user_of(tables, k))
            _marginal(scores[k, :count], lines[:, k], fresh[:, k], centres, hints[group], k)
            shift = log_odds + log_sum(scores[k, :count]) - log_sum(fallback[:count])
            for i in range(count):
                scores[k, i] = log_add(scores[k, i], fallback[i] + shift)
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)
        real_view(outputs.diagnosis)[group] = misfit


@step
def _fit(a: Tile, y: Tile, columns: int) -> tuple[Tile, Tile]:
    """Return ``y^H C^-1 y`` and ``log det C``, each summed over all columns. ``a`` starts with C, and is used up."""
    size = len(y)
    for j in range(size):
        copy(a[size:, j], y[j].H)
    cholesky(a)
    energy, log_det = splat(y, 0.0), splat(y, 0.0)
    for j in range(size):
        log_det = fma(log(a[j, j].real), 2 * columns, log_det)
        for column in range(y.shape[1]):
            energy += abs2(a[size + column, j])
    return energy, log_det


@inlined
def _differences(a: Tile, b: Tile, skipped: int) -> Tile:
    count = splat(a, 0.0)
    for k in range(len(a)):
        if k != skipped:
            count += where(a[k] == b[k], 0.0, 1.0)
    return count


@step
def _record(line: Tile, unvisited: Tile, centres: Tile, k: int, joint: Tile) -> Tile:
    """Make the newest line's scores joint ones and list them as unvisited. Returns 0 where it is a repeat, else 1."""
    c = len(centres) - 1
    centre = centres[c]
    fresh = splat(line, 1.0)
    for earlier in range(c):
        same = _differences(centres[earlier], centre, k) == 0.0
        fresh = where(same, 0.0, fresh)
        if any_lane(same):
            for i in range(len(line)):
                unvisited[earlier, i] = where(same & (centre[k] == i), LOG_ZERO, unvisited[earlier, i])
    # A centre that the priors rule out has no finite score to anchor its line.
    counts = (fresh > 0.0) & (joint > LOG_ZERO / 2)
    shift = joint - pick(line, centre[k])
    for i in range(len(line)):
        line[i] = where(counts, line[i] + shift, LOG_ZERO)
        unvisited[c, i] = where(centre[k] == i, LOG_ZERO, line[i])
    return where(counts, 1.0, 0.0)


@step
def _best_unvisited(out: Tile, centres: Tile, unvisited: Tile, sizes: np.ndarray) -> None:
    copy(out, centres[0])
    top = splat(out, LOG_ZERO)
    for c in range(len(centres)):
        for k in range(len(sizes)):
            value, point = peak(unvisited[c, k, : sizes[k]])
            better = value > top
            top = maximum(value, top)
            for user in range(len(sizes)):
                out[user] = where(better, point if user == k else centres[c, user], out[user])


@step
def _marginal(scores: Tile, lines: Tile, fresh: Tile, centres: Tile, ep: Tile, k: int) -> None:
    """Sum user k's lines, and spread as EP does the probability that the lines are likely to miss.

    EP gives each line a probability: that of the other users' points on it. The first line, through EP's own
    decision, has a known weight too, and their ratio turns the probability left uncovered into a weight.
    """
    count, num_points = len(scores), lines.shape[1]
    covered, first = splat(scores, 0.0), splat(scores, 0.0)
    for c in range(len(centres)):
        log_probability = splat(scores, 0.0)
        for other in range(len(ep)):
            if other != k:
                log_probability += pick(ep[other, :num_points], centres[c, other])
        first = first if c else log_probability
        covered = fma(exp(log_probability), fresh[c], covered)
    missed = log_sum(lines[0, :count]) - first + log(maximum(1.0 - covered, 1e-7))
    for i in range(count):
        scores[i] = log_add(log_sum(lines[:, i]), ep[k, i] + missed)
