"""The kernel of EP and EPAK.

In a reduced model (``SignalModel.reduced``) the empty antennas all have the same T x T messages, with a mean of
zero. These form a second, *quiet* part, which takes the same steps as the first and shares its PMF.
"""

import functools
from typing import Any as Tile

import numpy as np

from ncsim.fading.correlation import is_uncorrelated
from ncsim.kernels.detector import Detector, Inputs, Outputs, prior_of, project, write_outputs
from ncsim.kernels.messages import add_kronecker, receive, send, start
from ncsim.kernels.model import SignalModel
from ncsim.kernels.probabilities import softmax
from ncsim.kernels.simd.compiling import kernel
from ncsim.kernels.simd.eigen import make_absolute
from ncsim.kernels.simd.lanes import conj, fma, maximum, splat
from ncsim.kernels.simd.linalg import add_product, clear, fill, ldl, mirror, set_product
from ncsim.kernels.simd.steps import step
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import fits_shape, moments, score_matrices, score_scalars, second_moment
from ncsim.kernels.tables import Tables, dimensions, make_tables, signal_size, user_of


def detector(model: SignalModel, damping: np.ndarray, num_exact_iter: int) -> Detector:
    """Return EP with one iteration for each entry of ``damping``; those after ``num_exact_iter`` are EPAK's."""
    reduced, exact = model.reduced(), num_exact_iter >= len(damping)
    quiet = make_tables(reduced.with_antennas(1, 1, reduced.empty))
    # EPAK inverts the correlation, which is often too nearly singular for single precision.
    safe = exact or is_uncorrelated(model.correlation)
    arguments = (damping, quiet, num_exact_iter, reduced.kronecker_weights, reduced.invertible_correlation)
    return Detector(model, _ep, *arguments, single_is_safe=safe, low_rank=exact)


@functools.partial(kernel, both_precisions=True)  # About one block in fifty needs double.
def _ep(
    tables: Tables,
    inputs: Inputs,
    outputs: Outputs,
    damping: np.ndarray,
    quiet: Tables,
    num_exact_iter: int,
    fit: np.ndarray,
    invertible: np.ndarray,
) -> None:
    y, no = complex_view(inputs.y), real_view(inputs.no)
    (num_users, size, most), (_, time, d) = dimensions(tables), dimensions(quiet)
    num_points, empty = tables.outer.shape[1], tables.empty
    a, quiet_a = complex_tile(y, (size + 1, size)), complex_tile(y, (time, time))
    any_p, quiet_p = complex_tile(y, (2, most, most)), complex_tile(y, (2, d, d))  # P, and its whitener
    any_q, quiet_q = complex_tile(y, (most, 1)), complex_tile(y, (d, 1))
    any_message, quiet_message = complex_tile(y, (most + 1, most)), complex_tile(y, (d + 1, d))
    messages = complex_tile(y, (num_users, 3, most + 1, most))
    quiet_messages = complex_tile(y, (num_users, 3, d, d))
    stale, quiet_stale = real_tile(y, (num_users, num_users)), real_tile(y, (num_users, num_users))
    scores = real_tile(y, (num_users, num_points))
    weights, inverses = real_tile(y, num_points), real_tile(y, num_points)
    fits = real_tile(y, fits_shape(num_points, most // d))
    fill(quiet_q[:, 0], 0.0)
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        start(messages, stale, log_prior, tables)
        if empty:
            start(quiet_messages, quiet_stale, log_prior, quiet)
        for update in range(len(damping) * num_users):
            iteration, k = divmod(update, num_users)
            user, prior, dim = user_of(tables, k), log_prior[k], signal_size(tables, k)
            p, q, message = any_p[:, :dim, :dim], any_q[:dim], any_message[: dim + 1, :dim]
            receive(a, y[group], no[group], messages, stale, k, tables)
            if empty:
                receive(quiet_a, y[group], no[group], quiet_messages, quiet_stale, k, quiet)
            if iteration >= num_exact_iter:
                nearest_kronecker(a[:size], quiet_a, empty, fit[k], invertible[k])
            if empty:
                magnification = maximum(
                    magnification, project(quiet_p[0], quiet_q[:, :0], quiet_p[1], quiet_a)
                )
                score_scalars(scores[k], prior, quiet_p[0], quiet_q[:, :0], user_of(quiet, k), inverses)
                prior = scores[k]
            magnification = maximum(magnification, project(p[0], q, p[1], a))
            score_matrices(scores[k], prior, p[0], q, user, fits)
            if update == len(damping) * num_users - 1:
                break
            best = softmax(weights, scores[k, : len(user.outer)])
            moments(message[dim:].T, message[:dim], fits, weights, best, user)
            magnification = maximum(magnification, divide(message, q[:, 0], p[1]))
            send(messages, stale, k, message, damping[iteration])
            if empty:
                for i in range(len(user.outer)):
                    weights[i] *= inverses[i] * quiet.correlation[k, 0, 0].real
                second_moment(quiet_message[:d], weights, user.outer)
                mirror(quiet_message[:d])
                fill(quiet_message[d], 0.0)
                magnification = maximum(magnification, divide(quiet_message, quiet_q[:, 0], quiet_p[1]))
                send(quiet_messages, quiet_stale, k, quiet_message, damping[iteration])
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)


@step
def nearest_kronecker(c: Tile, quiet_c: Tile, empty: int, fit: np.ndarray, correlation: np.ndarray) -> None:
    """Turn both parts into ``C_bar (x) correlation``, where entry (a, b) of C_bar is ``tr(c{a, b} fit)`` over both."""
    n, time = len(fit), len(quiet_c)
    nearest = complex_tile(c, (time, time))
    for a in range(time):
        mirror(c[a * n : (a + 1) * n, a * n : (a + 1) * n])
        for b in range(a + 1):
            total = quiet_c[a, b] * (empty * fit[0, 0].real) if empty else splat(c, 0j)
            for i in range(n):
                for j in range(n):
                    if fit[j, i] != 0:
                        total = fma(c[a * n + i, b * n + j], fit[j, i], total)
            nearest[a, b], quiet_c[a, b] = total, total * correlation[0, 0]
    clear(c)
    add_kronecker(c, nearest, correlation)


@step
def divide(message: Tile, q: Tile, whitener: Tile) -> Tile:
    """Divide N(z, S) by the incoming message: the rows of S become |C|, and the last row, z, becomes -mu.

    With P = V^H V, ``(I - S P)^-1 = I + S V^H (I - V S V^H)^-1 V``, whose middle factor is Hermitian.
    Returns the growth of its factorisation.
    """
    dim = len(q)
    s, z = message[:dim], message[dim]
    a, pivots, weighted = complex_tile(s, (2 * dim + 1, dim)), real_tile(s, dim), complex_tile(s, dim)
    solved = a[dim:]
    add_product(z, s, q, -1.0)
    for j in range(dim):
        set_product(solved[:dim, j], s[:, : j + 1], whitener[j, : j + 1].H)
        total = splat(s, 0j)
        for k in range(j + 1):
            total = fma(whitener[j, k], z[k], total)
        solved[dim, j] = conj(total)
    for i in range(dim):
        fill(a[i, :i], 0.0)
        a[i, i] = 1.0
        add_product(a[i, : i + 1], solved[: i + 1].T, whitener[i, : i + 1], -1.0)
    growth = ldl(a, pivots)
    for j in range(dim + 1):
        for k in range(dim):
            weighted[k] = solved[j, k] * pivots[k]
        if j < dim:
            add_product(s[j:, j], solved[j:dim], weighted.H, 1.0)
    add_product(z, solved[:dim], weighted.H, 1.0)
    for i in range(dim):
        z[i] = -z[i]
    mirror(s)
    make_absolute(s)
    return growth
