"""What ``run`` and ``report`` show on the terminal."""

import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from rich import box, progress
from rich.console import Console
from rich.table import Table

from ncsim.campaign.describing.curves import CurveInfo
from ncsim.campaign.describing.labels import curve_labels, shared_settings
from ncsim.campaign.reporting.crossings import OPEN_NOTE, common_level
from ncsim.campaign.reporting.results import Results
from ncsim.campaign.reporting.table import DECIBELS
from ncsim.campaign.running.runner import Progress
from ncsim.catalog.metrics import entry_of, shown

_USUAL_LEVEL = 1e-3


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    return console


def print_table(frame: pd.DataFrame, title: str | None = None) -> None:
    """Print a DataFrame of text, whose first column names the curve."""
    table = Table(
        title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True
    )
    for name in frame.columns:
        left = name in (frame.columns[0], "over", "limit", "note")
        width = None if left else max(map(len, [*name.split(), *frame[name]]))
        table.add_column(name, justify="left" if left else "right", overflow="fold", width=width)
    for row in frame.itertuples(index=False):
        table.add_row(*row)
    console = _console()
    # Long lines are better than numbers folded in two.
    console.width = max(console.width, sum((column.width or 10) + 2 for column in table.columns) + 1)
    console.print(table)


def print_results(results: Results, per_user: bool, asked: Collection[str] = ()) -> None:
    """Print the points with the rates ``asked`` about, each user's too if wanted, and what a note on them means."""
    tables = [results.summary(asked), *([results.per_user().summary(asked)] if per_user else [])]
    for table in tables:
        if len(table):
            print_table(table)
    if per_user and not len(tables[1]):
        print("These counts were stored without each user's errors: run again into another folder.")
    if any("note" in table for table in tables):
        print("A rate from few erroneous frames is rough, and reads high if --target-errors ended its point.")


def print_answer(results: Results, per_user: bool, metric: str = "", wanted: float = _USUAL_LEVEL) -> bool:
    """Print the SNR that each curve needs, and the best one's gains. Return False if no curve crosses a level."""
    metric, table = metric or results.metrics[0], results.to_dataframe()
    if (level := common_level(table, metric, wanted)) is None:
        return False
    if level != wanted:
        if wanted < 1 and results.crossings(wanted, metric)["low"].notna().any():
            _print_needs(results, metric, wanted)
        print(f"Not every curve crosses {metric.upper()} {wanted:g}, so they are compared at {level:g}.")
    if not _print_needs(results, metric, level):
        print("An interval is open where the counts are too few: raise --max-frames, or add SNRs.")
        if (sure := common_level(table, metric, level, surely=True)) and sure != level:
            _print_needs(results, metric, sure)
    if per_user and len((users := results.per_user()).to_dataframe()):
        _print_needs(users, metric, level)
    return True


def _print_needs(results: Results, metric: str, level: float) -> bool:
    """Print the curves from the best to the worst, and return whether all intervals are closed."""
    found = results.crossings(level, metric)
    axis, gains = found.columns[1], results.gains(level, metric)
    found = found.sort_values(axis, kind="stable")
    best = found["label"].iloc[0]
    ahead = gains[gains["label"] == best].set_index("over").reindex(found["label"])
    columns = {"curve": found["label"], f"{DECIBELS[axis]} dB": _with_intervals(found, axis)}
    columns |= {"gain of the best": _with_intervals(ahead, "gain_db")} if len(gains) else {}
    notes = found["note"].str.removesuffix(OPEN_NOTE).str.removesuffix("; ")
    columns |= {"note": notes} if any(notes) else {}
    print_table(pd.DataFrame(columns), f"At {metric.upper()} {level:g} (95% intervals)")
    return not np.isinf(found[["low", "high"]]).any(axis=None)


def _with_intervals(frame: pd.DataFrame, column: str) -> list[str]:
    texts = [
        f"{value:.2f} ({low:.2f} to {high:.2f})" for value, low, high in frame[[column, "low", "high"]].values
    ]
    return ["" if "nan" in text else re.sub("-inf to inf|-?inf", "open", text) for text in texts]


def print_crossings(
    results: Results,
    metric: str,
    level: float,
    per_user: bool,
    x: str | None = None,
    reference: str | None = None,
    limits: bool = False,
) -> None:
    """Print where the curves cross a level, the gains between them, and how far each is from each limit."""
    axis, title = results.axis(x), f"{shown(metric)} {level:g}"
    name, gains = f"{DECIBELS[axis]} dB", results.gains(level, metric, axis, reference)
    print_table(_in_decibels(results.crossings(level, metric, axis), axis, name), f"At {title}")
    if len(gains):
        gains = gains.assign(note=["see its curves' notes" * bool(note) for note in gains["note"]])
        print_table(_in_decibels(gains, "gain_db", "gain dB"), f"Gains at {title}")
    if limits and entry_of(metric).of_packets:
        distances = results.distances(level, metric, axis)
        text = _in_decibels(distances.drop(columns="note"), "distance_db", "distance dB")
        text[axis] = distances[axis].map("{:.2f}".format).replace("nan", "")
        print_table(text.rename(columns={axis: f"its {name}"}), f"Limits at {title}")
    if per_user and metric in (users := results.per_user()).metrics:
        print_table(_in_decibels(users.crossings(level, metric, axis), axis, name), f"At {title}, by user")


def _in_decibels(frame: pd.DataFrame, column: str, name: str) -> pd.DataFrame:
    text = frame.rename(columns={"label": "curve", column: name, "low": "95% interval"}).drop(columns="high")
    text[name] = ["" if math.isnan(value) else f"{value:.2f}" for value in frame[column]]
    ends = zip(frame["low"], frame["high"], strict=True)
    text["95% interval"] = ["" if math.isnan(low) else f"{low:.2f} to {high:.2f}" for low, high in ends]
    return text


class LiveProgress:
    """The progress callback: a bar for each running curve on a terminal, else a line a finished point."""

    def __init__(self, curves: Sequence[CurveInfo], folder: Path) -> None:
        self._labels = dict(zip((info.key for info in curves), curve_labels(curves), strict=True))
        self._heading = f"{shared_settings(curves)}: {len(curves)} curve{'s' * (len(curves) > 1)} in {folder}"
        self._bars = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=12),
            progress.TextColumn("{task.fields[status]}", markup=False),
            console=_console(),
            transient=True,
            refresh_per_second=4,
            disable=not _console().is_terminal,
        )
        self._tasks = {"": self._bars.add_task("Starting", total=None, status="")}

    def __enter__(self) -> "LiveProgress":
        print(self._heading, flush=True)
        self._bars.start()
        return self

    def __exit__(self, *error: object) -> None:
        if not self._bars.disable:
            self._bars.stop()

    def __call__(self, event: Progress) -> None:
        info, tally = event.curve.info, event.tally
        if info.key not in self._labels:  # A user's part has taken the version that the folder knows.
            results = event.results()
            self._labels = {
                curve.info.key: label for curve, label in zip(results.curves, results.labels, strict=True)
            }
        errors, bits = (
            tally.errors("packet").total,
            np.mean(info.packet_bits) * tally.packets(len(info.packet_bits)),
        )
        reuse = tally.decoded_frames / tally.frames
        reused = f" used {round(reuse, 1):g} times" if reuse > 1 else ""
        status = f"SNR {event.snr_db:g} dB, {tally.frames} frames{reused}, {errors:.0f} packet errors"
        status += f", BER {tally.errors('bit').total / bits:.1e}" if bits else ""
        if self._bars.disable and event.point_done:
            print(f"{self._labels[info.key]}: {status}", flush=True)
        if "" in self._tasks:
            self._bars.remove_task(self._tasks.pop(""))
        if info.key not in self._tasks:
            self._tasks[info.key] = self._bars.add_task(self._labels[info.key], total=1, status="")
        task = self._tasks[info.key]
        self._bars.update(
            task,
            completed=min(event.share, 0.999),
            status=status.replace("packet ", ""),
            visible=not event.curve_done,
        )
