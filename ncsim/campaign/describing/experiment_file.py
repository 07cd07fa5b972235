"""Experiments from TOML files."""

import os
import re
import shlex
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ncsim.campaign.describing.experiment import Experiment, override
from ncsim.campaign.describing.settings import Settings, integer, key_names
from ncsim.catalog.constellations import ConstellationSpec
from ncsim.catalog.values import marked
from ncsim.files.text import decode
from ncsim.support import InputError
from ncsim.support.disk import as_path, read_bytes

VERSION = 1
MAX_FILE_BYTES = 2**20
_FILES = ("constellation", "correlation", "assume.correlation")
_RESULTS = (".json", ".jsonl", ".csv", ".png", ".pdf", ".svg", ".tex", ".mat")
# A stored file's title may start with a key that came later.
_KEYS = tuple(Experiment.model_fields.keys() - {"link", "assume", "find", "within"})

# Word processors and web pages put these in place of what was typed.
_TYPOGRAPHY = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\xa0": " ", "−": "-"}
)


def load_experiment(
    path: str | os.PathLike[str], *, allow_import: bool = False, **changes: Any
) -> Experiment:
    """Return the experiment in a TOML file, whose keys are the flags of ``ncsim run``.

    Args:
        path: the file. The files that it names are found from its own folder.
        allow_import: let the file name a ``module:name`` or a scheduler, either of which runs code.
        changes: settings that override the file's, as flags do.
    """

    def anchored(name: str) -> str:
        found = Path(path).parent / Path(name.strip()).expanduser()
        return str(found) if found.suffix or os.path.exists(found) else name

    text = _read(path)
    try:
        values = checked(_unversioned(_parse(text)), anchored, allow_import, changes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Experiment(**override(values, changes))


def checked(
    values: dict[str, Any], locate: Callable[[str], str], allow_import: bool, changes: dict[str, Any]
) -> dict[str, Any]:
    """Return stored settings with their files located, or refuse code that they name and ``changes`` leave in."""
    values = map_paths(values, locate)
    if not allow_import:
        _refuse_code(values, key_names(changes, Experiment.model_fields))
    return values


def map_paths(values: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """Return an experiment's settings with each name of a file changed."""

    def changed(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(changed, value))
        return change(value) if isinstance(value, str) and not ConstellationSpec.named(value) else value

    values = override(values, {})
    tables = [values, values["sweep"], *values["curve"]]
    for table in tables + [table["assume"] for table in tables if table.get("assume")]:
        table.update({key: changed(table[key]) for key in _FILES if key in table})
    return values


def _read(path: str | os.PathLike[str]) -> str:
    given = as_path(path)
    folder = given.parent if given.suffix in _RESULTS and os.path.isfile(given) else given
    if os.path.isfile(folder / "experiment.json"):
        raise InputError(
            f"{path} is {'part of ' * (folder != given)}a result folder, and no experiment file: read it with ncsim "
            f"report {shlex.quote(str(folder))}, or run it again with ncsim run or load_experiments on the folder"
        )
    data = read_bytes(path, MAX_FILE_BYTES)
    text = decode(data, str(path))
    if re.match(r'\s*\{\s*"', text):
        raise InputError(
            f"{path} holds JSON, but an experiment file is TOML: write each setting as key = value"
        )
    if b"\0" not in data and data.decode(errors="ignore").encode() != data:
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. If a label looks wrong, save it as UTF-8",
            stacklevel=3,
        )
    return text


def _parse(text: str) -> dict[str, Any]:
    try:
        try:
            values = tomllib.loads(text, parse_float=marked)
        except tomllib.TOMLDecodeError:
            values = tomllib.loads(_tidied(text), parse_float=marked)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"not valid TOML: {error}. Each line is key = value; text and ranges go in quotes, as in "
            'snr = "0:0.5:4"; the decimal mark is a point; a comment starts with #'
        ) from None
    if not values:
        raise InputError("the file holds no settings")
    return values


def _tidied(text: str) -> str:
    """Undo typography, and blank out Markdown fences and a title, keeping the lines' numbers."""
    lines = ["" if line.startswith("```") else line for line in text.translate(_TYPOGRAPHY).split("\n")]
    first = next((number for number, line in enumerate(lines) if line.strip()), 0)
    title = lines[first].strip()
    # A line that starts with a key is a setting that lacks its "=", and must not vanish.
    as_key = re.sub(r"[\s-]", "_", title.lower())
    if title and not set(title) & set("=[#") and not as_key.startswith(_KEYS):
        warnings.warn(f"took the first line, {title[:60]!r}, for a title", stacklevel=4)
        lines[first] = ""
    return "\n".join(lines)


def _unversioned(values: dict[str, Any]) -> dict[str, Any]:
    # The version is read first, since a newer format may have keys that this one does not know.
    for key in [key for key in values if key.strip().lower() == "version"]:
        version = integer(1, 10**9)("version", values.pop(key))
        if version > VERSION:
            raise InputError(f"the file has version {version}, and this ncsim reads {VERSION}: upgrade ncsim")
    return values


def _refuse_code(values: dict[str, Any], changes: dict[str, Any]) -> None:
    if "scheduler" in values and not {"scheduler", "workers"} & set(changes):
        raise InputError("a scheduler can run code here: if you trust it, pass --allow-import or --scheduler")
    kinds = ("demapper", "code", "channel", "activity_detector", "metrics")
    for kind in [kind for kind in kinds if kind not in changes]:
        named = [table[kind] for table in (values, *values["curve"]) if kind in table]
        for value in [*named, *values["sweep"].get(kind, ())]:
            for part in Settings(**{kind: value}).parts(kind):
                if part.is_custom:
                    raise InputError(f"{part.name} would import code: if you trust it, pass --allow-import")
