"""Measured curves, as a table, plots and gains. Loads neither TensorFlow nor any user's code."""

import fnmatch
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.describing.labels import renamed
from ncsim.campaign.describing.settings import text as one_line
from ncsim.campaign.reporting import pooling, table
from ncsim.campaign.reporting.measured import Measured
from ncsim.campaign.reporting.store import FolderStore, Store, existing
from ncsim.campaign.reporting.tally import MeasuredCurve
from ncsim.catalog.metrics import METRICS, column_of, entry_of, shown
from ncsim.support import InputError, notices
from ncsim.support.disk import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ncsim.campaign.reporting.figures import Overlay

_FORMULA_STARTS = ("=", "+", "-", "@")


class Results(Measured):
    """A snapshot of measured curves.

    Attributes:
        curves: each curve's description, and its counts at each SNR.
        complete: False if the run that gave it had more to do.
        labels: the name of each curve.
    """

    @classmethod
    def of(cls, store: Store, infos: Sequence[CurveInfo] | None = None, complete: bool = True) -> "Results":
        """Return the curves of a store, or only the given ones."""
        path = str(store.folder) if isinstance(store, FolderStore) else ""
        name, chosen = path and Path(path).resolve().name, store.curves.values() if infos is None else infos
        curves = [MeasuredCurve(i, dict(store.tallies.get(i.key, {})), name, folder=path) for i in chosen]
        return cls(curves, complete)

    def select(self, only: str | Sequence[str] = (), without: str | Sequence[str] = ()) -> "Results":
        """Return the curves that match any pattern in ``only``, if there is one, and none in ``without``.

        A pattern may hold ``*`` and ``?``. It must match a label, an entry between its commas, or a demapper's name.
        """
        wanted, unwanted = self._matching(only), self._matching(without)
        kept = sorted((wanted or {*range(len(self.curves))}) - unwanted)
        if unwanted and not kept:
            raise InputError("these patterns leave no curve")
        return Results([self.curves[i] for i in kept], self.complete, [self.labels[i] for i in kept])

    def _matching(self, patterns: str | Sequence[str]) -> set[int]:
        names = [
            (index, name.lower())
            for index, (curve, label) in enumerate(zip(self.curves, self.labels, strict=True))
            for name in (label, *label.split(", "), curve.info.demapper, curve.info.family)
        ]
        found = set[int]()
        for pattern in [patterns] if isinstance(patterns, str) else patterns:
            plain = pattern.strip().lower().replace("[", "[[]")  # Labels hold brackets, as in B=[4,8].
            if not (own := {index for index, name in names if fnmatch.fnmatchcase(name, plain)}):
                raise InputError(f"no curve matches {pattern!r}: the labels are {'; '.join(self.labels)}")
            found |= own
        return found

    def pool(self) -> "Results":
        """Return these curves with the counts of those added that differ only in their seed. No frame counts twice."""
        return Results(pooling.pooled(self.curves), self.complete)

    def rename(self, names: Mapping[str, str]) -> "Results":
        """Return these curves under other names. A key is a whole label, or an entry between its commas, as "EP" is."""
        renames = {old: one_line(f"the new name of {old}", new) for old, new in names.items()}
        for old in [old for old in names if not self.has_name(old)]:
            raise InputError(f"no curve is named {old!r}: the labels are {'; '.join(self.labels)}")
        labels = [renamed(label, renames) for label in self.labels]
        for label in [label for label in labels if labels.count(label) > 1]:
            raise InputError(f"several curves would be named {label!r}: give each a name of its own")
        return Results(
            [replace(c, renames=(*c.renames, renames)) for c in self.curves], self.complete, labels
        )

    def has_name(self, name: str) -> bool:
        """Return whether :meth:`rename` would find this name."""
        return bool(name) and any(renamed(label, {name: ""}) != label for label in self.labels)

    def per_user(self) -> "Results":
        """Return a curve for each user of each curve, over the points that were counted by user."""
        curves, labels = [], []
        for curve, label in zip(self.curves, self.labels, strict=True):
            for user in range(len(curve.info.packet_bits) if curve.user is None else 0):
                points = {snr: tally.of_user(user) for snr, tally in curve.points.items()}
                curves.append(
                    replace(curve, points={snr: own for snr, own in points.items() if own.moments}, user=user)
                )
                labels.append(f"{label}, user {user}")
        return Results(curves, self.complete, labels)

    def plot(
        self,
        metric: str | None = None,
        ax: "Axes | None" = None,
        x: str | None = None,
        *,
        level: float | None = None,
        overlay: "Overlay" = (),
        bands: bool = True,
        ylim: Sequence[float] | str | None = None,
        limits: bool = False,
    ) -> "Axes":
        """Draw a metric, and return the axes.

        Args:
            metric: one of :attr:`metrics`; by default the first.
            ax: Matplotlib's axes; by default those of a new figure.
            x: "snr", "ebno", or a swept number such as "antennas". A new figure takes that number by itself
                where there is only one SNR.
            level: a value of the metric. With it, the plot shows the SNR that reaches it, over the swept number.
            overlay: one or more files of other people's curves, to draw beside these.
            bands: whether to shade the 95% intervals.
            ylim: the bottom and the top of the y axis, such as ``(1e-5, 1)``.
            limits: also draw the limits for each curve's load. The metric is then the "bler" by default.
        """
        from ncsim.campaign.reporting import figures, plots

        metric = column_of(metric or ("bler" if limits else self.metrics[0]))
        x = x or (None if ax is None else self.axis())
        chart = figures.chart(self, metric, x, level, limits).limited(ylim)
        if overlay and level is not None:
            raise InputError("an overlay holds rates, so it has no place beside the SNR that is needed")
        own, chart = (
            len(chart.lines),
            figures.overlaid(chart, metric, figures.read_overlay(self, overlay, x), metric),
        )
        if overlay and len(chart.lines) == own:
            notices.warn(f"the overlay has no curve of the {shown(metric)}")
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(figsize=plots.SIZE, layout="constrained")[1]
        return plots.draw(ax, replace(chart, bands=bands))

    def save(
        self,
        folder: str | os.PathLike[str],
        x: str | None = None,
        per_user: bool = False,
        *,
        formats: str | Sequence[str] = ("png", "pdf"),
        metrics: Sequence[str] = (),
        levels: Mapping[str, float] | None = None,
        reference: str | None = None,
        overlay: "Overlay" = (),
        bands: bool = True,
        width_cm: float | None = None,
        ylim: Sequence[float] | str | None = None,
        limits: bool = False,
    ) -> list[Path]:
        """Write ``results.csv``, ``users.csv`` and a figure of each metric, as ``ncsim report`` does. Return the paths.

        Args:
            folder: where to write. Nothing is written if any argument is refused.
            x: as in :meth:`plot`, like ``overlay`` and ``bands``.
            per_user: also draw each user's figures. That happens too if the folder has earlier ones.
            formats: any of "png", "pdf", "svg", "tex" and "mat".
            metrics: draw only these.
            levels: also write the crossings and gains at these levels of any metrics, such as ``{"ber": 1e-3}``.
            reference: keep only the gains over this curve.
            width_cm: the width of the figures.
            ylim: the bottom and the top of the error rates' axes; if ``metrics`` has none, of its figures'.
            limits: draw the limits beside the packet error rates, and at their ``levels`` write the distances.
        """
        from ncsim.campaign.reporting import figures

        folder, users = Path(folder), self.per_user()
        levels, metrics = {column_of(m): at for m, at in (levels or {}).items()}, [*map(column_of, metrics)]
        # A user's row keeps its curve's label, so that the two tables join.
        joining = users._table.assign(label=[name.rpartition(",")[0] for name in users._table["label"]])
        tables = {"results": self._table, "users": joining}
        for metric, level in levels.items():
            found = {
                "crossings": self.crossings(level, metric, x),
                "gains": self.gains(level, metric, x, reference),
            }
            if per_user and metric in users._table:
                found["users_crossings"] = users.crossings(level, metric, x)
            if limits and entry_of(metric).of_packets:
                found["limits"] = self.distances(level, metric, x)
            tables |= {f"{metric}_{name}": frame.assign(**{metric: level}) for name, frame in found.items()}
        # The exact rate is a line in the plot of the GMI, where there is one.
        metrics = metrics or [name for name in self.metrics if name != "rate" or "gmi" not in self.metrics]
        by_user = users if per_user or any(folder.glob("*_users.png")) else None
        charts = figures.of_report(self, x, metrics, overlay, levels, ylim, by_user, limits)
        kinds = figures.checked_formats(formats, width_cm)
        pictures = [f"{stem}.{kind}" for stem in charts for kind in kinds]
        files = {f"{name}.csv": _csv(frame) for name, frame in tables.items()}
        _name_outdated(folder, files["results.csv"], [*files, *pictures], self.metrics)
        # The tables come first, so that a figure that fails costs no numbers.
        return _write(folder, files) + _write(folder, figures.files(charts, kinds, bands, width_cm))

    def summary(self, also: Collection[str] = ()) -> pd.DataFrame:
        """Return the main columns as text, for reading, and ``also`` the "bler" or the "goodput"."""
        rows, axis = self._table.to_dict("records"), self.axis()
        listed = [name for name in self.metrics if name in also or name not in ("bler", "goodput")]
        if {"reuse", "undetected"} & {*self._table}:  # The counts no longer show this rate at a glance.
            listed = list(dict.fromkeys(["bler", *listed]))
        text = {
            "curve": [row["label"] for row in rows],
            f"{table.DECIBELS[axis]} dB": [f"{row[axis]:g}" for row in rows],
            "frames": [str(row["frames"]) for row in rows],
            **({"reuse": [f"{round(row['reuse'], 1):g}" for row in rows]} if "reuse" in self._table else {}),
            "packet errors": [str(row["packet_errors"]) for row in rows],
        }
        for name in listed:
            title = shown(name).upper() if name in METRICS else name
            text[title] = [_number(name, row.get(name)) for row in rows]
            if name == listed[0]:
                ends = [[_number(name, row[f"{name}_{end}"]) for end in ("low", "high")] for row in rows]
                text["95% interval"] = [" to ".join(pair).removesuffix(" to ") for pair in ends]
        if any(row["note"] for row in rows):
            text["note"] = [row["note"] for row in rows]
        return pd.DataFrame(text)

    def __repr__(self) -> str:
        return self.summary().to_string(index=False) if len(self._table) else "Results(no points yet)"

    def _repr_html_(self) -> str:
        # The classes keep MathJax from reading a label's dollar signs.
        return self.summary().to_html(index=False, border=0, classes="tex2jax_ignore mathjax_ignore")


def _number(metric: str, value: float) -> str:
    if pd.isna(value):
        return ""
    entry = entry_of(metric)
    form = ".4g" if entry.log is None else ".2e" if entry.log or entry.counted else ".3f"
    return "0" if form == ".2e" and not value else format(value, form)


def _name_outdated(folder: Path, results: bytes, new: Sequence[str], metrics: Sequence[str]) -> None:
    """Name the files of an earlier report that these results outdate, and that no new file replaces."""
    earlier = folder / "results.csv"
    if earlier.is_file() and earlier.read_bytes() != results:
        ends = r"(_users)?(_crossings|_gains|_limits)?\.(csv|png|pdf|svg|tex|mat)"
        own = re.compile(f"({'|'.join(metrics)}){ends}")
        if old := sorted(name for name in os.listdir(folder) if own.fullmatch(name) and name not in new):
            notices.warn(f"{', '.join(old)} in {folder}: made from earlier counts, so run that report again")


def _write(folder: Path, files: Mapping[str, bytes]) -> list[Path]:
    for name, data in files.items():
        write_atomically(folder / name, data)
    return [folder / name for name in files]


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    write_atomically(path, _csv(frame))


def _csv(frame: pd.DataFrame) -> bytes:
    safe = frame.map(
        lambda cell: f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
    )
    return safe.to_csv(index=False, lineterminator="\n").encode()


def load_results(*folders: str | os.PathLike[str]) -> Results:
    """Return the curves stored in one or more result folders, even while a run is writing to them."""
    distinct = {Path(folder).resolve(): Path(folder) for folder in folders}.values()
    return Results([curve for folder in distinct for curve in Results.of(existing(folder)).curves])
