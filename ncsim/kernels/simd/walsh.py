"""Products of real tiles with tables of points that are Cartesian products, such as words of QAM symbols.

An entry of such a table is a sum of terms that each depend on few bits of the row's index. So the Walsh-Hadamard
transform of each ``GROUP`` of rows is sparse, and undoing it takes six additions a value, however wide the table is.
Both products go eight columns at a time: the tile with a row for each of the table's columns must have room for that.
"""

from typing import Any as Tile
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from ncsim.kernels.simd.lanes import fma
from ncsim.kernels.simd.linalg import clear, copy, fill
from ncsim.kernels.simd.steps import inlined, step
from ncsim.kernels.simd.tiles import adjacent, real_tile, registers

GROUP = 64
# Two rounds of transforms of eight values give this symmetric matrix, which also swaps the octal digits of the index.
_TRANSFORM = hadamard(GROUP)[np.arange(GROUP).reshape(8, 8).T.ravel()]
_ROUNDING = 2e-15
# The transform changes the last bits of results, which is worth it where it leaves at most this share of the work.
_WORTHWHILE = 0.5


class Spectrum(NamedTuple):
    """The transforms of several tables' groups, without their zeros.

    Attributes:
        rows: the rows of a transform that are not zero in all groups.
        eights: the runs of eight rows that hold those.
        places: ``[GROUP]``, each row's place in ``rows``; for the others, the place after the last.
        spans: ``[K, groups, tables, rows, 2]``, where a row's ``columns`` and ``values`` start and end.
    """

    rows: np.ndarray
    eights: np.ndarray
    places: np.ndarray
    spans: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def make_spectrum(*tables: np.ndarray) -> Spectrum:
    """Return that of the whole groups of ``[K, M, :]`` tables. It has no groups if plain products do nearly as well."""
    (num_users, count, _), spectra = tables[0].shape, []
    for table in tables:
        whole = table[:, : count - count % GROUP].reshape(num_users, count // GROUP, GROUP, table.shape[2])
        spectra.append(found := _TRANSFORM / GROUP @ whole)
        found[np.abs(found) < _ROUNDING * np.abs(table).max(axis=(1, 2))[:, None, None, None]] = 0
    counts = np.stack([np.count_nonzero(found, axis=3) for found in spectra])
    # A term takes as long as two of a plain product, and a value's transform as six.
    if np.sum(2 * counts + 6) > _WORTHWHILE * sum(found.size for found in spectra):
        counts, spectra = counts[:, :, :0], [found[:, :0] for found in spectra]
    used, ends = counts.any(axis=(0, 1, 2)), counts.cumsum().reshape(counts.shape)
    rows, places = np.flatnonzero(used), np.where(used, used.cumsum() - 1, used.sum())
    spans = np.moveaxis(np.stack([ends - counts, ends], axis=-1)[..., rows, :], 0, 2).astype(np.uint32, "C")
    columns = np.hstack([found.nonzero()[3] for found in spectra]).astype(np.uint32)
    values = np.hstack([found[found != 0] for found in spectra])
    return Spectrum(rows, np.unique(rows // 8), places, spans, columns, values)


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


@step
def spread(out: Tile, spectrum: Spectrum, spans: np.ndarray, factors: Tile) -> None:
    """``out = table @ factors``, for the group of a table that has these ``spans``."""
    held, half, sums = registers(out, 8), real_tile(out, (8, 8)), real_tile(out, (8, GROUP + 1))
    clear(half)
    fill(sums[:, len(spans)], 0.0)
    for column in range(0, factors.shape[1], 8):
        some = adjacent(factors[:, column:])
        for i in range(len(spans)):
            fill(held, 0.0)
            for term in range(spans[i, 0], spans[i, 1]):
                value, source = spectrum.values[term], some[spectrum.columns[term]]
                for j in range(8):
                    held[j] = fma(value, source[j], held[j])
            copy(sums[:, i], held)
        for j in range(min(8, some.shape[1])):
            for i in spectrum.eights:
                for k in range(8):
                    held[k] = sums[j, spectrum.places[np.uint64(8 * i + k)]]
                _eight(half[:, i], held)
            for i in range(8):
                _eight(out[8 * i :, column + j], half[i])


@step
def collect(out: Tile, spectrum: Spectrum, spans: np.ndarray, factors: Tile) -> None:
    """As :func:`spread`, for ``out += table^T @ factors``."""
    held, half, sums = registers(out, 8), real_tile(out, (8, 8)), real_tile(out, (8, GROUP))
    for column in range(0, out.shape[1], 8):
        some = adjacent(out[:, column:])
        for j in range(min(8, some.shape[1])):
            for i in range(8):
                _eight(half[:, i], factors[8 * i :, column + j])
            for i in spectrum.eights:
                _eight(sums[j, 8 * i :], half[i])
        for i in range(len(spans)):
            copy(held, sums[:, spectrum.rows[i]])
            for term in range(spans[i, 0], spans[i, 1]):
                value, target = spectrum.values[term], some[spectrum.columns[term]]
                for j in range(8):
                    target[j] = fma(value, held[j], target[j])
