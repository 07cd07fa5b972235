"""Moving blocks into lanes and out, and sharing them among threads."""

import math
import os
import threading
import time
from collections.abc import Callable
from functools import cache
from queue import SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ncsim.kernels.simd import workspace
from ncsim.kernels.simd.lanes import LANE_BYTES
from ncsim.support import stopping
from ncsim.support.threads import get_num_threads

# The workspaces of one call together stay under this size, unless one alone needs more.
_WORKING_BYTES = 2**29
# Tasks grow until they take this long, which hides the Python around each: up to a millisecond, with cold caches.
_TASK_SECONDS = 0.05
_TASK_BYTES = 2**21
_THREAD_NAME = "ncsim-kernel"


@cache
def _pool(num_threads: int) -> SimpleQueue[Callable[[], None]]:
    """Return the queue of so many threads, which stay: starting them takes as long as a small call.

    A ``ThreadPoolExecutor`` would refuse the work of a thread that outlives the main one.
    """
    queue = SimpleQueue[Callable[[], None]]()

    def serve() -> None:
        while True:
            queue.get()()

    for _ in range(num_threads):
        threading.Thread(target=serve, name=_THREAD_NAME, daemon=True).start()
    return queue


if hasattr(os, "register_at_fork"):  # A fork copies no threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def lane_count(dtype: DTypeLike) -> int:
    """Return how many blocks make a group of lanes."""
    return LANE_BYTES // np.dtype(dtype).itemsize


def in_precision(value: Any, dtype: DTypeLike) -> Any:
    """Return real and complex arrays, also inside tuples, as contiguous ones of that precision."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(in_precision(item, dtype) for item in value)
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fc":
        return value
    return np.array(
        value, np.result_type(dtype, np.complex64) if np.iscomplexobj(value) else dtype, order="C"
    )


def empty_lanes(groups: int, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an unset ``[groups, *shape, lanes]`` array that starts on a cache line."""
    raw = np.empty((groups * math.prod(shape) + 1) * LANE_BYTES, np.uint8)
    start = -raw.__array_interface__["data"][0] % LANE_BYTES
    return raw[start : start + raw.size - LANE_BYTES].view(dtype).reshape(groups, *shape, lane_count(dtype))


def to_lanes(rows: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Return ``rows [blocks, ...]`` as ``[groups, ..., lanes]``; copies of the last row fill the last group."""
    if np.iscomplexobj(rows):
        rows = np.ascontiguousarray(rows)[..., None].view(rows.real.dtype)
    width = lane_count(dtype)
    if len(rows) % width:
        rows = np.concatenate([rows, rows[[-1] * (-len(rows) % width)]])
    lanes = empty_lanes(len(rows) // width, rows.shape[1:], dtype)
    lanes.reshape(len(lanes), -1, width)[:] = rows.reshape(len(lanes), width, -1).swapaxes(1, 2)
    return lanes


def from_lanes(lanes: np.ndarray, count: int) -> np.ndarray:
    """Return the first ``count`` rows of real ``lanes [groups, ..., lanes]``."""
    return np.moveaxis(lanes, -1, 1).reshape(len(lanes) * lanes.shape[-1], *lanes.shape[1:-1])[:count]


def map_rows(
    kernel: Callable[..., None],
    rows: np.ndarray,
    length: int,
    dtype: DTypeLike,
    tile_items: int,
    *arguments: Any,
) -> np.ndarray:
    """Return ``[len(rows), length]`` from ``kernel(out, rows, *arguments)``, on lanes of ``dtype`` and all threads."""
    results = np.empty((len(rows), length), rows.dtype)

    def task(part: slice) -> None:
        lanes = to_lanes(rows[part], dtype)
        found = empty_lanes(len(lanes), (length,), dtype)
        kernel(found, lanes, *arguments)
        results[part] = from_lanes(found, part.stop - part.start)

    share(task, len(rows), lane_count(dtype), tile_items, rows.shape[1] + length, brisk=True)
    return results


def share(
    task: Callable[[slice], None],
    count: int,
    width: int,
    tile_items: int,
    row_items: int,
    brisk: bool = False,
) -> None:
    """Run ``task`` over ``count`` rows, in slices of whole groups, on all threads; inside a task, on its own.

    Args:
        task: handles a slice of the rows.
        count: the number of rows.
        width: the rows in a group.
        tile_items: a bound on the real lanes that the task's kernel holds in its tiles.
        row_items: the real numbers of a row's input and output, which bound the size of a slice.
        brisk: whether even the largest slice is short. The caller then works too, and still hears Ctrl-C in time.
    """
    groups, nested = -(-count // width), threading.current_thread().name == _THREAD_NAME
    available = 1 if nested else get_num_threads()
    num_threads = min(available, groups, max(1, _WORKING_BYTES // (tile_items * LANE_BYTES)))
    largest = max(1, _TASK_BYTES // (row_items * LANE_BYTES))
    taken, errors, lock, ended = 0, list[BaseException](), threading.Lock(), SimpleQueue[None]()
    checkpoint = stopping.attendant()

    def work() -> None:
        nonlocal taken
        size = largest if nested or brisk else 1
        try:
            with workspace.reserved(tile_items * LANE_BYTES):
                while not errors and taken < groups:
                    checkpoint("")
                    with lock:  # Slices shrink toward the end, so that the threads finish together.
                        size = min(size, largest, -(-(groups - taken) // num_threads))
                        first, taken = taken, taken + size
                    start = time.perf_counter()
                    if size:
                        task(slice(first * width, min((first + size) * width, count)))
                    size = math.ceil(size * min(16, _TASK_SECONDS / (time.perf_counter() - start + 1e-9)))
        except BaseException as error:
            errors.append(error)
        ended.put(None)

    try:
        for left in reversed(range(num_threads)):
            work() if not left and (nested or brisk) else _pool(available).put(work)
        for _ in range(num_threads):
            ended.get()
    except BaseException as interruption:
        errors.append(interruption)  # The threads stop after their current slice.
        raise
    if errors:
        raise errors[0]
