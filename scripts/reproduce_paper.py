"""Run the paper's experiments as resumable campaigns, and draw its figures.

python scripts/reproduce_paper.py [--quick] [--out results/paper] [--figures DIR] [FIGURE ...]

A full run goes on from a quick one in the same folder. docs/paper.md shows `--figures docs/paper`.
"""

import argparse
import math
import statistics
import time
import timeit
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ncsim import InputError, campaign
from ncsim.campaign import paper
from ncsim.campaign.reporting.results import write_csv
from ncsim.campaign.running.simulator import build_link
from ncsim.support.drawing import own_style

# Each figure's metric and experiments. It has a panel for each experiment, kind of fading and number of antennas.
FIGURES = {
    "total-variation": ("tv", ["total-variation"]),
    "running-time": ("seconds", ["running-time"]),
    "gmi": ("gmi", ["gmi-b4", "gmi-b8"]),
    "ser-b4": ("ser", ["ser-b4"]),
    "ser-b9": ("ser", ["ser-b9-pilots", "ser-b9-correlated"]),
    "ber-square": ("ber", ["ber-k4", "ber-k3"]),
    "ber-bits": ("ber", ["ber-b5", "ber-b8"]),
}
QUICK_SHARE = 1 / 8
LEVEL = 1e-3
PANEL_INCHES = (5.6, 4.5)
PANEL_COLUMNS = ["experiment", "fading", "antennas"]


def load(name: str, quick: bool) -> campaign.Experiment:
    """Return an experiment, with a share of each budget if it is to be quick."""
    settings = campaign.load_experiment(paper.FILES[name]).plain()
    for table in (settings, *settings.get("curve", ())) if quick else ():
        for key in {"max_frames", "target_errors"} & set(table):
            table[key] = math.ceil(table[key] * QUICK_SHARE)
    return campaign.Experiment(**settings)


def panels(runs: dict[str, campaign.Results]) -> dict[tuple[Any, ...], campaign.Results]:
    """Split the curves by the values of ``PANEL_COLUMNS``, uncorrelated fading first."""
    groups: dict[tuple[Any, ...], list[Any]] = {}
    for name, results in runs.items():
        for curve in sorted(results.curves, key=lambda curve: curve.info.scenario["antennas"]):
            groups.setdefault((name, *(curve.info.scenario[key] for key in PANEL_COLUMNS[1:])), []).append(
                curve
            )
    return {key: campaign.Results(curves) for key, curves in groups.items()}


def joined(tables: dict[tuple[Any, ...], pd.DataFrame]) -> pd.DataFrame:
    """Stack the panels' tables."""
    bare = {key: table.drop(columns=PANEL_COLUMNS, errors="ignore") for key, table in tables.items()}
    return pd.concat(bare, names=PANEL_COLUMNS).reset_index(PANEL_COLUMNS)


@own_style()
def publish_curves(name: str, metric: str, runs: dict[str, campaign.Results], folder: Path) -> None:
    """Write a figure, its points and, for an error rate, each curve's crossing and the gains over EP."""
    parts = panels(runs)
    rows = math.ceil(len(parts) / 2)
    figure = Figure(figsize=(2 * PANEL_INCHES[0], rows * PANEL_INCHES[1]), layout="constrained")
    for ax, results in zip(figure.subplots(rows, 2, squeeze=False).flat, parts.values(), strict=False):
        results.plot(metric, ax)
    figure.savefig(folder / f"{name}.png", dpi=110)
    points = joined({key: results.to_dataframe() for key, results in parts.items()})
    settings = set(next(iter(parts.values())).curves[0].info.scenario) - set(PANEL_COLUMNS)
    measured = points.drop(columns=[*settings, "curve", "seconds"], errors="ignore")
    write_csv(folder / f"{name}.csv", measured.map(_short))
    if metric in ("ber", "ser"):
        for kind, tables in {
            "crossings": {key: results.crossings(LEVEL, metric) for key, results in parts.items()},
            "gains": {key: results.gains(LEVEL, metric, reference="EP") for key, results in parts.items()},
        }.items():
            write_csv(folder / f"{name}-{kind}.csv", joined(tables).infer_objects().round(2))


def _short(cell: Any) -> Any:
    return float(f"{cell:.5g}") if isinstance(cell, float) else cell


@own_style()
def publish_running_time(name: str, experiment: campaign.Experiment, folder: Path) -> None:
    """Time each curve's demapper alone, on the blocks of its point."""
    rows = []
    for curve in experiment.curves:
        link = build_link(curve.job)
        frames = link.simulate(curve.budget.max_frames, curve.budget.snr_db[0])
        timer = timeit.Timer(lambda link=link, frames=frames: link.demapper(frames.y, frames.no))  # type: ignore[misc]
        times = [1e6 * seconds / int(np.prod(frames.y.shape[:2])) for seconds in timer.repeat(7, 1)]
        rows.append(
            (
                curve.info.demapper_label,
                curve.info.scenario["fading"],
                statistics.median(times),
                min(times),
                max(times),
            )
        )
    table = pd.DataFrame(rows, columns=["label", "fading", "microseconds", "least", "most"])
    write_csv(folder / f"{name}.csv", table.round(2))

    ax = Figure(figsize=(8, PANEL_INCHES[1]), layout="constrained").subplots()
    for offset, (fading, part) in zip((-0.2, 0.2), table.groupby("fading", sort=False), strict=True):
        spread = [part["microseconds"] - part["least"], part["most"] - part["microseconds"]]
        bars = ax.barh(np.arange(len(part)) + offset, part["microseconds"], 0.4, xerr=spread, label=fading)
        ax.bar_label(bars, fmt="%.3g", padding=3)
    ax.set_yticks(range(len(part)), part["label"])
    ax.set(xlabel="Running time (µs a block): median and range of 7 calls", title="T=6, K=3, N=4, B=4, 8 dB")
    ax.margins(x=0.1)
    ax.invert_yaxis()
    ax.legend()
    ax.figure.savefig(folder / f"{name}.png", dpi=110)  # type: ignore[union-attr]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="FIGURE", help=f"of {', '.join(FIGURES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="an eighth of every budget")
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="holds the result folders")
    parser.add_argument("--figures", type=Path, help="gets the figures and tables; OUT by default")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(FIGURES):
        parser.error(f"unknown figure {name!r}: choose from {', '.join(FIGURES)}")
    folder = arguments.figures or arguments.out
    folder.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "EPAK's Kronecker")  # The paper shows that failure on purpose.

    try:
        for name in arguments.names or FIGURES:
            metric, names = FIGURES[name]
            experiments = {each: load(each, arguments.quick) for each in names}
            print(f"{name}: ", end="", flush=True)
            start = time.perf_counter()
            if metric == "seconds":
                publish_running_time(name, experiments[name], folder)
            else:
                runs = {each: campaign.run(experiments[each], arguments.out / each) for each in names}
                publish_curves(name, metric, runs, folder)
            print(f"{folder / name}.png, after {time.perf_counter() - start:.0f} s", flush=True)
    except InputError as error:
        parser.exit(2, f"\n{error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "\nStopped. The same command resumes.\n")


if __name__ == "__main__":
    main()
