"""The built-in channels by name, and every check of their arguments."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

import ncsim
from ncsim.catalog.entry import Entry, Option, Options
from ncsim.catalog.importing import default_precision
from ncsim.catalog.spec import Spec
from ncsim.catalog.values import as_list
from ncsim.fading import ofdm
from ncsim.support import InputError, checks

if TYPE_CHECKING:
    from ncsim.channels.base import Channel

DEFAULT_CHANNEL = "rayleigh"
PROFILES, LINE_OF_SIGHT = "ABCDE", "DE"
BY_USER = ("speed_kmh", "delay_spread_ns")
_MAX_SYMBOLS = 280
_SECTOR = 2 * np.pi / 3


@dataclass(frozen=True)
class ChannelEntry(Entry):
    """A built-in channel.

    Attributes:
        independent_blocks: whether its blocks fade independently.
        check: ``check(options, num_users, num_blocks, coherence_time)`` refuses a frame that it cannot carry.
    """

    independent_blocks: bool = False
    check: Callable[[Options, int, int, int], None] = lambda *arguments: None


def _number(low: float, high: float) -> Callable[[str, Any], float]:
    """Return the check of a number that labels and keys spell in one way: 250, also for 250.0."""

    def check(name: str, value: Any) -> float:
        number = checks.number(name, value, low, high)
        return int(number) if number.is_integer() else number

    return check


def _by_user(name: str, value: Any) -> float | tuple[float, ...]:
    check, several = _number(0, 10**5), isinstance(value, list | tuple | np.ndarray)
    return tuple(check(name, item) for item in as_list(value)) if several else check(name, value)


def each_user(name: str, value: float | tuple[float, ...], num_users: int) -> tuple[float, ...]:
    """Return each user's value of an option that takes one for all of them, or one for each."""
    values = value if isinstance(value, tuple) else (value,)
    if len(values) not in (1, num_users):
        raise InputError(f"{name} takes one value, or one for each of {num_users} users, got {len(values)}")
    return values * (num_users // len(values))


def _tile(name: str, value: Any) -> ofdm.Tile:
    sizes = as_list(re.sub("[xX×]", ",", value) if isinstance(value, str) else value)
    if len(sizes) != 2:
        raise InputError(f"{name} must be [symbols, subcarriers], such as [2,3], got {value!r}")
    return checks.integer(f"the symbols of a {name}", sizes[0]), checks.integer(
        f"the subcarriers of a {name}", sizes[1]
    )


def _angles(name: str, value: Any) -> tuple[float, ...]:
    return tuple(checks.number(f"{name} (in radians)", angle, -6.284, 6.284) for angle in as_list(value))


def user_angles(angles: tuple[float, ...] | None, num_users: int) -> tuple[float, ...]:
    """Return each user's angle: as given, or the middle of its even share of a sector."""
    if angles is None:
        return tuple(_SECTOR * (user + 0.5 - num_users / 2) / num_users for user in range(num_users))
    if len(angles) != num_users:
        raise InputError(f"angles takes one angle for each of {num_users} users, got {len(angles)}")
    return angles


def _fits(options: Options, num_users: int, num_blocks: int, coherence_time: int) -> None:
    grid = (options[name] for name in ("tile", "num_symbols", "num_subcarriers"))
    ofdm.fitting_tiles(num_blocks, coherence_time, *grid)
    user_angles(options.get("angles"), num_users)
    for name in BY_USER:
        each_user(name, options[name], num_users)


def _profiles(
    family: str, options: dict[str, Option], revision: Callable[[Options], int]
) -> dict[str, ChannelEntry]:
    """Return a family's entries. ``revision`` is that of the profiles with a line of sight."""
    return {
        f"{family}-{letter}".lower(): ChannelEntry(
            f"{family}Channel",
            f"{family}-{letter}",
            options,
            check=_fits,
            fixed={} if letter == "C" else {"model": letter},
            revision=revision if letter in LINE_OF_SIGHT else lambda curve: 0,
        )
        for letter in PROFILES
    }


PROFILE_OPTIONS = {
    "speed_kmh": Option(3, _by_user),
    "delay_spread_ns": Option(300, _by_user),
    "carrier_ghz": Option(3.5, _number(0.01, 1000)),
}
GRID_OPTIONS = {
    "subcarrier_khz": Option(30, _number(1, 10**4)),
    "tile": Option(None, _tile),
    "num_symbols": Option(14, partial(checks.integer, high=_MAX_SYMBOLS)),
    "num_subcarriers": Option(None, checks.integer),
    "allowance": Option(True, checks.flag),
}
ARRAY_OPTIONS = {"angles": Option(None, _angles), "spacing": Option(0.5, _number(0.01, 16))}

CHANNELS: dict[str, ChannelEntry] = {
    "rayleigh": ChannelEntry("RayleighBlockFading", "Rayleigh", independent_blocks=True),
    # The line of sight was mixed like the other paths, and so faded.
    **_profiles(
        "TDL",
        PROFILE_OPTIONS | GRID_OPTIONS,
        lambda curve: int(curve["fading"] == "correlated" and curve["antennas"] > 1),
    ),
    # It had the same phase in every frame.
    **_profiles("CDL", PROFILE_OPTIONS | GRID_OPTIONS | ARRAY_OPTIONS, lambda curve: 1),
}


@dataclass(frozen=True)
class ChannelSpec(Spec[ChannelEntry]):
    """A channel as the user gives it.

    Attributes:
        independent_blocks: known once it is checked.
    """

    kind, entries = "channel", CHANNELS
    supplied = ("correlation", "seed", "precision")

    independent_blocks: bool = False

    @property
    def places_users(self) -> bool:
        """Whether its spatial correlation is its own, from the users' angles."""
        return not self.is_custom and ARRAY_OPTIONS.keys() <= self.entry.options.keys()

    def checked(self, correlation: np.ndarray, num_blocks: int, coherence_time: int, precision: str) -> Self:
        """Refuse what the channel would refuse, and return it with its defaults filled in.

        The user's own is built for that, and tried on a frame.
        """
        if not self.is_custom:
            options = self.entry.clean(self.name, self.options)
            self.entry.check(options, len(correlation), num_blocks, coherence_time)
            for name in BY_USER & options.keys():  # Users that are alike have one spelling, and so one key.
                if len(alike := set(each_user(name, options[name], len(correlation)))) == 1:
                    options[name] = alike.pop()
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

    def build(self, correlation: np.ndarray, precision: str) -> "Channel":
        """Return the ``Channel``."""
        spec = self.loaded()
        maker = spec._load()
        # A layer of another kind gets the correlation only if its constructor names it.
        foreign = isinstance(maker, type) and not issubclass(maker, ncsim.Channel)
        with default_precision(precision):
            if foreign:
                channel = spec._construct(
                    **{"correlation": correlation} if "correlation" in spec._parameters() else {}
                )
            else:
                channel = spec._construct(correlation)
            return (
                channel if isinstance(channel, ncsim.Channel) else ncsim.SeededChannel(channel, correlation)
            )

    def _bases(self) -> dict[str, type]:
        import keras
        from sionna.phy import Block

        return super()._bases() | {"keras.layers.Layer": keras.layers.Layer, "sionna.phy.Block": Block}
