"""The settings of an ``Experiment`` as the flags of a command."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any

import typer

from ncsim.campaign.describing.experiment import Experiment
from ncsim.cli import option

#: The flags whose lists add up when they are repeated, and those that take one item each time.
LISTS, _ITEMS = ("demapper", "snr", "ebno", "metrics"), ("sweep", "assume")


def add_flags(command: Callable[..., None], names: Iterable[str]) -> None:
    """Let the ``**flags`` that end the command's arguments stand for these settings."""
    own = list(inspect.signature(command).parameters.values())[:-1]
    command.__signature__ = inspect.Signature([*own, *_flags(names)])  # type: ignore[attr-defined]


def _flags(names: Iterable[str]) -> Iterator[inspect.Parameter]:
    for name in names:
        field = Experiment.model_fields[name]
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
            kind = list[str] | None if name in LISTS + _ITEMS else str | None
            annotation = Annotated[
                kind, option(extra["metavar"], f"{field.description}{default}", extra["panel"])
            ]
            yield inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
