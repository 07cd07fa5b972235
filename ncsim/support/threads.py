"""How many threads the compiled kernels use."""

import contextlib
import functools
import math
import os
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from ncsim.support import checks

_num_threads: int | None = None
_libraries = functools.cache(ThreadpoolController)


def set_num_threads(num_threads: int | None) -> None:
    """Run the kernels on this many threads; ``None`` restores the default."""
    global _num_threads
    _num_threads = None if num_threads is None else checks.integer("num_threads", num_threads)


def get_num_threads() -> int:
    """Return the number that was set, else ``NUMBA_NUM_THREADS``, else the cores open to this process."""
    if _num_threads is not None:
        return _num_threads
    if os.environ.get("NUMBA_NUM_THREADS", "").isdigit():
        return max(1, int(os.environ["NUMBA_NUM_THREADS"]))
    return open_cores()


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Return a context for small matrices, on which the threads of BLAS would only wait for each other."""
    return _libraries().limit(limits=1, user_api="blas")


def open_cores() -> int:
    """Return the cores that this process may run on, or fewer if its container has a quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


@functools.cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """Return the cores' worth of time that Linux grants this process's control groups, rounded up, if limited."""
    lines, quotas = [], []
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        # Each group above limits it too, and a container may see its own group as the top one.
        for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            place = root / "sys/fs/cgroup" / controllers / folder
            for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
                with contextlib.suppress(OSError, ValueError):
                    quota, period = map(int, " ".join((place / name).read_text() for name in names).split())
                    quotas += [math.ceil(quota / period)] * (quota > 0)
    return min(quotas, default=None)
