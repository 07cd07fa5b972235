"""Saying what a long wait is for, to whoever shows progress, and warning from a cluster's workers."""

import contextlib
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator

# Estimates are rough, so a wait is told of from half the minute that should not come as a surprise.
_LONG_SECONDS = 30
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))

_listeners: list[Callable[[str], object]] = []
_collections: list[list[str]] = []


def announce(text: str, always: bool = False) -> None:
    """Tell the newest listener; without one, tell the terminal if there is one, or ``always`` standard error."""
    if newest := _listeners[-1:]:  # A copy, since another thread may stop listening.
        newest[0](text)
    elif sys.stderr is not None and (always or sys.stderr.isatty()):
        print(f"ncsim: {text}", file=sys.stderr, flush=True)


def expect(work: str, seconds: float) -> None:
    """Say how long some work will take, if that is long."""
    if seconds > _LONG_SECONDS:
        announce(f"{work} will take roughly {duration(seconds)}", always=True)


def duration(seconds: float) -> str:
    """Return two seconds or more in words, to one digit."""
    unit, count = next((unit, seconds / size) for unit, size in _UNITS if seconds >= 2 * size)
    return f"{float(f'{count:.1g}'):,.0f} {unit}"


def pace(work: str, total: float) -> Callable[[float], None]:
    """Return what takes each further amount of work done, and calls :func:`expect` once a few seconds show the pace."""
    start, amounts = time.monotonic(), list[float]()

    def advance(amount: float) -> None:
        nonlocal start
        amounts.append(amount)
        if (seconds := time.monotonic() - start) > _LONG_SECONDS / 10:
            start = math.inf
            expect(work, seconds * total / sum(amounts))

    return advance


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
    _collections.append(texts := list[str]())
    try:
        yield texts
    finally:  # Another thread may have begun to collect since.
        del _collections[[each is texts for each in _collections].index(True)]
