"""The clustered delay lines of 3GPP TR 38.901."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from sionna.phy.channel.tr38901 import CDL, AntennaArray

from ncsim.catalog.channels import ARRAY_OPTIONS, LINE_OF_SIGHT, user_angles
from ncsim.channels.paths import Paths
from ncsim.channels.profile import Profile, ProfileChannel
from ncsim.layers.base import serializable
from ncsim.layers.settings import Setting


@serializable
class CDLChannel(ProfileChannel):
    """Sionna's ``CDL`` on an OFDM grid, at a uniform linear array of isotropic, vertically polarised antennas.

    Args:
        correlation: ``uncorrelated(K, N, gains)``, for the sizes and the users' mean gains.
        model: the profile, "A" to "E". D and E have a line of sight.
        angles: by how many radians each user's profile is turned from broadside, as in ``local_scattering``.
            By default the users share a sector of 120 degrees evenly.
        spacing: the distance between antennas, in wavelengths.
        **kwargs: ``speed_kmh``, ``delay_spread_ns``, ``carrier_ghz`` and the rest, as for ``TDLChannel``.

    Attributes:
        correlation: the model's, estimated from fixed draws.
    """

    angles = Setting(ARRAY_OPTIONS["angles"].clean)
    spacing = Setting(ARRAY_OPTIONS["spacing"].clean)
    _in_config = ("angles", "spacing")

    def __init__(
        self,
        correlation: ArrayLike,
        model: str = "C",
        *,
        angles: ArrayLike | None = None,
        spacing: float = 0.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(correlation, model, **kwargs)
        self.angles, self.spacing = angles, spacing

    @cached_property
    def _paths(self) -> Paths:
        users, antennas = self._given.shape[:2]
        array = (user_angles(self.angles, users), antennas, self.spacing)
        return _paths(self._profile, *array, self.num_symbols, self.subcarrier_khz)

    @cached_property
    def _mixing(self) -> np.ndarray:
        return np.sqrt(self._given)  # The model's mean gain is exactly 1.


@lru_cache(maxsize=32)
def _paths(
    profile: Profile,
    angles: tuple[float, ...],
    antennas: int,
    spacing: float,
    num_symbols: int,
    subcarrier_khz: float,
) -> Paths:
    """It is drawn as a downlink: on the uplink, Sionna takes the Doppler shifts from the angles at the station."""
    with tf.init_scope():
        user, station = (
            AntennaArray(
                1, size, "single", "V", "omni", profile.carrier_frequency, None, spacing, precision="single"
            )
            for size in (1, antennas)
        )
        turn, fastest = tf.Variable(tf.zeros(3)), max(profile.min_speed)
        model = CDL(
            **profile._asdict() | {"delay_spread": 1.0, "min_speed": fastest},
            ut_array=user,
            bs_array=station,
            direction="downlink",
            bs_orientation=turn,
            precision="single",
        )

    def by_user(batch_size: int, steps: int, rate: float) -> tuple[tf.Tensor, tf.Tensor]:
        def one(user: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            turn.assign([-user[0], 0, 0])
            gains, delays = model(1, steps, user[1])
            return gains[0], delays[0] * user[2]

        # A slower user is the fastest one, sampled more densely.
        rates = [rate * (fastest / speed) if speed else np.inf for speed in profile.min_speed]
        users = tf.constant(np.c_[angles, rates, profile.delay_spread], tf.float32)
        return tf.map_fn(one, users, parallel_iterations=1, fn_output_signature=(tf.complex64, tf.float32))

    turned = profile.model in LINE_OF_SIGHT
    return Paths(by_user, len(angles), num_symbols, subcarrier_khz, downlink=True, turned=turned)
