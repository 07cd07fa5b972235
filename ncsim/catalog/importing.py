"""The user's own classes: finding them, noticing edits, and loading them."""

import contextlib
import hashlib
import importlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

from ncsim.support import InputError
from ncsim.support.loading import import_tensorflow

_imported: dict[str, str] = {}


def class_digest(cls: type) -> str:
    """Return a digest of a class that may have no file, such as one in a notebook."""
    # The base classes put wrappers of their own around some methods.
    own = [getattr(item, "stands_for", item) for item in vars(cls).values()]
    methods = [item for item in own if inspect.isfunction(item)]
    plain = {k: v for k, v in vars(cls).items() if isinstance(v, int | float) and k[0] != "_"}
    outlines = [(_outline(item.__code__), item.__defaults__) for item in methods]
    return _digest(repr([plain, *outlines]).encode())


def module_digest(name: str) -> str:
    """Return a digest of the file of ``module:Class``, without running it."""
    return _digest(_module_path(name).read_bytes())


def load(name: str) -> object:
    """Return ``module:Class`` or ``None``. An edited module is imported again, so counts match its digest."""
    module_name, _, class_name = name.partition(":")
    digest = module_digest(name)
    import_tensorflow()
    try:
        module = importlib.import_module(module_name)
        if _imported.setdefault(module_name, digest) != digest:
            module = importlib.reload(module)
            _imported[module_name] = digest
    except (ImportError, SyntaxError) as error:
        raise InputError(f"cannot import {_module_path(name)}: {error}") from error
    return getattr(module, class_name, None)


@contextlib.contextmanager
def default_precision(precision: str) -> Iterator[None]:
    """Give a precision to all that is built inside, also to a class that takes no such argument."""
    import_tensorflow()
    from sionna.phy import config

    usual, config.precision = config.precision, precision
    try:
        yield
    finally:
        config.precision = usual


def _module_path(name: str) -> Path:
    module = name.partition(":")[0]
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()
    try:
        spec = importlib.util.find_spec(module)
    except (ImportError, ValueError):
        spec = None
    if spec is None or spec.origin is None or not spec.has_location:
        raise InputError(
            f"cannot find the module {module!r} of {name}: put {module.replace('.', '/')}.py in the "
            "current folder, or its folder on PYTHONPATH"
        )
    return Path(spec.origin)


def _digest(source: bytes) -> str:
    return hashlib.sha256(source).hexdigest()[:12]


def _outline(code: CodeType) -> list[object]:
    """Return what a function does, without its file and line, which change when a notebook cell is rerun."""
    constants = [_outline(item) if isinstance(item, CodeType) else item for item in code.co_consts]
    return [code.co_code, code.co_names, constants]
