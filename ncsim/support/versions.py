"""Which code this process runs. Files can change under it, so that is noted as ncsim is imported."""

import hashlib
import importlib.abc
import sys
import time
from pathlib import Path

_STARTED = time.time()
_SOURCES = hashlib.sha256(
    "".join(sorted(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("[!.]*.py"))).encode()
).hexdigest()[:8]


def release() -> str:
    """Return ncsim's version and a digest of its source, in which two checkouts of one version differ."""
    return f"{sys.modules['ncsim'].__version__} ({_SOURCES})"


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
