"""What a result folder keeps of how it was made, and the experiments that make it again."""

import contextlib
import inspect
import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ncsim.campaign.describing import experiment_file
from ncsim.campaign.describing.curves import Curve
from ncsim.campaign.describing.experiment import Experiment, override
from ncsim.campaign.reporting.store import existing
from ncsim.catalog import importing
from ncsim.catalog.spec import Spec
from ncsim.support import InputError, cache
from ncsim.support.disk import as_path, write_atomically

MAX_KEPT_BYTES = 2**24
# How a stored experiment names what only Python can give. Older ones show just some of it.
_OBJECT = re.compile(
    r'"(an array of shape|an object: |Constellation\(|__main__:|ncsim\.[\w.]+:)[^"]*"|"link": \{'
)


def keep_sources(experiment: Experiment, curves: Sequence[Curve], folder: Path) -> dict[str, str]:
    """Copy the user's code and files into a folder, and return where in it each of them is."""
    places: dict[str, str] = {}

    def keep(known_as: str, name: str, data: bytes) -> None:
        places[known_as] = f"sources/{cache.digest(data)[:8]}/{name}"
        copy = folder / places[known_as]
        with contextlib.suppress(OSError):  # A copy that is missing, unreadable or torn is written anew.
            if copy.stat().st_size == len(data) and copy.read_bytes() == data:
                return
        write_atomically(copy, data)

    def keep_file(name: str) -> str:
        if (path := as_path(name)).is_file() and path.stat().st_size <= MAX_KEPT_BYTES:
            keep(name, path.name, path.read_bytes())
        return name

    for part in {part.name: part for curve in curves for part in curve.job.own_parts.values()}.values():
        for name, code in _sources(part):
            keep(f"{name} of {part.name}", f"{name}.txt", code)  # With this ending, Python never imports it.
    experiment_file.map_paths(experiment.plain(), keep_file)
    return places


def _sources(part: Spec) -> Iterator[tuple[str, bytes]]:
    if part.imported:
        yield from ((Path(path).name, Path(path).read_bytes()) for path in importing.syntax(part.name))
        return
    made = part.cls or type(part.instance)
    # In a notebook, Python knows the source of a class's methods, but not that of the class.
    for pieces in ([made], filter(inspect.isfunction, vars(made).values())):
        with contextlib.suppress(OSError, TypeError):
            if text := "\n".join(inspect.getsource(getattr(each, "stands_for", each)) for each in pieces):
                yield re.sub(r"\W", "", part.name.partition(":")[2]) + ".py", text.encode()
                return


def load_experiments(
    folder: str | os.PathLike[str], *, allow_import: bool = False, **changes: Any
) -> list[Experiment]:
    """Return what the runs in a result folder asked for, in order. Each goes on there, unless ``out`` is changed.

    Args:
        folder: one that a run wrote. Its runs' workers and schedulers are left out.
        allow_import: let it name a ``module:name``. That is imported as usual, and never from the folder's copy.
        changes: settings that override the stored ones, as flags do.
    """
    store = existing(as_path(folder))

    def again(run: dict[str, Any]) -> dict[str, Any]:
        values = {k: v for k, v in run["experiment"].items() if k not in ("workers", "scheduler")}
        if made := _OBJECT.search(json.dumps({k: v for k, v in values.items() if k not in changes})):
            raise InputError(f"a run got a part from Python ({made[0].strip(': {')}), so repeat it there")
        copies = {path: str(store.folder / place) for path, place in run.get("files", {}).items()}
        values = experiment_file.checked(values, lambda path: copies.get(path, path), allow_import, changes)
        return override(values | {"out": str(store.folder)}, changes)

    try:
        found = [*map(again, store.runs)]
    except (InputError, KeyError, TypeError, AttributeError) as error:
        cause = error if isinstance(error, InputError) else "its record of the runs is damaged"
        raise InputError(f"cannot run {folder} again: {cause}") from None
    return list(dict.fromkeys(Experiment(**values) for values in found))
