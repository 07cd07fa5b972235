"""From results to charts, and from those to a report's files."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd

from ncsim.campaign.describing.curves import digest
from ncsim.campaign.describing.labels import curve_labels, renamed
from ncsim.campaign.describing.settings import spelled
from ncsim.campaign.reporting import charts, exports, plots, swept
from ncsim.campaign.reporting.charts import Chart, Series
from ncsim.campaign.reporting.measured import Measured
from ncsim.catalog.metrics import METRICS, column_of, entry_of, shown
from ncsim.catalog.values import as_list
from ncsim.files.curves import ForeignCurve, load_curves
from ncsim.support import InputError, checks, notices
from ncsim.support.disk import PathLike

_PICTURES = ("png", "pdf", "svg")
FORMATS = (*_PICTURES, "tex", "mat")
MIN_WIDTH_CM, MAX_WIDTH_CM = 6, 50
# A digitiser's click may miss a rate of 0 or 1 by this share of the curve's height.
_CLICK = 0.05
# Of more users than can be scheduled, a figure shows so many.
_WORST_USERS = 8

Overlay = PathLike | Sequence[PathLike]


def chart(
    results: Measured, metric: str, x: str | None, level: float | None = None, limits: bool = False
) -> Chart:
    """Return the chart of a metric, or with a ``level`` that of the SNR which is needed to reach it."""
    metric = checks.choice("metric", column_of(metric), dict.fromkeys([*METRICS, *results.metrics]))
    decibels, key = results.axes(x, crossed=level is not None)
    if limits and not entry_of(metric).of_packets:
        raise InputError(f"the limits are packet error rates, and have no place beside the {shown(metric)}")
    table, note = results.to_dataframe(), ""
    if "user" in table and (users := table["user"].nunique()) > checks.MAX_DETECTED:
        worst = table.groupby("user")["bler"].mean().nlargest(_WORST_USERS).index
        kept = [i for i, curve in enumerate(results.curves) if curve.user in worst]
        results = type(results)([results.curves[i] for i in kept], labels=[results.labels[i] for i in kept])
        note = f": the {len(worst)} of {users} users with the highest packet error rates"
    if level is None:
        # Over a swept number, a line has the points that were given as the same decibels.
        series, unit = _series(results, table, key), results.axis() if key else decibels
        found = charts.of_metric(series, metric, key or decibels, unit)
    elif key is None:
        raise InputError("the SNR that is needed is drawn over a swept number: name one as x")
    else:
        names = {end: f"{decibels}_{end}" for end in ("low", "high")}
        series = _series(results, results.crossings(level, metric, x).rename(columns=names), key)
        found = charts.of_crossings(series, key, decibels, f"{shown(metric)} of {level:g}")
    if limits and key and level is None:
        notices.warn("over a swept number, the limits are drawn beside the SNR that is needed: add --at-bler")
    elif limits:  # They fall without end, so they keep to the curves' own range.
        bottom = min(found.y_limits()[0], 1e-3) if found.log else found.bottom
        lines = _limit_lines(results, series, decibels, key, level)
        found = replace(found, lines=[*found.lines, *lines], bottom=bottom)
    return replace(found, title=found.title + note)


def _limit_lines(
    results: Measured, series: Sequence[Series], decibels: str, key: str | None, level: float | None
) -> Iterator[charts.Line]:
    """Give the limits of each load once, or at a ``level`` the SNRs that they need along each swept line."""
    loads: dict[str, tuple[str, dict[tuple[str, str], np.ndarray]]] = {}
    for name, _, rows in series:
        points: dict[tuple[str, str], np.ndarray] = {}
        for row in rows.drop_duplicates(["label", key or "label"]).to_dict("records"):
            for each in results._limits_on(row["label"], decibels):
                xy = np.c_[each.snr_db, each.rates] if level is None else [[row[key], each.crossing(level)]]
                look = each.label, each.dashes
                points[look] = np.r_[points.get(look, np.empty((0, 2))), xy]
        if points:
            loads.setdefault(digest([*map(digest, points.values())]), (name, points))
    for number, (name, points) in enumerate(loads.values()):
        for (label, dashes), xy in points.items():
            yield charts.limit(label + f" (load of {name})" * (len(loads) > 1), xy, dashes, number)


def _series(results: Measured, table: pd.DataFrame, key: str | None) -> list[Series]:
    """Return each curve's rows, or with a ``key`` those of each line of curves."""
    curves = results.curves
    series = [
        (name, c.info, table[table["label"] == name]) for name, c in zip(results.labels, curves, strict=True)
    ]
    if key is None:
        return series
    # The users of a curve share its description, and so its line.
    rows = {(id(c.info), c.user): own for c, (_, _, own) in zip(curves, series, strict=True)}
    infos, origins = swept.described(curves)
    lines = swept.lines(infos, origins, key)
    values = {id(infos[i]): swept.numbers(infos[i])[key] for line in lines for i in line}
    shared = [swept.common([infos[i] for i in line], key) for line in lines]
    labels, joined = curve_labels(shared, [origins[line[0]] for line in lines]), []
    for line, info, label in zip(lines, shared, labels, strict=True):
        members, label = [id(infos[i]) for i in line], reduce(renamed, curves[0].renames, label)
        for user in dict.fromkeys(c.user for c in curves):
            if parts := [rows[m, user].assign(**{key: values[m]}) for m in members if (m, user) in rows]:
                joined.append((label + f", user {user}" * (user is not None), info, pd.concat(parts)))
    # A curve that does not have this number is a level, from one end of the axis to the other.
    ends = min(values.values()), max(values.values())
    return joined + [
        (label, info, pd.concat([own.assign(**{key: end, "lacks_axis": True}) for end in ends]))
        for label, info, own in series
        if id(info) not in values
    ]


def read_overlay(results: Measured, overlay: Overlay, x: str | None) -> list[tuple[Path, ForeignCurve]]:
    """Return the curves in the files, over the axis of these results' plots."""
    decibels, key = results.axes(x)
    paths = dict.fromkeys([overlay] if isinstance(overlay, str | os.PathLike) else overlay)
    names = swept.spellings(key) if key else ()
    return [(Path(path), curve) for path in paths for curve in load_curves(path, key or decibels, names)]


def overlaid(base: Chart, metric: str, curves: Sequence[tuple[Path, ForeignCurve]], usual: str) -> Chart:
    """Return the chart with the curves of its metric. Those that name no metric have the ``usual`` one."""
    # A curve of theory falls without end, so it may add two decades to a logarithmic axis, and no more.
    lines, bottom = list(base.lines), base.y_limits()[0] / 100 if base.log and curves else base.bottom
    for path, curve in curves:
        if (curve.metric or usual) != metric or metric == "tv":
            continue
        y = np.clip(curve.y, 0 if metric in METRICS else -np.inf, entry_of(metric).top)
        if len(wrong := curve.y[abs(curve.y - y) > _CLICK * abs(y).max()]):
            raise InputError(
                f"cannot draw {path}: the curve {curve.label!r} has {wrong[0]:g}, which is no {base.y_name.lower()}. "
                "Give each column a header, such as SNR or BER, and take no logarithms or percentages"
            )
        if base.log and not base.ylim and np.any((y > 0) & (y < bottom)):
            notices.warn(f"{curve.label!r} of {path} leaves the plot under {bottom:g}: --ylim sets the axis")
        names = [curve.label, f"{curve.label} ({path.stem})", f"{curve.label} ({len(lines) + 1})"]
        label = next(name for name in names if name not in [line.label for line in lines])
        lines.append(charts.foreign(label, curve.x, y, len(lines) - len(base.lines)))
    return replace(base, lines=lines, bottom=bottom)


def of_report(
    results: Measured,
    x: str | None,
    metrics: Sequence[str],
    overlay: Overlay,
    levels: Mapping[str, float],
    ylim: Sequence[float] | str | None = None,
    users: Measured | None = None,
    limits: bool = False,
) -> dict[str, Chart]:
    """Return a report's charts by the stems of their files. ``ylim`` is for the error rates, if any are drawn."""
    foreign, usual = read_overlay(results, overlay, x), metrics[0]
    for path in dict.fromkeys(path for path, _ in foreign):
        named = {curve.metric for source, curve in foreign if source == path}
        if lacking := " and ".join(sorted(map(str, named - {None, *metrics}))):
            if not named & {None, *metrics}:
                raise InputError(f"cannot draw {path}: it gives {lacking}, which these runs did not measure")
            notices.warn(f"a part of {path} is left out: it gives {lacking}, of which no figure is drawn")
        if None in named:
            notices.warn(
                f"{path} names no rate, so it is drawn as {shown(usual)}: else name one in its header"
            )
    ranges = dict.fromkeys([m for m in metrics if entry_of(m).by_user] or metrics, ylim)
    # Without any packet error rate, a chart refuses the limits.
    beside = [m for m in (*metrics, *levels) if entry_of(m).of_packets] or metrics

    def drawn(metric: str, level: float | None = None) -> Chart:
        return chart(results, metric, x, level, limits and metric in beside)

    found = {m: overlaid(drawn(m).limited(ranges.get(m)), m, foreign, usual) for m in metrics}
    if users is not None:
        found |= {
            f"{m}_users": chart(users, m, x).limited(ranges.get(m)) for m in users.metrics if m in metrics
        }
    if levels and results.axes(x, crossed=True)[1]:
        found |= {f"{metric}_crossings": drawn(metric, level) for metric, level in levels.items()}
    return found


def checked_formats(formats: Iterable[str], width_cm: float | None) -> list[str]:
    """Return the extensions of these formats, or refuse them or the width."""
    if width_cm is not None:
        checks.number("the width in cm", width_cm, MIN_WIDTH_CM, MAX_WIDTH_CM)
    return [checks.choice("format", spelled(kind).lstrip("."), FORMATS) for kind in as_list(formats)]


def files(
    found: Mapping[str, Chart], formats: Iterable[str], bands: bool, width_cm: float | None
) -> dict[str, bytes]:
    """Return the charts' files by name."""
    kinds = checked_formats(formats, width_cm)
    made: dict[str, bytes] = {}
    for stem, each in found.items():
        each = replace(each, bands=bands)
        own = plots.pictures(each, [kind for kind in kinds if kind in _PICTURES], width_cm)
        own |= {"tex": exports.tex(each, width_cm)} if "tex" in kinds else {}
        own |= {"mat": exports.mat(each)} if "mat" in kinds else {}
        made |= {f"{stem}.{kind}": data for kind, data in own.items()}
    return made
