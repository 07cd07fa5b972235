"""The base of the receivers that estimate the channel from pilots."""

from typing import Any

from numpy.typing import ArrayLike

from ncsim.constellations.pilots import pilot_qam_orders
from ncsim.demappers.builtin import BuiltinDemapper
from ncsim.layers.trainable import Points, TrainableConstellation
from ncsim.support import InputError


class CoherentDemapper(BuiltinDemapper):
    """A demapper for a fixed pilot constellation; the catalog refuses any other.

    Attributes:
        qam_orders: the QAM order of each user.
    """

    def __init__(self, constellation: Points, correlation: ArrayLike, **kwargs: Any) -> None:
        if isinstance(constellation, TrainableConstellation):
            raise InputError(
                f"{type(self).__name__} needs fixed pilots and QAM, not a trainable constellation: "
                "pass ncsim.pilot_constellation(...), or train with a non-coherent demapper such as EP"
            )
        super().__init__(constellation, correlation, **kwargs)

    @property
    def qam_orders(self) -> tuple[int, ...]:
        return pilot_qam_orders(self.constellation)
