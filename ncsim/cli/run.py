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

ncsim run --bits 4 --code none --snr 6 --demapper mmse-sia,pocis --sweep antennas=3,4,6,8,16

ncsim run --channel 'tdl-c(speed_kmh=120)' --demapper ep,ep-track"""


@importing.one_use()
def run(
    file: Annotated[
        Path | None, typer.Argument(metavar="EXPERIMENT.toml", help="Settings, which flags override.")
    ] = None,
    allow_import: Annotated[
        bool, typer.Option("--allow-import", help="Let the file name a module:name or a scheduler.")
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
    experiment = (
        campaign.load_experiment(file, allow_import=allow_import, **given) if file else Experiment(**given)
    )
    infos = [curve.info for curve in experiment.curves]
    folder = Path(experiment.out or usual_folder(experiment.curves, file.stem if file else None, same_parts))

    with stop_on_interrupt() as stop, display.LiveProgress(infos, folder) as progress:
        results = campaign.run(experiment, folder, progress=progress, stop=stop, same_parts=same_parts)
    target = max(curve.budget.target_bler for curve in experiment.curves)
    asked = ["bler"] if target else []
    if table or not sys.stdout.isatty():
        display.print_results(results, experiment.per_user, asked)
    if sys.stdout.isatty():
        answered = display.print_answer(results, experiment.per_user)
        answered &= not target or display.print_answer(results, experiment.per_user, "bler", target)
        if not answered and not table:
            display.print_results(results, experiment.per_user, asked)
    print(
        f"Table and plots: {folder / 'results.csv'}, {folder / results.metrics[0]}.png and more beside them"
    )
    if not results.complete:
        print("Stopped early. The same command resumes.")
        raise typer.Exit(INTERRUPTED)


add_flags(run, Experiment.model_fields)
