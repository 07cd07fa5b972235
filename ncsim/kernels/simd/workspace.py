"""Where tiles live: each thread has a workspace, which its kernels use as they would a stack.

A thread's real stack would not do: Windows refuses one of 256 MiB, and EP on many correlated antennas needs more.
A step is told the free part of the workspace in the argument that Numba keeps for exceptions, which kernels never
raise. It takes tiles from a copy of that, so they are free again when it returns.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from ncsim.kernels.simd.lanes import LANE_BYTES

#: What a step returns, to each of its callers in turn, if a tile does not fit.
EXHAUSTED = 77
# Every workspace has this much beyond what is asked for. Pages that are never touched take no memory.
_SPARE_BYTES = 2**23
_this_thread = threading.local()


@contextlib.contextmanager
def reserved(size: int) -> Iterator[None]:
    """Let this thread's kernels have so many bytes meanwhile. A small workspace stays, since new pages are slow."""
    (start, end), held = free_part(), _this_thread.memory
    if size + _SPARE_BYTES > end - start:
        _this_thread.memory = np.empty(size + 2 * _SPARE_BYTES, np.uint8)
    try:
        yield
    finally:
        _this_thread.memory = held


def free_part() -> list[int]:
    """Return the address of the first lanes in this thread's workspace, and that of its end."""
    if not hasattr(_this_thread, "memory"):
        _this_thread.memory = np.empty(4 * _SPARE_BYTES, np.uint8)
    start = _this_thread.memory.__array_interface__["data"][0]
    return [start + -start % LANE_BYTES, start + _this_thread.memory.size]


def own_part(builder: ir.IRBuilder) -> Any:
    """Return the variable in which the function being written keeps those two addresses."""
    function, addresses = builder.function, ir.ArrayType(cgutils.intp_t, 2)
    if not hasattr(function, "free_part"):
        with builder.goto_entry_block():
            function.free_part = builder.alloca(addresses)
            builder.store(
                builder.load(builder.bitcast(function.args[1], addresses.as_pointer())), function.free_part
            )
    return function.free_part


def take(builder: ir.IRBuilder, vector: ir.Type, count: Any) -> Any:
    """Write code that takes so many vectors from the workspace, and gives the address of the first."""
    start, end = cgutils.unpack_tuple(builder, builder.load(own_part(builder)))
    after = builder.add(start, builder.mul(count, count.type(LANE_BYTES)))
    give_up_if(builder, builder.icmp_unsigned(">", after, end))
    builder.store(cgutils.pack_array(builder, [after, end]), own_part(builder))
    return builder.inttoptr(start, vector.as_pointer())


def give_up_if(builder: ir.IRBuilder, condition: Any) -> None:
    """Write code that returns ``EXHAUSTED`` on this condition."""
    with cgutils.if_unlikely(builder, condition):
        builder.ret(cgutils.int32_t(EXHAUSTED))
