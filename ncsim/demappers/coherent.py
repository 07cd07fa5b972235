"""The base of the receivers that estimate the channel from pilots."""

from typing import Any

import tensorflow as tf
from numpy.typing import ArrayLike

from ncsim.catalog import demappers as catalog
from ncsim.constellations.pilots import pilot_qam_orders
from ncsim.demappers.builtin import BuiltinDemapper
from ncsim.layers.base import TensorLike
from ncsim.layers.trainable import Points, TrainableConstellation
from ncsim.support import InputError


class CoherentDemapper(BuiltinDemapper):
    """A demapper for a fixed pilot constellation; the catalog refuses any other.

    Attributes:
        qam_orders: the QAM order of each user.
    """

    splits_antennas = False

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

    def _log_prior(
        self, y: tf.Tensor, prior_llr: TensorLike | None, log_prior: TensorLike | None
    ) -> tf.Tensor | None:
        entry = catalog.entry(self.catalog_name)
        if not entry.takes_prior and not (prior_llr is None and log_prior is None):
            raise InputError(
                f"{entry.label} takes no prior, since it searches by distance alone: leave the prior out, "
                "or take a soft demapper such as pilot-mmse"
            )
        return super()._log_prior(y, prior_llr, log_prior)
