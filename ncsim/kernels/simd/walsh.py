"""Products of real tiles with tables of points that are Cartesian products, such as words of QAM symbols.

An entry of such a table is a sum of terms that each depend on few bits of the row's index. So the Walsh-Hadamard
transform of each ``GROUP`` of rows is sparse, and undoing it takes six additions a value, however wide the table is.
The tile with a row for each of the table's columns must have room for whole eights of columns.
"""

from typing import Any as Tile
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from ncsim.kernels.simd.lanes import fma
from ncsim.kernels.simd.linalg import copy, fill
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import adjacent, real_tile, registers

GROUP = 64
# What :func:`_transform` does: it also swaps the two octal digits of the index.
_TRANSFORM = hadamard(GROUP)[np.arange(GROUP).reshape(8, 8).T.ravel()]
_ROUNDING = 2e-15


class Spectrum(NamedTuple):
    """The transforms of several tables' groups, without their zeros.

    Attributes:
        rows: the rows that are not zero in all groups.
        spans: ``[..., groups, tables, rows, 2]``, where each row's ``columns`` and ``values`` start and end.
    """

    rows: np.ndarray
    spans: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def make_spectrum(*tables: np.ndarray) -> Spectrum:
    """Return that of the whole groups of ``[K, M, :]`` tables. It has no groups if plain products are faster."""
    num_users, groups = len(tables[0]), tables[0].shape[1] // GROUP
    widths = [table.shape[2] for table in tables]
    found = np.zeros((num_users, groups, len(tables), GROUP, max(widths)))
    for i, table in enumerate(tables):
        whole = table[:, : groups * GROUP].reshape(num_users, groups, GROUP, widths[i])
        found[:, :, i, :, : widths[i]] = _TRANSFORM / GROUP @ whole
    kept = np.abs(found) > _ROUNDING * np.abs(found).max(axis=(1, 3, 4), keepdims=True, initial=0)
    if 2 * kept.sum() + 6 * kept[..., 0].size > num_users * groups * GROUP * sum(widths):
        found, kept = found[:, :0], kept[:, :0]
    rows = np.flatnonzero(kept.any(axis=(0, 1, 2, 4)))
    counts = kept.sum(axis=4)[..., rows]
    ends = counts.cumsum().reshape(counts.shape)
    spans = np.stack([ends - counts, ends], axis=-1).astype(np.uint32, order="C")
    return Spectrum(rows, spans, np.nonzero(kept)[-1].astype(np.uint32), found[kept])


@inlined
def _eight(out: Tile, vector: Tile) -> None:
    """The transform of eight values, in registers."""
    v = registers(out, 8)
    for i in range(4):
        v[i], v[i + 4] = vector[i] + vector[i + 4], vector[i] - vector[i + 4]
    for i in range(4):
        j = i + (i & 2)
        v[j], v[j + 2] = v[j] + v[j + 2], v[j] - v[j + 2]
    for i in range(4):
        out[2 * i], out[2 * i + 1] = v[2 * i] + v[2 * i + 1], v[2 * i] - v[2 * i + 1]


@inlined
def _transform(out: Tile, vector: Tile, half: Tile) -> None:
    for i in range(8):
        _eight(half[:, i], vector[8 * i :])
    for i in range(8):
        _eight(out[8 * i :], half[i])


@step
def spread(out: Tile, spectrum: Spectrum, spans: np.ndarray, factors: Tile, scratch: Tile) -> None:
    """``out = table @ factors`` for one group. ``scratch [8, GROUP]`` must be zero but for the spectrum's rows."""
    sums, half = registers(out, 8), real_tile(out, (8, 8))
    for column in range(0, factors.shape[1], 8):
        some = adjacent(factors[:, column:])
        for i in range(len(spans)):
            fill(sums, 0.0)
            for term in range(spans[i, 0], spans[i, 1]):
                value, source = spectrum.values[term], some[spectrum.columns[term]]
                for j in range(8):
                    sums[j] = fma(value, source[j], sums[j])
            for j in range(8):
                scratch[j, spectrum.rows[i]] = sums[j]
        for j in range(min(8, some.shape[1])):
            _transform(out[:, column + j], adjacent(scratch[j]), half)


@step
def collect(out: Tile, spectrum: Spectrum, spans: np.ndarray, factors: Tile) -> None:
    """``out += table^T @ factors`` for one group."""
    held, half, scratch = registers(out, 8), real_tile(out, (8, 8)), real_tile(out, (8, GROUP))
    for column in range(0, out.shape[1], 8):
        some = adjacent(out[:, column:])
        for j in range(min(8, some.shape[1])):
            _transform(scratch[j], factors[:, column + j], half)
        for i in range(len(spans)):
            copy(held, scratch[:, spectrum.rows[i]])
            for term in range(spans[i, 0], spans[i, 1]):
                value, target = spectrum.values[term], some[spectrum.columns[term]]
                for j in range(8):
                    target[j] = fma(value, held[j], target[j])
