"""The designs that come with ncsim. docs/design.md gives the commands that made them."""

from ncsim.constellations.constellation import Constellation
from ncsim.constellations.files import load_constellation
from ncsim.support import InputError
from ncsim.support.versions import PACKAGE

#: Their K, T and B.
SIZES = ((3, 6, 6), (3, 6, 8), (4, 7, 6), (4, 7, 8))


def designed(num_users: int, coherence_time: int, num_bits: int = 8) -> Constellation:
    """Return a result of ``ncsim.design`` for a coded link near -1 dB, with four uncorrelated antennas.

    There are designs for K=3 with T=6 and for K=4 with T=7, each with B=6 and B=8. They are unfit for uncoded use.
    """
    for size in SIZES:
        if size == (num_users, coherence_time, num_bits):
            return load_constellation(PACKAGE / "constellations/data/designed-K{}-T{}-B{}.npz".format(*size))
    raise InputError(
        f"no design for K={num_users!r}, T={coherence_time!r} and B={num_bits!r} comes with ncsim, which has "
        f"(K, T, B) = {', '.join(map(str, SIZES))}: make one with ncsim design"
    )
