"""Which code this process runs. Files can change under it, so that is noted as ncsim is imported."""

import atexit
import hashlib
import importlib.abc
import shutil
import sys
import tempfile
import time
import zipfile
from pathlib import Path


def _unpacked(folder: Path) -> Path:
    """Return the package's folder, or if that lies in a zip, a copy that lasts as long as the process."""
    if (archive := getattr(sys.modules["ncsim"].__loader__, "archive", None)) is None:
        return folder
    inner, copy = folder.relative_to(archive), tempfile.mkdtemp(prefix="ncsim-")
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    with zipfile.ZipFile(archive) as packed:
        packed.extractall(copy, [name for name in packed.namelist() if inner in Path(name).parents])
    return copy / inner


def _file_digests(folder: Path) -> dict[Path, str]:
    paths = folder.rglob("[!.]*.py")
    return {path: hashlib.sha256(path.read_text("utf-8").encode()).hexdigest() for path in paths}


def _joined(digests: dict[Path, str]) -> str:
    return hashlib.sha256("".join(sorted(digests.values())).encode()).hexdigest()


#: Where the package's sources and data can be read as files.
PACKAGE = _unpacked(Path(__file__).parents[1])
_STARTED, _SOURCES = time.time(), _file_digests(PACKAGE)


def release() -> str:
    """Return ncsim's version and a digest of its source, in which two checkouts of one version differ."""
    return f"{sys.modules['ncsim'].__version__} ({_joined(_SOURCES)[:8]})"


def unchanged_sources(folder: Path) -> str | None:
    """Return a digest of one of ncsim's folders, unless its source has changed since ncsim was imported."""
    now = _file_digests(folder)
    return (
        _joined(now) if now == {path: x for path, x in _SOURCES.items() if folder in path.parents} else None
    )


class ImportClock(importlib.abc.MetaPathFinder):
    """Notes when each module is imported or reloaded, and leaves the work to the finders behind it."""

    def __init__(self) -> None:
        self._times: dict[str, float] = {}

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        self._times[name] = time.time()

    def imported_at(self, name: str) -> float:
        """Return that time, or for an earlier module the time of ncsim's own import."""
        return self._times.get(name, _STARTED)


clock = ImportClock()
