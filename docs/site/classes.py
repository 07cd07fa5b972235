"""What holds for one class: all the arguments that it takes, and what it lacks of its bases."""

import ast
import inspect
import re
import textwrap
from typing import Any

import ncsim
from docs.site import docstrings
from ncsim.catalog.demappers import DEMAPPERS, DemapperEntry

#: Members and arguments whose names are public, but which serve ncsim alone, or which exist only to refuse a value.
_HIDDEN = {
    "Layer": {"build"},
    "BuiltinDemapper": {"model", "log_posterior"},
    "EPTrackDemapper": {"model"},
    "ProfileChannel": {"downlink", "scale_drops"},
    "TrainableConstellation": {"precision"},
    "Settings": {"parts"},
}
_BACKENDS = {
    (
        "numba",
    ): '``"auto"`` or ``"numba"``. It has only the CPU kernel, which gives no gradient and runs without XLA.',
    ("tensorflow",): '``"auto"`` or ``"tensorflow"``, which is differentiable and runs on any device.',
}
_KEYWORD = inspect.Parameter.KEYWORD_ONLY


def members(cls: type) -> dict[str, tuple[type, Any]]:
    """Return the public members that ncsim gives a class, each after the class that defines it."""
    found: dict[str, tuple[type, Any]] = {}
    for owner in _own_classes(cls):
        for name, member in vars(owner).items():
            found.setdefault(name, (owner, member))
    return {
        name: (owner, member)
        for name, (owner, member) in found.items()
        if name[0] != "_" and name not in _HIDDEN.get(owner.__name__, ())
    }


def parameters(value: Any) -> dict[str, inspect.Parameter]:
    """Return a function's parameters, or a class's with those that its ``**kwargs`` reach."""
    found = dict(inspect.signature(value.__init__ if inspect.isclass(value) else value).parameters)
    found.pop("self", None)
    if not inspect.isclass(value) or "kwargs" not in found:
        return found
    rest = found.pop("kwargs")
    options = entry.options if (entry := _entry(value)) else {}
    reached = [inspect.Parameter(name, _KEYWORD, default=option.default) for name, option in options.items()]
    for base in _own_classes(value)[1:]:
        reached += [each for each in parameters(base).values() if each.default is not each.empty]
    hidden = {name for owner in _own_classes(value) for name in _HIDDEN.get(owner.__name__, ())}
    for parameter in reached:
        if parameter.name not in {*found, *hidden}:
            found[parameter.name] = parameter.replace(kind=_KEYWORD)
    return found | {"kwargs": rest}


def described(cls: type) -> docstrings.Docstring:
    """Return the docstring with words for each argument: the catalog's, or else its own or its nearest base's."""
    own = docstrings.parse(cls)
    if len(_own_classes(cls)) < 2 or "kwargs" not in parameters(cls):
        return own
    named = re.findall(r"``([A-Z]\w+)``", own.arguments().get("**kwargs", ""))
    words: dict[str, str] = {}
    for source in [*(getattr(ncsim, name) for name in named), *reversed(_own_classes(cls))]:
        given = docstrings.parse(source).arguments()
        words |= {name: text for name, text in given.items() if not text.startswith("see ")}
    words |= _from_catalog(cls)
    rows: list[tuple[list[str], str]] = []
    for name in [name for name in parameters(cls) if name in words]:
        if rows and rows[-1][1] == words[name]:
            rows[-1][0].append(name)
        else:
            rows.append(([name], words[name]))
    own.sections.pop("Args", None)
    call = {"Call": {"": _call(entry)}} if (entry := _entry(cls)) else {}
    own.sections = {"Args": {", ".join(names): text for names, text in rows}} | call | own.sections
    return own


def assignable(cls: type) -> list[str]:
    """Return the attributes that take another value."""
    from ncsim.layers.settings import Setting

    fixed = ["hard_out"] if (entry := _entry(cls)) and not entry.soft else []
    return [name for name, (_, it) in members(cls).items() if isinstance(it, Setting) and name not in fixed]


def lacked(cls: type) -> list[str]:
    """Return the methods of its bases that do not work in this class."""
    names = [name for name, (owner, it) in members(cls).items() if owner is not cls and _only_raises(it)]
    return names + ["log_posterior"] * bool((entry := _entry(cls)) and "tensorflow" not in entry.backends)


def _own_classes(cls: type) -> list[type]:
    return [owner for owner in cls.__mro__ if owner.__module__.startswith("ncsim.")]


def _entry(cls: type) -> DemapperEntry | None:
    return next((entry for entry in DEMAPPERS.values() if entry.class_name == cls.__name__), None)


def _only_raises(member: Any) -> bool:
    if not inspect.isfunction(member):
        return False
    function: Any = ast.parse(textwrap.dedent(inspect.getsource(member))).body[0]
    return [type(step) for step in function.body[bool(member.__doc__) :]] == [ast.Raise]


def _from_catalog(cls: Any) -> dict[str, str]:
    """Return words for the arguments of which a demapper takes less than ``Demapper``'s docstring offers."""
    entry = _entry(cls)
    backends = entry.backends if entry else getattr(cls, "backends", ())
    words = {"backend": _BACKENDS[backends]} if backends in _BACKENDS else {}
    if entry and hasattr(cls, "qam_orders"):
        words["constellation"] = "a result of ``pilot_constellation``."
    elif entry and "tensorflow" not in backends:
        words["constellation"] = "a ``Constellation``."
    if entry and not entry.soft:
        words["hard_out"] = "must be ``True``, since it gives only decisions."
    if entry and entry.keeps_users:
        words["max_users"] = (
            "the most users that a link with traffic takes to be sending; by default 16. It keeps the silent ones "
            "too, so its limits hold for all that are registered."
        )
    return words


def _call(entry: DemapperEntry) -> str:
    arguments = ["y", "no", *["prior=None"] * entry.takes_prior, *["indices=indices"] * entry.needs_indices]
    return f"``demapper({', '.join(arguments)})``, with the shapes that ``Demapper`` gives."
