"""Semi-blind joint channel estimation and detection, after Abuthinien, Chen and Hanzo (2008)."""

from ncsim.demappers.coherent import CoherentDemapper
from ncsim.layers.base import serializable


@serializable
class RWBSSESDDemapper(CoherentDemapper):
    """Repeated weighted boosting search (RWBS) over the channel, with a sphere decoder for each candidate.

    For ``pilot_constellation``, it lowers ``|Y - S H^T|^2 + no sum_k h_k^H Xi_k^-1 h_k``, starting from the
    MMSE estimate. It needs ``hard_out=True``, takes no prior, and has only the Numba back end. See
    ``Demapper`` for the other arguments and the shapes.

    Args:
        population: the number of candidate channels, 5 by default.
        num_generations: how often all but the best are drawn anew around the best, 20 by default.
        num_iter: the most boosting steps a generation, 10 by default.
        spread: the size of those draws, in standard deviations of the estimation error, 1.5 by default.
        refine: let each new member and each generation's winner alternate channel fits and detection, down to
            a local minimum. Default ``True``.
        seed: of the draws, which are the same for every block. Default 0.
        max_nodes: as for ``SESDDemapper``.
    """

    catalog_name = "rwbs-sesd"
