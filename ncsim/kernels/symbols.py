"""The per-symbol stage of the fast form: each point's likelihood, and the moments of the mixture.

A Hermitian n x n matrix is *packed* into n^2 reals: ``[i n + j]`` holds the real part of entry (i, j) for
i >= j, and ``[j n + i]`` its imaginary part. ``User.outer`` packs ``conj(d) d^T`` for every point, so all the
G_i are one real matrix product with it, and S is one product with its transpose.
"""

from typing import Any as Tile
from typing import NamedTuple

import numpy as np

from ncsim.kernels.simd.compiling import inlined, step
from ncsim.kernels.simd.lanes import abs2, conj, fma, gather, log, maximum, pair, splat, where
from ncsim.kernels.simd.linalg import add_outer, congruence, fill, mirror, multiply, transform
from ncsim.kernels.simd.tiles import adjacent, complex_tile, real_tile

# Points are taken this many at a time, so that their matrices stay in the first-level cache.
CHUNK = 16


class User(NamedTuple):
    """One user's constants, in the kernel's precision.

    Attributes:
        outer: ``[M_k, d^2]``, packed ``conj(d) d^T``.
        parts: ``[M_k, 2 d]``, the real and imaginary part of each coordinate.
        coordinates: ``[M_k, d]``, the vectors d_i.
        lift: ``[d n, d n]``, I (x) L.
        lift_adjoint: its adjoint.
    """

    outer: np.ndarray
    parts: np.ndarray
    coordinates: np.ndarray
    lift: np.ndarray
    lift_adjoint: np.ndarray


@inlined
def _table_product(out: Tile, table: np.ndarray, factors: Tile, add: bool, rows: int, columns: int) -> None:
    sums = real_tile(out, 16)
    last_row, last_column = len(out) - 1, out.shape[1] - 1
    for row in range(0, len(out), rows):
        for column in range(0, out.shape[1], columns):
            fill(sums, 0.0)
            for k in range(len(factors)):
                for i in range(rows):
                    entry = table[min(row + i, last_row), k]
                    for j in range(columns):
                        sums[i * columns + j] = fma(
                            entry, factors[k, min(column + j, last_column)], sums[i * columns + j]
                        )
            for i in range(rows):
                for j in range(columns):
                    if row + i <= last_row and column + j <= last_column:
                        total = sums[i * columns + j]
                        out[row + i, column + j] = total + out[row + i, column + j] if add else total


@step
def table_product(out: Tile, table: np.ndarray, factors: Tile, add: bool) -> None:
    """``out = table @ factors``, or ``+=``, for a real NumPy table and real tiles, with the sums in registers."""
    if out.shape[1] <= 2:
        _table_product(out, table, factors, add, 4, 2)
    else:
        _table_product(out, table, factors, add, 4, 4)


@inlined
def _entry(packed: Tile, n: int, i: int, j: int) -> Tile:
    return pair(packed[i * n + j], packed[j * n + i])


@inlined
def _set_entry(packed: Tile, n: int, i: int, j: int, value: Tile) -> None:
    packed[i * n + j], packed[j * n + i] = value.real, value.imag


@step
def pack_blocks(out: Tile, p: Tile, n: int) -> None:
    """Fill ``out [d^2, n^2]`` so that ``outer[i] @ out`` packs ``(d_i (x) I)^H p (d_i (x) I)``.

    It reads the lower triangle of ``p`` alone.
    """
    dim = len(p) // n
    for a in range(dim):
        for c in range(a + 1):
            even, odd = out[a * dim + c], out[c * dim + a]
            for i in range(n):
                for j in range(i + 1):
                    below = p[a * n + i, c * n + j]
                    if a > c:
                        above = conj(p[a * n + j, c * n + i])
                        odd[j * n + i], odd[i * n + j] = below.real - above.real, above.imag - below.imag
                        below += above
                    even[j * n + i], even[i * n + j] = below.imag, below.real


@step
def unpack_blocks(s: Tile, sums: Tile, n: int) -> None:
    """Fill the lower triangle of ``s`` with ``sum_i d_i d_i^H (x) H_i``, from ``sums = outer^T @ (packed H_i)``."""
    dim = len(s) // n
    for a in range(dim):
        for c in range(a + 1):
            even, odd = sums[a * dim + c], sums[c * dim + a]
            for i in range(n):
                for j in range(i + 1):
                    x = _entry(even, n, i, j) if i > j else pair(even[i * n + i], 0.0)
                    y = _entry(odd, n, i, j) if i > j else pair(odd[i * n + i], 0.0)
                    y = y if a > c else splat(s, 0j)
                    s[a * n + j, c * n + i] = pair(x.real - y.imag, -x.imag - y.real)
                    s[a * n + i, c * n + j] = pair(x.real + y.imag, x.imag - y.real)


@inlined
def _factorise(n: int, g: Tile, b: Tile) -> Tile:
    """Factorise ``I + g = L D L^H``; keep L and 1/D in ``g`` and ``L^-1 b`` in ``b``; return the log likelihood."""
    total, product = splat(g, 0.0), splat(g, 1.0)
    for j in range(n):
        pivot = maximum(g[j * n + j] + 1.0, 1.0)
        inverse = 1.0 / pivot
        g[j * n + j] = inverse
        solved = pair(b[2 * j], b[2 * j + 1])
        total = fma(abs2(solved), inverse, total)
        product *= pivot
        if j % 4 == 3 or j == n - 1:  # More pivots than four could overflow.
            total -= log(product)
            product = splat(g, 1.0)
        for i in range(n - 1, j, -1):
            below = _entry(g, n, i, j)
            factor = below * inverse
            g[i * n + i] = fma(-factor.real, below.real, fma(-factor.imag, below.imag, g[i * n + i]))
            for k in range(j + 1, i):
                _set_entry(g, n, i, k, fma(-factor, conj(_entry(g, n, k, j)), _entry(g, n, i, k)))
            rest = fma(-factor, solved, pair(b[2 * i], b[2 * i + 1]))
            b[2 * i], b[2 * i + 1] = rest.real, rest.imag
            _set_entry(g, n, i, j, factor)
    return total


@inlined
def _invert(n: int, g: Tile, b: Tile) -> None:
    """Turn what :func:`_factorise` left into the packed ``G^-1`` and ``m = G^-1 b``, from the last row up."""
    for j in range(n - 1, -1, -1):
        m = pair(b[2 * j], b[2 * j + 1]) * g[j * n + j]
        for k in range(j + 1, n):
            m = fma(-conj(_entry(g, n, k, j)), pair(b[2 * k], b[2 * k + 1]), m)
        b[2 * j], b[2 * j + 1] = m.real, m.imag
    for j in range(n - 1):  # L^-1, column by column
        for i in range(j + 1, n):
            total = -_entry(g, n, i, j)
            for k in range(j + 1, i):
                total = fma(-_entry(g, n, i, k), _entry(g, n, k, j), total)
            _set_entry(g, n, i, j, total)
    for j in range(n):  # L^-H D^-1 L^-1
        diagonal = g[j * n + j]
        for i in range(j + 1, n):
            below = _entry(g, n, i, j)
            weighted = below * g[i * n + i]
            diagonal = fma(weighted.real, below.real, fma(weighted.imag, below.imag, diagonal))
            _set_entry(g, n, i, j, weighted)
        g[j * n + j] = diagonal
        for i in range(j + 1, n):
            total = _entry(g, n, i, j)
            for k in range(i + 1, n):
                total = fma(conj(_entry(g, n, k, i)), _entry(g, n, k, j), total)
            _set_entry(g, n, i, j, total)


@inlined
def _score_chunk(n: int, scores: Tile, log_prior: Tile, fits: Tile) -> None:
    for point in range(len(scores)):
        fit = adjacent(fits[point])
        scores[point] = log_prior[point] + _factorise(n, fit, fit[n * n :])


@inlined
def _weigh_chunk(n: int, fits: Tile, weights: Tile, best: Tile, best_mean: Tile) -> None:
    """Turn each fit into ``w G^-1 + w' m m^H`` and ``w' m``, where w' is w except for the best point."""
    for point in range(len(weights)):
        g = adjacent(fits[point])
        b = g[n * n :]
        _invert(n, g, b)
        weight, is_best = weights[point], best == point
        other = where(is_best, 0.0, weight)
        for i in range(n - 1, -1, -1):
            m = pair(b[2 * i], b[2 * i + 1])
            best_mean[i] = where(is_best, m, best_mean[i])
            weighted = m * other
            g[i * n + i] = fma(weighted.real, m.real, fma(weighted.imag, m.imag, g[i * n + i] * weight))
            for j in range(i):
                _set_entry(
                    g, n, i, j, fma(weighted, pair(b[2 * j], -b[2 * j + 1]), _entry(g, n, i, j) * weight)
                )
            b[2 * i], b[2 * i + 1] = weighted.real, weighted.imag


@step
def score_matrices(scores: Tile, log_prior: Tile, p: Tile, q: Tile, user: User, fits: Tile) -> None:
    """``scores[i] = log_prior[i] + b_i^H G_i^-1 b_i - log det G_i``, from P and a one-column q.

    ``fits`` is ``[M_k, n^2 + 2 n]`` to keep the factors for :func:`moments`, or has ``CHUNK`` rows as scratch.
    """
    size, dim = len(p), user.coordinates.shape[1]
    n = size // dim
    lifted_p, lifted_q = complex_tile(p, (size, size)), complex_tile(p, (size, 1))
    p_factors, q_factors = real_tile(p, (dim * dim, n * n)), real_tile(p, (2 * dim, 2 * n))
    congruence(lifted_p, user.lift_adjoint, p)
    transform(lifted_q, user.lift_adjoint, q)
    pack_blocks(p_factors, lifted_p, n)
    for a in range(dim):
        for i in range(n):
            entry = lifted_q[a * n + i, 0]
            q_factors[2 * a, 2 * i], q_factors[2 * a, 2 * i + 1] = entry.real, entry.imag
            q_factors[2 * a + 1, 2 * i], q_factors[2 * a + 1, 2 * i + 1] = entry.imag, -entry.real

    count = len(user.outer)
    for first in range(0, count, CHUNK):
        end = min(first + CHUNK, count)
        chunk = fits[first:end] if len(fits) >= count else fits[: end - first]
        table_product(chunk[:, : n * n], user.outer[first:end], p_factors, False)
        table_product(chunk[:, n * n :], user.parts[first:end], q_factors, False)
        if n == 4:  # Compiled again for the usual size, with all loops unrolled.
            _score_chunk(4, scores[first:end], log_prior[first:end], chunk)
        else:
            _score_chunk(n, scores[first:end], log_prior[first:end], chunk)


@step
def score_scalars(scores: Tile, log_prior: Tile, p: Tile, q: Tile, user: User) -> None:
    """As :func:`score_matrices` for n = 1, where G_i is a number and q may have several columns."""
    dim, columns = q.shape
    gain = abs(user.lift[0, 0]) ** 2
    energy, factors, forms = (
        complex_tile(p, (dim, dim)),
        real_tile(p, (dim * dim, 2)),
        real_tile(p, (4 * CHUNK, 2)),
    )
    multiply(energy, q, q.H)
    pack_blocks(factors[:, :1], p, 1)
    pack_blocks(factors[:, 1:], energy, 1)
    count = len(user.outer)
    for first in range(0, count, len(forms)):
        chunk = forms[: count - first]
        table_product(chunk, user.outer[first : first + len(chunk)], factors, False)
        for i in range(len(chunk)):
            g = maximum(fma(chunk[i, 0], gain, 1.0), 1.0)
            scores[first + i] = fma(log(g), -columns, fma(chunk[i, 1] / g, gain, log_prior[first + i]))


@step
def score(scores: Tile, log_prior: Tile, p: Tile, q: Tile, user: User) -> None:
    """Fill ``scores`` with each point's log prior plus log likelihood, from P and q."""
    n = len(p) // user.coordinates.shape[1]
    fits = real_tile(p, (CHUNK, n * n + 2 * n))
    if n == 1:
        score_scalars(scores, log_prior, p, q, user)
    else:
        score_matrices(scores, log_prior, p, q, user, fits)


@step
def moments(z: Tile, s: Tile, fits: Tile, weights: Tile, best: Tile, user: User) -> None:
    """Compute the mixture's mean ``z [d n, 1]`` and covariance ``s``, using up ``fits``.

    The ``best`` point is summed apart. Otherwise S, which at high SNR is tiny beside ``z z^H``, would be lost
    in their difference.
    """
    size, dim = len(s), user.coordinates.shape[1]
    n = size // dim
    sums, mean_sums = real_tile(s, (dim * dim, n * n)), real_tile(s, (2 * dim, 2 * n))
    best_mean, mean, gap = complex_tile(s, n), complex_tile(s, (size, 1)), complex_tile(s, size)
    others, unlifted = complex_tile(s, size), complex_tile(s, (size, size))
    fill(best_mean, 0.0)
    count = len(user.outer)
    for first in range(0, count, CHUNK):
        end = min(first + CHUNK, count)
        chunk = fits[first:end]
        if n == 4:
            _weigh_chunk(4, chunk, weights[first:end], best - first, best_mean)
        else:
            _weigh_chunk(n, chunk, weights[first:end], best - first, best_mean)
        table_product(sums, user.outer[first:end].T, chunk[:, : n * n], first > 0)
        table_product(mean_sums, user.parts[first:end].T, chunk[:, n * n :], first > 0)
    unpack_blocks(unlifted, sums, n)

    rest = splat(s, 0.0)
    for point in range(count):
        rest += where(best == point, 0.0, weights[point])
    # The other points have the weight `rest` and the mean `others`; the mixture of the two groups adds
    # rest (1 - rest) (z_best - others)(...)^H to their covariances.
    inverse = where(rest > 0.0, 1.0 / rest, 0.0)
    for a in range(dim):
        coordinate = gather(user.coordinates[:, a], best)
        for i in range(n):
            x, y = mean_sums[2 * a, 2 * i :], mean_sums[2 * a + 1, 2 * i :]
            other, own = pair(x[0] - y[1], x[1] + y[0]) * inverse, coordinate * best_mean[i]
            others[a * n + i], gap[a * n + i] = other, own - other
            mean[a * n + i, 0] = fma(other - own, rest, own)
    add_outer(unlifted, others, -rest)
    add_outer(unlifted, gap, rest * (1.0 - rest))
    congruence(s, user.lift, unlifted)
    mirror(s)
    transform(z, user.lift, mean)
