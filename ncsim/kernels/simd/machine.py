"""From LLVM code to machine code, and from that to a function that Python calls."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.np.arrayobj import populate_array

from ncsim.kernels.simd import workspace
from ncsim.kernels.simd.steps import MAX_UNROLLED, SIZE, UNROLL, Step

# Flush-to-zero and denormals-are-zero, in x86's control register. Subnormal numbers halve the speed on Intel.
_NO_SUBNORMALS = 0x8040
_ENTRY, _POINTER = "ncsim.entry", cgutils.voidptr_t
# The places of three pointers in NumPy's PyArrayObject, in words.
_DATA, _SHAPE, _STRIDES = (object.__basicsize__ // 8 + place for place in (0, 2, 3))


def description() -> tuple[str, ...]:
    """Return the system, the CPU and its features, which the machine code depends on."""
    return cpu_target.target_context.codegen().magic_tuple()


def object_file(module: llvm.ModuleRef) -> bytes:
    """Optimise a module, and return its machine code."""
    machine = cpu_target.target_context.codegen()._tm
    module.data_layout = str(machine.target_data)
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


@functools.cache
def prepared(step: Step) -> bytes | str:
    """Return a step's object file; or its LLVM code, if that has to wait for a size."""
    module = step.module()
    return (
        str(module) if any(value.name == SIZE for value in module.global_variables) else object_file(module)
    )


def for_size(code: str, size: int) -> bytes:
    """Return the object file of a step that reads ``fixed_size()``."""
    module = llvm.parse_assembly(code if 0 < size <= MAX_UNROLLED else code.replace(UNROLL, "ncsim.rolled"))
    module.link_in(llvm.parse_assembly(f"@{SIZE} = constant {cgutils.intp_t} {size}"))
    module.get_global_variable(SIZE).linkage = "internal"
    return object_file(module)


def entry_point(step: Step) -> bytes:
    """Return the object file of a C function that calls the step, and returns whether the workspace ran out.

    It takes the free part of that, and then the words of :func:`flatten`.
    """
    module = step.create_ir_module(_ENTRY)
    function = ir.Function(module, ir.FunctionType(cgutils.int32_t, [_POINTER]), _ENTRY)
    builder, context = ir.IRBuilder(function.append_basic_block()), cpu_target.target_context
    positions = count(2)

    def load(pointer: Any, position: int, kind: ir.Type) -> Any:
        word = builder.gep(builder.bitcast(pointer, cgutils.intp_t.as_pointer()), [cgutils.intp_t(position)])
        return builder.load(builder.bitcast(word, kind.as_pointer()))

    def read(kind: types.Type) -> Any:
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, [read(part) for part in kind])
        if not isinstance(kind, types.Array):
            stored = load(function.args[0], next(positions), context.get_data_type(kind))
            return context.data_model_manager[kind].from_data(builder, stored)
        array = context.make_array(kind)(context, builder)
        source = load(function.args[0], next(positions), _POINTER)
        shape, strides = (
            [load(load(source, field, _POINTER), axis, cgutils.intp_t) for axis in range(kind.ndim)]
            for field in (_SHAPE, _STRIDES)
        )
        itemsize = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        populate_array(array, load(source, _DATA, array.data.type), shape, strides, itemsize, None)
        return array._getvalue()

    values = [read(kind) for kind in step.signature.args]
    usual = _swap_mode(builder, lambda mode: builder.or_(mode, mode.type(_NO_SUBNORMALS)))
    _, exhausted = step.call(builder, values, function.args[0])
    _swap_mode(builder, lambda mode: usual)
    builder.ret(builder.zext(exhausted, cgutils.int32_t))
    return object_file(llvm.parse_assembly(str(module)))


def _swap_mode(builder: ir.IRBuilder, change: Callable[[Any], Any]) -> Any:
    """Write code that changes this thread's floating-point mode, and gives the old one; 0 on CPUs other than x86."""
    if not builder.module.triple.startswith("x86_64"):
        return ir.IntType(32)(0)
    slot = cgutils.alloca_once(builder, ir.IntType(32))

    def move(name: str) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_POINTER])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
        builder.call(function, [builder.bitcast(slot, _POINTER)])

    move("stmxcsr")
    old = builder.load(slot)
    builder.store(change(old), slot)
    move("ldmxcsr")
    return old


def flatten(value: Any, words: list[int]) -> Any:
    """Append a 64-bit word for each array and number in an argument, and return what tells its type apart."""
    if isinstance(value, np.ndarray):
        words.append(id(value))
        return value.dtype.char, value.ndim, value.flags.c_contiguous or -value.flags.f_contiguous
    if isinstance(value, tuple):
        return type(value).__name__, *[flatten(part, words) for part in value]
    number = np.asarray(value)
    words.append(int.from_bytes(number.tobytes(), "little"))
    return number.dtype.char


class Program:
    """Object files in memory. Calling it releases the GIL."""

    def __init__(self, objects: Sequence[bytes]) -> None:
        machine = llvm.Target.from_triple(description()[0]).create_target_machine()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        for code in objects:
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._entry = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(
            self._engine.get_function_address(_ENTRY)
        )

    def __call__(self, words: list[int]) -> None:
        if self._entry((ctypes.c_uint64 * (2 + len(words)))(*workspace.free_part(), *words)):
            raise MemoryError("a kernel of ncsim's needs a larger workspace than it asked for")
