"""Where compiled kernels, traced decoders and optimised constellations are kept between runs."""

import contextlib
import hashlib
import marshal
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import filelock
import platformdirs

from ncsim.support.disk import write_atomically

# How long to wait for another process that is making the same value, which may have been stopped.
_WAIT_SECONDS = 60


def cache_root() -> Path:
    """Return ``NCSIM_CACHE_DIR`` if it is set, else the user's cache folder. It may not exist or be writable."""
    return Path(os.environ.get("NCSIM_CACHE_DIR") or platformdirs.user_cache_dir("ncsim"))


def digest(value: Any) -> str:
    """Return a name for a value made of strings, bytes and numbers."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]


def kept(folder: str, key: Any, make: Callable[[], Any], missing: Callable[[], object]) -> Any:
    """Return what ``make`` gives (strings, bytes, and lists of them), from the cache if it is there.

    ``missing`` is called before any wait. A fault of the cache costs a call of ``make``, and no more: a file is
    written whole or not at all, and read only if its checksum holds.
    """
    path = cache_root() / folder / digest(key)
    with contextlib.suppress(OSError, ValueError):
        return _read(path, key)
    missing()
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ValueError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(path.with_suffix(".lock"), _WAIT_SECONDS))
            return _read(path, key)
        value = make()
        content = marshal.dumps(value)
        with contextlib.suppress(OSError):
            write_atomically(path, _checksum(content, key) + content)
        return value


def _checksum(content: bytes, key: Any) -> bytes:
    return hashlib.sha256(digest(key).encode() + content).digest()


def _read(path: Path, key: Any) -> Any:
    stored = path.read_bytes()
    if stored[:32] != _checksum(stored[32:], key):
        raise ValueError(f"{path} is torn")
    return marshal.loads(stored[32:])
