"""Sweeps over settings and over the options of parts."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from ncsim.campaign.describing.resolving import Parts
from ncsim.campaign.describing.settings import (
    ASSUMED,
    NOT_SWEPT,
    Settings,
    assuming,
    key_name,
    overlay,
    pairs,
    spelled,
    symbol_hint,
)
from ncsim.catalog.channels import ChannelSpec
from ncsim.catalog.codes import FLAGS, CodeSpec
from ncsim.catalog.constellations import ConstellationSpec
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.spec import Spec
from ncsim.catalog.traffic import ActivitySpec
from ncsim.catalog.values import as_list
from ncsim.support import InputError, notices

Table = dict[str, Any]

KINDS: dict[str, type[Spec]] = {
    spec.kind: spec for spec in (DemapperSpec, CodeSpec, ChannelSpec, ConstellationSpec, ActivitySpec)
}


def parse(name: str, value: Any) -> dict[str, tuple[Any, ...]]:
    """Return the values of each swept key: a setting, an option, ``kind.option`` or ``assume.key``."""
    listed: list[tuple[Any, Any]] = []
    for key, values in pairs(name, value, "KEY=VALUES, such as antennas=4,8"):
        nested = isinstance(values, Mapping) and spelled(key) in (*KINDS, "assume")  # TOML's kind.option.
        listed += [(f"{key}.{option}", own) for option, own in values.items()] if nested else [(key, values)]
    swept: dict[str, tuple[Any, ...]] = {}
    for key, values in listed:
        kind, dot, option = str(key).strip().replace("-", "_").rpartition(".")
        # Only an option of the user's own class keeps its capitals.
        key = kind.lower() + dot + (spelled(option) if spelled(option) in _known_keys() else option)
        if key == "assume":
            raise InputError("sweep one assumption at a time, as in assume.noise-db=0,3")
        if key in NOT_SWEPT:
            raise InputError(f"{key} cannot be swept: set it once, or for each curve in a [[curve]] table")
        if key in swept:
            raise InputError(f"write each sweep once, but the key {key!r} is given twice")
        swept[key] = tuple(as_list(values))
    return swept


def combinations(base: Table, sweep: Table, tables: Sequence[Table]) -> list[tuple[Settings, Parts]]:
    """Return the settings and the parts of each curve, for every combination of the swept values."""
    owns = [
        dict(zip(sweep, values, strict=True)) | table
        for values in itertools.product(*sweep.values())
        for table in tables
    ]
    whole_turbo = _keeps_turbo_whole(base, owns)
    assumed = [key for key in sweep if key.startswith("assume.")]
    found, swept_options = [], [key for key in sweep if key not in (*Settings.model_fields, *assumed)]
    for own in owns:
        options = {key: own.pop(key) for key in swept_options}
        own |= assuming(base, {"assume": {key.partition(".")[2]: own.pop(key) for key in assumed}}, own)
        idle = _idle(own) + ["codeword_bits"] * (whole_turbo and spelled(own.get("code")) == "turbo")
        idle += ["decoder"] * _keeps_sionnas(base, own, owns)
        settings = Settings(
            **{key: value for key, value in overlay(base, own).items() if key not in idle} | own
        )
        parts: Table = {kind: settings.parts(kind)[0] for kind in ("code", "channel")}
        if settings.traffic and settings.frame_gains == "estimated":
            parts["activity_detector"] = settings.parts("activity_detector")[0]
        if isinstance(settings.constellation, str) and (
            family := ConstellationSpec.named(settings.constellation)
        ):
            parts["constellation"] = family
        found += [(settings, parts | {"demapper": receiver}, options) for receiver in settings.demapper]

    for key in swept_options:
        takers = [
            (parts, kind, values[key])
            for _, parts, values in found
            for kind in parts
            if _takes(parts[kind], key)
        ]
        if not takers:
            named = {name for _, parts, _ in found for part in parts.values() for name in part.option_names()}
            _refuse_idle_sweep(key, named)
        if len(kinds := sorted({kind for _, kind, _ in takers})) > 1:
            raise InputError(
                f"several parts have the option {key}: sweep {' or '.join(f'{k}.{key}' for k in kinds)}"
            )
        for parts, kind, value in takers:
            parts[kind] = parts[kind].with_options({key.rpartition(".")[2]: value})
    return [(settings, parts) for settings, parts, _ in found]


def _known_keys() -> list[str]:
    options = {name for kind in KINDS.values() for entry in kind.entries.values() for name in entry.options}
    return [*Settings.model_fields, *ASSUMED, *sorted(options)]


def _takes(part: Spec, key: str) -> bool:
    """Return whether the part has this option and leaves it open."""
    kind, _, option = key.rpartition(".")
    if kind not in ("", part.kind) or option in part.options:
        return False
    return (bool(kind) and part.is_custom and part.instance is None) or option in part.option_names()


def _refuse_idle_sweep(key: str, own_options: set[str]) -> NoReturn:
    option = key_name(key.rpartition(".")[2], [*_known_keys(), *map(spelled, own_options)])
    flags = [
        f" For the code's {option}, sweep {flag.replace('_', '-')}."
        for flag in FLAGS
        if FLAGS[flag] == option
    ]
    advice = symbol_hint(key) + "".join(flags)
    raise InputError(f"the sweep over {key} has no effect: no part leaves that option open.{advice}")


def _idle(own: Table) -> list[str]:
    """Return the shared settings that a curve's own precoders, fading or code leaves without meaning."""
    idle = ["signal_dim"] * (spelled(own.get("precoder_type", "random")) != "random")
    if spelled(own.get("fading")) == "uncorrelated":
        idle += ["angles", "spacing", "spread_deg", "draws", "correlation"]
    if "code" in own:
        code = CodeSpec.parse(Settings(code=own["code"]).code)
        idle += [flag for flag, option in FLAGS.items() if not code.takes(flag) or option in code.options]
        idle += ["passes", "extrinsic_scale", "crc"] * (code.name == "none")
    return idle


def _keeps_sionnas(base: Table, own: Table, owns: Sequence[Table]) -> bool:
    """Return whether a shared compiled ``decoder`` must skip this curve's code, as stored experiments rely on.

    That is so for an LDPC or polar code that is set against the turbo code.
    """
    if base.get("decoder") != "compiled" or "decoder" in own or "code" not in own:
        return False
    code = CodeSpec.parse(own["code"])
    names = (CodeSpec.parse(each.get("code", base.get("code", "turbo"))).name for each in owns)
    skipped = code.name in ("ldpc", "polar") and "decoder" not in code.options and "turbo" in names
    if skipped and base.get("reuse", 1) == 1:
        notices.warn(f"decoder goes to the turbo code alone here: write {code.name}(decoder=compiled) too")
    return skipped


def _keeps_turbo_whole(base: Table, owns: Sequence[Table]) -> bool:
    """Return whether a shared ``codeword_bits`` must skip the turbo code, as stored experiments rely on.

    That is so where plain ``turbo`` is set against ``ldpc`` or ``none`` alone.
    """
    names = {spelled(own.get("code", base.get("code", "turbo"))) for own in owns}
    skipped = any(spelled(own.get("code")) == "turbo" and "codeword_bits" not in own for own in owns)
    if not (base.get("codeword_bits") and skipped and names <= {"turbo", "ldpc", "none"}):
        return False
    warnings.warn(
        f"the turbo code keeps its rate of 1/3 here: for codeword-bits to serve it too, name it "
        f"turbo(n={base['codeword_bits']})",
        stacklevel=2,
    )
    return True
