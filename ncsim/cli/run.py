"""``ncsim run``. Its flags are the fields of ``Experiment``."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ncsim import campaign
from ncsim.campaign.describing.experiment import Experiment
from ncsim.campaign.describing.settings import Settings
from ncsim.campaign.reporting.store import usual_folder
from ncsim.catalog import importing
from ncsim.cli import display
from ncsim.cli.flags import LISTS, add_flags
from ncsim.cli.interrupts import INTERRUPTED, stop_on_interrupt

EXAMPLES = """ncsim run --demapper ep,mmse-sia --snr -1:0.5:6 --max-frames 1000 --out results/mine

ncsim run --demapper ep,mmse-sia --find bler=1e-2 --sweep antennas=4,8,16

ncsim run --bits 4 --code none --snr 6 --demapper mmse-sia,pocis --sweep antennas=3,4,6,8,16

ncsim run --channel 'tdl-c(speed_kmh=120)' --demapper ep,ep-track"""


@importing.one_use()
def run(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="FILE|DIR", help="TOML settings, or a folder to run again."),
    ] = None,
    allow_import: Annotated[
        bool, typer.Option("--allow-import", help="Let the file or folder name a module:name or a scheduler.")
    ] = False,
    table: Annotated[
        bool, typer.Option("--table", help="On a terminal, end with every point too, as in a pipe.")
    ] = False,
    same_parts: Annotated[
        bool,
        typer.Option("--same-parts", help="Resume although your parts were edited: that changes no result."),
    ] = False,
    **flags: Any,
) -> None:
    """Simulate error-rate curves. The same command resumes, and a larger budget adds only what is missing."""
    given = {name: value for name, value in flags.items() if value not in (None, [], False)}
    for name in LISTS & given.keys():
        lists = [getattr(Settings(**{name: text}), name) for text in given[name]]
        given[name] = [item for items in lists for item in items or ()] or None
    if file and file.is_dir():
        experiments = campaign.load_experiments(file, allow_import=allow_import, **given)
    elif file:
        experiments = [campaign.load_experiment(file, allow_import=allow_import, **given)]
    else:
        experiments = [Experiment(**given)]
    for experiment in experiments:
        folder = experiment.out or usual_folder(experiment.curves, file.stem if file else None, same_parts)
        _simulate(experiment, Path(folder), table, same_parts)


def _simulate(experiment: Experiment, folder: Path, table: bool, same_parts: bool) -> None:
    infos = [curve.info for curve in experiment.curves]
    with stop_on_interrupt() as stop, display.LiveProgress(infos, folder) as progress:
        results = campaign.run(experiment, folder, progress=progress, stop=stop, same_parts=same_parts)
    target, found = max(curve.budget.target_bler for curve in experiment.curves), experiment.find or {}
    asked = ["bler"] if target else [*found]
    if table or not sys.stdout.isatty():
        display.print_results(results, experiment.per_user, asked)
    for name in found.keys() & results.metrics:
        display.print_crossings(results, name, found[name], experiment.per_user)
    if sys.stdout.isatty() and not found:
        answered = display.print_answer(results, experiment.per_user)
        answered &= not target or display.print_answer(results, experiment.per_user, "bler", target)
        if not answered and not table:
            display.print_results(results, experiment.per_user, asked)
    first = f"{next(iter(found))}_crossings.csv" if found else f"{results.metrics[0]}.png"
    print(f"Table and plots: {folder / 'results.csv'}, {folder / first} and more beside them")
    if not results.complete:
        print("Stopped early. The same command resumes.")
        raise typer.Exit(INTERRUPTED)


add_flags(run, Experiment.model_fields)
