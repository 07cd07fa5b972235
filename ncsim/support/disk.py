"""Bounded reads, with messages in place of OSError, and atomic writes."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from ncsim.support.checks import InputError, suggestion

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """Return ``path`` as a Path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"expected the name of a file, got {path!r:.80}")
    return Path(os.path.expanduser(path))


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """Return a file's bytes, or refuse a file that is missing, unreadable or too large."""
    path = as_path(path)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder: name a file")
        if status.st_size <= max_bytes:
            with path.open("rb") as stream:
                # A pipe or a device has no size, so the read itself is bounded.
                data = stream.read() if status.st_size else stream.read(max_bytes + 1)
            if len(data) <= max_bytes:
                return data
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.{_similar_name(path)}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    raise InputError(f"{path} is larger than the limit of {size_in_words(max_bytes)} for such a file")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream that takes the place of ``path`` once it is whole; a crash leaves the old file."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    except OSError as error:  # Its own text would name the temporary file.
        failure = type(error)(
            f"cannot write {path.name} in {path.parent} ({error.strerror or error}): take another --out"
        )
        failure.errno = error.errno
        raise failure from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_atomically(path: Path, data: bytes) -> None:
    """Replace a file with ``data``."""
    with replacing(path) as stream:
        stream.write(data)


def size_in_words(num_bytes: int) -> str:
    """Return a size such as "64 MiB"."""
    return f"{num_bytes / 2**20:.0f} MiB" if num_bytes >= 2**20 else f"{num_bytes} bytes"


def _similar_name(path: Path) -> str:
    try:
        return suggestion(path.name, os.listdir(path.parent))
    except OSError:
        return ""
