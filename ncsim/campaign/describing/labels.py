"""The names of curves: what sets each apart from the others."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.describing.settings import SYMBOLS
from ncsim.catalog.codes import FLAGS
from ncsim.catalog.values import spell

_FOLLOWS = {"decoder_iter": "code", "draws": "fading"}
# Where some curves of a code lack one of these or of the code's flags, the others show it.
_OPTIONAL = ("signal_dim", "activity", "active", "shadowing_db", "crc")
_PHRASES = {"frame_gains": "gains {}", "signal_dim": "spread from D={}", "shadowing_db": "shadowing {:g} dB"}
_SELF_EVIDENT = ("constellation", "fading", "correlation", "channel", "code", "precision", "backend")


def curve_labels(infos: Sequence[CurveInfo], origins: Sequence[str] | None = None) -> list[str]:
    """Return a distinct name for each curve: its own label, or its demapper and the settings that vary."""
    groups = {info.label: [o for o in infos if info.label in (None, o.label)] for info in infos}
    keys = dict.fromkeys(key for info in infos for key in info.settings)
    varying = {label: [key for key in keys if _varies(key, peers)] for label, peers in groups.items()}
    labels = []
    for info in infos:
        words = [info.label] if info.label else []
        if not info.label or len({other.demapper for other in groups[info.label]}) > 1:
            words.append(info.demapper_label)
        words += [
            word(key, value) for key in varying[info.label] if (value := info.settings.get(key)) is not None
        ]
        labels.append(
            ", ".join(words + ["superseded"] * info.superseded + ["earlier version"] * info.outdated)
        )
    for marks in (origins or [""] * len(infos), [str(number + 1) for number in range(len(infos))]):
        counts = Counter(labels)
        labels = [f"{a} ({b})" if counts[a] > 1 and b else a for a, b in zip(labels, marks, strict=True)]
    return labels


def renamed(label: str, new: Mapping[str, str]) -> str:
    """Return a label with other words, in one pass. Only whole entries between its commas are replaced."""
    old = "|".join(map(re.escape, sorted(new, key=len, reverse=True)))
    entry = re.compile(rf"(?:^|(?<=, ))(?:{old})(?=$|, | \()")
    return entry.sub(lambda found: new[found[0]], label) if new else label


def _varies(key: str, infos: Sequence[CurveInfo]) -> bool:
    if key.endswith("_digest") or key == "metrics":
        return False
    if key.startswith("assume."):  # Unless the user has named the curve, it is always shown.
        return (
            any(info.label is None for info in infos)
            or len({spell(info.settings.get(key)) for info in infos}) > 1
        )
    # A setting that follows from another one says nothing new unless it varies by itself.
    cause = _FOLLOWS.get(key)
    values = {
        (spell(info.settings.get(cause or "")), spell(info.settings[key]))
        for info in infos
        if info.settings.get(key) is not None
    }
    if key == "reuse":
        return len({info.reuse for info in infos}) > 1
    states = {
        (info.scenario["code"], info.settings.get(key) is None)
        for info in infos
        if key in (*FLAGS, *_OPTIONAL)
    }
    return len(values) > len({caused_by for caused_by, _ in values}) or len(states) > len(dict(states))


def word(key: str, value: Any) -> str:
    """Return one setting as a legend or a title shows it."""
    if key.startswith("assume."):
        return f"assumes {key.partition('.')[2].replace('_', '-')}={spell(value)}"
    if key in _PHRASES:
        return _PHRASES[key].format(value)
    if key in _SELF_EVIDENT:
        return "uncoded" if (key, value) == ("code", "none") else str(value)
    return f"{SYMBOLS.get(key, key.replace('_', ' '))}={spell(value)}"


def shared_settings(infos: Sequence[CurveInfo]) -> str:
    """Return the main settings that all the curves have in common."""
    keys = ("coherence_time", "users", "antennas", "user_bits", "constellation", "channel", "fading", "code")
    values = {key: [info.scenario.get(key) for info in infos] for key in (*keys, "reuse", *_OPTIONAL)}
    shared = {key: found[0] for key, found in values.items() if len({*map(spell, found)}) == 1}
    return ", ".join(
        word(key, value) for key, value in shared.items() if value or (key, value) == ("active", 0)
    )
