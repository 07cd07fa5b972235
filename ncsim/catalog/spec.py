"""A demapper by name, with its options: ``ep``, ``epak(num_exact_iter=0)`` or ``module:Class``."""

import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

import ncsim
from ncsim.catalog import demappers as catalog
from ncsim.catalog.values import literal, spell, split_list
from ncsim.checks import InputError
from ncsim.constellations.constellation import Constellation
from ncsim.quiet import import_tensorflow

_CALL = re.compile(r"\s*([\w-]+|\w+(?:\.\w+)*:\w+)\s*(?:\((.*)\))?\s*", re.DOTALL)
_imported: dict[str, str] = {}


@dataclass(frozen=True)
class Receiver:
    """A demapper that is not built yet. Only :meth:`build` loads TensorFlow.

    Attributes:
        name: a name in the catalog, or ``module:Class``.
        options: the demapper's own arguments.
        cls: the class itself, where Python code gave it in place of a name.
    """

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    cls: type | None = None

    @classmethod
    def parse(cls, value: Any) -> "Receiver":
        """Return the receiver for text such as ``"ep(num_iter=3)"``, or for a subclass of ``Demapper``."""
        if isinstance(value, Receiver):
            return value
        if isinstance(value, type):
            built_in = [
                name for name, entry in catalog.DEMAPPERS.items() if entry.class_name == value.__name__
            ]
            if built_in and value.__module__.startswith("ncsim."):
                return cls(built_in[0])
            return cls(f"{value.__module__}:{value.__name__}", cls=value)
        match = _CALL.fullmatch(value) if isinstance(value, str) else None
        if match is None:
            raise InputError(f"{value!r} is no demapper: write a name, name(option=value) or module:Class")
        name, options = match[1], {}
        for item in split_list(match[2] or ""):
            key, equals, text = item.partition("=")
            if not equals:
                raise InputError(f"in {value!r}, write each option as name=value, got {item!r}")
            key = key.strip().replace("-", "_")
            options[key if ":" in name else key.lower()] = literal(text)
        if ":" not in name:
            name = name.lower().replace("_", "-")
            catalog.entry(name)
        return cls(name, options)

    @property
    def is_custom(self) -> bool:
        """Whether it is the user's own class."""
        return ":" in self.name

    @property
    def is_soft(self) -> bool:
        """Whether it gives posteriors. The user's own class is taken to, until it is built."""
        return self.is_custom or catalog.gives_posteriors(self.name, self.options)

    def __str__(self) -> str:
        return self.name + self._arguments()

    @property
    def label(self) -> str:
        """Its name in plots."""
        name = self.name.partition(":")[2] if self.is_custom else catalog.entry(self.name).label
        return f"{name} {self._arguments()}".strip()

    def _arguments(self) -> str:
        known = {} if self.is_custom else catalog.entry(self.name).options
        shown = [
            f"{key}={spell(value)}"
            for key, value in sorted(self.options.items())
            if key not in known or value != known[key].default
        ]
        return f"({', '.join(shown)})" if shown else ""

    def checked(self, constellation: Constellation, correlation: np.ndarray, backend: str) -> "Receiver":
        """Refuse what the demapper would refuse, and return it with its defaults filled in."""
        if self.is_custom:
            catalog.check_sizes(constellation, correlation)
            return self
        options = catalog.check_demapper(self.name, constellation, correlation, self.options, backend)
        return replace(self, options=options)

    def source_digest(self) -> str:
        """Return a digest of the user's code, without running its module; "" for a built-in demapper."""
        if self.cls is not None:
            methods = [item for item in vars(self.cls).values() if inspect.isfunction(item)]
            plain = {k: v for k, v in vars(self.cls).items() if isinstance(v, int | float) and k[0] != "_"}
            source = repr(
                [plain, *((_outline(item.__code__), item.__defaults__) for item in methods)]
            ).encode()
        elif self.is_custom:
            source = self._module_path().read_bytes()
        else:
            return ""
        return hashlib.sha256(source).hexdigest()[:12]

    def _module_path(self) -> Path:
        module = self.name.partition(":")[0]
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())
        importlib.invalidate_caches()
        try:
            spec = importlib.util.find_spec(module)
        except (ImportError, ValueError):
            spec = None
        if spec is None or spec.origin is None or not spec.has_location:
            raise InputError(
                f"cannot find the module {module!r} of {self.name}: put {module.replace('.', '/')}.py in the "
                "current folder, or its folder on PYTHONPATH"
            )
        return Path(spec.origin)

    def build(self, constellation: Constellation, correlation: np.ndarray, **arguments: Any) -> Any:
        """Return the demapper. ``arguments``, such as ``output`` and ``backend``, go to its constructor."""
        cls, arguments = self._load(), {**self.options, **arguments}
        try:
            return cls(constellation, correlation, **arguments)
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError) or not (self.is_custom and self.options):
                raise
            raise InputError(f"{self.name} refused its options: {error}") from error

    def _load(self) -> type:
        if not self.is_custom:
            import_tensorflow()
            return getattr(ncsim, catalog.entry(self.name).class_name)
        module, _, name = self.name.partition(":")
        path = None if self.cls else self._module_path()
        import_tensorflow()
        try:
            cls = self.cls or getattr(_current(module, self.source_digest()), name, None)
        except (ImportError, SyntaxError) as error:
            raise InputError(f"cannot import {path}: {error}") from error
        if not (isinstance(cls, type) and issubclass(cls, ncsim.Demapper)):
            raise InputError(f"the module {module} has no subclass of ncsim.Demapper named {name!r}")
        return cls


def _current(name: str, digest: str) -> ModuleType:
    """Import the user's module, again if it was edited since, so that counts belong to the code on record."""
    module = importlib.import_module(name)
    if _imported.setdefault(name, digest) != digest:
        module = importlib.reload(module)
        _imported[name] = digest
    return module


def _outline(code: CodeType) -> list[Any]:
    """Return what a function does, without its file and line, which change when a notebook cell is rerun."""
    constants = [_outline(item) if isinstance(item, CodeType) else item for item in code.co_consts]
    return [code.co_code, code.co_names, constants]
