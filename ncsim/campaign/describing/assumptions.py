"""What a receiver is told in place of the truth."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

import ncsim
from ncsim.campaign.describing.building import name_of
from ncsim.campaign.describing.settings import ASSUMED, MATRICES, SCATTERING, Settings
from ncsim.catalog.channels import ARRAY_OPTIONS, GRID_OPTIONS, PROFILE_OPTIONS, ChannelSpec
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.entry import Options
from ncsim.fading.correlation import user_gains
from ncsim.support import InputError, checks

if TYPE_CHECKING:
    from ncsim.channels.base import Channel

# Both ends of a link agree on the grid.
_SHARED = GRID_OPTIONS.keys() - {"allowance"}


@dataclass(frozen=True, eq=False)
class Assumptions:
    """How the receiver's model of the channel differs from the channel.

    Attributes:
        noise_db: by how much its noise variance is too high.
        options: those of the channel that it gets wrong.
        gains: each user's assumed gain over the true one, ``[K, 1, 1]``, unless it knows them.
        shapes: ``[draws, K, N, N]``, its spatial correlation, unless that is its model's.
        whole: whether the shapes are given matrices, whose gains hold unless others are assumed.
    """

    noise_db: float = 0.0
    options: Options = field(default_factory=dict)
    gains: np.ndarray | None = None
    shapes: np.ndarray | None = None
    whole: bool = False

    def told(
        self,
        spec: ChannelSpec,
        channel: "Channel",
        correlation: np.ndarray,
        draw: int,
        frame: tuple[int, int],
    ) -> tuple[np.ndarray, float | None, "Channel"]:
        """Return the receiver's correlation, its ``extra_noise`` unless that is the channel's, and its model.

        ``channel`` was built from ``spec`` and ``correlation``, and ``frame`` is its blocks and their length.
        """
        gains, extra = 1.0 if self.gains is None else self.gains, None
        told, model = np.asarray(channel.correlation * gains), channel
        if spec.instance is None and (self.options or self.gains is not None):
            model = spec.with_options(self.options).build(correlation * gains, channel.precision)
            if isinstance(model, ncsim.SionnaChannel):
                model.tile = channel.tile_for(*frame)  # The users have chosen it.
            told, extra = model.correlation, model.extra_noise(*frame)
        if self.gains is not None and not np.allclose(user_gains(told) / user_gains(correlation * gains), 1):
            raise InputError(
                f"{spec.label} sets gains of its own, so its receiver would not get those of assume gains: assume a "
                "correlation that holds them instead"
            )
        if self.shapes is None:
            return told, extra, model
        shapes = self.shapes[draw]
        if not self.whole or self.gains is not None:
            shapes = shapes * (user_gains(told) / user_gains(shapes))[:, None, None]
        return shapes, extra, model


def resolve(
    s: Settings,
    channel: ChannelSpec,
    demapper: DemapperSpec,
    users: int,
    build: Callable[[Settings], np.ndarray],
) -> Assumptions:
    """Return what ``s.assume`` asks for, or refuse what has no sense. ``build`` gives the correlations of settings."""
    moved = set(ARRAY_OPTIONS) if channel.places_users else set()
    options = {key: value for key, value in s.assume.items() if key not in ASSUMED or key in moved}
    spatial = {key: value for key, value in s.assume.items() if key not in ("noise_db", *options)}
    if demapper.instance is not None and (named := [*spatial, *moved & options.keys()]):
        raise InputError(
            f"{demapper.label} is built with the correlation that it assumes, so assume {_typed(named[0])} cannot "
            "reach it: build it with that correlation, or give its class"
        )
    if demapper.instance is not None and demapper.tracks and options:
        raise InputError(
            f"{demapper.label} is built with the channel that it assumes, so assume {min(options)} cannot reach it: "
            "build it with that channel, or give its class"
        )
    _check_options(channel, options, demapper.tracks)
    gains = spatial.pop("gains", None)
    if spatial == {"fading": "correlated"} and (channel.places_users or s.kind_of_fading == "correlated"):
        spatial = {}
    shapes = None
    if spatial:
        whole, scatters = "correlation" in spatial, spatial.get("fading") != "uncorrelated"
        lacks_angles = channel.places_users or (s.correlation is not None and "angles" not in spatial)
        if scatters and not whole and lacks_angles:
            need = "its angles and spacing" if channel.places_users else "the angles too"
            raise InputError(
                f"this channel's correlation is not local scattering: assume {need}, or a correlation"
            )
        if not whole and spatial.keys() & MATRICES:
            raise InputError("assumed axes or variables describe a file: add --assume correlation=FILE")
        kept: dict[str, Any] = {
            name: getattr(s, name) if scatters and not whole else None for name in SCATTERING
        }
        kept["gains"] = gains or (None if whole else s.gains)
        kept["antennas"] = None if whole else s.antennas
        shapes = build(s.model_copy(update=dict.fromkeys(("fading", *MATRICES)) | kept | spatial))
        if shapes.shape[-1] != s.antennas:
            raise InputError(
                f"the assumed correlation is for {shapes.shape[-1]} antennas, not {s.antennas}: give another"
            )
    true_gains = user_gains(build(s)[0])[:, None, None]
    ratio = gains and ncsim.uncorrelated(users, 1, gains).real / true_gains
    return Assumptions(s.assume.get("noise_db", 0.0), options, ratio, shapes, "correlation" in spatial)


def check_effect(
    assumed: Assumptions,
    spec: ChannelSpec,
    tracked: bool,
    correlation: np.ndarray,
    blocks: int,
    time: int,
    precision: str,
) -> None:
    """Refuse a wrong option of the user's channel of which the receiver would learn nothing."""
    for key, value in assumed.options.items():
        channel, frame = spec.build(correlation, precision), (blocks, time)
        told, extra, model = Assumptions(options={key: value}).told(spec, channel, correlation, 0, frame)
        unmoved = np.array_equal(told, channel.correlation) and extra == channel.extra_noise(*frame)
        if tracked:
            unmoved &= np.array_equal(model.checked_factor(*frame), channel.checked_factor(*frame))
        if unmoved and value != spec.options.get(key, spec._parameters()[key].default):
            raise InputError(
                f"assume {key} has no effect: a receiver is told the channel's correlation and extra_noise, and in "
                f"{spec.label} neither depends on it. Only ep-track reads its block_factor"
            )


def stored(s: Settings, assumed: Assumptions) -> dict[str, Any]:
    """Return the assumptions as a curve's scenario holds them."""
    found = {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in (s.assume | dict(assumed.options)).items()
    }
    if "correlation" in found:
        found["correlation"] = name_of(s.assume["correlation"])
    return {f"assume.{key}": value for key, value in sorted(found.items())}


def _check_options(channel: ChannelSpec, options: Options, tracked: bool) -> None:
    known = channel.option_names() - _SHARED if options else set()
    for key in options.keys() - known:
        words = [_typed(name) for name in ASSUMED if name not in MATRICES[1:]] + sorted(known - set(ASSUMED))
        raise InputError(
            f"a receiver cannot assume {key!r} of the channel {channel.label}: choose from {', '.join(words)}."
            f"{checks.suggestion(key, words)}"
        )
    believed = {**channel.options, **options}
    idle = options.keys() & PROFILE_OPTIONS
    if idle and not (channel.is_custom or tracked) and not believed.get("allowance", True):
        raise InputError(f"assume {min(idle)} has no effect: it only sets the allowance, and that is off")


def _typed(key: str) -> str:
    return key.replace("_", "-")
