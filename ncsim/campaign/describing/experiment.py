"""An experiment: settings, sweeps over them, and curves with settings of their own."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from ncsim.campaign.describing.curves import Curve, Scenarios
from ncsim.campaign.describing.settings import Settings, integer, key_name, key_names, overlay, setting, text
from ncsim.catalog import demappers as catalog
from ncsim.catalog.spec import Receiver
from ncsim.catalog.values import as_list
from ncsim.checks import InputError

MAX_CURVES = 256
MAX_WORKERS = 256

_OPTIONS = {option for entry in catalog.DEMAPPERS.values() for option in entry.options} - set(
    Settings.model_fields
)
_NOT_SWEPT = {"snr", "ebno", "max_frames", "target_errors", "target_ber", "label", "metrics"}


def _sweep(name: str, value: Any) -> dict[str, tuple[Any, ...]]:
    if isinstance(value, str | list | tuple):
        pairs = [str(item).partition("=") for item in ([value] if isinstance(value, str) else value)]
        if not all(equals for _, equals, _ in pairs) or len({key for key, _, _ in pairs}) < len(pairs):
            raise InputError(f"write each sweep once, as KEY=VALUES, such as antennas=4,8; got {value!r}")
        value = {key: values for key, _, values in pairs}
    if not isinstance(value, Mapping):
        raise InputError(f"sweep must map settings to lists of values, got {value!r}")
    swept = key_names(dict(value), [*Settings.model_fields, *sorted(_OPTIONS)])
    for key in _NOT_SWEPT & set(swept):
        raise InputError(f"{key} cannot be swept: set it once, or for each curve in a [[curve]] table")
    return {key: tuple(as_list(values)) for key, values in swept.items()}


def _tables(name: str, value: Any) -> tuple[dict[str, Any], ...]:
    tables = [value] if isinstance(value, Mapping) else value
    if not isinstance(tables, list | tuple) or not all(isinstance(table, Mapping) for table in tables):
        raise InputError(f"curve must be a list of tables of settings, got {value!r}")
    clean = tuple(Settings(**table).given() for table in tables[: MAX_CURVES + 1])
    if not all("demapper" in table for table in clean):
        raise InputError('each [[curve]] table needs a demapper, such as demapper = "exact"')
    return clean


class Experiment(Settings):
    """A validated, frozen description of the curves to simulate. Making one loads no TensorFlow.

    It takes every flag of ``ncsim run`` as an argument, and refuses at once whatever a run would refuse.
    ``sweep`` maps settings or demapper options to their values, and each combination gives its own curves.
    ``curve`` is a list of dicts, each naming a demapper and the settings in which it differs.
    """

    # fmt: off
    sweep: dict[str, tuple[Any, ...]] = setting(
        _sweep, (), "KEY=VALUES", "Campaign", "Repeat for each value of a setting or a demapper option.")
    curve: tuple[dict[str, Any], ...] = setting(_tables, (), "", "", "")
    out: str | None = setting(
        text, None, "DIR", "Campaign", "The result folder. Default: one of its own under results/.")
    workers: int | None = setting(
        integer(1, MAX_WORKERS), None, "W", "Campaign", "Start a local cluster of this many processes.")
    scheduler: str | None = setting(text, None, "ADDRESS", "Campaign", "Join this Dask cluster.")
    # fmt: on

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**values)
        if self.workers is not None and self.scheduler is not None:
            raise InputError("workers starts a cluster and scheduler joins one: give only one of them")
        self.curves  # noqa: B018 (resolving the curves is what checks them)

    def replace(self, **changes: Any) -> "Experiment":
        """Return a copy with these settings, which also override sweeps and curve tables, as flags do."""
        return Experiment(**override(self.given(), changes))

    @cached_property
    def curves(self) -> tuple[Curve, ...]:
        """Every curve, in order. A curve table takes the place of the same curve in the demapper list."""
        scenarios = Scenarios()
        curves = {}
        for settings, receiver in self._combinations():
            curve = scenarios.curve(settings, receiver)
            curves[curve.info.key] = curve
        for metric in ("gmi", "bit-gmi", "tv"):
            if metric in self.metrics and not any(curve.job.receiver.is_soft for curve in curves.values()):
                raise InputError(f"the metric {metric} needs posteriors, but these demappers only decide")
        return tuple(curves.values())

    def _combinations(self) -> Iterator[tuple[Settings, Receiver]]:
        base = {name: value for name, value in self.given().items() if name in Settings.model_fields}
        sweep = dict(self.sweep)
        listed = self.demapper if "demapper" in base or not self.curve else ()
        tables = [{"demapper": Settings(demapper=sweep.pop("demapper", listed)).demapper}] if (
            listed or "demapper" in sweep
        ) else []  # fmt: skip
        tables += self.curve
        receivers = [receiver for table in tables for receiver in table["demapper"]]
        if "rate" in self.metrics and all(receiver.name != "exact" for receiver in receivers):
            tables.append({"demapper": (Receiver("exact"),)})
        count = len(receivers) * math.prod(map(len, sweep.values()))
        if count > MAX_CURVES:
            raise InputError(f"the sweep asks for {count} curves, past the limit of {MAX_CURVES}")
        for option in _OPTIONS & set(sweep):
            if not any(_takes(receiver, option) for receiver in receivers):
                raise InputError(
                    f"the sweep over {option} has no effect: no demapper leaves that option open"
                )

        for values in itertools.product(*sweep.values()):
            swept = dict(zip(sweep, values, strict=True))
            options = {name: swept.pop(name) for name in _OPTIONS & set(swept)}
            for table in tables:
                own = swept | table
                settings = Settings(**_relevant(overlay(base, own) | own, own))
                for receiver in settings.demapper:
                    taken = {name: value for name, value in options.items() if _takes(receiver, name)}
                    yield settings, replace(receiver, options={**receiver.options, **taken})

    def __repr__(self) -> str:
        return f"Experiment({', '.join(f'{name}={value!r}' for name, value in self.plain().items())})"

    __str__ = __repr__

    def plain(self) -> dict[str, Any]:
        """Return the settings that were set, as numbers, text, lists and dicts."""
        return _plain(self.given())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Experiment) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Any, ...]:
        return tuple((curve.info.key, curve.info.label, curve.budget) for curve in self.curves)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else str(value)


def _takes(receiver: Receiver, option: str) -> bool:
    known = () if receiver.is_custom else catalog.entry(receiver.name).options
    return option in known and option not in receiver.options


def _relevant(values: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Drop the shared settings that a swept fading or code leaves without meaning."""
    idle = []
    if str(own.get("fading")).lower() == "uncorrelated":
        idle += ["angles", "spacing", "spread_deg", "draws", "correlation"]
    unused = {
        "turbo": ["codeword_bits"],
        "ldpc": ["decoder"],
        "none": ["info_bits", "codeword_bits", "decoder", "decoder_iter", "passes"],
    }
    idle += unused.get(str(own.get("code", "")).lower(), [])
    return {name: value for name, value in values.items() if name not in idle}


def override(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return an experiment's ``values`` with ``changes``, which hold for every curve.

    A new demapper list keeps the curve tables of the demappers in it, and new sweeps join the old ones.
    """
    values = key_names(values, Experiment.model_fields)
    changes = {key_name(key, Experiment.model_fields): value for key, value in changes.items()}
    sweep = overlay(_sweep("sweep", values.get("sweep", ())), changes) | _sweep(
        "sweep", changes.pop("sweep", ())
    )
    tables = list(_tables("curve", values.get("curve", ())))
    if "demapper" in changes:
        wanted = {str(receiver) for receiver in Settings(demapper=changes["demapper"]).demapper}
        tables = [
            table | {"demapper": [r for r in table["demapper"] if str(r) in wanted]} for table in tables
        ]
    shared = {name: value for name, value in changes.items() if name != "demapper"}
    tables = [overlay(table, shared) for table in tables if table["demapper"]]
    if {"workers", "scheduler"} & set(changes):
        values |= {"workers": None, "scheduler": None}
    return overlay(values, changes) | {"sweep": sweep, "curve": tables} | changes
