"""Keeps a user's Matplotlib settings away from the figures that ncsim saves."""

import contextlib
import threading
from collections.abc import Iterator

import matplotlib

# The settings are global, so two threads that overlapped would restore each other's.
_LOCK = threading.RLock()


@contextlib.contextmanager
def own_style() -> Iterator[None]:
    """Use Matplotlib's defaults meanwhile. A figure reads them when it is made, drawn on and saved."""
    with _LOCK, matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams["pdf.fonttype"] = 42  # Publishers refuse the default Type 3 fonts.
        yield
