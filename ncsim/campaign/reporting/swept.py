"""A swept number as the axis of a plot: curves that differ in it alone become one line."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from ncsim.campaign.describing.curves import CurveInfo, digest
from ncsim.campaign.describing.settings import SYMBOLS, spelled
from ncsim.campaign.describing.sweeps import KINDS
from ncsim.campaign.reporting.tally import MeasuredCurve
from ncsim.catalog.codes import POLAR_LLR_MAX
from ncsim.catalog.values import literal
from ncsim.support import InputError, checks

NAMES = {
    "users": "Users K",
    "coherence_time": "Channel uses a block, T",
    "antennas": "Receive antennas N",
    "user_bits": "Bits a symbol, B",
    "info_bits": "Information bits a packet, k",
    "codeword_bits": "Bits a codeword, n",
    "decoder_iter": "Decoder iterations",
    "passes": "Passes of detection and decoding",
    "active": "Active users",
    "activity": "Probability that a user sends",
    "shadowing_db": "Shadowing (dB)",
    "gains": "Gain (linear)",
    "spacing": "Antenna spacing (wavelengths)",
    "spread_deg": "Angular spread (degrees)",
    "assume.noise_db": "Error of the assumed noise variance (dB)",
    "angles": "Angle (radians)",
    "channel.carrier_ghz": "Carrier frequency (GHz)",
    "channel.speed_kmh": "Speed (km/h)",
    "channel.delay_spread_ns": "Delay spread (ns)",
    "demapper.num_iter": "Iterations of the demapper",
}
# What may change along a line, since it can follow from the swept number.
_POINTS = ("constellation_digest", "correlation_digest", "assume.correlation_digest")
_FOLLOWS = {
    "info_bits": ("codeword_bits",),
    "shadowing_db": ("frame_gains", "activity_detector"),
    **dict.fromkeys(("users", "coherence_time"), ("user_bits", *_POINTS)),
    **dict.fromkeys(("user_bits", "precoder_type", "constellation"), _POINTS[:1]),
    **dict.fromkeys(("gains", "assume"), _POINTS[1:]),
}


def numbers(info: CurveInfo) -> dict[str, float]:
    """Return a curve's settings that are one number, and its parts' options as ``kind.option``."""
    found: dict[str, Any] = {"assume.noise_db": 0, "reuse": 1, "shadowing_db": 0} | info.settings
    for kind, spec in KINDS.items():
        text = info.demapper if kind == "demapper" else info.settings.get(kind) or ""
        entry = spec.entries.get(text.partition("(")[0])
        options = {name: option.default for name, option in entry.options.items()} if entry else {}
        options |= {name: literal(value) for name, value in re.findall(r"[( ](\w+)=([^,)]*)", text)}
        found |= {f"{kind}.{name}": value for name, value in options.items()}
    # An assumption keeps its list, even where one value stands for all users.
    found |= {key: each[0] for key, each in found.items() if isinstance(each, list) and len(each) == 1}
    unsaid = info.outdated and found.get("code.llr_max") == POLAR_LLR_MAX
    if unsaid and info.revisions.get("code", 0) < info.revised().revisions.get("code", 0):
        found["code.llr_max"] = 30.0  # The default when it was counted.
    return {key: value for key, value in found.items() if type(value) in (int, float)}


def title(key: str) -> str:
    """Return a swept number's name in words."""
    kind, _, option = key.rpartition(".")
    if kind == "assume" and key not in NAMES:
        true = NAMES.get(option) or NAMES.get(f"channel.{option}", option.replace("_", " "))
        return f"Assumed {true[0].lower()}{true[1:]}"
    return NAMES.get(key, option[0].upper() + option[1:].replace("_", " ") + f" of the {kind}" * bool(kind))


def _without(info: CurveInfo, key: str) -> CurveInfo:
    """Return a curve's description, less the swept number."""
    kind, _, option = key.partition(".")

    def cut(text: str) -> str:
        return re.sub(r" ?\(\)", "", re.sub(rf", {option}=[^,)]*|(?<=\(){option}=[^,)]*(, )?", "", text))

    if kind == "demapper":
        update = {"demapper": cut(info.demapper), "demapper_label": cut(info.demapper_label)}
        return info.model_copy(update=update)
    changed = {kind: cut(info.settings[kind])} if kind in KINDS else {key: None}
    return info.model_copy(update={"scenario": info.scenario | changed})


def described(curves: Sequence[MeasuredCurve]) -> tuple[list[CurveInfo], list[str]]:
    """Return the curves' descriptions and folders, once for all the users of a curve."""
    distinct = {id(curve.info): curve for curve in curves}.values()
    return [curve.info for curve in distinct], [curve.origin for curve in distinct]


def lines(infos: Sequence[CurveInfo], origins: Sequence[str], key: str) -> list[list[int]]:
    """Return the indices of each line's curves, by rising ``key``. A curve without that number is in none."""
    values = {index: found[key] for index, info in enumerate(infos) if key in (found := numbers(info))}
    traits = {}
    for index in values:
        info = _without(infos[index], key)
        own = info.model_dump(include={"demapper", "label", "superseded", "outdated"})
        traits[index] = info.settings | own | {"demapper_digest": info.source, "origin": origins[index]}
    loose = {"origin", "metrics", *_FOLLOWS.get(key.partition(".")[0], ())}
    if len(set(origins)) == 1:  # The trials vouch for the parts in one folder, whatever their source was.
        loose |= {f"{kind}_digest" for info in infos for kind in info.kinds}
    while True:
        groups: dict[str, list[int]] = {}
        for index, own in traits.items():
            fixed = {name: value for name, value in own.items() if name not in loose and value is not None}
            groups.setdefault(digest(fixed), []).append(index)
        ordered = [sorted(group, key=values.__getitem__) for group in groups.values()]
        pairs = [(a, b) for group in ordered for a, b in itertools.pairwise(group) if values[a] == values[b]]
        telling = {name for a, b in pairs for name in loose if traits[a].get(name) != traits[b].get(name)}
        if not telling:
            return ordered
        loose -= telling


def common(line: Sequence[CurveInfo], key: str) -> CurveInfo:
    """Return the description that the curves of a line share."""
    first, *others = (_without(info, key) for info in line)
    differing = [
        name for name, value in first.settings.items() if any(o.settings.get(name) != value for o in others)
    ]
    return first.model_copy(update={"scenario": first.scenario | dict.fromkeys(differing)})


def keys(infos: Sequence[CurveInfo], origins: Sequence[str]) -> list[str]:
    """Return the numbers that were swept: those that join curves into a line."""
    found = [numbers(info) for info in infos]
    every = dict.fromkeys(key for own in found for key in own)
    varying = [key for key in every if len({own[key] for own in found if key in own}) > 1]
    return [key for key in varying if any(len(line) > 1 for line in lines(infos, origins, key))]


def spellings(key: str) -> list[str]:
    """Return the names of a swept number in lower case. The first is how messages and flags spell it."""
    short = [key.partition(".")[2]] if key.partition(".")[0] in KINDS else []
    symbol = [SYMBOLS[key].lower()] if key in SYMBOLS else []
    return [spelled(name) for name in (key.replace("user_bits", "bits"), *short, key, *symbol)]


def chosen(typed: str, swept: Sequence[str]) -> str:
    """Return which of the swept numbers a user means, or refuse the name."""
    found = [key for key in swept if spelled(typed) in spellings(key)]
    if len(found) > 1:
        raise InputError(f"several parts have the option {typed}: take the axis {' or '.join(found)}")
    if not found:
        known = ["snr", "ebno", *(spellings(key)[0].replace("_", "-") for key in swept)]
        raise InputError(
            f"unknown axis {typed!r}: choose from {', '.join(known)}.{checks.suggestion(typed, known)} "
            "A setting is an axis only where curves differ in that number alone"
        )
    return found[0]
