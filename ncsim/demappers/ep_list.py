"""EP without its stuck errors."""

from ncsim.demappers.builtin import BuiltinDemapper
from ncsim.layers.base import serializable


@serializable
class EPListDemapper(BuiltinDemapper):
    """Expectation propagation (EP), followed by a short search of the exact posterior.

    The search starts from the decisions of ``EPDemapper``, ``MMSESIADemapper`` and ``POCISDemapper``.
    Where even the best hypothesis found explains the block badly, EP restarts in each cyclic order of the
    users, and a longer search starts from all the answers. The soft output sums
    the hypotheses visited, and follows EP for the probability that they miss. It has the Numba back end alone.

    Args:
        num_iter: EP's iterations; 6 by default.
        damping: EP's damping; 0.9 by default.
        list_size: the hypotheses whose neighbours are weighed, beyond the guesses; 12 by default.
        restart_rate: the share of rightly decided blocks that restart too; 0.05 by default.
        **kwargs: see ``Demapper``, which also gives the call and its shapes.
    """

    catalog_name = "ep-list"
