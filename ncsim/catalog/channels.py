"""The built-in channels by name, and every check of their arguments."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

import ncsim
from ncsim.catalog.entry import Entry
from ncsim.catalog.importing import default_precision
from ncsim.catalog.spec import Spec
from ncsim.checks import InputError

DEFAULT_CHANNEL = "rayleigh"


@dataclass(frozen=True)
class ChannelEntry(Entry):
    """A built-in channel.

    Attributes:
        independent_blocks: whether its blocks fade independently.
    """

    independent_blocks: bool = False


CHANNELS: dict[str, ChannelEntry] = {
    "rayleigh": ChannelEntry("RayleighBlockFading", "Rayleigh", independent_blocks=True),
}


@dataclass(frozen=True)
class ChannelSpec(Spec[ChannelEntry]):
    """A channel that is not built yet.

    Attributes:
        independent_blocks: known once it is checked.
    """

    kind, entries = "channel", CHANNELS
    supplied = ("correlation", "seed", "precision")

    independent_blocks: bool = False

    def checked(self, correlation: np.ndarray, num_blocks: int, coherence_time: int, precision: str) -> Self:
        """Refuse what the channel would refuse, and return it with its defaults filled in.

        The user's own class is built for that, and tried on a frame.
        """
        if not self.is_custom:
            options = self.entry.clean(self.name, self.options)
            return replace(self, options=options, independent_blocks=self.entry.independent_blocks)
        channel, twin = (self.build(correlation, precision) for _ in range(2))
        if channel.correlation.shape != correlation.shape:
            raise InputError(
                f"{self.name} has a correlation of shape {list(channel.correlation.shape)}, but the settings give "
                f"{list(correlation.shape)}: change --users or --antennas"
            )
        first, other, again = (channel.try_frame(num_blocks, coherence_time, seed) for seed in (0, 1, 0))
        same = all(np.array_equal(first, y) for y in (again, twin.try_frame(num_blocks, coherence_time)))
        if not same or np.array_equal(first, other):
            raise InputError(
                f"the draws of {self.name} do not follow the frame's seed, so workers and resumed runs would "
                "disagree or repeat frames: draw from the rng that Channel.coefficients gets, and keep no state"
            )
        return replace(self, independent_blocks=bool(channel.independent_blocks))

    def build(self, correlation: np.ndarray, precision: str) -> Any:
        """Return the ``Channel``."""
        cls = self._load()
        with default_precision(precision):
            if issubclass(cls, ncsim.Channel):
                return self._construct(correlation)
            told = {"correlation": correlation} if "correlation" in self._parameters() else {}
            return ncsim.SeededChannel(self._construct(**told), correlation)

    def _bases(self) -> dict[str, type]:
        import keras
        from sionna.phy import Block

        return super()._bases() | {"keras.layers.Layer": keras.layers.Layer, "sionna.phy.Block": Block}
