"""Measured curves, as a table, plots and gains. Loads neither TensorFlow nor any user's code."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.describing.labels import curve_labels
from ncsim.campaign.reporting import crossings, table
from ncsim.campaign.reporting.store import MANIFEST, FolderStore, Store
from ncsim.campaign.reporting.tally import Tally
from ncsim.support import InputError, checks
from ncsim.support.disk import write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass(frozen=True)
class MeasuredCurve:
    """A curve's description, its tallies by SNR, the folder that they came from, and whose they are, if one user's."""

    info: CurveInfo
    points: dict[float, Tally]
    origin: str = ""
    user: int | None = None


class Results:
    """A snapshot of measured curves.

    Attributes:
        complete: False if the run that gave it had more to do.
        labels: the name of each curve.
    """

    def __init__(
        self, curves: Sequence[MeasuredCurve], complete: bool = True, labels: Sequence[str] = ()
    ) -> None:
        self.curves, self.complete = tuple(curves), complete
        self.labels = list(labels) or curve_labels([c.info for c in curves], [c.origin for c in curves])

    @classmethod
    def of(cls, store: Store, infos: Sequence[CurveInfo] | None = None, complete: bool = True) -> "Results":
        """Return the curves of a store, or only the given ones."""
        origin = store.folder.resolve().name if isinstance(store, FolderStore) else ""
        chosen = store.curves.values() if infos is None else infos
        return cls([MeasuredCurve(i, dict(store.tallies.get(i.key, {})), origin) for i in chosen], complete)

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

    @cached_property
    def _table(self) -> pd.DataFrame:
        rows = [
            row
            for curve, label in zip(self.curves, self.labels, strict=True)
            for row in table.rows(curve.info, label, curve.points, curve.user)
        ]
        frame = pd.DataFrame(rows)
        if "reuse" in frame:
            frame["reuse"] = frame["reuse"].fillna(1.0)
        first = list(table.COLUMNS)
        if any(curve.user is not None for curve in self.curves):
            first.insert(first.index("label") + 1, "user")
        return frame.reindex(
            columns=[*first, *(name for name in frame if name not in first and frame[name].notna().any())]
        )

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each curve and SNR point that was simulated, as in ``results.csv``."""
        return self._table.copy()

    @property
    def metrics(self) -> list[str]:
        """The columns that can be plotted."""
        known = ("ber", "bler", "ser", *table.RATES, "tv")
        return [name for name in known if name in self._table and self._table[name].notna().any()] or ["ber"]

    def axis(self, x: str | None = None) -> str:
        """Return the column for ``x``, "snr" or "ebno"; by default, that in which the points were given."""
        given = "ebno" if {curve.info.axis for curve in self.curves} == {"ebno"} else "snr"
        return checks.choice("axis", given if x is None else x, ("snr", "ebno")) + "_db"

    def crossings(self, level: float = 1e-3, metric: str = "ber", x: str | None = None) -> pd.DataFrame:
        """Return where each curve falls to ``level``, with its 95% interval, or a note on why it does not."""
        checks.choice("error rate", metric, ("ber", "bler", "ser"))
        return crossings.crossings(self._table, metric, level, self.axis(x))

    def gains(
        self, level: float = 1e-3, metric: str = "ber", x: str | None = None, reference: str | None = None
    ) -> pd.DataFrame:
        """Return the gains in dB at ``level``, between all curves or over the one labelled ``reference``."""
        names = {curve.info.demapper: label for curve, label in zip(self.curves, self.labels, strict=True)}
        if reference not in self.labels and len(names) == len(self.curves):
            reference = names.get(reference or "", reference)
        return crossings.gains(self.crossings(level, metric, x), reference)

    def plot(self, metric: str | None = None, ax: "Axes | None" = None, x: str | None = None) -> "Axes":
        """Draw a metric with its 95% bands on ``ax``, by default a new figure's, and return the axes."""
        from ncsim.campaign.reporting import plots

        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(figsize=plots.SIZE, layout="constrained")[1]
        metric = checks.choice("metric", (metric or self.metrics[0]).replace("-", "_"), plots.AXIS_NAMES)
        plots.draw(
            ax,
            self._table,
            dict(zip(self.labels, (c.info for c in self.curves), strict=True)),
            metric,
            self.axis(x),
        )
        return ax

    def save(
        self, folder: str | os.PathLike[str], x: str | None = None, per_user: bool = False
    ) -> list[Path]:
        """Write ``results.csv``, ``users.csv``, and each metric's plot as PNG and PDF. Return the paths.

        The users' plots are drawn if ``per_user`` is set, or if the folder has earlier ones.
        """
        folder, users = Path(folder), self.per_user()
        paths = [folder / "results.csv", folder / "users.csv"]
        write_csv(paths[0], self._table)
        # A user's row keeps its curve's label, so that the two tables join.
        write_csv(
            paths[1], users._table.assign(label=[text.rpartition(",")[0] for text in users._table["label"]])
        )
        paths += self._save_plots(folder, "", x)
        if per_user or any(folder.glob("*_users.png")):
            paths += users._save_plots(folder, "_users", x)
        return paths

    def _save_plots(self, folder: Path, suffix: str, x: str | None) -> list[Path]:
        from ncsim.campaign.reporting import plots

        paths = []
        # The exact rate is a line in the plot of the GMI, where there is one.
        for metric in [name for name in self.metrics if name != "rate" or "gmi" not in self.metrics]:
            ax = self.plot(metric, plots.new_axes(), x)
            for kind in ("png", "pdf"):
                paths.append(folder / f"{metric}{suffix}.{kind}")
                write_atomically(paths[-1], plots.render(ax, kind))
        return paths

    def summary(self) -> pd.DataFrame:
        """Return the main columns as text, for reading."""
        rows, axis = self._table.to_dict("records"), self.axis()
        shown = [name for name in self.metrics if name != "bler"]
        if "reuse" in self._table:  # The counts no longer show this rate at a glance.
            shown.insert(0, "bler")
        text = {
            "curve": [row["label"] for row in rows],
            "SNR dB" if axis == "snr_db" else "Eb/N0 dB": [f"{row[axis]:g}" for row in rows],
            "frames": [str(row["frames"]) for row in rows],
            **({"reuse": [f"{round(row['reuse'], 1):g}" for row in rows]} if "reuse" in self._table else {}),
            "packet errors": [str(row["packet_errors"]) for row in rows],
        }
        for name in shown:
            text[name.upper().replace("_", " ")] = [_number(name, row.get(name)) for row in rows]
            if name == shown[0]:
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
    return f"{value:.3f}" if metric in table.RATES else f"{value:.2e}" if value else "0"


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = frame.map(
        lambda cell: f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
    )
    write_atomically(path, safe.to_csv(index=False, lineterminator="\n").encode())


def load_results(*folders: str | os.PathLike[str]) -> Results:
    """Return the curves stored in one or more result folders, even while a run is writing to them."""
    curves: list[MeasuredCurve] = []
    for folder in {Path(folder).resolve(): Path(folder) for folder in folders}.values():
        if not (folder / MANIFEST).is_file():
            raise InputError(
                f"{folder} is no result folder: name one that ncsim run wrote, with its {MANIFEST}"
            )
        curves += Results.of(FolderStore(folder)).curves
    return Results(curves)
