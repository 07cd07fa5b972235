"""Distances between the lines that points span."""

import numpy as np
from numpy.typing import ArrayLike

from ncsim.constellations.constellation import Constellation, as_constellation
from ncsim.constellations.geometry import chordal, directions, nearest_overlaps
from ncsim.support import checks

__all__ = [
    "chordal",
    "coherence",
    "coherence_bound",
    "directions",
    "min_chordal_distance",
    "nearest_overlaps",
]


def coherence(constellation: Constellation | ArrayLike) -> float:
    """Return the largest ``|a^H b| / (|a| |b|)`` over pairs of points of one user; the worst user's."""
    return float(max(nearest_overlaps(user).max() for user in as_constellation(constellation).users))


def min_chordal_distance(constellation: Constellation | ArrayLike) -> float:
    """Return ``sqrt(1 - coherence**2)``, the smallest distance between two points of one user."""
    return float(chordal(coherence(constellation)))


def coherence_bound(dim: int, num_points: int) -> float:
    """Return the best of the Welch, orthoplex and Levenshtein lower bounds on the coherence."""
    dim, size = checks.integer("dim", dim), checks.integer("num_points", num_points)
    if size <= dim:
        return 0.0
    squared = (size - dim) / (dim * (size - 1))
    if size > dim**2:
        squared = max(1 / dim, (2 * size - dim**2 - dim) / ((dim + 1) * (size - dim)))
    return float(np.sqrt(squared))
