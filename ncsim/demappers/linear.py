"""The usual receiver for pilots that are not orthogonal."""

from ncsim.demappers.builtin import BuiltinDemapper
from ncsim.layers.base import serializable


@serializable
class LinearDemapper(BuiltinDemapper):
    """Joint MMSE channel estimation, MMSE equalisation and QAM demapping, for pilots of any form.

    It counts the estimation error as noise. Under a prior it is the usual iterative receiver: the symbols' means serve
    as more pilots, and are cancelled before the equaliser. It has the Numba back end alone. See ``Demapper`` for the
    arguments and shapes.
    """

    catalog_name = "linear"
