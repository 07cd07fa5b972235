"""The explorer's menus, and the experiment that they describe."""

import math
import os
from collections.abc import Collection, Sequence
from typing import Any

import ipywidgets as widgets

from ncsim import campaign
from ncsim.campaign.describing.building import OWN_POINTS
from ncsim.campaign.describing.curves import Curve
from ncsim.campaign.describing.settings import Settings, levels
from ncsim.campaign.reporting.table import DECIBELS
from ncsim.catalog.channels import CHANNELS, DEFAULT_CHANNEL, PROFILE_OPTIONS, ChannelSpec
from ncsim.catalog.codes import CODES, having
from ncsim.catalog.codes import FLAGS as CODE_FLAGS
from ncsim.catalog.constellations import CONSTELLATIONS
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.metrics import FLAGS, METRICS, column_of
from ncsim.catalog.traffic import CRC_LENGTHS, FRAME_GAINS
from ncsim.catalog.values import as_list, spell
from ncsim.fading.correlation import user_gains
from ncsim.support import InputError, checks, stopping

# The base constellation has four dimensions, as in the paper, so T = K + 3.
_SPARE_TIME = 3
_FOLLOWS_K = f"K + {_SPARE_TIME}"
_SPEED = "speed_kmh"
# These menus are folded away, and each sets nothing at its first value.
_OPTIONAL: dict[str, tuple[str, Sequence[object]]] = {
    "precoder_type": ("Precoders", (1, 2, "random")),
    "passes": ("Passes", (1, 2, 4, 8, 20)),
    "reuse": ("Reuse", (1, "auto")),
    "active": ("Active users", ("all", *range(1, 9))),
    "shadowing_db": ("Shadow, dB", (0, 4, 8)),
    "frame_gains": ("Users' gains", FRAME_GAINS),
    "crc": ("CRC bits", ("none", *CRC_LENGTHS)),
}
_QUESTION = ("snr", "ebno", "axis", "max_frames", "metric", "find", "limits")
# What a system is known without. Most of these need a code.
_BEYOND_THE_SYSTEM = (
    "metric",
    "metrics",
    "limits",
    "find",
    "within",
    "passes",
    "extrinsic_scale",
    "reuse",
    "crc",
    *CODE_FLAGS,
)
_UNCODED_SNR = "-2:2:20"
_AXES = {column.removesuffix("_db"): name for column, name in DECIBELS.items()}
#: The metrics that every curve has if it can. The others are measured only if they are asked for.
COUNTED = tuple(column for column, each in METRICS.items() if each.counted)
_MEASURED = [flag for flag in FLAGS if column_of(flag) not in COUNTED]

#: The values of the controls, and the chosen demappers.
Choice = dict[str, Any]


class Controls(dict[str, widgets.Widget]):
    """The widgets by setting. They start at ``settings``, and the settings that have none stay as they are.

    The built-in codes take their compiled decoders, unless the counts are ``stored``: those resume as a run's do.
    """

    def __init__(
        self, settings: dict[str, Any], demappers: Sequence[object] = (), stored: bool = False
    ) -> None:
        self._stored = stored
        self._fixed = settings = _supplied(settings, demappers) | settings
        axis = "snr" if settings.get("ebno") is None else "ebno"
        look = {"layout": {"width": "210px"}, "style": {"description_width": "88px"}}

        def menu(setting: str, label: str, options: Collection[object], default: Any) -> None:
            value = settings.pop(setting, default)
            options = [*options] if value in [*options] else [*options, value]
            named = [(_name(option), option) for option in options]
            plain = all(isinstance(option, int | float | str) for option in options)
            self[setting] = widgets.Dropdown(
                options=options if plain else named, value=value, description=label, **look
            )

        def text(setting: str, label: str, value: str, placeholder: str, tooltip: str) -> None:
            hints = {"placeholder": placeholder, "tooltip": tooltip, "continuous_update": False}
            self[setting] = widgets.Text(value, description=label, **hints, **look)

        channel, speed = (
            ChannelSpec.parse(settings.get("channel", DEFAULT_CHANNEL)),
            PROFILE_OPTIONS[_SPEED].default,
        )
        if _moves(channel):
            options = dict(channel.options)
            speed, settings["channel"] = options.pop(_SPEED, speed), str(ChannelSpec(channel.name, options))
        points = {name: settings.pop(name, None) for name in _AXES}
        opens_coded = "code" not in settings

        menu("users", "Users K", (*range(1, 9), 32, 256), 3)
        menu("coherence_time", "Block T", [_FOLLOWS_K, *range(2, 17), 24, 32], _FOLLOWS_K)
        menu("antennas", "Antennas N", (1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256), 4)
        menu("bits", "Bits B", range(2, 13), 6)
        menu("constellation", "Constellation", CONSTELLATIONS, "cube-split")
        menu("channel", "Channel", CHANNELS, DEFAULT_CHANNEL)
        menu(_SPEED, "Speed, km/h", (0, 3, 30, 120, 250, 500, 1000), speed)
        menu("fading", "Fading", ("uncorrelated", "correlated"), "uncorrelated")
        menu("code", "Code", CODES, "turbo")
        for name, (label, offered) in _OPTIONAL.items():
            menu(name, label, offered, offered[0])
        menu("max_frames", "Frames", (20, 100, 500, 2000, 10000, 100000), 100)
        self["axis"] = widgets.Dropdown(
            options=[(label, name) for name, label in _AXES.items()], value=axis, description="Axis", **look
        )
        for name, given in points.items():
            if not isinstance(given, str):
                given = "" if given is None else ",".join(map(spell, as_list(given)))
            text(name, f"{_AXES[name]}, dB", given, "automatic", "A list as 0,2,4, or start:step:stop")
        own = map(column_of, Settings(metrics=settings.get("metrics", "ser")).parts("metrics"))
        metrics = dict.fromkeys([*COUNTED, *_MEASURED, *own])
        sought, level = next(iter(levels("find", settings.pop("find", None) or ()).items()), ("ber", ""))
        menu(
            "metric", "Metric", metrics, next((name for name in metrics if column_of(name) == sought), sought)
        )
        text(
            "find",
            "Find level",
            spell(level),
            "such as 1e-2",
            "Search for the SNR at which the metric has this value",
        )
        self["limits"] = widgets.Checkbox(settings.pop("limits", False), description="Limits", **look)
        self["axis"].observe(lambda _: self._show_points(), "value")
        self._show_points()
        if opens_coded:
            try:
                with stopping.if_quick():
                    self.experiment(self.choice(demappers[:1]))
            except InputError:  # Some points and demappers work only without a code.
                self["code"].value = "none"

    def rows(self) -> list[widgets.Widget]:
        """Return the system, the further settings, which start folded unless one is set, and what to measure."""
        system = [control for name, control in self.items() if name not in (*_OPTIONAL, *_QUESTION)]
        more = widgets.Accordion(
            [row([self[name] for name in _OPTIONAL])],
            titles=["More: precoders, passes, rare errors and unscheduled users"],
            selected_index=None if self._unset() == _OPTIONAL.keys() else 0,
        )
        return [row(system), more, row([self[name] for name in _QUESTION])]

    def _unset(self) -> set[str]:
        return {name for name, (_, options) in _OPTIONAL.items() if self[name].value == options[0]}

    def level(self) -> dict[str, Any]:
        """Return the metric and the level that a search is to find, if there is one."""
        return levels("find", {self["metric"].value: typed} if (typed := self["find"].value.strip()) else ())

    def _show_points(self) -> None:
        for name in _AXES:
            self[name].layout.display = None if name == self["axis"].value else "none"

    def idle(self) -> set[str]:
        """Return the controls that the chosen channel, or a search, leaves without meaning."""
        channel = ChannelSpec.parse(self["channel"].value)
        own_fading = channel.places_users or channel.instance is not None or "correlation" in self._fixed
        idle = {_SPEED: not _moves(channel), "fading": own_fading, "max_frames": self.level()}
        return {name for name in idle if idle[name]}

    def choice(self, demappers: Sequence[object]) -> Choice:
        """Return what the controls ask for now."""
        left_out = (self.idle() | self._unset() | {"axis", "limits", *_AXES}) - {
            self["axis"].value,
            "max_frames",
        }
        values = {setting: control.value for setting, control in self.items() if setting not in left_out}
        values["metric"] = values["metric"] if values["metric"] in _MEASURED else None
        return values | {"demapper": list(demappers), "find": self.level()}

    def experiment(self, choice: Choice) -> campaign.Experiment:
        """Return the experiment of a choice."""
        values = {name: value for name, value in choice.items() if name not in _AXES or value.strip()}
        metric = values.pop("metric")
        # A rate, and fading that spans the frame, need many frames however many errors those hold.
        stops = _SPEED not in values and metric is None
        if _SPEED in values:
            speed = {_SPEED: values.pop(_SPEED)}
            values["channel"] = ChannelSpec.parse(values["channel"]).with_options(speed)
        if metric is not None:
            values["metrics"] = [metric, *as_list(self._fixed.get("metrics", metric))]
        if values["coherence_time"] in (_FOLLOWS_K, None):
            values["coherence_time"] = values["users"] + _SPARE_TIME
            if values["coherence_time"] > checks.MAX_COHERENCE_TIME:
                raise InputError(
                    "for so many users, choose a Block T, and under More random precoders and the active users"
                )
        defaults = {"target_errors": values["max_frames"] // 2 + 1 if stops else 0}
        if values["find"]:  # A search has a budget of its own.
            del values["max_frames"], defaults["target_errors"]
        if not self._stored and values["code"] in list(having("decoder")):
            defaults["decoder"] = "compiled"
        given = defaults | self._fixed | values
        if not values["find"]:
            del given["find"]
            given.pop("within", None)
        experiment = campaign.Experiment(**given)
        if values["find"] or values.keys() & _AXES:
            return experiment
        return experiment.replace(
            snr=_UNCODED_SNR if values["code"] == "none" else _waterfall(experiment.curves[0])
        )


def row(children: Sequence[widgets.Widget]) -> widgets.HBox:
    """Return widgets side by side, on as many lines as they need."""
    return widgets.HBox(children, layout={"flex_flow": "row wrap"})


def _waterfall(curve: Curve) -> str:
    """Return SNRs from under a coded link's waterfall upward. A curve ends at its first point without errors.

    Where the channel can be tracked, they start at Shannon's limit for N antennas. Without that, the waterfalls of the
    built-in links lie over 5 dB higher, and gain less from the antennas.
    """
    info, gain = curve.info, user_gains(curve.job.correlations[0]).max()
    decades = math.log10(info.scenario["antennas"])
    ebno = 3 - 8 * decades if info.independent_blocks else -1.6 - 10 * decades
    start = math.floor(ebno - 10 * math.log10(gain) - info.ebno_minus_snr_db)
    return f"{start}:{2 if info.scenario['metrics'] else 0.5}:{start + 30}"


def _moves(channel: ChannelSpec) -> bool:
    return not channel.is_custom and _SPEED in channel.entry.options


def _name(option: object) -> str:
    return getattr(option, "__name__", type(option).__name__ if hasattr(option, "call") else str(option))


def _supplied(settings: dict[str, Any], demappers: Sequence[object]) -> dict[str, Any]:
    """Return the settings of the system that the user's instances and arrays are made for."""
    built = [spec for item in demappers if (spec := DemapperSpec.parse(item).loaded()).instance is not None]
    given = [settings.get(name, "") for name in ("constellation", "correlation", "channel")]
    if not built and all(isinstance(value, str | type | os.PathLike) for value in given):
        return {}
    system = {name: value for name, value in settings.items() if name not in _BEYOND_THE_SYSTEM}
    job = campaign.Experiment(**{"code": "none"} | system, demapper=built[:1] or "genie").curves[0].job
    scenario, bits = job.info.scenario, job.info.scenario["user_bits"]
    found = {name: scenario[name] for name in ("users", "coherence_time", "antennas", "fading")}
    found["bits"] = tuple(bits) if isinstance(bits, list) else bits
    found["constellation"] = (
        job.constellation if scenario["constellation"] == OWN_POINTS else scenario["constellation"]
    )
    if built and not {"fading", "angles", "spacing", "spread_deg", "correlation", "gains"} & settings.keys():
        found |= (
            {"gains": scenario["gains"]}
            if scenario["correlation"] is None
            else {"correlation": job.correlations[0]}
        )
    return found
