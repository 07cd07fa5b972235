"""The user's own modules, loaded as their files are now.

A module that the user has imported is theirs: it serves as it stands, and is reloaded only after an edit. Any other
is run afresh for each use and never stays in ``sys.modules``, so that nothing that it read is kept.
"""

import ast
import contextlib
import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType, ModuleType

from ncsim.support import InputError
from ncsim.support.loading import import_tensorflow
from ncsim.support.versions import clock

_held: ContextVar[dict[str, ModuleType]] = ContextVar("modules")
# By module and the time of its import: the digest of the files that it ran, or "" if they were edited since.
_ran: dict[tuple[str, float], str] = {}


def class_digest(cls: object) -> str:
    """Return a digest of the own code of a class or a function that may have no file, such as one in a notebook."""
    # The base classes put wrappers of their own around some methods.
    own = [cls, *(getattr(item, "stands_for", item) for item in vars(cls).values())]
    methods = [item for item in own if inspect.isfunction(item)]
    plain = {k: v for k, v in vars(cls).items() if isinstance(v, int | float) and k[0] != "_"}
    outlines = [(_outline(item.__code__), item.__defaults__) for item in methods]
    return _digest(re.sub(" at 0x[0-9a-fA-F]+", "", repr([plain, *outlines])).encode())


def module_digest(name: str, helpers: bool = False) -> str:
    """Return a digest of the file of ``module:name``, and if asked of its helpers', without running it."""
    files = _own_files(name.partition(":")[0]) if helpers else {}
    return _digest(b"".join(path.read_bytes() for path in files.values() or [_module_path(name)]))


def syntax(name: str) -> dict[str, str]:
    """Return by path the code of ``module:name`` and its helpers, without comments, docstrings or layout."""
    found = {}
    for path in _own_files(name.partition(":")[0]).values() or [_module_path(name)]:
        try:
            tree = ast.parse(path.read_bytes())
        except (SyntaxError, ValueError):  # A compiled module, or a file that is being edited.
            tree = ast.parse(repr(_digest(path.read_bytes()).encode()))
        for node in ast.walk(tree):
            if isinstance(body := getattr(node, "body", None), list):
                body[:] = [each for each in body if not _is_idle(each)]
        found[str(path)] = ast.unparse(tree)
    return found


@contextlib.contextmanager
def one_use() -> Iterator[dict[str, ModuleType]]:
    """Let all that is loaded inside share one run of each module."""
    token = _held.set(_held.get({}))
    try:
        yield _held.get()
    finally:
        _held.reset(token)


def load(name: str) -> object:
    """Return what ``module:name`` stands for, or ``None``."""
    module, _, attribute = name.partition(":")
    path, files = _module_path(name), _own_files(module)
    import_tensorflow()
    with one_use() as held:
        ours = [each for each in files if each not in sys.modules]
        sys.modules.update({each: held[each] for each in ours if each in held})
        try:
            for each, file in files.items():
                _drop_old_bytecode(file)
                if each not in ours and _is_edited(each):
                    importlib.reload(sys.modules[each])
            return getattr(importlib.import_module(module), attribute, None)
        except (ImportError, SyntaxError) as error:
            raise InputError(f"cannot import {path}: {error}") from error
        finally:
            for each in [each for each in ours if each in sys.modules]:
                held[each] = sys.modules.pop(each)
                package, _, child = each.rpartition(".")
                if package not in ours:
                    getattr(sys.modules.get(package), "__dict__", {}).pop(child, None)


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
    top, *inner = module.split(".")
    spec = getattr(sys.modules.get(module), "__spec__", None)
    if spec is None:
        with contextlib.suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(top)
        for part in inner:  # Asked for the whole name, Python would run the packages.
            spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
    if spec is not None and spec.origin is not None and spec.has_location:
        return Path(spec.origin)
    raise InputError(
        f"cannot find the module {module!r} of {name}: put {module.replace('.', '/')}.py in the "
        "current folder, or its folder on PYTHONPATH"
    )


def _own_files(module: str) -> dict[str, Path]:
    """Return the files of a module and of its helpers: those beside it that it imports. Each follows its own.

    An installed library has none, since it is not the user's to edit.
    """
    path, found, seen = _module_path(module), dict[str, Path](), set[str]()
    root = path.parents[module.count(".") + (path.stem == "__init__")]

    def visit(name: str) -> None:
        place = root.joinpath(*name.split("."))
        files = [
            file for file in (place / "__init__.py", place.with_name(f"{place.name}.py")) if file.is_file()
        ]
        if name in seen or name.split(".")[0] in ("", "ncsim") or not files:
            return
        seen.add(name)
        package = name if files[0].stem == "__init__" else name.rpartition(".")[0]
        for other in (name.rpartition(".")[0], *_imports(files[0], package)):
            visit(other)
        found[name] = files[0]

    if not {"site-packages", "dist-packages"} & set(root.parts) and root != Path(os.__file__).parent:
        visit(module)
    return found


def _imports(file: Path, package: str) -> Iterator[str]:
    with contextlib.suppress(SyntaxError, ImportError, ValueError):  # The import itself names those.
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


def _is_idle(node: ast.stmt) -> bool:
    text = (
        isinstance(node, ast.Expr)
        and isinstance(node.value, ast.Constant)
        and isinstance(node.value.value, str)
    )
    return text or isinstance(node, ast.Pass)


def _is_edited(module: str) -> bool:
    """Return whether the module or a helper has been edited since the module was imported."""
    when, now = clock.imported_at(module), module_digest(module, helpers=True)
    later = any(file.stat().st_mtime > when for file in _own_files(module).values())
    return _ran.setdefault((module, when), "" if later else now) != now


def _drop_old_bytecode(file: Path) -> None:
    """Python tells old bytecode by whole seconds and the file's size, and so misses a quick edit."""
    with contextlib.suppress(OSError, NotImplementedError):
        cached = Path(importlib.util.cache_from_source(str(file)))
        if cached.stat().st_mtime_ns <= file.stat().st_mtime_ns:
            cached.unlink()


def _digest(source: bytes) -> str:
    return hashlib.sha256(source).hexdigest()[:12]


def _outline(code: CodeType) -> list[object]:
    """Return what a function does, without its file and line, which change when a notebook cell is rerun."""
    return [code.co_code, code.co_names, [*map(_constant, code.co_consts)]]


def _constant(value: object) -> object:
    if isinstance(value, frozenset) and any(isinstance(item, str) for item in value):
        return sorted(map(repr, value))  # A set of texts has another order in each process.
    return _outline(value) if isinstance(value, CodeType) else value
