"""What the TDL and CDL channels of 3GPP TR 38.901 share."""

from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ncsim.catalog.channels import BY_USER, PROFILE_OPTIONS, PROFILES, each_user
from ncsim.channels.sionna import SionnaChannel
from ncsim.layers.settings import Setting
from ncsim.support import InputError, checks


class Profile(NamedTuple):
    """The arguments of Sionna's ``TDL`` and ``CDL``, in its units, with a delay spread and a speed for each user."""

    model: str
    delay_spread: tuple[float, ...]
    carrier_frequency: float
    min_speed: tuple[float, ...]


def _uplink(name: str, value: Any) -> bool:
    if checks.flag(name, value):
        raise InputError(
            f"{name} describes a model of your own, and a profile is always the uplink: leave it out"
        )
    return False


def _no_drops(name: str, value: Any) -> None:
    if value is not None:
        raise InputError(f"{name} describes a model of your own, and a profile has no drops: leave it out")


class ProfileChannel(SionnaChannel):
    """A ``SionnaChannel`` whose model is a letter."""

    model = Setting(lambda name, value: checks.choice("profile", str(value).upper(), PROFILES))
    downlink = Setting(_uplink)
    scale_drops = Setting(_no_drops)
    speed_kmh = Setting(PROFILE_OPTIONS["speed_kmh"].clean)
    delay_spread_ns = Setting(PROFILE_OPTIONS["delay_spread_ns"].clean)
    carrier_ghz = Setting(PROFILE_OPTIONS["carrier_ghz"].clean)
    _in_config: tuple[str, ...] = ("model", *PROFILE_OPTIONS)

    def __init__(
        self,
        correlation: ArrayLike,
        model: str = "C",
        *,
        speed_kmh: ArrayLike = 3,
        delay_spread_ns: ArrayLike = 300,
        carrier_ghz: float = 3.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(model, correlation, **kwargs)
        self.speed_kmh, self.delay_spread_ns, self.carrier_ghz = speed_kmh, delay_spread_ns, carrier_ghz

    @property
    def _num_users(self) -> int:
        return len(self._given)

    @cached_property
    def _profile(self) -> Profile:
        speeds, spreads = (each_user(name, getattr(self, name), self._num_users) for name in BY_USER)
        return Profile(
            self.model,
            tuple(1e-9 * x for x in spreads),
            1e9 * self.carrier_ghz,
            tuple(x / 3.6 for x in speeds),
        )
