"""Cube-split constellations (Ngo, Decurninge, Guillaud and Yang, IEEE TWC 19(3), 2020)."""

import numpy as np
from scipy.special import ndtri

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.grids import gray_grid, gray_rank
from ncsim.support import checks

__all__ = ["cube_split", "gray_rank"]


def cube_split(dim: int, num_bits: int) -> Constellation:
    """Return one user's ``2**num_bits`` unit vectors in ``C^dim``, with cube-split's own labels.

    The first ``floor(log2(dim))`` bits choose the coordinate of largest magnitude (the cell). The rest
    are Gray-coded onto the real coordinates Re 1, Im 1, Re 2, ... of a grid in that cell; where they
    do not spread evenly, the real parts take the spare bits first.
    """
    dim = checks.integer("dim", dim, 2, checks.MAX_COHERENCE_TIME)
    cell_bits = dim.bit_length() - 1
    num_bits = checks.integer(
        f"num_bits of cube-split in {dim} dimensions", num_bits, cell_bits, checks.MAX_BITS
    )
    levels, sides = gray_grid(dim, num_bits - cell_bits)
    cell = np.repeat(np.arange(2**cell_bits), len(levels))
    normal = ndtri((2 * np.tile(levels, (2**cell_bits, 1)) + 1) / (2 * sides))
    w = normal[:, 0::2] + 1j * normal[:, 1::2]
    local = np.sqrt(np.tanh(np.abs(w) ** 2 / 4)) * np.exp(1j * np.angle(w))

    points = np.ones((len(cell), dim), np.complex128)
    points[np.arange(dim) != cell[:, None]] = local.ravel()
    return Constellation(points / np.linalg.norm(points, axis=1, keepdims=True))
