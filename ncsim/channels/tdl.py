"""The tapped delay lines of 3GPP TR 38.901."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.special import j0
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel.tr38901 import TDL

from ncsim.channels.paths import Paths
from ncsim.channels.profile import Profile, ProfileChannel
from ncsim.fading import ofdm
from ncsim.fading.correlation import read_only_correlation
from ncsim.layers.base import serializable
from ncsim.layers.settings import Setting
from ncsim.support import checks

_LINE_OF_SIGHT_ANGLE = np.pi / 4  # Against the user's motion, as the standard sets it.


@serializable
class TDLChannel(ProfileChannel):
    """Sionna's ``TDL`` on an OFDM grid, with Jakes's Doppler spectrum and any spatial correlation.

    Args:
        correlation: ``[K, N, N]``, of every tap; it may be singular.
        model: the profile, "A" to "E". D and E have a line of sight.
        speed_kmh, delay_spread_ns, carrier_ghz: of all users.
        **kwargs: the grid and ``allowance`` of ``SionnaChannel``, and the arguments of ``Channel``.
    """

    correlation = Setting(read_only_correlation)  # type: ignore[assignment]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"correlation": self.correlation}

    def _check_settings(self) -> None:
        """Any sizes and any correlation will do."""

    @cached_property
    def _paths(self) -> Paths:
        return _paths(self._profile, *self.correlation.shape[:2], self.num_symbols, self.subcarrier_khz)

    @cached_property
    def _mixing(self) -> np.ndarray:
        return self._roots

    @cached_property
    def _scattering(self) -> ofdm.Scattering:
        profile = self._profile
        with tf.init_scope():
            model = _model(profile)
            powers, delays = np.asarray(model.mean_powers, float), np.asarray(model.delays, float)
            direct = float(model.mean_power_los) if model.los else 0.0
        doppler = profile.min_speed / SPEED_OF_LIGHT * profile.carrier_frequency
        turns = (
            2 * np.pi * doppler * np.arange(checks.MAX_COHERENCE_TIME) / ofdm.symbol_rate(self.subcarrier_khz)
        )
        lags = np.outer(powers, j0(turns))
        lags[0] += direct * (np.cos(turns * np.cos(_LINE_OF_SIGHT_ANGLE)) - j0(turns))
        each = (delays * 1e3 * self.subcarrier_khz, lags / powers.sum())
        return ofdm.Scattering(*(np.array([part] * len(self.correlation)) for part in each))


def _model(profile: Profile) -> TDL:
    with tf.init_scope():
        return TDL(**profile._asdict(), los_angle_of_arrival=_LINE_OF_SIGHT_ANGLE, precision="single")


@lru_cache(maxsize=32)
def _paths(profile: Profile, users: int, antennas: int, num_symbols: int, subcarrier_khz: float) -> Paths:
    """Each antenna is a draw of its own: Sionna gives an array one line of sight, which would correlate it."""
    model = _model(profile)

    def by_antenna(batch_size: int, steps: int, rate: float) -> tuple[tf.Tensor, tf.Tensor]:
        gains, delays = model(users * antennas, steps, rate)
        return tf.reshape(gains, [users, 1, antennas, 1, 1, -1, steps]), delays[:users]

    return Paths(by_antenna, users, num_symbols, subcarrier_khz)
