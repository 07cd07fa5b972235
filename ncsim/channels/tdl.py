"""The tapped delay lines of 3GPP TR 38.901."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.special import j0
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel.tr38901 import TDL

from ncsim.catalog.channels import LINE_OF_SIGHT
from ncsim.channels.paths import Paths
from ncsim.channels.profile import Profile, ProfileChannel
from ncsim.fading import ofdm
from ncsim.fading.correlation import is_uncorrelated, read_only_correlation, steady_vectors
from ncsim.layers.base import serializable
from ncsim.layers.settings import Setting
from ncsim.support import checks
from ncsim.support.patching import replaced

_LINE_OF_SIGHT_ANGLE = np.pi / 4  # Against the user's motion: the standard has 0.7 of the largest shift.


@serializable
class TDLChannel(ProfileChannel):
    """Sionna's ``TDL`` on an OFDM grid, with Jakes's Doppler spectrum and any spatial correlation.

    Args:
        correlation: ``[K, N, N]``, of every tap; it may be singular.
        model: the profile, "A" to "E". D and E have a line of sight.
        speed_kmh, delay_spread_ns: one for all users, or one for each.
        carrier_ghz: the carrier frequency.
        **kwargs: the grid and ``allowance`` of ``SionnaChannel``, and the arguments of ``Channel``.
    """

    correlation = Setting(read_only_correlation)  # type: ignore[assignment]

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"correlation": self.correlation}

    def _check_settings(self) -> None:
        """Any correlation will do, if the lists of the users' values have its length."""
        self._profile  # noqa: B018

    def _revision(self, num_passes: int) -> int:
        return int(self._is_steered)

    @property
    def _num_users(self) -> int:
        return len(self.correlation)

    @cached_property
    def _is_steered(self) -> bool:
        """Whether the line of sight is added after the mixing, which would turn it into fading."""
        return self.model in LINE_OF_SIGHT and not is_uncorrelated(self.correlation)

    def _draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        gains, delays = super()._draw(rng)
        if self._is_steered:
            users = len(gains)
            vectors = self._direct[np.arange(users), rng.integers(self._direct.shape[1], size=users)]
            phases = np.cos(_LINE_OF_SIGHT_ANGLE) * self._turns(gains.shape[3]) + 2 * np.pi * rng.random(
                (users, 1)
            )
            gains[:, :, 0] += vectors[:, :, None] * np.exp(1j * phases)[:, None]
        return gains, delays

    def _turns(self, num_symbols: int) -> np.ndarray:
        """Return the phase ``[K, num_symbols]`` that each user's largest Doppler shift has run through."""
        doppler = np.array(self._profile.min_speed) / SPEED_OF_LIGHT * self._profile.carrier_frequency
        return 2 * np.pi * doppler[:, None] * np.arange(num_symbols) / ofdm.symbol_rate(self.subcarrier_khz)

    @cached_property
    def _direct(self) -> np.ndarray:
        """``[K, choices, N]``: the line of sight at the antennas. A frame takes one of each user's."""
        with tf.init_scope():
            return np.sqrt(float(_model(self._profile).mean_power_los)) * steady_vectors(self.correlation)

    @cached_property
    def _paths(self) -> Paths:
        grid = (self.num_symbols, self.subcarrier_khz)
        return _paths(self._profile, self.correlation.shape[1], not self._is_steered, *grid)

    @cached_property
    def _mixing(self) -> np.ndarray:
        return self._roots

    @cached_property
    def _scattering(self) -> ofdm.Scattering:
        delays, lags = self._lags(checks.MAX_COHERENCE_TIME)
        return ofdm.Scattering(delays, lags.real.copy())

    def _covariances(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        delays, lags = self._lags(self.num_symbols)
        apart = np.arange(self.num_symbols)[:, None] - np.arange(self.num_symbols)
        found = np.take(lags, np.abs(apart), axis=-1)
        yield delays, np.where(apart < 0, found.conj(), found)

    def _lags(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the delays ``[K, paths]``, and each path's correlation over so many lags, in closed form."""
        with tf.init_scope():
            model = _model(self._profile)
            powers, delays = np.asarray(model.mean_powers, float), np.asarray(model.delays)
            direct = float(model.mean_power_los) if model.los else 0.0
        turns = self._turns(count)
        lags = powers[:, None] * j0(turns)[:, None]
        lags[:, 0] += direct * (np.cos(turns * np.cos(_LINE_OF_SIGHT_ANGLE)) - j0(turns))
        turning = np.zeros_like(lags)
        turning[:, 0] = direct * np.sin(turns * np.cos(_LINE_OF_SIGHT_ANGLE))
        delays = np.outer(np.array(self._profile.delay_spread, np.float32), delays).astype(float)
        return delays * 1e3 * self.subcarrier_khz, lags / powers.sum() + 1j * turning / powers.sum()


def _model(profile: Profile, antennas: int = 1) -> TDL:
    """Return the model for a batch of each antenna of each user, with a delay spread of 1."""
    speeds = np.repeat(profile.min_speed, antennas).reshape(-1, *[1] * 7)
    with tf.init_scope():
        arguments = profile._asdict() | {"delay_spread": 1.0, "min_speed": speeds}
        return TDL(**arguments, los_angle_of_arrival=_LINE_OF_SIGHT_ANGLE, precision="single")


@lru_cache(maxsize=32)
def _paths(profile: Profile, antennas: int, whole: bool, num_symbols: int, subcarrier_khz: float) -> Paths:
    """Each antenna is a draw of its own: Sionna gives an array one line of sight, which would correlate it."""
    model, users = _model(profile, antennas), len(profile.min_speed)
    spreads = np.array(profile.delay_spread, np.float32).reshape(-1, 1, 1, 1)

    def by_antenna(batch_size: int, steps: int, rate: float) -> tuple[tf.Tensor, tf.Tensor]:
        with replaced(model, _los=whole and model.los):
            gains, delays = model(users * antennas, steps, rate)
        return tf.reshape(gains, [users, 1, antennas, 1, 1, -1, steps]), delays[:users] * spreads

    return Paths(by_antenna, users, num_symbols, subcarrier_khz)
