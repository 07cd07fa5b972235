"""Which runs may share a result folder, and the folder that a run takes by default."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ncsim.campaign.describing.curves import METRIC, PARTS, CurveInfo, digest
from ncsim.catalog.values import spell
from ncsim.support import InputError

_CHANGED = "has changed since those counts were made"


def check_compatible(folder: Path, stored: Sequence[CurveInfo], asked: Sequence[CurveInfo]) -> None:
    """Refuse ``asked`` unless its scenarios extend the stored ones or are among them."""
    old, new = ({info.place: info.settings for info in infos} for infos in (stored, asked))
    found: list[str] = []
    if old.keys() - new.keys() and new.keys() - old.keys():
        pairs = (
            differences(old[a], new[b]) for a in old.keys() - new.keys() for b in new.keys() - old.keys()
        )
        found = min(pairs, key=lambda each: (len(each), each))
    for name in sorted({info.family for info in asked}):
        was, now = ({info.source for info in infos if info.family == name} for infos in (stored, asked))
        found += [f"{name} {_CHANGED}"] * bool(was - now and now - was)
    defaults = {info.key: info.options for info in stored}
    for info in asked:
        known = {name: value for name, value in defaults.get(info.key, {}).items() if name in info.options}
        changed = differences(known, {name: info.options[name] for name in known})
        found += [f"{info.demapper}'s default {text}" for text in changed]
    if found:
        doubts = dict.fromkeys(f". {doubt}" for info in asked for doubt in info.doubts)
        raise InputError(
            f"{folder} holds a different experiment: {'; '.join(found)}. Take another --out, and "
            f"compare the folders with ncsim report{''.join(doubts)}"
        )


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Return in words how the settings "here" differ from the old ones "there"."""
    found = []
    for key in {**new, **old}:
        if old.get(key) == new.get(key):
            continue
        if key.endswith("_digest"):
            kind = key.removesuffix("_digest")
            if kind.startswith(METRIC):
                found += [f"the metric {kind.removeprefix(METRIC)} {_CHANGED}"] * (key in old and key in new)
            elif kind not in PARTS:
                found.append(f"the contents of the {kind.replace('assume.', 'assumed ')} differ")
            elif old.get(kind) == new.get(kind):
                found.append(f"{new[kind].partition('(')[0].strip()} {_CHANGED}")
        else:
            name = key.removeprefix("user_").replace("_", "-")
            was, now = ("unset" if value is None else spell(value) for value in (old.get(key), new.get(key)))
            found.append(f"{name} is {was} there and {now} here")
    return found


def default_folder(curves: Sequence[CurveInfo], name: str | None = None) -> Path:
    """Return a folder under ``results`` that is the same for any budget, points and built-in demappers."""
    first = curves[0].scenario
    bits = spell(first["user_bits"] or "").strip("[]").replace(",", "_")
    sizes = f"T{first['coherence_time']}-K{first['users']}-N{first['antennas']}{bits and '-B' + bits}"
    identity = {info.place for info in curves} | {info.source for info in curves if info.source}
    code = "uncoded" if first["code"] == "none" else first["code"].partition("(")[0].rpartition(":")[2]
    return Path("results") / f"{name or f'{sizes}-{code}'}-{digest(sorted(identity))[:6]}"
