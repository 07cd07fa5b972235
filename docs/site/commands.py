"""The page of commands and flags, from the application that ``--help`` describes."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import typer

from docs.site.markup import escaped, heading, nested
from ncsim.cli import application


def _commands() -> dict[str, Any]:
    group: Any = typer.main.get_command(application())
    return {"ncsim": group} | {f"ncsim {name}": command for name, command in group.commands.items()}


def flags() -> Iterator[str]:
    """Yield every flag, as Sphinx's index spells it."""
    for name, command in _commands().items():
        options = [option for option in _shown(command) if option.param_type_name == "option"]
        yield from (f"{name.replace(' ', '-')}.{flag}" for option in options for flag in option.opts)


def page() -> Iterator[str]:
    """Yield the page's blocks."""
    yield heading("Commands and flags")
    yield "Each command prints the same with ``--help``. :doc:`catalog` lists the parts that the flags name."
    for name, command in _commands().items():
        yield heading(name, 2)
        yield f".. program:: {name}"
        yield from _prose(command.help)
        arguments = [_spelling(each) for each in _shown(command) if each.param_type_name == "argument"]
        usage = [name, *(["COMMAND"] if name == "ncsim" else arguments), "[FLAGS]"]
        yield nested(".. code-block:: text", [" ".join(usage)])
        yield from _prose(command.epilog)
        panels: dict[str | None, list[str]] = {None: []}
        for parameter in _shown(command):
            panels.setdefault(parameter.rich_help_panel, []).append(_entry(parameter))
        for panel, entries in panels.items():
            yield from [heading(panel, 3), *entries] if panel else entries


def _shown(command: Any) -> list[Any]:
    return [parameter for parameter in command.params if not parameter.hidden]


def _spelling(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        name = parameter.metavar.strip("[].") + "..." * (parameter.nargs < 0)
        return name if parameter.required else f"[{name}]"
    value = "" if parameter.is_flag else f" {parameter.metavar}"
    return ", ".join(flag + value for flag in (*parameter.opts, *parameter.secondary_opts))


def _entry(parameter: Any) -> str:
    text = _plain(parameter.help or "")
    if parameter.required:
        text += " Required."
    elif parameter.show_default and parameter.default is not None and parameter.default is not False:
        text += f" Default: ``{parameter.default}``."
    directive = "option" if parameter.param_type_name == "option" else "describe"
    return nested(f".. {directive}:: {_spelling(parameter)}", [text])


def _prose(text: str | None) -> Iterator[str]:
    """Yield a help text's paragraphs, and its examples as code."""
    paragraphs = re.split(r"\n\s*\n|\n(?=\s*ncsim )", re.sub(r"\\\n\s*", "", text or ""))
    lines = [" ".join(paragraph.split()) for paragraph in paragraphs]
    for is_code, group in itertools.groupby(lines, lambda line: line.startswith("ncsim ")):
        block = list(group)
        yield nested(".. code-block:: sh", ["\n".join(block)]) if is_code else _plain("\n\n".join(block))


def _plain(text: str) -> str:
    return escaped(text.replace(r"\[", "["))  # Rich needs a bracket escaped.
