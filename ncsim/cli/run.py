"""``ncsim run``. Its flags are the fields of ``Experiment``."""

import contextlib
import inspect
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from ncsim import campaign
from ncsim.campaign.describing.experiment import Experiment
from ncsim.campaign.reporting.compatibility import default_folder
from ncsim.cli import display

_REPEATABLE = ("demapper", "sweep")
_INTERRUPTED = 130


def run(
    file: Annotated[
        Path | None, typer.Argument(metavar="[EXPERIMENT.toml]", help="Settings, which flags override.")
    ] = None,
    allow_import: Annotated[
        bool, typer.Option("--allow-import", help="Let the file name a module:Class or a scheduler.")
    ] = False,
    **flags: Any,
) -> None:
    """Simulate error-rate curves. The same command resumes, and a larger budget adds only what is missing."""
    given = {name: value for name, value in flags.items() if value not in (None, [], False)}
    if "demapper" in given:
        given["demapper"] = ",".join(given["demapper"])
    experiment = (
        campaign.load_experiment(file, allow_import=allow_import, **given) if file else Experiment(**given)
    )
    infos = [curve.info for curve in experiment.curves]
    folder = Path(experiment.out or default_folder(infos, file.stem if file else None))

    with _stop_on_interrupt() as stop, display.LiveProgress(infos, folder) as progress:
        results = campaign.run(experiment, folder, progress=progress, stop=stop)
    display.print_results(results, experiment.per_user)
    print(
        f"Table and plots: {folder / 'results.csv'}, {folder / results.metrics[0]}.png and more beside them"
    )
    if not results.complete:
        print("Stopped early. The same command resumes.")
        raise typer.Exit(_INTERRUPTED)


@contextlib.contextmanager
def _stop_on_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or termination signal into a request to stop. A second one acts as usual."""
    stop = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    usual = {number: signal.getsignal(number) for number in numbers}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def request_stop(*args: Any) -> None:
        stop.set()
        restore()
        with contextlib.suppress(RuntimeError):  # The signal may have come in the middle of another write.
            print("Stopping after the work in hand. Ctrl-C again stops at once.", flush=True)

    for number in usual:
        signal.signal(number, request_stop)
    try:
        yield stop
    finally:
        restore()


def _flags() -> Iterator[inspect.Parameter]:
    for name, field in Experiment.model_fields.items():
        extra: Any = field.json_schema_extra
        if field.annotation is bool:
            switch = typer.Option(
                f"--{name.replace('_', '-')}", help=field.description, rich_help_panel=extra["panel"]
            )
            kind: Any = Annotated[bool, switch]
            yield inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=False, annotation=kind)
        elif extra["panel"]:
            default = (
                ""
                if field.default in (None, ()) or "Default" in str(field.description)
                else f" Default: {field.default}."
            )
            option = typer.Option(
                help=f"{field.description}{default}", metavar=extra["metavar"], rich_help_panel=extra["panel"]
            )
            kind = list[str] | None if name in _REPEATABLE else str | None
            annotation = Annotated[kind, option]
            yield inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


_own = list(inspect.signature(run).parameters.values())[:-1]
run.__signature__ = inspect.Signature([*_own, *_flags()])  # type: ignore[attr-defined]
