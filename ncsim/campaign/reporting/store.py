"""The result folder: ``experiment.json`` describes the curves, and ``counts.jsonl`` holds their tallies."""

import contextlib
import errno
import importlib.metadata
import json
import os
import platform
import time
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import ncsim
from ncsim.campaign.describing.curves import SOURCE_FILES, Curve, CurveInfo, digest
from ncsim.campaign.describing.labels import curve_labels
from ncsim.campaign.reporting.compatibility import check_compatible, default_folder
from ncsim.campaign.reporting.tally import Moments, Tally
from ncsim.catalog.importing import syntax
from ncsim.support import InputError, notices
from ncsim.support.disk import write_atomically

VERSION = 1
MANIFEST, JOURNAL, LOCK = "experiment.json", "counts.jsonl", ".lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_UNWRITABLE = (errno.EEXIST, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.EROFS)
_SPARE_RECORDS = 1000
_SYNC_SECONDS = 1.0

#: By curve key, then by SNR in dB.
Tallies = dict[str, dict[float, Tally]]
Keep = Callable[[Path], dict[str, str]]


class Store:
    """Curves and their tallies in memory. Pass one to ``run`` as ``out`` to resume without a folder."""

    def __init__(self) -> None:
        self.curves: dict[str, CurveInfo] = {}
        self.tallies: Tallies = {}

    @property
    def counted(self) -> list[CurveInfo]:
        """The curves that have counts."""
        return [info for info in self.curves.values() if self.tallies.get(info.key)]

    def declare(
        self, curves: Sequence[CurveInfo], experiment: dict[str, Any], keep: Keep | None = None
    ) -> None:
        """Announce the curves of a run. A folder records its ``experiment``, and the files that ``keep`` puts there."""
        for doubt in dict.fromkeys(doubt for info in curves for doubt in info.doubts):
            notices.warn(f"a curve starts anew: {doubt}")
        self.curves |= {info.key: info for info in curves}

    def supersede(self, curves: Sequence[CurveInfo]) -> None:
        """Mark the stored curves that have other versions of these curves' parts. Their counts stay."""
        for key, old in self.curves.items():
            for kind in old.kinds:
                versions = {new.version(kind) for new in curves if new.shares(kind, old)}
                if versions and old.version(kind) not in versions:
                    self.curves[key] = old.model_copy(update={"superseded": True})

    def put(self, key: str, snr_db: float, tally: Tally) -> None:
        """Replace a point's tally with one over more frames."""
        self.tallies.setdefault(key, {})[snr_db] = tally


class FolderStore(Store):
    """A store on disk. Making one only reads; :func:`writing` gives one that may write."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.runs: list[dict[str, Any]] = []
        self._spare, self._synced = 0, time.monotonic()
        if (folder / MANIFEST).exists():
            self._read_manifest()
            self._read_journal()
        elif (folder / JOURNAL).exists():
            raise InputError(f"{folder} holds counts but no {MANIFEST}: restore it, or take another folder")

    def _read_manifest(self) -> None:
        path = self.folder / MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            version = manifest["version"]
            if version <= VERSION:
                infos = [CurveInfo(**curve) for curve in manifest["curves"]]
                self.curves = {info.key: _marked(info, [info.revised()]) for info in infos}
                self.runs = list(manifest["runs"])
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"{path} is damaged or not ncsim's: restore it, or take another folder"
            ) from None
        if version > VERSION:
            raise InputError(f"{path} has version {version}, and this ncsim reads {VERSION}: upgrade ncsim")

    def _read_journal(self) -> None:
        path = self.folder / JOURNAL
        if not path.exists():
            return
        with path.open("rb") as lines:
            for number, line in enumerate(lines, 1):
                try:
                    super().put(*_decode(line))
                except (ValueError, KeyError, TypeError):
                    # A last record without its line end was cut short by a crash, which is routine.
                    if line.endswith(b"\n") and line.strip():
                        warnings.warn(f"skipped the damaged line {number} of {path}", stacklevel=2)

    def declare(
        self, curves: Sequence[CurveInfo], experiment: dict[str, Any], keep: Keep | None = None
    ) -> None:
        """Refuse curves of another experiment; else record them, with the versions of the libraries."""
        counted = {key: info for key, info in self.curves.items() if key in self.tallies}
        check_compatible(self.folder, [info for info in counted.values() if not info.superseded], curves)
        self.curves = {key: _marked(info, curves) for key, info in counted.items()}
        for new, label in zip(curves, curve_labels(curves), strict=True):
            twins = [old for old in counted.values() if old.demapper == new.demapper and old.predates(new)]
            if twins and new.key not in counted:
                notices.warn(
                    f"{label} starts anew: its {' and '.join(new.revisions)} got a correction since the counts in "
                    f'{self.folder} were made. Those stay beside it, marked "earlier version"'
                )
        super().declare(curves, experiment)
        files = keep(self.folder) if keep else {}
        run = {"experiment": experiment, "files": files, "versions": _library_versions()}
        self.runs = self.runs if counted else []  # Without counts, they may be those of another experiment.
        if not any(earlier | run == earlier for earlier in self.runs):
            self.runs.append({"started": datetime.now(UTC).isoformat(timespec="seconds"), **run})
        stored = [info.model_dump() for info in self.curves.values()]
        manifest = {"version": VERSION, "curves": stored, "runs": self.runs}
        write_atomically(self.folder / MANIFEST, json.dumps(manifest, indent=1).encode())
        self._compact()

    def put(self, key: str, snr_db: float, tally: Tally) -> None:
        """Append the tally to the journal. It supersedes the point's earlier records."""
        with (self.folder / JOURNAL).open("ab") as journal:
            size = journal.write(_encode(key, snr_db, tally))
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                journal.flush()
                os.fsync(journal.fileno())
                self._synced = time.monotonic()
        super().put(key, snr_db, tally)
        self._spare += 1 + size // 2**14  # A record that holds histograms counts as several.
        if self._spare > _SPARE_RECORDS + sum(map(len, self.tallies.values())):
            self._compact()

    def _compact(self) -> None:
        """Keep one record a point. This also drops a torn last record, which would spoil the next one."""
        records = (_encode(key, *point) for key, points in self.tallies.items() for point in points.items())
        write_atomically(self.folder / JOURNAL, b"".join(records))
        self._spare = 0


def existing(folder: Path) -> FolderStore:
    """Return a result folder for reading, or refuse what is none."""
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is no result folder: name one that ncsim run wrote, with its {MANIFEST}")
    return FolderStore(folder)


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[FolderStore]:
    """Open a result folder as its only writer. The system frees the lock if the process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / LOCK).acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is writing to {folder}: wait for it, or take another --out") from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno in _UNWRITABLE:
            raise InputError(
                f"cannot keep results in {folder} ({error.strerror}): take another --out"
            ) from None
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        raise InputError(
            f"the file system of {folder} has no locks, which keep two runs from writing there at once: take an "
            "--out on a local disk, or have it mounted with locks (on NFS, local_lock=flock or a running lockd)"
        ) from None
    with lock:
        if (folder / "results.csv").exists() and not (folder / MANIFEST).exists():
            raise InputError(f"{folder} holds a results.csv that no run can resume: take another --out")
        yield FolderStore(folder)


def usual_folder(curves: Sequence[Curve], name: str | None, same_parts: bool) -> Path:
    """Return the default folder. A module's text names it, so look for one from before an edit of no effect."""
    infos = [curve.info for curve in curves]
    folder = default_folder(infos, name)
    files = {
        digest([*syntax(part.name).values()]) for curve in curves for part in curve.job.own_parts.values()
    }
    others = folder.parent.glob(f"*/{MANIFEST}") if files and not folder.exists() else ()
    for other in [path.parent for path in sorted(others, key=os.path.getmtime, reverse=True)]:
        with contextlib.suppress(InputError):
            stored = FolderStore(other).counted if other.name[:-6] == folder.name[:-6] else []
            theirs = {each.state.get(SOURCE_FILES) for old in stored for each in old.witnesses.values()}
            begun = all(
                any(new.shares("demapper" if new.source else "code", old) for old in stored) for new in infos
            )
            if begun and (same_parts or theirs == files):
                return other
    return folder


def _marked(info: CurveInfo, current: Sequence[CurveInfo]) -> CurveInfo:
    return info.model_copy(update={"outdated": True}) if any(map(info.predates, current)) else info


def _encode(key: str, snr_db: float, tally: Tally) -> bytes:
    moments = {name: [*vars(value).values()] for name, value in tally.moments.items()}
    record = {
        "curve": key,
        "snr_db": snr_db,
        "frames": tally.frames,
        "seconds": tally.seconds,
        "sums": moments,
    } | ({"goal": tally.goal} if tally.goal > tally.frames else {})
    return json.dumps(record | {"crc": _checksum(record)}).encode() + b"\n"


def _decode(line: bytes) -> tuple[str, float, Tally]:
    record = dict(json.loads(line))
    if record.pop("crc") != _checksum(record):
        raise ValueError("wrong checksum")
    moments = {name: Moments(*values) for name, values in record["sums"].items()}
    tally = Tally(record["frames"], moments, record["seconds"], record.get("goal", 0))
    return record["curve"], record["snr_db"], tally


def _checksum(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record).encode())


def _library_versions() -> dict[str, str]:
    versions = {"ncsim": ncsim.__version__, "python": platform.python_version()}
    for name in ("sionna-no-rt", "sionna", "tensorflow", "keras", "numpy", "scipy", "numba"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
