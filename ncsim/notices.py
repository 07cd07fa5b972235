"""Saying what a long wait is for, to whoever shows progress."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_listeners: list[Callable[[str], object]] = []


def announce(text: str) -> None:
    """Tell the newest listener; without one, tell the terminal if there is one."""
    for listener in _listeners[-1:]:
        listener(text)
        return
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"ncsim: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def listening(listener: Callable[[str], object]) -> Iterator[None]:
    """Give ``listener`` what any thread announces meanwhile."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
