"""The designs that come with ncsim. docs/design.md gives the commands that made them."""

import numpy as np
import scipy.linalg

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.files import load_constellation
from ncsim.support import InputError
from ncsim.support.versions import PACKAGE

#: Their K, T and B.
SIZES = ((1, 7, 14), (3, 6, 6), (3, 6, 8), (4, 7, 6), (4, 7, 8))


def designed(num_users: int, coherence_time: int, num_bits: int = 8) -> Constellation:
    """Return points that were designed for a coded link, with four uncorrelated antennas.

    There are designs for K=3 with T=6 and for K=4 with T=7, each with B=6 and B=8, and one for users that take turns:
    K=1 with T=7 and B=14. They are unfit for uncoded use.
    """
    for size in [size for size in SIZES if size == (num_users, coherence_time, num_bits)]:
        path = PACKAGE / "constellations/data/designed-K{}-T{}-B{}.npz".format(*size)
        if num_users > 1:
            return load_constellation(path)
        with np.load(path) as file:  # It holds the points' Walsh transform, which is sparse.
            terms, signs = file["coefficients"].T.reshape(-1, 128, 128), scipy.linalg.hadamard(128)
        return Constellation((signs @ terms @ signs).reshape(coherence_time, -1).T[None])
    raise InputError(
        f"no design for K={num_users!r}, T={coherence_time!r} and B={num_bits!r} comes with ncsim, which has "
        f"(K, T, B) = {', '.join(map(str, SIZES))}: make one with ncsim design"
    )
