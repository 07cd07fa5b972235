"""Exp-Map constellations (Kammoun, Cipriano and Belfiore, IEEE TWC 6(10), 2007), scaled as in the toolbox grassbox."""

import numpy as np

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.grids import gray_grid
from ncsim.support import checks


def exp_map(dim: int, num_bits: int) -> Constellation:
    """Return one user's ``2**num_bits`` unit vectors in ``C^dim``: Gray QAM, wrapped by the exponential map.

    The scale keeps the corners of the QAM short of the angle pi/2, where the map would fold.
    """
    dim = checks.integer("dim", dim, 2, checks.MAX_COHERENCE_TIME)
    levels, sides = gray_grid(dim, checks.integer("num_bits", num_bits, 1, checks.MAX_BITS))
    qam = (2.0 * levels + 1 - sides).view(complex).conj()
    tangent = qam * np.pi / (2 * (np.linalg.norm(sides - 1) + 1))
    angle = np.linalg.norm(tangent, axis=1, keepdims=True)
    return Constellation(np.hstack([np.cos(angle), -np.sin(angle) * tangent / angle]))
