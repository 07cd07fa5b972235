"""Dense linear algebra on complex tiles. Nearly all its arithmetic goes through :func:`add_product`."""

from typing import Any as Tile

from ncsim.kernels.simd.lanes import abs2, conj, epsilon, fma, maximum, minimum, splat, sqrt, where
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import complex_tile


@inlined
def fill(vector: Tile, value: Tile) -> None:
    """Set every entry of a vector."""
    for i in range(len(vector)):
        vector[i] = value


@step
def clear(matrix: Tile) -> None:
    """``matrix = 0``."""
    for i in range(len(matrix)):
        fill(matrix[i], 0.0)


@inlined
def copy(out: Tile, vector: Tile) -> None:
    """``out = vector``."""
    for i in range(len(out)):
        out[i] = vector[i]


@inlined
def scale(vector: Tile, factor: Tile) -> None:
    """``vector *= factor``."""
    for i in range(len(vector)):
        vector[i] = vector[i] * factor


@inlined
def pick(vector: Tile, index: Tile) -> Tile:
    """Return ``vector[index]``, for an index that differs from lane to lane."""
    picked = vector[0]
    for i in range(1, len(vector)):
        picked = where(index == i, vector[i], picked)
    return picked


@inlined
def inner(a: Tile, b: Tile) -> Tile:
    """Return ``a^H b``."""
    total = splat(a, 0j)
    for i in range(len(a)):
        total = fma(conj(a[i]), b[i], total)
    return total


@step
def set_identity(matrix: Tile, diagonal: Tile) -> None:
    """``matrix = diagonal * I``."""
    for i in range(len(matrix)):
        fill(matrix[i], 0.0)
        matrix[i, i] = diagonal


@inlined
def add_four(out: Tile, a: Tile, b: Tile, c: Tile, d: Tile, sign: float) -> None:
    """Add ``sign`` times these to the first four entries of a vector, or to as many as it has."""
    out[0] = fma(a, sign, out[0])
    if len(out) > 1:
        out[1] = fma(b, sign, out[1])
    if len(out) > 2:
        out[2] = fma(c, sign, out[2])
    if len(out) > 3:
        out[3] = fma(d, sign, out[3])


@step
def add_product(out: Tile, matrix: Tile, vector: Tile, sign: float) -> None:
    """``out += sign * matrix @ vector``, four rows at a time so that the sums do not wait on each other."""
    last = len(out) - 1
    for i in range(0, len(out), 4):
        row0, row1, row2, row3 = (
            matrix[i],
            matrix[min(i + 1, last)],
            matrix[min(i + 2, last)],
            matrix[min(i + 3, last)],
        )
        sum0 = sum1 = sum2 = sum3 = splat(out, 0j)
        for j in range(len(vector)):
            x = vector[j]
            sum0 = fma(row0[j], x, sum0)
            sum1 = fma(row1[j], x, sum1)
            sum2 = fma(row2[j], x, sum2)
            sum3 = fma(row3[j], x, sum3)
        add_four(out[i:], sum0, sum1, sum2, sum3, sign)


@inlined
def set_product(out: Tile, matrix: Tile, vector: Tile) -> None:
    """``out = matrix @ vector``."""
    fill(out, 0.0)
    add_product(out, matrix, vector, 1.0)


@step
def multiply(out: Tile, a: Tile, b: Tile) -> None:
    """``out = a @ b``."""
    for j in range(out.shape[1]):
        set_product(out[:, j], a, b[:, j])


@step
def mirror(matrix: Tile) -> None:
    """Complete a Hermitian matrix from its lower triangle."""
    for i in range(len(matrix)):
        matrix[i, i] = matrix[i, i].real
        for j in range(i):
            matrix[j, i] = conj(matrix[i, j])


@step
def add_outer(matrix: Tile, vector: Tile, weight: Tile) -> None:
    """``matrix += weight * vector vector^H``, in the lower triangle alone."""
    for i in range(len(vector)):
        left = vector[i] * weight
        for j in range(i + 1):
            matrix[i, j] = fma(left, conj(vector[j]), matrix[i, j])


@step
def cholesky(a: Tile) -> Tile:
    """Overwrite the lower triangle of the leading square of ``a`` with its Cholesky factor L.

    Further rows B become ``B L^-H``, which solves ``L X = B^H``. No pivot falls below the rounding error of
    its diagonal entry. Returns the least ratio of the two, which is about the inverse of the condition number.
    """
    least = splat(a, 1.0)
    for j in range(a.shape[1]):
        diagonal = a[j, j].real
        add_product(a[j:, j], a[j:, :j], a[j, :j].H, -1.0)
        pivot = maximum(a[j, j].real, diagonal * epsilon(a))
        least = minimum(least, pivot / diagonal)
        root = sqrt(pivot)
        a[j, j] = root
        scale(a[j + 1 :, j], 1.0 / root)
    return least


@step
def ldl(a: Tile, pivots: Tile) -> Tile:
    """As :func:`cholesky` for an indefinite ``L D L^H``: L has a unit diagonal, and B becomes ``B L^-H D^-1``.

    There is no pivoting. Returns the growth, by which rounding is magnified in a matrix with entries near 1: the
    largest of ``|L_ij|^2 |D_j|`` and ``1 / |D_j|``.
    """
    size = a.shape[1]
    weighted = complex_tile(a, size)
    growth = splat(a, 1.0)
    for j in range(size):
        total = splat(a, 0.0)
        for k in range(j):
            weighted[k] = a[j, k] * pivots[k]
            total = fma(abs2(a[j, k]), abs(pivots[k]), total)
        add_product(a[j:, j], a[j:, :j], weighted[:j].H, -1.0)
        pivot = a[j, j].real
        pivots[j] = where(abs(pivot) > epsilon(a), pivot, epsilon(a))
        inverse = 1.0 / pivots[j]
        growth = maximum(maximum(growth, total), abs(inverse))
        scale(a[j + 1 :, j], inverse)
    return growth


@step
def invert_lower(out: Tile, lower: Tile) -> None:
    """``out = lower^-1``, for a lower triangular matrix with a real diagonal."""
    for i in range(len(out)):
        fill(out[i], 0.0)
        for j in range(0, i, 4):  # Above row j, these columns of the inverse are zero.
            add_product(out[i, j : min(j + 4, i)], out[j:i, j:].T, lower[i, j:i], -1.0)
        out[i, i] = 1.0
        scale(out[i, : i + 1], 1.0 / lower[i, i].real)


@step
def triangulate(lower: Tile, rows: Tile) -> None:
    """Find ``lower`` in ``rows = lower @ U``, with orthonormal rows in U, by Gram and Schmidt. It uses up ``rows``."""
    for j in range(len(rows)):
        length = sqrt(inner(rows[j], rows[j]).real)
        scale(rows[j], where(length > 0.0, 1.0 / length, 0.0))
        fill(lower[j, j:], 0.0)
        lower[j, j] = length
        for i in range(j + 1, len(rows)):
            lower[i, j] = share = inner(rows[j], rows[i])
            for column in range(rows.shape[1]):
                rows[i, column] = fma(-share, rows[j, column], rows[i, column])
