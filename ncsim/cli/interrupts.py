"""Ctrl-C as a request to stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator

#: The exit status after a stop.
INTERRUPTED = 130


@contextlib.contextmanager
def stop_on_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or termination signal into a request to stop. A second one acts as usual."""
    stop = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    usual = {number: signal.getsignal(number) for number in numbers}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def request_stop(*args: object) -> None:
        stop.set()
        restore()
        with contextlib.suppress(RuntimeError):  # The signal may have come in the middle of another write.
            print("Stopping after the work in hand. Ctrl-C again stops at once.", flush=True)

    for number in usual:
        signal.signal(number, request_stop)
    try:
        yield stop
    finally:
        restore()
