"""Gray-labelled grids, which the structured constellations bend onto the lines of C^dim."""

import numpy as np

from ncsim.support import checks


def gray_rank(code: np.ndarray) -> np.ndarray:
    """Return the position of each Gray code word in its sequence."""
    rank = code.copy()
    for shift in range(1, checks.MAX_BITS):
        rank ^= code >> shift
    return rank


def gray_grid(dim: int, num_bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's level on the coordinates Re 1, Im 1, Re 2, ..., and each one's number of levels.

    The shapes are ``[2**num_bits, 2(dim - 1)]`` and ``[2(dim - 1)]``. Where the bits do not spread evenly,
    the real parts take the spare ones first.
    """
    each, spare = divmod(num_bits, 2 * (dim - 1))
    widths = each + (np.arange(2 * (dim - 1)) < spare).reshape(2, dim - 1).T.ravel()
    words = (np.arange(2**num_bits)[:, None] >> (num_bits - np.cumsum(widths))) & (2**widths - 1)
    return gray_rank(words), 2**widths
