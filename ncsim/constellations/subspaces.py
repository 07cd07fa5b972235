"""The subspace of C^T that each user's points span."""

import numpy as np

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.geometry import signal_space


def signal_spaces(constellation: Constellation) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return each user's ``signal_space``: the bases ``[K, T, T]``, and the dimensions."""
    bases, dims = zip(*map(signal_space, constellation.users), strict=True)
    return np.stack(bases), dims
