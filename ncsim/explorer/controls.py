"""The explorer's menus, and the experiment that they describe."""

import os
from collections.abc import Collection, Sequence
from typing import Any

import ipywidgets as widgets

from ncsim import campaign
from ncsim.campaign.describing.building import OWN_POINTS
from ncsim.campaign.describing.settings import METRICS
from ncsim.catalog.channels import CHANNELS, DEFAULT_CHANNEL, PROFILE_OPTIONS, ChannelSpec
from ncsim.catalog.codes import CODES
from ncsim.catalog.constellations import CONSTELLATIONS
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.values import as_list, spell

# The base constellation has four dimensions, as in the paper, so T = K + 3.
_SPARE_TIME = 3
_SPEED = "speed_kmh"
_UNCODED_SNR = "-2:2:20"


class Controls(dict[str, widgets.Widget]):
    """The widgets by setting. They start at ``settings``, and the settings that have none stay as they are."""

    def __init__(self, settings: dict[str, Any], demappers: Sequence[object] = ()) -> None:
        self._fixed = settings = _supplied(settings, demappers) | settings
        self._axis = "snr" if settings.get("ebno") is None else "ebno"
        look = {"layout": {"width": "210px"}, "style": {"description_width": "88px"}}

        def menu(setting: str, label: str, options: Collection[object], default: Any) -> None:
            value = settings.pop(setting, default)
            options = [*options] if value in [*options] else [*options, value]
            named = [(_name(option), option) for option in options]
            plain = all(isinstance(option, int | float | str) for option in options)
            self[setting] = widgets.Dropdown(
                options=options if plain else named, value=value, description=label, **look
            )

        channel, speed = (
            ChannelSpec.parse(settings.get("channel", DEFAULT_CHANNEL)),
            PROFILE_OPTIONS[_SPEED].default,
        )
        if _moves(channel):
            options = dict(channel.options)
            speed, settings["channel"] = options.pop(_SPEED, speed), str(ChannelSpec(channel.name, options))
        points = settings.pop(self._axis, None)
        if not isinstance(points, str):
            points = "" if points is None else ",".join(map(spell, as_list(points)))

        menu("users", "Users K", range(1, 9), 3)
        menu("antennas", "Antennas N", (1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256), 4)
        menu("bits", "Bits B", range(2, 13), 6)
        menu("constellation", "Constellation", CONSTELLATIONS, "cube-split")
        menu("channel", "Channel", CHANNELS, DEFAULT_CHANNEL)
        menu(_SPEED, "Speed, km/h", (0, 3, 30, 120, 250, 500, 1000), speed)
        menu("fading", "Fading", ("uncorrelated", "correlated"), "uncorrelated")
        menu("code", "Code", CODES, "none")
        label = "SNR, dB" if self._axis == "snr" else "Eb/N0, dB"
        self[self._axis] = widgets.Text(
            points, description=label, placeholder="start:step:stop", continuous_update=False, **look
        )
        menu("max_frames", "Frames", (20, 100, 500, 2000, 10000), 100)
        menu("metric", "Metric", ["ber", "bler", *METRICS], "ber")

    def idle(self) -> set[str]:
        """Return the controls that the chosen channel leaves without meaning."""
        channel = ChannelSpec.parse(self["channel"].value)
        own_fading = channel.places_users or channel.instance is not None or "correlation" in self._fixed
        return {name for name, idle in ((_SPEED, not _moves(channel)), ("fading", own_fading)) if idle}

    def experiment(self, demappers: Sequence[object]) -> campaign.Experiment:
        """Return what the controls ask for."""
        idle = self.idle()
        values = {setting: control.value for setting, control in self.items() if setting not in idle}
        # A rate, and fading that spans the frame, need many frames however many errors those hold.
        stops = _SPEED in idle and values["metric"] in ("ber", "bler", "ser")
        if _SPEED in values:
            speed = {_SPEED: values.pop(_SPEED)}
            values["channel"] = ChannelSpec.parse(values["channel"]).with_options(speed)
        if (metric := values.pop("metric")) in METRICS:
            values["metrics"] = [metric, *as_list(self._fixed.get("metrics", metric))]
        if values["code"] == "none" and self._axis == "snr":
            values["snr"] = values["snr"].strip() or _UNCODED_SNR
        defaults = {
            "coherence_time": values["users"] + _SPARE_TIME,
            "target_errors": values["max_frames"] // 2 + 1 if stops else 0,
        }
        return campaign.Experiment(**defaults | self._fixed | values, demapper=demappers)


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
    system = {name: value for name, value in settings.items() if name != "metric"}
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
