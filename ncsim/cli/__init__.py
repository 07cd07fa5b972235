"""The ``ncsim`` command. Each subcommand is the function of its name in the module of its name, beside its examples."""

import functools
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import ncsim
from ncsim.support import InputError, notices

COMMANDS = ("run", "report", "detect", "design")


def option(value: str, text: str, panel: str | None = None, **more: Any) -> Any:
    """Return a flag that takes a value, which the help calls by this name."""
    return typer.Option(metavar=value, help=text, rich_help_panel=panel, **more)


def _plain_switches(params: list[Any]) -> list[Any]:
    """Typer's help would show a type after each switch, as if it took a value."""
    for param in params:
        param.metavar = "" if getattr(param, "is_flag", False) else param.metavar
    return params


class _Group(typer.core.TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plain_switches(super().get_params(ctx))


class _Command(typer.core.TyperCommand):
    """Tells of a flag that is repeated with another value. The last counts, so that a script can append overrides."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _plain_switches(super().get_params(ctx))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        parser = self.make_parser(ctx)
        flags = [flag for flag in self.params if isinstance(flag, typer.core.TyperOption)]
        single = [flag for flag in flags if not (flag.multiple or flag.is_flag)]
        for flag in single:
            parser.add_option(obj=flag, opts=flag.opts, dest=flag.name, action="append")
        given = parser.parse_args(list(args))[0]
        for flag in single:
            if len(set(values := given.get(str(flag.name)) or ())) > 1:
                notices.warn(f"{flag.opts[0]} is given as {' and as '.join(values)}: only the last counts")
        return super().parse_args(ctx, args)


def application(commands: Sequence[str] = COMMANDS) -> typer.Typer:
    """Return the command line with these subcommands, and import no others."""
    app = typer.Typer(cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in commands:
        module = importlib.import_module(f"ncsim.cli.{name}")
        app.command(name, cls=_Command, epilog=f"Examples:\n\n{module.EXAMPLES}")(getattr(module, name))
    return app


def main(args: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status: 2 for bad input, 1 for a failure of the system."""
    words = list(sys.argv[1:] if args is None else args)
    if args is None:  # The command only writes files, and a back end that is not installed would stop it.
        os.environ["MPLBACKEND"] = "agg"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A label may hold letters that the terminal lacks.
    app = application([name for name in COMMANDS if words[:1] == [name]] or COMMANDS)
    with warnings.catch_warnings(), notices.listening(functools.cache(_show_wait)):
        warnings.showwarning = _show_notice
        try:
            app(words, prog_name="ncsim")
        except SystemExit as stop:
            return int(stop.code or 0)
        except (InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
    return 0


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ncsim {ncsim.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Link-level simulation of non-coherent multi-user uplinks."""


def _show_wait(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _show_notice(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    print("notice:", *str(message).split(), file=sys.stderr)
