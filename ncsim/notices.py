"""Saying what a long wait is for, to whoever shows progress."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_listeners: list[Callable[[str], object]] = []


def announce(text: str) -> None:
    """Tell the newest listener; without one, tell the terminal if there is one."""
    if newest := _listeners[-1:]:  # A copy, since another thread may stop listening.
        newest[0](text)
    elif sys.stderr is not None and sys.stderr.isatty():
        print(f"ncsim: {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def listening(listener: Callable[[str], object]) -> Iterator[None]:
    """Give ``listener`` what any thread announces meanwhile."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
