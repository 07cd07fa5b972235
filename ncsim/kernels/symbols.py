"""The per-symbol stage of the fast form: each point's likelihood, and the moments of the mixture.

A Hermitian n x n matrix is *packed* into n^2 reals: ``[i n + j]`` holds the real part of entry (i, j) for
i >= j, and ``[j n + i]`` its imaginary part. ``User.outer`` packs ``conj(d) d^T`` for every point, so all the
G_i are one real matrix product with it, and S is one product with its transpose. If P does not tie the last
coordinate to the others, ``outer`` may pack those and then that one, and S leaves their ties out too.
Where the points are Cartesian products, ``simd.walsh`` stands in for these products.
"""

from typing import Any as Tile

import numpy as np

from ncsim.kernels.simd.lanes import (
    LANE_BYTES,
    abs2,
    any_lane,
    conj,
    fma,
    gather,
    log,
    maximum,
    pair,
    splat,
    where,
)
from ncsim.kernels.simd.linalg import add_outer, clear, copy, fill, mirror, multiply
from ncsim.kernels.simd.sparse import congruence, transform
from ncsim.kernels.simd.steps import fixed_size, inlined, step, unrolled
from ncsim.kernels.simd.tiles import adjacent, complex_tile, real_tile, registers
from ncsim.kernels.simd.walsh import GROUP, collect, spread
from ncsim.kernels.tables import User

# Points are taken this many at a time, so that their matrices stay in the first-level cache.
CHUNK = 1024 // LANE_BYTES
# The rows of a block of sums with four columns, and with two. Its factors need registers too.
_ROWS, _NARROW_ROWS = (4, 8) if LANE_BYTES == 64 else (2, 6)


@inlined
def _table_product(out: Tile, table: np.ndarray, factors: Tile, add: bool, rows: int, columns: int) -> None:
    """``out = table @ factors``, or ``+=``, in blocks whose sums stay in registers.

    The blocks are whole: both tiles must have room for their columns, and ``out`` for their rows.
    """
    sums, last = registers(out, 16), len(table) - 1
    for row in range(0, len(table), rows):
        for column in range(0, factors.shape[1], columns):
            block, some = adjacent(out[row:, column:]), adjacent(factors[:, column:])
            fill(sums, 0.0)
            if add:
                for i in range(rows):
                    for j in range(columns):
                        sums[i * columns + j] = block[i, j]
            for k in range(len(factors)):
                for i in range(rows):
                    entry = table[np.uint64(min(row + i, last)), np.uint64(k)]  # Signs would take tests.
                    for j in range(columns):
                        sums[i * columns + j] = fma(entry, some[k, j], sums[i * columns + j])
            for i in range(rows):
                for j in range(columns):
                    block[i, j] = sums[i * columns + j]


@step
def _wide_product(out: Tile, table: np.ndarray, factors: Tile, add: bool) -> None:
    _table_product(out, table, factors, add, _ROWS, 4)


@inlined
def _fours(count: int) -> int:
    return (count + 3) & -4


@inlined
def fits_shape(count: int, n: int) -> tuple[int, int]:
    """Return the shape of the tile for so many points' *fits*: a packed n x n matrix, and then a complex vector."""
    return _fours(count), _fours(n * n) + _fours(2 * n)


@inlined
def _tied(user: User) -> int:
    """Return how many coordinates ``outer`` packs together."""
    dim = user.coordinates.shape[1]
    return dim - (user.outer.shape[1] < dim * dim)


@step
def second_moment(r: Tile, weights: Tile, outer: np.ndarray) -> None:
    """Fill the lower triangle of ``r`` with the weighted sum of ``d d^H``."""
    sums, column = real_tile(r, (outer.shape[1] + 7, 1)), real_tile(r, (len(outer), 1))
    copy(column[:, 0], weights)
    _table_product(sums, outer.T, column, False, 8, 1)
    unpack_blocks(r, sums, 1)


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


@unrolled
def _factorise(n: int, g: Tile, b: Tile) -> tuple[Tile, Tile]:
    """Factorise ``I + g = L D L^H``; keep L and 1/D in ``g`` and ``L^-1 b`` in ``b``.

    The log likelihood is the first result less the log of the second, which is faster in a loop of its own.
    """
    total, product = splat(g, 0.0), splat(g, 1.0)
    for j in range(n):
        pivot = maximum(g[j * n + j] + 1.0, 1.0)
        inverse = 1.0 / pivot
        g[j * n + j] = inverse
        solved = pair(b[2 * j], b[2 * j + 1])
        total = fma(abs2(solved), inverse, total)
        product *= pivot
        if j % 4 == 3 and j < n - 1:  # More pivots than four could overflow.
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
    return total, product


@unrolled
def _solve(n: int, g: Tile, b: Tile) -> None:
    """Turn what :func:`_factorise` left in ``b`` into ``m = G^-1 b``, from the last row up."""
    for j in range(n - 1, -1, -1):
        m = pair(b[2 * j], b[2 * j + 1]) * g[j * n + j]
        for k in range(j + 1, n):
            m = fma(-conj(_entry(g, n, k, j)), pair(b[2 * k], b[2 * k + 1]), m)
        b[2 * j], b[2 * j + 1] = m.real, m.imag


@unrolled
def _invert(n: int, g: Tile) -> None:
    """Turn what :func:`_factorise` left in ``g`` into the packed ``G^-1``."""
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


@unrolled
def _weigh(n: int, g: Tile, b: Tile, weight: Tile, other: Tile) -> None:
    """Turn ``G^-1`` and m into ``weight G^-1 + other m m^H`` and ``other m``."""
    for i in range(n - 1, -1, -1):
        m = pair(b[2 * i], b[2 * i + 1])
        weighted = m * other
        g[i * n + i] = fma(weighted.real, m.real, fma(weighted.imag, m.imag, g[i * n + i] * weight))
        for j in range(i):
            _set_entry(g, n, i, j, fma(weighted, pair(b[2 * j], -b[2 * j + 1]), _entry(g, n, i, j) * weight))
        b[2 * i], b[2 * i + 1] = weighted.real, weighted.imag


@step
def _score_chunk(scores: Tile, log_prior: Tile, fits: Tile, rank: int) -> None:
    n, found = fixed_size() or rank, real_tile(fits, (len(scores), 2))  # The prior may lie in the scores.
    for point in range(len(scores)):
        fit = adjacent(fits[point])
        found[point, 0], found[point, 1] = _factorise(n, fit, fit[_fours(n * n) :])
    for point in range(len(scores)):
        scores[point] = found[point, 0] - log(found[point, 1]) + log_prior[point]


@step
def _weigh_chunk(fits: Tile, weights: Tile, best: Tile, best_mean: Tile) -> None:
    """Turn each fit into its terms of the moments. The mean of the ``best`` point goes to ``best_mean`` instead."""
    n = fixed_size() or len(best_mean)
    for point in range(len(weights)):
        g, weight, is_best = adjacent(fits[point]), weights[point], best == point
        b = g[_fours(n * n) :]
        _solve(n, g, b)
        if any_lane(is_best):
            for i in range(n):
                best_mean[i] = where(is_best, pair(b[2 * i], b[2 * i + 1]), best_mean[i])
        _invert(n, g)
        _weigh(n, g, b, weight, where(is_best, 0.0, weight))


@step
def score_matrices(scores: Tile, log_prior: Tile, p: Tile, q: Tile, user: User, fits: Tile) -> None:
    """``scores[i] = log_prior[i] + b_i^H G_i^-1 b_i - log det G_i``, from P and a one-column q.

    ``fits`` has room for all points, to keep the factors for :func:`moments`, or for ``GROUP`` of them as scratch.
    """
    size, dim = len(p), user.coordinates.shape[1]
    n, tied = size // dim, _tied(user)
    lifted_p, lifted_q = complex_tile(p, (size, size)), complex_tile(p, (size, 1))
    p_factors = real_tile(p, (user.outer.shape[1], n * n + 7))[:, : n * n]  # With room for whole blocks
    q_factors = real_tile(p, (2 * dim, 2 * n + 7))[:, : 2 * n]
    congruence(lifted_p, user.lift_adjoint, p)
    transform(lifted_q, user.lift_adjoint, q)
    pack_blocks(p_factors, lifted_p[: tied * n], n)
    pack_blocks(p_factors[tied * tied :], lifted_p[tied * n :, tied * n :], n)
    for a in range(dim):
        for i in range(n):
            entry = lifted_q[a * n + i, 0]
            q_factors[2 * a, 2 * i], q_factors[2 * a, 2 * i + 1] = entry.real, entry.imag
            q_factors[2 * a + 1, 2 * i], q_factors[2 * a + 1, 2 * i + 1] = entry.imag, -entry.real

    count, spans = len(user.outer), user.spans
    for first in range(0, count, length := GROUP if len(spans) else CHUNK):
        end, group = min(first + length, count), first // GROUP
        chunk = fits[first:] if len(fits) >= count else fits
        if group < len(spans):
            spread(chunk, user.spectrum, spans[group, 0], p_factors)
            spread(chunk[:, _fours(n * n) :], user.spectrum, spans[group, 1], q_factors)
        else:
            _wide_product(chunk, user.outer[first:end], p_factors, False)
            _wide_product(chunk[:, _fours(n * n) :], user.parts[first:end], q_factors, False)
        _score_chunk(scores[first:end], log_prior[first:end], chunk, n)


@step
def score_scalars(scores: Tile, log_prior: Tile, p: Tile, q: Tile, user: User, inverses: Tile) -> None:
    """As :func:`score_matrices` for n = 1, where G_i is a number and q may have several columns.

    ``inverses`` takes each 1 / G_i, unless it is empty.
    """
    dim, antennas = len(q), q.shape[1] + user.empty
    gain = abs2(splat(p, user.lift.values[0, 0]))
    energy = complex_tile(p, (dim, dim))
    factors, forms = real_tile(p, (dim * dim, 2)), real_tile(p, (16 * _NARROW_ROWS, 2))
    multiply(energy, q, q.H)
    pack_blocks(factors[:, :1], p, 1)
    pack_blocks(factors[:, 1:], energy, 1)
    for first in range(0, len(user.outer), len(forms)):
        table = user.outer[first : first + len(forms)]
        _table_product(forms, table, factors, False, _NARROW_ROWS, 2)
        for i in range(len(table)):
            g = maximum(fma(forms[i, 0], gain, 1.0), 1.0)
            scores[first + i] = fma(log(g), -antennas, fma(forms[i, 1] / g, gain, log_prior[first + i]))
            if len(inverses):
                inverses[first + i] = 1.0 / g


@inlined
def score(scores: Tile, log_prior: Tile, p: Tile, q: Tile, user: User) -> None:
    """Fill ``scores`` with each point's log prior plus log likelihood, from P and q."""
    n = len(p) // user.coordinates.shape[1]
    fits = real_tile(p, fits_shape(GROUP, n))
    if n == 1:
        score_scalars(scores, log_prior, p, q, user, scores[:0])
    else:
        score_matrices(scores, log_prior, p, q, user, fits)


@step
def moments(z: Tile, s: Tile, fits: Tile, weights: Tile, best: Tile, user: User) -> None:
    """Compute the mixture's mean ``z [d n, 1]`` and covariance ``s``, using up ``fits``.

    The ``best`` point is summed apart. Otherwise S, which at high SNR is tiny beside ``z z^H``, would be lost
    in their difference.
    """
    size, dim = len(s), user.coordinates.shape[1]
    n, tied = size // dim, _tied(user)
    sums = real_tile(s, (_fours(dim * dim), n * n + 7))[:, : n * n]
    mean_sums = real_tile(s, (_fours(2 * dim), 2 * n + 7))[:, : 2 * n]
    best_mean, mean, gap = complex_tile(s, n), complex_tile(s, (size, 1)), complex_tile(s, size)
    others, unlifted = complex_tile(s, size), complex_tile(s, (size, size))
    fill(best_mean, 0.0)
    clear(sums)
    clear(mean_sums)
    count, spans = len(user.outer), user.spans
    for first in range(0, count, length := GROUP if len(spans) else CHUNK):
        end, group = min(first + length, count), first // GROUP
        chunk = fits[first:end, : fits_shape(0, n)[1]]
        _weigh_chunk(chunk, weights[first:end], best - first, best_mean)
        if group < len(spans):
            collect(sums, user.spectrum, spans[group, 0], chunk)
            collect(mean_sums, user.spectrum, spans[group, 1], chunk[:, _fours(n * n) :])
        else:
            _wide_product(sums, user.outer[first:end].T, chunk[:, : n * n], True)
            _wide_product(mean_sums, user.parts[first:end].T, chunk[:, _fours(n * n) :], True)
    clear(unlifted[tied * n :])
    unpack_blocks(unlifted[: tied * n], sums, n)
    unpack_blocks(unlifted[tied * n :, tied * n :], sums[tied * tied :], n)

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
