"""Eigenvectors of Hermitian tiles: Householder's reduction, then the QL iteration with explicit shifts."""

from typing import Any as Tile

from ncsim.kernels.simd.lanes import (
    abs2,
    any_lane,
    conj,
    epsilon,
    fma,
    inverse_sqrt,
    maximum,
    pair,
    splat,
    sqrt,
    where,
)
from ncsim.kernels.simd.linalg import add_outer, copy, inner, mirror, scale, set_product
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import complex_tile, real_tile

_NEGLIGIBLE = 1e-30
_TAKEN = 1e30
_MAX_SWEEPS = 30


@inlined
def turns_shape(size: int) -> tuple[int, int, int]:
    """Return the shape of the complex tile that records the rotations, as ``cos + j sin``, by stage and sweep."""
    return size, _MAX_SWEEPS, size


@step
def diagonalise(a: Tile, values: Tile, turns: Tile) -> Tile:
    """Find the eigenvalues of ``a``, and leave in ``a`` and ``turns`` what :func:`take_smallest` needs.

    Few eigenvectors are wanted, so the rotations are recorded and not multiplied together. Returns the size
    of the rounding error in the eigenvalues.
    """
    size = len(a)
    off = real_tile(a, size)
    _tridiagonalise(a, values, off)
    norm = splat(a, 0.0)
    for i in range(size):
        norm = maximum(norm, abs(values[i]) + abs(off[i]))
    tolerance = norm * epsilon(a)

    shifted = splat(a, 0.0)
    for top in range(size):
        sweeps = turns[top, 0, size - 1 :]  # No rotation needs this place.
        sweeps[0] = 0.0
        for sweep in range(_MAX_SWEEPS):
            active = abs(off[top]) > tolerance
            if not any_lane(active):
                break
            # Shift by the eigenvalue of the leading 2 x 2 block that lies nearer to its first entry.
            slope = (values[top + 1] - values[top]) / (2.0 * off[top])
            root = sqrt(fma(slope, slope, 1.0))
            shift = where(active, values[top] - off[top] / (slope + where(slope < 0.0, -root, root)), 0.0)
            shifted += shift
            _sweep(values[top:], off[top:], turns[top, sweep, top:], shift, where(active, 1.0, 0.0))
            sweeps[0] += 1.0
        values[top] += shifted
    return tolerance


@step
def take_smallest(vector: Tile, a: Tile, values: Tile, turns: Tile) -> Tile:
    """Return the smallest eigenvalue not yet taken, and put its unit eigenvector in ``vector``."""
    size = len(a)
    value, chosen = values[0], splat(a, 0.0)
    for i in range(1, size):
        chosen = where(values[i] < value, i, chosen)
        value = where(values[i] < value, values[i], value)
    real = real_tile(a, size)
    for i in range(size):
        values[i], real[i] = where(chosen == i, _TAKEN, values[i]), where(chosen == i, 1.0, 0.0)
    for top in range(size - 2, -1, -1):
        sweeps = 0
        while any_lane(turns[top, 0, size - 1].real > sweeps):
            sweeps += 1
        for sweep in range(sweeps - 1, -1, -1):
            upper = real[top]
            for i in range(top, size - 1):
                turn, lower = turns[top, sweep, i], real[i + 1]
                real[i] = fma(turn.real, upper, turn.imag * lower)
                upper = fma(-turn.imag, upper, turn.real * lower)
            real[size - 1] = upper
    copy(vector, real)
    for j in range(size - 2, -1, -1):
        reflector, tail = a[j, j + 1 :], vector[j + 1 :]
        factor = -a[j, j] * inner(reflector, tail)
        for i in range(len(tail)):
            tail[i] = fma(factor, reflector[i], tail[i])
    return value


@step
def make_absolute(c: Tile) -> None:
    """Replace the Hermitian ``c`` by ``c - 2 sum(value v v^H)`` over its negative eigenvalues."""
    size = len(c)
    a, vector = complex_tile(c, (size, size)), complex_tile(c, size)
    values, turns = real_tile(c, size), complex_tile(c, turns_shape(size))
    for i in range(size):
        for j in range(size):
            a[i, j] = c[i, j]
    tolerance = diagonalise(a, values, turns)
    negatives = splat(c, 0.0)
    for i in range(size):
        negatives += where(values[i] < -tolerance, 1.0, 0.0)
    for taken in range(size):
        if not any_lane(negatives > taken):
            break
        value = take_smallest(vector, a, values, turns)
        add_outer(c, vector, where(negatives > taken, -2.0 * value, 0.0))
    mirror(c)


@step
def _tridiagonalise(a: Tile, diagonal: Tile, off: Tile) -> None:
    """Reduce ``a`` to a real tridiagonal matrix. Row j keeps tau and then v, of the reflector I - tau v v^H."""
    size = len(a)
    work = complex_tile(a, size)
    for j in range(size - 1):
        v, w, rest = a[j, j + 1 :], work[j + 1 :], a[j + 1 :, j + 1 :]
        energy = splat(a, 0.0)
        for i in range(len(v)):
            v[i] = conj(v[i])
            energy += abs2(v[i])
        needed = energy > _NEGLIGIBLE
        beta = where(v[0].real < 0.0, sqrt(energy), -sqrt(energy))
        gap = v[0] - beta
        tau = where(needed, -gap / beta, 0.0)
        scale(v, where(needed, conj(gap) / abs2(gap), 0.0))
        v[0] = 1.0
        diagonal[j], off[j] = a[j, j].real, where(needed, beta, 0.0)
        a[j, j] = tau

        set_product(w, rest, v)
        half = -0.5 * abs2(tau) * inner(v, w).real
        for i in range(len(v)):
            w[i] = fma(tau, w[i], half * v[i])
        for i in range(len(v)):
            minus_v, minus_w = -v[i], -w[i]
            for k in range(i + 1):
                entry = fma(minus_v, conj(w[k]), fma(minus_w, conj(v[k]), rest[i, k]))
                rest[k, i] = conj(entry)
                rest[i, k] = entry
    diagonal[size - 1], off[size - 1] = a[size - 1, size - 1].real, 0.0


@step
def _sweep(diagonal: Tile, off: Tile, turns: Tile, shift: Tile, moving: Tile) -> None:
    """One QL step on ``tridiagonal - shift I`` in the lanes where ``moving`` is 1; the rest stay as they are."""
    last = len(diagonal) - 1
    active = moving > 0.0
    p, c, s = diagonal[last] - shift, splat(shift, 1.0), splat(shift, 0.0)
    for i in range(last - 1, -1, -1):
        d, e = diagonal[i] - shift, off[i]
        g, h = c * e, c * p
        energy = fma(p, p, e * e)
        turning, inverse = active & (energy > _NEGLIGIBLE), inverse_sqrt(maximum(energy, _NEGLIGIBLE))
        off[i + 1] = where(active, s * energy * inverse, off[i + 1])
        c, s = where(turning, p * inverse, 1.0), where(turning, e * inverse, 0.0)
        p = fma(c, d, -s * g)
        diagonal[i + 1], turns[i] = fma(s, fma(c, g, s * d), h), pair(c, s)
    off[0] = where(active, s * p, off[0])
    diagonal[0] = c * p
