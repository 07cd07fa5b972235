"""Steps: Python functions that kernels call. Numba translates each to LLVM code, and no further.

``numba.njit`` would copy a function into all its callers, and optimise it again in every one. Here each step
stays a module of its own, which calls the others by name.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils, codegen, compiler, types
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from ncsim.kernels.simd import workspace

#: The constant behind :func:`fixed_size`, and the mark on the loops of an :func:`unrolled` step.
SIZE, UNROLL = "ncsim.size", "llvm.loop.unroll.full"
#: Unrolled code grows with the cube of the size.
MAX_UNROLLED = 8
# Loops of unknown length are short here, and unrolled they run out of registers.
_KEEP_ROLLED = "llvm.loop.unroll.runtime.disable"


def step(function: Callable[..., Any]) -> Any:
    """Let kernels and other steps call this function."""
    return _register(function, "step")


def inlined(function: Callable[..., Any]) -> Any:
    """As :func:`step`, for a function that is copied into its callers."""
    return _register(function, "inlined")


def unrolled(function: Callable[..., Any]) -> Any:
    """As :func:`inlined`, for a function whose loops all follow from :func:`fixed_size`. They are unrolled if short."""
    return _register(function, "unrolled")


@intrinsic
def fixed_size(_: Any) -> Any:
    """The ``size`` that the kernel was called with. A step that reads it is compiled for each size."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        size = builder.module.globals.get(SIZE) or ir.GlobalVariable(builder.module, cgutils.intp_t, SIZE)
        return builder.load(size)

    return types.intp(), generate


def _register(function: Callable[..., Any], kind: str) -> Callable[..., Any]:
    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return translated(function, tuple(map(types.unliteral, arguments)), kind).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        callee = translated(function, signature.args, kind)
        context.active_code_library.callees[callee] = None
        result, exhausted = callee.call(builder, values, workspace.own_part(builder))
        workspace.give_up_if(builder, exhausted)
        return result

    infer_global(function, types.Function(Template))
    return function


class Step(codegen.JITCodeLibrary):
    """A function for one set of argument types. To Numba it is the library that takes the function's code.

    Attributes:
        symbol: its name in LLVM, the same in every process.
        signature: its types.
        callees: the steps that it calls.
    """

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], kind: str) -> None:
        identity = hashlib.sha256(f"{function.__module__} {arguments}".encode()).hexdigest()[:12]
        self.symbol, self.kind = f"{function.__name__}.{identity}", kind
        self.callees: dict[Step, None] = {}
        super().__init__(cpu_target.target_context.codegen(), self.symbol)
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
        # Kernels raise nothing, and take memory from the workspace alone.
        flags.error_model, flags.nrt = "numpy", False
        result = compiler.compile_extra(
            cpu_target.typing_context, cpu_target.target_context, function, arguments, None, flags, {}, self
        )
        self.signature = result.signature
        self._final_module.get_function(result.fndesc.mangled_name).name = self.symbol

    def add_ir_module(self, module: ir.Module) -> None:
        """Take the function's code from Numba, as it is."""
        for function in module.functions:
            if self.kind != "step" and function.blocks:
                function.attributes.add("alwaysinline")
            _mark_loops(function, UNROLL if self.kind == "unrolled" else _KEEP_ROLLED)
        self._final_module.link_in(llvm.parse_assembly(cgutils.normalize_ir_text(str(module))))

    def call(self, builder: ir.IRBuilder, values: Any, free_part: Any) -> tuple[Any, Any]:
        """Write a call of this step; return its result, and whether the workspace was too small for it."""
        context, result, arguments = (
            cpu_target.target_context,
            self.signature.return_type,
            self.signature.args,
        )
        kind = context.call_conv.get_function_type(result, arguments)
        slot = cgutils.alloca_once(builder, kind.args[0].pointee)
        packed = context.get_arg_packer(arguments).as_arguments(builder, values)
        function = cgutils.get_or_insert_function(builder.module, kind, self.symbol)
        code = builder.call(function, [slot, builder.bitcast(free_part, kind.args[1]), *packed])
        found = context.get_returned_value(builder, result, builder.load(slot))
        return found, builder.icmp_signed("==", code, code.type(workspace.EXHAUSTED))

    def reached(self) -> dict["Step", None]:
        """Return this step and all that it calls, directly or not."""
        return {self: None} | {found: None for callee in self.callees for found in callee.reached()}

    def module(self) -> llvm.ModuleRef:
        """Return the step's code, with that of the functions to be copied into it."""
        module, pending, seen = self._final_module.clone(), [self], {self, rtsys.library}
        while pending:
            caller = pending.pop()
            for library in caller._linking_libraries:  # Numba's own helpers, such as min
                if library not in seen:
                    module.link_in(library._get_module_for_linking(), preserve=True)
                    seen.add(library)
            for callee in caller.callees:
                if callee.kind != "step" and callee not in seen:
                    module.link_in(callee._final_module, preserve=True)
                    seen.add(callee)
                    pending.append(callee)
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name != self.symbol:
                value.linkage = "internal"
        return module


translated = functools.cache(Step)


def _mark_loops(function: ir.Function, wish: str) -> None:
    """Say how each loop is to be unrolled. LLVM reads that from the branch that leads back."""
    module, places = function.module, {block: place for place, block in enumerate(function.blocks)}
    for block, place in places.items():
        if any(places.get(target, place + 1) <= place for target in block.terminator.operands[-2:]):
            loop = ir.MDValue(module, [], name=str(len(module.metadata)))
            loop.operands = (loop, module.add_metadata([wish]))
            block.terminator.set_metadata("llvm.loop", loop)
