"""The paths of a user's model, or stored ones, without the path loss between its drops.

A *drop* is one placing of the users. A model with a topology, like a set of stored paths, returns all its drops
whatever batch size it is asked for, and a frame takes one of them.
"""

import contextlib
import itertools
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf
from scipy.special import polygamma
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import CDL, SystemLevelChannel

from ncsim.channels.paths import SURVEYED_FRAMES, Paths, power, sionna_drawing_from
from ncsim.layers.weights import held
from ncsim.support import InputError, checks, notices
from ncsim.support.patching import replaced

#: The most entries that are read from a ``CIRDataset``, whose generator may never end.
MAX_DATASET_ENTRIES = 2048
_DECIBELS = 10 / np.log(10)

#: A model, or the gains and the delays that one would return.
Source: TypeAlias = ChannelModel | tuple[np.ndarray, np.ndarray]


def as_source(name: str, value: Any) -> Source:
    """Check a model or stored paths. A ``CIRDataset`` is read now, since its order follows no seed."""
    if isinstance(value, CIRDataset):
        value = _entries(value)
    if isinstance(value, tuple | list) and len(value) == 2:
        gains, delays = map(checks.complex_array, ("the stored gains", "the stored delays"), value)
        if gains.ndim == 6:  # One drop, as from a ray tracer.
            gains, delays = gains[None], delays[None]
        if delays.imag.any() or not gains.size:
            raise InputError(
                "stored paths are the gains and then the delays, which are real; neither may be empty"
            )
        delays = delays.real.copy()
        gains.flags.writeable = delays.flags.writeable = False  # A change in place would be missed.
        return gains, delays
    if not isinstance(value, ChannelModel):
        raise InputError(
            f"{name} must be an instance of one of Sionna's ChannelModels, or stored paths as (gains, delays), "
            f"got {value!r:.200}"
        )
    if not getattr(value, "_set_topology_called", True):
        raise InputError(f"this {type(value).__name__} has no users yet: call its set_topology first")
    return value


def _entries(dataset: CIRDataset) -> list[np.ndarray]:
    with tf.init_scope(), sionna_drawing_from(tf.random.Generator.from_seed(0, alg="philox"), 0):
        entries = itertools.islice(dataset._cir_generator(), MAX_DATASET_ENTRIES + 1)
        copies = [[np.array(part) for part in entry] for entry in entries]
    if len(shapes := {tuple(part.shape for part in entry) for entry in copies}) != 1:
        raise InputError(
            f"the entries of a CIRDataset must have one shape, got {sorted(shapes) or 'no entry'}"
        )
    if len(copies) > MAX_DATASET_ENTRIES:
        notices.warn(
            f"only the first {MAX_DATASET_ENTRIES} entries of the CIRDataset are used: for more, give (gains, delays)"
        )
    return [np.stack(parts) for parts in zip(*copies[:MAX_DATASET_ENTRIES], strict=True)]


class Drops(Paths):
    """Paths in which each user of each drop has a mean power of 1, where there are several drops.

    Args:
        source, num_users, num_symbols, subcarrier_khz, **kwargs: see ``Paths``.
        scale: whether to scale the drops so. By default they are, unless they are stored and differ no more than fast
            fading would make them.
    """

    def __init__(
        self,
        source: Source,
        num_users: int | None,
        num_symbols: int,
        subcarrier_khz: float,
        *,
        scale: bool | None = None,
        **kwargs: Any,
    ) -> None:
        self._scale, self._arrays = scale, isinstance(source, tuple)
        # Sionna draws an indoor user's loss anew in each call, and on request the shadowing too. No scale undoes that.
        self._shadowed = [
            model._scenario
            for model in held(source, SystemLevelChannel) * (scale is not False)
            if (model._scenario.pathloss_enabled and np.any(model._scenario.indoor))
            or (model._scenario.shadow_fading_enabled and model._always_generate_lsp)
        ]

        def call(*arguments: Any) -> tuple[tf.Tensor, tf.Tensor]:
            with contextlib.ExitStack() as stack:
                for scenario in self._shadowed:
                    stack.enter_context(
                        replaced(scenario, _enable_pathloss=False, _enable_shadow_fading=False)
                    )
                return source if isinstance(source, tuple) else source(*arguments)

        kwargs.setdefault("traceable", type(source).__module__.startswith("sionna."))
        turned = any(model.los for model in held(source, CDL))
        super().__init__(call, num_users, num_symbols, subcarrier_khz, turned=turned, **kwargs)

    @property
    def corrected(self) -> bool:
        return super().corrected or bool(self._shadowed) or self.levels is not None

    @cached_property
    def levels(self) -> np.ndarray | None:  # type: ignore[override]
        rng = np.random.default_rng(1)
        gains = self.every_row(rng)[0]
        rows = gains.shape[0] * gains.shape[1]
        if self._scale is False or rows <= (self._users or rows):
            return None
        if len(self.every_row(rng, len(gains) + 1)[0]) != len(
            gains
        ):  # It has no drops, only independent draws.
            return None
        calls = range(1 if self._arrays else SURVEYED_FRAMES)
        draws = np.array([power(self.every_row(rng)[0].reshape(rows, *gains.shape[2:])) for _ in calls])
        is_stored = (draws == draws[0]).all()
        if is_stored and not self._scale and not self._spread_is_path_loss(draws[0], gains.shape[1]):
            return None
        powers = draws.mean(axis=0).sum(axis=1)
        if not powers.all():
            drop, user = divmod(int(powers.argmin()), gains.shape[1])
            raise InputError(
                f"user {user} of drop {drop} has no power: leave it out, or set scale_drops=False"
            )
        return np.sqrt(powers)

    def every_row(self, rng: np.random.Generator, batch_size: int | None = None) -> list[np.ndarray]:
        return self._stored if self._arrays else super().every_row(rng, batch_size)

    @cached_property
    def _stored(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(part) for part in super().every_row(np.random.default_rng(0))]

    def _pick(self, rng: np.random.Generator, batch_size: int, users: int) -> np.ndarray:
        # Stored paths of another number of users are positions to choose from.
        if self._arrays and self._users and users != self._users <= batch_size * users:
            return rng.choice(batch_size * users, self._users, replace=False)
        return super()._pick(rng, batch_size, users)

    def _spread_is_path_loss(self, by_path: np.ndarray, users: int) -> bool:
        """A stored drop is one sample of its fading, so only the spread of many tells that from path loss."""
        powers = np.maximum(by_path.sum(axis=1), 1e-300)
        by_user = np.log(powers).reshape(-1, users if users == self._users else 1)
        spread = _DECIBELS * np.sqrt(by_user.var(axis=0, ddof=1).mean())
        profile = np.mean(by_path / powers[:, None], axis=0)
        # That of a sum of as many equal Rayleigh paths as the profile is worth.
        fading = _DECIBELS * np.sqrt(polygamma(1, 1 / max(profile @ profile, 1e-9)))
        is_path_loss = bool(spread > 1.5 * fading)
        if spread > 0.1:
            taken = "path loss, and removed" if is_path_loss else "fast fading, and kept"
            notices.warn(
                f"the powers of the stored drops have a standard deviation of {spread:.1f} dB, which is taken for "
                f"{taken}: scale_drops=True removes it, and False keeps it"
            )
        return is_path_loss
