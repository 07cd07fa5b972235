"""MMSE channel estimation and Schnorr-Euchner sphere decoding."""

from ncsim.demappers.coherent import CoherentDemapper
from ncsim.layers.base import serializable


@serializable
class SESDDemapper(CoherentDemapper):
    """Coherent ML decisions for ``pilot_constellation``, with the MMSE estimate taken for the channel.

    It searches by Schnorr-Euchner sphere decoding (SESD).
    It needs ``hard_out=True``, takes no prior, and has only the Numba back end. See ``Demapper`` for the
    other arguments and the shapes.

    Args:
        whiten: weight the distance by the inverse covariance of noise and estimation error. This changes
            decisions only under correlated fading. Default ``False``.
        max_nodes: the most nodes for one data row, 100,000 by default. A search that needs more warns and
            gives its best decision so far.
    """

    catalog_name = "sesd"
