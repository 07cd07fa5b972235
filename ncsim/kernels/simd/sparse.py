"""Products of tiles with sparse NumPy matrices, which all lanes share."""

from collections.abc import Iterable, Sequence
from typing import Any as Tile
from typing import NamedTuple

import numpy as np

from ncsim.kernels.simd.lanes import conj, fma, splat
from ncsim.kernels.simd.linalg import add_four, clear, fill, mirror
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import complex_tile


class Sparse(NamedTuple):
    """Matrices as ``[..., rows, width]``: the columns and the values of each row's entries, and how many those are."""

    columns: np.ndarray
    values: np.ndarray
    counts: np.ndarray


def sparse(matrices: Iterable[np.ndarray]) -> Sparse:
    """Return a stack of matrices, padded with zeros to one shape. They are read one at a time."""
    parts = []
    for matrix in matrices:
        counts = np.count_nonzero(matrix, axis=1)
        columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, : max(1, counts.max())]
        parts.append((columns.copy(), np.take_along_axis(matrix.astype(complex), columns, axis=1), counts))
    return Sparse(*map(stacked, zip(*parts, strict=True)))


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """As ``np.stack``, with zeros after the arrays that are smaller."""
    shape = np.max([array.shape for array in arrays], axis=0)
    stack = np.zeros((len(arrays), *shape), np.result_type(*{array.dtype for array in arrays}))
    for padded, array in zip(stack, arrays, strict=True):
        padded[*map(slice, array.shape)] = array
    return stack


@inlined
def part(stack: Sparse, key: int | slice) -> Sparse:
    """Return ``stack[key]``: one matrix of a stack, or some rows of a matrix."""
    return Sparse(stack.columns[key], stack.values[key], stack.counts[key])


@step
def add_sparse_product(out: Tile, constant: Sparse, matrix: Tile, lower: bool) -> None:
    """``out += constant[: len(out)] @ matrix``, four columns at a time; if ``lower``, little above the diagonal."""
    columns, values, counts = constant
    last = out.shape[1] - 1
    for j in range(0, last + 1, 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        for i in range(j * lower, len(out)):
            sum0 = sum1 = sum2 = sum3 = splat(out, 0j)
            for term in range(counts[i]):
                value, row = values[i, term], matrix[columns[i, term]]
                sum0, sum1 = fma(value, row[j], sum0), fma(value, row[j1], sum1)
                sum2, sum3 = fma(value, row[j2], sum2), fma(value, row[j3], sum3)
            add_four(out[i, j:], sum0, sum1, sum2, sum3, 1.0)


@inlined
def transform(out: Tile, constant: Sparse, matrix: Tile) -> None:
    """``out = constant @ matrix``."""
    clear(out)
    add_sparse_product(out, constant, matrix, False)


@step
def add_congruence(out: Tile, constant: Sparse, matrix: Tile) -> None:
    """``out += constant @ matrix @ constant^H``, in the lower triangles of both. It may mirror ``matrix``.

    The matrices of precoded and pilot constellations only select rows, which takes one pass.
    """
    columns, values, _ = constant
    if values.shape[1] > 1:
        half = complex_tile(out, (len(out), len(matrix)))
        mirror(matrix)
        transform(half, constant, matrix)
        add_sparse_product(out, constant, half.H, True)
        return
    for i in range(len(out)):
        if values[i, 0].real != 0 or values[i, 0].imag != 0:
            a, left = columns[i, 0], splat(out, values[i, 0])
            for j in range(i + 1):
                b, right = columns[j, 0], values[j, 0]
                if right.real != 0 or right.imag != 0:
                    entry = matrix[a, b] if a >= b else conj(matrix[b, a])
                    out[i, j] = fma(entry * left, conj(splat(out, right)), out[i, j])


@inlined
def congruence(out: Tile, constant: Sparse, matrix: Tile) -> None:
    """As :func:`add_congruence`, from zero."""
    for i in range(len(out)):
        fill(out[i, : i + 1], 0.0)
    add_congruence(out, constant, matrix)
