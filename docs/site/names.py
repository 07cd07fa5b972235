"""The pages of Python names, from the signatures and the docstrings. They leave out what other libraries define."""

import functools
import inspect
import pydoc
import re
from collections.abc import Iterable, Iterator
from typing import Any

import ncsim
from docs.site import classes, docstrings
from docs.site.markup import heading, nested, table

#: Each page's title, and the packages or modules under ``ncsim`` whose names it takes.
PAGES = {
    "link": ("Link and layers", ("link", "layers", "catalog")),
    "demappers": ("Demapper classes", ("demappers", "arrays")),
    "channels": ("Channel classes and correlations", ("channels", "fading")),
    "codes": ("Code classes", ("codes",)),
    "constellations": ("Constellation functions", ("constellations", "designing")),
    "campaign": ("Campaigns and the explorer", ("campaign", "explorer")),
    "utilities": ("Metrics, limits, files and threads", ("metrics", "limits", "files", "support")),
}
#: The classes that users meet without importing them: the layers' bases, and what public functions return.
UNEXPORTED = (
    "ncsim.layers.base.Layer",
    "ncsim.layers.random.RandomLayer",
    "ncsim.link.chain.Frames",
    "ncsim.link.reuse.GroupErrors",
    "ncsim.catalog.framing.Framing",
    "ncsim.demappers.base.Detection",
    "ncsim.designing.result.Design",
)
_SYMBOLS = (
    "K is the number of users (``num_users``), N of receive antennas (``num_rx_ant``), and T of channel uses in a "
    "block (``coherence_time``). A user has M points, each of which carries B bits (``num_bits``). ``no`` is the "
    "complex noise variance. Square brackets give an array's shape. The :doc:`front page </README>` cites the paper."
)
_LONGEST_DEFAULT = 100


@functools.cache
def public() -> dict[str, Any]:
    """Return every public class and function, under the name that it is imported by."""
    from ncsim import arrays, campaign, explorer, limits, metrics

    functions = inspect.getmembers(metrics, inspect.isfunction)
    rates = [name for name, value in functions if value.__module__ == metrics.__name__ and name[0] != "_"]
    exported = {ncsim: ncsim.__all__, campaign: campaign.__all__, metrics: rates, explorer: ["Explorer"]}
    exported |= {arrays: ["detector"], limits: ["packet_error", "sphere", "known_channel"]}
    return {f"{home.__name__}.{name}": getattr(home, name) for home in exported for name in exported[home]}


@functools.cache
def _paths() -> dict[Any, str]:
    return {value: path for path, value in public().items()} | {pydoc.locate(p): p for p in UNEXPORTED}


def pages() -> dict[str, Iterator[str]]:
    """Return the blocks of each page."""
    return {name: _page(title, packages) for name, (title, packages) in PAGES.items()}


def _page(title: str, packages: tuple[str, ...]) -> Iterator[str]:
    values = sorted(
        (value for value in _paths() if _package(value) in packages), key=lambda v: _place(v, packages)
    )
    yield heading(title)
    yield _SYMBOLS
    rows = [(f":py:obj:`~{_paths()[value]}`", docstrings.parse(value).summary) for value in values]
    yield table(["Name", "Summary"], rows)
    for value in values:
        module, _, name = _paths()[value].rpartition(".")
        kind, blocks = ("class", _class(value)) if inspect.isclass(value) else ("function", _text(value))
        signature = "" if _paths()[value] in UNEXPORTED else _signature(value)
        yield _linked(nested(f".. py:{kind}:: {name}{signature}\n   :module: {module}", blocks))


def _package(value: Any) -> str:
    return value.__module__.split(".")[1]


def _place(value: Any, packages: tuple[str, ...]) -> tuple[bool, int, bool, int, str]:
    """Put public names first, classes before a package's functions, and a base before what derives from it."""
    depth = sum(_paths()[base] not in UNEXPORTED for base in _bases(value))
    package = packages.index(_package(value))
    return _paths()[value] in UNEXPORTED, package, not inspect.isclass(value), depth, value.__name__


def _bases(value: Any) -> list[type]:
    return [base for base in getattr(value, "__mro__", ())[1:] if base in _paths()]


def _class(cls: Any) -> Iterator[str]:
    yield from classes.described(cls).blocks()
    if fields := getattr(cls, "model_fields", None):
        flagged = [name for name, field in fields.items() if field.json_schema_extra["panel"]]
        links = [f":option:`{name} <ncsim run --{name.replace('_', '-')}>`" for name in flagged]
        yield f":Settings: {', '.join(links)}"
    if settings := classes.assignable(cls):
        yield f":May be assigned: {_literals(settings)}"
    if bases := _bases(cls):
        yield f":Inherits from: {_literals(base.__name__ for base in bases)}"
    if lacked := classes.lacked(cls):
        yield f":Lacks: {_literals(lacked)}"
    shown = {ancestor for base in bases for ancestor in base.__mro__}
    for name, (owner, member) in classes.members(cls).items():
        if owner in shown or not member.__doc__:  # An override without a docstring does what its base says.
            continue
        if isinstance(member, property | functools.cached_property):
            yield nested(f".. py:property:: {name}", _text(member))
        elif isinstance(member, classmethod):
            yield nested(f".. py:classmethod:: {name}{_signature(getattr(cls, name))}", _text(member))
        elif inspect.isfunction(member):
            yield nested(f".. py:method:: {name}{_signature(member)}", _text(member))


def _literals(names: Iterable[str]) -> str:
    return ", ".join(f"``{name}``" for name in names)


def _text(documented: object) -> Iterator[str]:
    return docstrings.parse(documented).blocks()


def _signature(value: Any) -> str:
    """Return the signature without its types, but with a link to a result that has an entry."""
    parameters = [
        parameter.replace(annotation=parameter.empty, default=_short(parameter.default))
        for parameter in classes.parameters(value).values()
    ]
    result = None if inspect.isclass(value) else inspect.signature(value).return_annotation
    paths = [path for known, path in _paths().items() if result is known or result == known.__name__]
    return str(inspect.Signature(parameters)).replace("Ellipsis", "...") + "".join(f" -> ~{p}" for p in paths)


def _short(default: Any) -> Any:
    if isinstance(default, float):
        return float(f"{default:.4g}")
    return ... if inspect.isfunction(default) or len(repr(default)) > _LONGEST_DEFAULT else default


def _linked(text: str) -> str:
    """Make a link of each literal that names an entry, unless it is a plain word, as arguments are too."""
    paths = {
        value.__name__: path for value, path in _paths().items() if not re.fullmatch("[a-z]+", value.__name__)
    }
    return re.sub(r"``(\w+)``", lambda m: f":py:obj:`~{paths[m[1]]}`" if m[1] in paths else m[0], text)
