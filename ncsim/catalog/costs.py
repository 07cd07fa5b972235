"""How long detection will take, known before anything is loaded.

The constants are fitted to timings from K=2 to 8, B=3 to 12 and N=4 to 48, and stand for an ordinary core of today.
Where a block takes a millisecond or more, they were right within a factor of three.
"""

import math

import numpy as np

from ncsim.catalog.demappers import DemapperSpec
from ncsim.constellations.constellation import Constellation
from ncsim.fading.correlation import is_uncorrelated, user_gains
from ncsim.support.threads import get_num_threads

# The work of an update, over that of MMSE-SIA's. These four keep uncorrelated antennas together too.
_EP_FAMILY = {"ep": 3, "epak": 5, "ep-track": 6, "ep-list": 7}
_TENSORFLOW = 80


def detection_seconds(
    demapper: DemapperSpec, points: Constellation, correlation: np.ndarray, blocks: int, backend: str = "auto"
) -> float:
    """Return the rough time of a built-in demapper on these blocks, with all threads; 0 for the user's own."""
    name, options, time, n = demapper.name, demapper.options, points.coherence_time, correlation.shape[1]
    if demapper.is_custom:
        return 0.0
    if is_uncorrelated(correlation):
        n = n if name == "ep-track" else min(n, time) if name in _EP_FAMILY else 1
    elif name in ("ep", "mmse-sia") and backend != "tensorflow":
        n = np.mean(np.sum(np.linalg.eigvalsh(correlation) > 1e-6 * user_gains(correlation).mean(), axis=1))
    point, matrices = 1e-10 * (n**3 + 2 * n**2 + 26), 6e-11 * (time * n) ** 3
    if name == "exact":
        seconds = math.prod(points.sizes[:-1]) * (points.sizes[-1] * point + matrices)
    elif name in ("pilot-mmse", "sesd", "rwbs-sesd"):
        seconds = 1e-5 * (1 + options.get("num_generations", 0) * options.get("num_iter", 0))
    else:
        sweep = sum(size * point + matrices for size in points.sizes)
        seconds = _EP_FAMILY.get(name, 1) * options.get("num_iter", 1) * sweep
    # A thread takes as long for one block as for a group of lanes.
    share = blocks / get_num_threads()
    return seconds * (_TENSORFLOW * share if backend == "tensorflow" else max(share, 8))
