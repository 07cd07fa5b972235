"""An experiment: settings, sweeps over them, and curves with settings of their own."""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ncsim.campaign.describing import sweeps
from ncsim.campaign.describing.curves import Curve, CurveInfo, Job, Sought
from ncsim.campaign.describing.labels import curve_labels
from ncsim.campaign.describing.links import build_link
from ncsim.campaign.describing.resolving import Parts, Resolver
from ncsim.campaign.describing.settings import (
    NOT_SWEPT,
    TARGETS,
    Settings,
    assuming,
    integer,
    key_name,
    key_names,
    levels,
    number,
    overlay,
    setting,
    text,
)
from ncsim.catalog import importing
from ncsim.catalog.channels import DEFAULT_CHANNEL
from ncsim.catalog.demappers import DemapperSpec
from ncsim.catalog.links import LinkSpec
from ncsim.catalog.metrics import METRICS, check_level, column_of, entry_of
from ncsim.catalog.spec import Spec
from ncsim.catalog.values import literal
from ncsim.support import InputError, checks, notices

if TYPE_CHECKING:
    from ncsim.link.chain import Link

MAX_CURVES = 256
MAX_WORKERS = 256
# The settings that do not describe a link.
_BUDGET = (*NOT_SWEPT, "reuse")
_RUNNING = ("link", "find", "within", "out", "per_user", "workers", "scheduler")
# For what a metric needs: whether a curve has it, and what to say if none has.
_NEEDS: dict[str, tuple[Callable[[Job], bool], str]] = {
    "soft": (lambda job: job.receiver.is_soft, "needs posteriors, but these demappers only decide"),
    "exact": (lambda job: job.receiver.is_exact, "is measured on a link with an ExactDemapper: add one"),
    "bits": (lambda job: job.constellation.has_labels, "needs bits, and these points carry none"),
    "code": (lambda job: job.code.k is not None, "needs the lengths of a code: take another code than none"),
    "verdicts": (
        lambda job: bool(job.info.traffic or "crc" in job.info.scenario),
        "needs crc, activity or active",
    ),
    "traffic": (lambda job: job.info.traffic is not None, "needs activity, active or shadowing-db"),
}


def _flag(name: str, value: Any) -> bool:
    return checks.flag(name, literal(value) if isinstance(value, str) else value)


def _level(name: str, value: Any) -> dict[str, float]:
    if len(found := levels(name, value)) != 1:
        raise InputError(f"{name} takes one metric and its level, such as bler=1e-2; got {value!r}")
    return {column: check_level(column, level) for column, level in found.items()}


def _tables(name: str, value: Any) -> tuple[dict[str, Any], ...]:
    tables = [value] if isinstance(value, Mapping) else value
    if not isinstance(tables, list | tuple) or not all(isinstance(table, Mapping) for table in tables):
        raise InputError(f"curve must be a list of tables of settings, got {value!r}")
    clean = tuple(Settings(**table).given() for table in tables[: MAX_CURVES + 1])
    if not all("demapper" in table for table in clean):
        raise InputError('each [[curve]] table needs a demapper, such as demapper = "exact"')
    return clean


def _links(name: str, value: Any) -> dict[str, LinkSpec]:
    """Return the links by label. A single one has the label ""."""
    links = value if isinstance(value, Mapping) else {"": value}
    are_links = [isinstance(link, LinkSpec) or hasattr(link, "with_demapper") for link in links.values()]
    if not links or not all(are_links):
        raise InputError(f"{name} must be an ncsim.Link, or a dict of labels and links, got {value!r}")
    return {str(Settings(label=label).label or ""): LinkSpec.parse(link) for label, link in links.items()}


def _check_sought(sought: Sought, infos: list[CurveInfo]) -> None:
    """Refuse a metric that no curve measures, and a rate that none can carry."""
    column, entry = sought.column, entry_of(sought.column)
    asked = [column_of(name) for info in infos for name in info.scenario["metrics"]]
    checks.choice("metric", column, dict.fromkeys([*METRICS, *asked]))
    if not entry.counted and column not in asked:
        raise InputError(f"no curve measures {column}: add --metrics {column.replace('_', '-')}")
    check_level(column, sought.level, max(info.top(column) for info in infos))


def _warn_of_other_model(job: Job) -> None:
    """Warn of the metrics that rest on exact detection, unless the link is known to be the model that it assumes."""
    caveats = {"tv": "tv is the distance from the posteriors of that model, and not from the true ones"}
    caveats |= (
        {"rate": "rate is only a lower bound on the mutual information"} if job.receiver.is_exact else {}
    )
    said = [caveat for name, caveat in caveats.items() if name in job.info.scenario["metrics"]]
    if said and (job.link is not None or job.channel.name != DEFAULT_CHANNEL):
        part = job.channel if job.link is None else job.link
        notices.warn(
            f"exact detection assumes independent Rayleigh block fading in white noise, so where the {part.kind} "
            f"{part.label.partition(' (')[0]} departs from that, {', and '.join(said)}"
        )


class Experiment(Settings):
    """A validated, frozen description of the curves to simulate.

    It takes every flag of ``ncsim run`` as an argument, and refuses at once whatever a run would refuse.
    Only for the user's own parts does it load TensorFlow. A run takes links and instances as they are when it starts.

    Besides what the flags take, ``demapper``, ``code`` and ``channel`` take classes, functions and instances,
    ``constellation`` a ``Constellation``, ``correlation`` an array, and ``metrics`` functions.

    Args:
        find: a metric and its level, as in ``{"bler": 1e-2}``. The run then searches for each curve's crossing.
        sweep: a dict of settings or parts' options and their values. Each combination gives its own curves.
        curve: a list of dicts, each naming a demapper and the settings in which it differs.
        link: a ``Link``, or a dict of labels and links, in place of all the settings that describe one.
    """

    # fmt: off
    find: dict[str, float] | None = setting(
        _level, None, "METRIC=X", "Campaign",
        "Search for the SNR at which each curve crosses this level, such as bler=1e-2. --snr says where to start.")
    within: float = setting(
        number(0.001, 10), 0.1, "DB", "Campaign", "Search until the 95% interval lies within this to either side.")
    sweep: dict[str, tuple[Any, ...]] = setting(
        sweeps.parse, (), "KEY=VALUES", "Campaign", "Repeat for each value of a setting or of a part's option.")
    curve: tuple[dict[str, Any], ...] = setting(_tables, (), "", "", "")
    link: dict[str, LinkSpec] | None = setting(_links, None, "", "", "")
    out: str | None = setting(
        text, None, "DIR", "Campaign", "The result folder. Default: one of its own under results/.")
    per_user: bool = setting(_flag, False, "", "Campaign", "Also show and plot each user's error rates.")
    workers: int | None = setting(
        integer(1, MAX_WORKERS), None, "W", "Campaign", "Start a local cluster of this many processes.")
    scheduler: str | None = setting(text, None, "ADDRESS", "Campaign", "Join this Dask cluster.")
    # fmt: on

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**values)
        if self.workers is not None and self.scheduler is not None:
            raise InputError("workers starts a cluster and scheduler joins one: give only one of them")
        given = {*self.given(), *(name for table in self.curve for name in table)}
        if "within" in given and "find" not in given:
            raise InputError("within is the precision of a search: add find, as in --find bler=1e-2")
        if self.find and (idle := [name.replace("_", "-") for name in TARGETS if name in given]):
            notices.warn(f"find decides when a point stops, so it ignores {' and '.join(idle)}")
        for curve in self.curves:  # Resolving the curves is what checks them.
            _warn_of_other_model(curve.job)

    def replace(self, **changes: Any) -> "Experiment":
        """Return a copy with these settings, which also override sweeps and curve tables, as flags do."""
        return Experiment(**override(self.given(), changes))

    @property
    def curves(self) -> tuple[Curve, ...]:
        """Every curve, in order. A curve table takes the place of the same curve in the demapper list."""
        return self._first_curves[0]

    def current_curves(self) -> tuple[Curve, ...]:
        """Return the curves with the user's modules, links and instances as they are now."""
        curves, has_own_parts = self._first_curves
        return self._resolve()[0] if has_own_parts else curves

    def links(self) -> dict[str, "Link"]:
        """Return the ``Link`` of each curve, by label. With several draws of the angles, it has the first."""
        curves = self.current_curves()
        labels = curve_labels([curve.info for curve in curves])
        return {label: build_link(curve.job) for label, curve in zip(labels, curves, strict=True)}

    @cached_property
    def _first_curves(self) -> tuple[tuple[Curve, ...], bool]:
        return self._resolve()

    @importing.one_use()
    def _resolve(self) -> tuple[tuple[Curve, ...], bool]:
        """Return the curves, and whether any part of them is the user's."""
        asked = [
            (settings, {kind: part.loaded() for kind, part in parts.items()})
            for settings, parts in (self._combinations() if self.link is None else self._of_links(self.link))
        ]
        demappers = {id(parts["demapper"].instance): parts["demapper"] for _, parts in asked}
        beside = [demapper for demapper in demappers.values() if demapper.instance is not None]
        sought = Sought(*next(iter(self.find.items())), self.within) if self.find else None
        resolver, curves = Resolver(sought), dict[str, Curve]()
        for settings, parts in asked:
            curve = resolver.curve(settings, parts, beside)
            if self.link is not None and curve.info.key in curves:
                raise InputError(
                    f"the links {curves[curve.info.key].info.label} and {settings.label} are the same"
                )
            curves[curve.info.key] = curve
        wanted = [name for name in self.metrics if name != "ber"] + [*(self.find or ())]
        for name, (need, (has, lack)) in itertools.product(wanted, _NEEDS.items()):
            if need in entry_of(column_of(name)).needs and not any(
                has(curve.job) for curve in curves.values()
            ):
                raise InputError(f"the metric {name} {lack}")
        if sought:
            _check_sought(sought, [curve.info for curve in curves.values()])
        own = (part.is_custom for s, parts in asked for part in (*parts.values(), *s.parts("metrics")))
        return tuple(curves.values()), any(own)

    def _of_links(self, links: dict[str, LinkSpec]) -> list[tuple[Settings, Parts]]:
        given = {
            k: v
            for k, v in self.given().items()
            if v is not None and not (isinstance(v, dict | tuple) and not v)
        }
        if others := [name for name in given if name not in (*_BUDGET, *_RUNNING)]:
            raise InputError(
                f"a link describes itself, so leave out {', '.join(others).replace('_', '-')}: change the link, or "
                "give a dict of labels and links to compare several"
            )
        checks.integer("the number of links", len(links), 1, MAX_CURVES)
        budget, found = {name: given[name] for name in _BUDGET if name in given}, []
        for label, link in links.items():
            labelled = budget | ({"label": label} if label else {})
            for settings, parts in sweeps.combinations(labelled, {}, [link.settings()]):
                found.append((settings, parts | {"link": link}))
        return found

    def _combinations(self) -> list[tuple[Settings, Parts]]:
        base = {name: value for name, value in self.given().items() if name in Settings.model_fields}
        sweep = dict(self.sweep)
        listed = self.demapper if "demapper" in base or not self.curve else ()
        tables = [{"demapper": Settings(demapper=sweep.pop("demapper", listed)).demapper}] if (
            listed or "demapper" in sweep
        ) else []  # fmt: skip
        tables += self.curve
        receivers = [receiver for table in tables for receiver in table["demapper"]]
        if "rate" in self.metrics and not any(receiver.is_exact for receiver in receivers):
            tables.append({"demapper": (DemapperSpec("exact"),)})
        count = len(receivers) * math.prod(map(len, sweep.values()))
        if count > MAX_CURVES:
            raise InputError(f"the sweep asks for {count} curves, past the limit of {MAX_CURVES}")
        return sweeps.combinations(base, sweep, tables)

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
    if isinstance(value, np.ndarray):
        return f"an array of shape {list(value.shape)}"
    if isinstance(value, Spec) and value.target is not None:
        return f"an object: {value}"  # Its name would not build it again.
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else str(value)


def override(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Return an experiment's ``values`` with ``changes``, which hold for every curve.

    A new demapper list keeps the curve tables of the demappers in it. New sweeps and assumptions join the old
    ones, and an empty ``assume`` ends them.
    """
    values = key_names(values, Experiment.model_fields)
    changes = {key_name(key, Experiment.model_fields): value for key, value in changes.items()}
    sweep = overlay(sweeps.parse("sweep", values.get("sweep", ())), changes) | sweeps.parse(
        "sweep", changes.pop("sweep", ())
    )
    tables = list(_tables("curve", values.get("curve", ())))
    if "demapper" in changes:
        wanted = {str(receiver) for receiver in Settings(demapper=changes["demapper"]).demapper}
        tables = [
            table | {"demapper": [r for r in table["demapper"] if str(r) in wanted]} for table in tables
        ]
    shared = {name: value for name, value in changes.items() if name != "demapper"}
    tables = [overlay(table, shared) | assuming(table, shared) for table in tables if table["demapper"]]
    if "assume" in changes and not changes["assume"]:
        values.pop("assume", None)
    if {"workers", "scheduler"} & set(changes):
        values |= {"workers": None, "scheduler": None}
    return overlay(values, changes) | {"sweep": sweep, "curve": tables} | changes | assuming(values, changes)
