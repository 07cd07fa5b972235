"""Checkpoints, at which long work says how far it is, and can be given up."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

#: Gets the text of each checkpoint, and may raise ``Stopped``.
Attendant = Callable[[str], object]

_attendant: ContextVar[Attendant] = ContextVar("attendant", default=lambda doing: None)
#: Returns this thread's attendant, for the threads that work for it.
attendant = _attendant.get


class Stopped(BaseException):
    """Work was given up. Like Ctrl-C, it passes through the code that handles errors."""


def checkpoint(doing: str = "") -> None:
    """Mark a place where work may end. Preparations that can take minutes say what they are ``doing``."""
    attendant()(doing)


@contextlib.contextmanager
def attended(attend: Attendant) -> Iterator[None]:
    """Let ``attend`` have this thread's checkpoints meanwhile."""
    token = _attendant.set(attend)
    try:
        yield
    finally:
        _attendant.reset(token)


@contextlib.contextmanager
def if_quick() -> Iterator[None]:
    """Leave the block at the first long preparation."""
    outer = attendant()

    def attend(doing: str) -> None:
        outer("")
        if doing:
            raise Stopped

    with contextlib.suppress(Stopped), attended(attend):
        yield
    outer("")
