"""What ncsim can see of a user's part without running it: its code, the values that this reads, and its weights.

Code is read from the functions as they are loaded, since a notebook's have no file, and a file may be newer.
"""

import argparse
import bisect
import dis
import functools
import inspect
import re
import sys
from collections import defaultdict
from enum import Enum
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from ncsim.campaign.describing.curves import SOURCE_FILES, digest
from ncsim.catalog import importing
from ncsim.catalog.spec import Spec
from ncsim.layers.weights import held
from ncsim.support.overrides import overrides

_LIBRARIES = ("ncsim", "keras", "tensorflow", "sionna", "abc", "typing")
# Where a function hides in a method, a property or a partial.
_INSIDE = ("__func__", "__self__", "fget", "func", "args", "keywords")
# A curve's settings hold the last two.
_NO_STATE = {*vars(keras.Model(name="bare")), "seed", "correlation"}


def state_of(spec: Spec, part: object) -> dict[str, str]:
    """Return digests by name: the "weights", and each "source" and "value". Comments and layout leave no trace."""
    files = importing.syntax(spec.name) if spec.imported else {}
    walk = _Walk({cls.__module__.split(".")[0] for cls in type(part).__mro__} - {*_LIBRARIES}, set(files))
    walk.found["source"] = [walk.describe(part, ""), walk.describe(spec.cls, "")]
    walk.found[SOURCE_FILES] = list(files.values())
    return {name: digest(found) for name, found in walk.found.items()} | {"weights": _weights(part)}


def first_state_of(spec: Spec, part: Any) -> dict[str, str]:
    """Return the state as witnesses of version 1 hold it: the text of the source, the weights and plain attributes."""
    classes = [cls for cls in type(part).__mro__[:-1] if cls.__module__.split(".")[0] not in _LIBRARIES]
    source = importing.module_digest(spec.name, helpers=True) if spec.imported else spec.source_digest()
    tuples = {name: value for name, value in vars(part).items() if isinstance(value, tuple)}
    items = {f"{name}[{i}]": item for name, value in tuples.items() for i, item in enumerate(value)}
    attributes = {
        name: digest(value)
        for name, value in (vars(part) | items).items()
        if isinstance(value, int | float | str)
        or (isinstance(value, np.ndarray) and value.dtype.kind in "iufc")
        if name not in _NO_STATE
    }
    if classes or spec.imported or spec.cls:  # Else the source was ncsim's own.
        attributes["source"] = digest([source, *map(importing.class_digest, classes)])
    return attributes | {"weights": _weights(part)}


def _weights(part: object) -> str:
    weights = [np.asarray(weight) for weight in held(part, (keras.Variable, tf.Variable))]
    return digest([digest(weight) for weight in weights if weight.dtype.kind in "fc"])


class _Walk:
    """Follows all that a part refers to, up to the libraries. Each name has an entry, so a counter hides no edit.

    Args:
        packages: those of the part's classes, which are the user's even if they are installed.
        files: those whose syntax stands for their functions. Unlike bytecode, it outlasts a version of Python.
    """

    def __init__(self, packages: set[str], files: set[str]) -> None:
        self.found: dict[str, list[Any]] = defaultdict(list)
        self._packages, self._files, self._named = packages, files, set[str]()
        self._seen: dict[int, list[Any]] = {}

    def describe(self, value: Any, path: str) -> Any:
        """Return plain data for a value, and give entries to the names inside it."""
        if value is None or isinstance(value, int | float | complex | str | bytes | np.generic | Enum):
            return value.item() if isinstance(value, np.generic) else value
        if isinstance(value, np.ndarray | tf.__internal__.EagerTensor):
            return digest(array) if (array := np.asarray(value)).dtype.kind in "biufc" else array.shape
        if id(value) not in self._seen:
            self._seen[id(value)] = seen = [value, None]  # It is kept, so that no other takes its id.
            seen[1] = self._compound(value, path)
        return self._seen[id(value)][1]

    def _compound(self, value: Any, path: str) -> Any:
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(item, path)) for item in value)
        if isinstance(value, list | tuple | dict):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            return [[self.describe(key, path), self.describe(item, path)] for key, item in items]
        if isinstance(value, FunctionType) and self._is_own(value.__globals__.get("__name__")):
            return self._function(value)
        if isinstance(value, type):
            own = [self._class(cls, path) for cls in value.__mro__ if self._is_own(cls.__module__)]
            return own or value.__name__
        if isinstance(value, keras.layers.Layer) or self._is_own(type(value).__module__):
            return self._object(value, path)
        if inspect.getattr_static(value, "__wrapped__", None) is not None:
            return self.describe(value.__wrapped__, path)
        inside = [getattr(value, name) for name in _INSIDE if name in dir(value)]
        return [getattr(value, "__name__", type(value).__name__), self.describe(inside, path)]

    def _function(self, function: FunctionType) -> str:
        steps, name, scope = outline(function.__code__), function.__qualname__, function.__globals__
        self.found[f"source of {name}"].append(function.__code__.co_filename in self._files or steps)
        self._note(f"defaults of {name}", [function.__defaults__, function.__kwdefaults__])
        for free, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            if cell != type(cell)():  # Not one that is empty.
                self._note(free, cell.cell_contents)
        words = {word for _, word in steps if isinstance(word, str)}
        self._named |= words
        for word in sorted({word for step, word in steps if step == "LOAD_GLOBAL"} & scope.keys()):
            self._note(word, value := scope[word], once=True)
            is_module = inspect.ismodule(value) and self._is_own(value.__name__)
            if is_module or isinstance(value, argparse.Namespace | SimpleNamespace):
                for inner in sorted(words & vars(value).keys()):
                    self._note(f"{word}.{inner}", vars(value)[inner], once=True)
        return name

    def _class(self, cls: type, path: str) -> list[Any]:
        methods: dict[str, Any] = {}
        for name, member in sorted(vars(cls).items()):
            if hasattr(member, "__get__") and (inspect.isroutine(member) or name[:2] != "__"):
                methods |= {name: self.describe(member, path)} if overrides(cls, name) else {}
            elif name[:2] != "__":
                self._note(path + name, member)
        return [cls.__name__, methods]

    def _object(self, value: object, path: str) -> list[Any]:
        found = [self.describe(type(value), path)]
        for name, item in sorted(getattr(value, "__dict__", {}).items()):
            declared = getattr(type(value), name, None)
            if name in _NO_STATE or isinstance(declared, functools.cached_property):
                continue
            if inspect.isfunction(declared):
                found.append([name, self.describe(item, path)])
            elif name[0] != "_" or name in self._named:  # The other private ones are the libraries'.
                self._note(path + name, item)
        self._note(f"{path}layers", getattr(value, "_layers", ()))
        return found

    def _note(self, name: str, value: object, once: bool = False) -> None:
        entry, described = self.found[f"value of {name}"], self.describe(value, f"{name}.")
        entry += [described] * (not once or described not in entry)

    def _is_own(self, module: str | None) -> bool:
        top = (module or "").split(".")[0]
        installed = "-packages" in (getattr(sys.modules.get(module or top), "__file__", None) or "")
        library = installed or top in _LIBRARIES or top in sys.stdlib_module_names
        return not library or top in self._packages - {"builtins"}


def outline(code: CodeType) -> list[tuple[str, Any]]:
    """Return the instructions of some code and of the code inside it, without what docstrings and line breaks add."""
    kept = [each for each in dis.get_instructions(code) if each.opname not in ("NOP", "EXTENDED_ARG")]
    offsets, steps = [each.offset for each in kept], list[tuple[str, Any]]()
    for each in kept:
        value = code.co_consts[each.arg or 0] if each.opcode in dis.hasconst else each.argval
        if each.opcode in dis.hasjrel:
            target = bisect.bisect_left(offsets, value)
            # Python takes a jump to a jump in one, but only within a line.
            if kept[target].opname in ("JUMP_FORWARD", "JUMP_BACKWARD"):
                target = bisect.bisect_left(offsets, kept[target].argval)
            steps.append((re.sub("_(FOR|BACK)WARD", "", each.opname), target))
        elif isinstance(value, CodeType):
            steps += outline(value)
        elif each.opname == "STORE_NAME" and value in ("__doc__", "__firstlineno__"):
            steps.pop()
        elif len(pair := re.findall("[A-Z]+_FAST", each.opname)) == 2:  # Python 3.13 joins two within a line.
            steps += zip(pair, value, strict=True)
        else:
            steps.append((each.opname, sorted(map(repr, value)) if isinstance(value, frozenset) else value))
    return steps
