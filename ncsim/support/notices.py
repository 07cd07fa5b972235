"""Saying what a long wait is for, to whoever shows progress, and warning from a cluster's workers."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

_listeners: list[Callable[[str], object]] = []
_collections: list[list[str]] = []


def announce(text: str) -> None:
    """Tell the newest listener; without one, tell the terminal if there is one."""
    if newest := _listeners[-1:]:  # A copy, since another thread may stop listening.
        newest[0](text)
    elif sys.stderr is not None and sys.stderr.isatty():
        print(f"ncsim: {text}", file=sys.stderr, flush=True)


def warn(text: str) -> None:
    """Warn, and on a worker of Dask's, warn its clients too."""
    for texts in _collections[-1:]:
        texts.append(text)
    getattr(sys.modules.get("distributed"), "warn", warnings.warn)(text, stacklevel=2)


@contextlib.contextmanager
def listening(listener: Callable[[str], object]) -> Iterator[None]:
    """Give ``listener`` what any thread announces meanwhile."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Give a list that gets the texts of :func:`warn` meanwhile. Jupyter hides what a background thread prints."""
    _collections.append([])
    try:
        yield _collections[-1]
    finally:
        _collections.pop()
