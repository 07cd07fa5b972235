"""Grass-Lattice constellations (Cuevas, Álvarez-Vizoso, Beltrán, Santamaría, Tuček and Peters, arXiv 2209.04172)."""

import bisect
from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammainc, ndtri

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.geometry import directions, nearest_overlaps
from ncsim.constellations.grids import gray_grid
from ncsim.support import InputError, checks


def grass_lattice(dim: int, num_bits: int, alpha: float | None = None) -> Constellation:
    """Return one user's ``2**num_bits`` unit vectors in ``C^dim``, with Gray labels.

    A map that keeps volumes takes a grid on ``[alpha, 1 - alpha]^(2 dim - 2)`` to the lines. A larger ``alpha``
    leaves more energy in the first coordinate. By default it is the hundredth with the largest minimum distance.
    """
    dim = checks.integer("dim", dim, 2, checks.MAX_COHERENCE_TIME)
    num_bits = checks.integer("num_bits", num_bits, 1, checks.MAX_BITS)
    alpha = _best_alpha(dim, num_bits) if alpha is None else check_alpha("alpha", alpha)
    return Constellation(_points(dim, num_bits, alpha))


def check_alpha(name: str, value: Any) -> float:
    """Return the grid's margin, or refuse it."""
    if not 0 < checks.number(name, value) < 0.5:
        raise InputError(f"{name} must lie between 0 and 0.5, got {value!r}")
    return float(value)


def _points(dim: int, num_bits: int, alpha: float) -> np.ndarray:
    levels, sides = gray_grid(dim, num_bits)
    centred = (2 * levels + 1 - sides) / np.maximum(sides - 1, 1)
    # Each half is taken from the lower tail, where a tiny alpha keeps its digits.
    tail = alpha + (1 - np.abs(centred)) * (0.5 - alpha)
    z = (-np.sign(centred) * ndtri(tail) / np.sqrt(2)).view(complex)
    radius = gammainc(dim - 1, np.sum(np.abs(z) ** 2, axis=1, keepdims=True)) ** (1 / (2 * dim - 2))
    return np.hstack([np.sqrt(1 - radius**2), radius * directions(z)])


@cache
def _best_alpha(dim: int, num_bits: int) -> float:
    def coherence(hundredths: int) -> float:
        return nearest_overlaps(_points(dim, num_bits, hundredths / 100)).max()

    # The coherence falls while the grid's edges part, and rises once its neighbours are the closest pairs.
    return bisect.bisect(range(49), False, lo=1, key=lambda at: coherence(at + 1) > coherence(at)) / 100
