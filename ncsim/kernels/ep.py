"""The kernel of EP and EPAK."""

from typing import Any as Tile

import numpy as np

from ncsim.correlation import is_uncorrelated
from ncsim.kernels.detector import (
    Detector,
    Inputs,
    Outputs,
    Tables,
    prior_of,
    project,
    user_of,
    write_outputs,
)
from ncsim.kernels.messages import add_kronecker, send, start
from ncsim.kernels.model import SignalModel
from ncsim.kernels.probabilities import softmax
from ncsim.kernels.simd.compiling import kernel, step
from ncsim.kernels.simd.eigen import make_absolute
from ncsim.kernels.simd.lanes import conj, fma, maximum, splat
from ncsim.kernels.simd.linalg import (
    add_product,
    congruence,
    copy,
    fill,
    ldl,
    mirror,
    set_identity,
    set_product,
    transform,
)
from ncsim.kernels.simd.tiles import complex_tile, complex_view, real_tile, real_view
from ncsim.kernels.symbols import moments, score_matrices


def detector(model: SignalModel, damping: np.ndarray, num_exact_iter: int) -> Detector:
    """Return EP with one iteration for each entry of ``damping``; those after ``num_exact_iter`` are EPAK's."""
    correlation = model.correlation
    fit = correlation / np.sum(np.abs(correlation) ** 2, axis=(1, 2), keepdims=True)
    # EPAK inverts the correlation, which is often too nearly singular for single precision.
    safe = num_exact_iter >= len(damping) or is_uncorrelated(correlation)
    return Detector(
        model, _ep, damping, num_exact_iter, fit, model.invertible_correlation, single_is_safe=safe
    )


@kernel
def _ep(
    tables: Tables,
    inputs: Inputs,
    outputs: Outputs,
    damping: np.ndarray,
    num_exact_iter: int,
    fit: np.ndarray,
    invertible: np.ndarray,
) -> None:
    y, no = complex_view(inputs.y), real_view(inputs.no)
    num_users, size, dim = tables.embedding.shape
    num_points, n = tables.outer.shape[1], tables.correlation.shape[1]
    incoming, outgoing = (
        complex_tile(y, (num_users, size + 1, size)),
        complex_tile(y, (num_users, size + 1, size)),
    )
    received, message = complex_tile(y, (size + 1, size)), complex_tile(y, (size + 1, size))
    p, q, whitener = complex_tile(y, (dim, dim)), complex_tile(y, (dim, 1)), complex_tile(y, (dim, dim))
    s, z = complex_tile(y, (dim, dim)), complex_tile(y, (dim, 1))
    scores, weights = real_tile(y, (num_users, num_points)), real_tile(y, num_points)
    fits = real_tile(y, (num_points, n * n + 2 * n))
    for group in range(len(y)):
        log_prior, magnification = prior_of(inputs, group), splat(y, 1.0)
        set_identity(received[:size], no[group])
        copy(received[size], y[group, :, 0])
        start(incoming, outgoing, received, log_prior, tables)
        for iteration in range(len(damping)):
            for k in range(num_users):
                user, covariance = user_of(tables, k), incoming[k, :size]
                if iteration >= num_exact_iter:
                    covariance = message[:size]
                    nearest_kronecker(covariance, incoming[k, :size], fit[k], invertible[k])
                condition = project(p, q, whitener, covariance, incoming[k, size:].T, tables.rotation[k])
                magnification = maximum(magnification, condition)
                score_matrices(scores[k], log_prior[k], p, q, user, fits)
                if iteration == len(damping) - 1 and k == num_users - 1:
                    break
                moments(z, s, fits, weights, softmax(weights, scores[k, : tables.sizes[k]]), user)
                magnification = maximum(magnification, divide(z[:, 0], s, q[:, 0], whitener))
                make_absolute(s)
                congruence(message[:size], tables.embedding[k], s)
                transform(message[size:].T, tables.embedding[k], z)
                send(incoming, outgoing, received, k, message, damping[iteration])
        write_outputs(outputs, group, scores, log_prior, tables.sizes, magnification)


@step
def nearest_kronecker(out: Tile, c: Tile, fit: np.ndarray, correlation: np.ndarray) -> None:
    """``out = C_bar (x) correlation``, where entry (a, b) of C_bar is ``tr(c{a, b} fit)``."""
    n = len(fit)
    time = len(c) // n
    nearest = complex_tile(c, (time, time))
    for a in range(time):
        mirror(c[a * n : (a + 1) * n, a * n : (a + 1) * n])
    for a in range(time):
        for b in range(a + 1):
            total = splat(c, 0j)
            for i in range(n):
                for j in range(n):
                    if fit[j, i] != 0:
                        total = fma(c[a * n + i, b * n + j], fit[j, i], total)
            nearest[a, b] = total
    for i in range(len(out)):
        fill(out[i], 0.0)
    add_kronecker(out, nearest, correlation)


@step
def divide(z: Tile, s: Tile, q: Tile, whitener: Tile) -> Tile:
    """Divide N(z, S) by the incoming message: ``s`` becomes C, and ``z`` becomes -mu.

    With P = V^H V, ``(I - S P)^-1 = I + S V^H (I - V S V^H)^-1 V``, whose middle factor is Hermitian.
    Returns the growth of its factorisation.
    """
    dim = len(s)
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
    return growth
