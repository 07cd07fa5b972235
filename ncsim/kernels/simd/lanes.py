"""Lanes: one number for each of several blocks, held in vector registers.

A kernel reads like scalar code for one block, but each value holds 8 blocks in single precision or 4 in double, and
twice as many under AVX-512. Complex lanes keep their real and imaginary parts in separate registers. This module
teaches Numba the arithmetic of lanes; LLVM splits them where registers are narrower. Plain numbers mix in and
stand for the same value in every lane. No operation moves data between lanes, so a block's result never depends
on its neighbours. ``tiles`` builds arrays of lanes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, models, register_model

# The registers then hold 32 values under AVX-512, and 16 under AVX2 or NEON.
LANE_BYTES = 64 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 32

# The real and the imaginary vector; the second is None for a real value or a mask.
Parts = tuple[Any, Any]


class LanesType(types.Type):
    """Numba's type of ``"real"``, ``"complex"`` or ``"mask"`` lanes of ``bits``-bit floats."""

    def __init__(self, bits: int, kind: str) -> None:
        self.bits, self.kind, self.width = bits, kind, 8 * LANE_BYTES // bits
        super().__init__(f"lanes({kind}{bits})")

    @property
    def llvm(self) -> ir.Type:
        element = (
            ir.IntType(1) if self.kind == "mask" else ir.FloatType() if self.bits == 32 else ir.DoubleType()
        )
        vector = ir.VectorType(element, self.width)
        return ir.LiteralStructType([vector, vector]) if self.kind == "complex" else vector


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, lanes.llvm)


class Emitter:
    """Writes the LLVM instructions of lanes of one precision."""

    def __init__(self, context: Any, builder: ir.IRBuilder, bits: int) -> None:
        self.context, self.ir, self.bits = context, builder, bits
        self.vector = LanesType(bits, "real").llvm
        self.integers = ir.VectorType(ir.IntType(bits), self.vector.count)

    def parts(self, kind: types.Type, value: Any) -> Parts:
        """Split lanes, or spread a plain number over all lanes."""
        if isinstance(kind, LanesType | types.Complex) and _is_complex(kind):
            real, imag = (self.ir.extract_value(value, index) for index in (0, 1))
            if isinstance(kind, LanesType):
                return real, imag
            return self.parts(kind.underlying_float, real)[0], self.parts(kind.underlying_float, imag)[0]
        if isinstance(kind, LanesType):
            return value, None
        number = self.context.cast(self.ir, value, kind, types.float32 if self.bits == 32 else types.float64)
        first = self.ir.insert_element(self.vector(None), number, ir.IntType(32)(0))
        return self.ir.shuffle_vector(
            first, first, ir.VectorType(ir.IntType(32), self.vector.count)(None)
        ), None

    def join(self, parts: Parts) -> Any:
        """Undo :meth:`parts`."""
        return parts[0] if parts[1] is None else cgutils.make_anonymous_struct(self.ir, parts)

    def constant(self, value: float, vector: Any = None) -> ir.Constant:
        """Return ``value`` in every lane."""
        return (vector or self.vector)([value] * self.vector.count)

    def call(self, name: str, *vectors: Any) -> Any:
        """Call one of LLVM's functions on real vectors."""
        signature = ir.FunctionType(self.vector, [self.vector] * len(vectors))
        function = cgutils.get_or_insert_function(
            self.ir.module, signature, f"llvm.{name}.v{self.vector.count}f{self.bits}"
        )
        return self.ir.call(function, vectors)

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        """Evaluate by Horner's rule; the constant term comes first."""
        total = self.constant(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = self.call("fmuladd", total, x, self.constant(coefficient))
        return total


def _is_complex(kind: types.Type) -> bool:
    return isinstance(kind, types.Complex) or getattr(kind, "kind", None) == "complex"


def _typed(result: str, body: Callable[..., Parts], arguments: tuple[Any, ...]) -> Any:
    """Return Numba's signature and code generator; the result ``"widest"`` is complex if an argument is."""
    widths = {kind.bits for kind in arguments if isinstance(kind, LanesType)}
    if len(widths) != 1 or not all(isinstance(kind, LanesType | types.Number) for kind in arguments):
        return None
    (bits,) = widths
    kind = result if result != "widest" else "complex" if any(map(_is_complex, arguments)) else "real"

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        emit = Emitter(context, builder, bits)
        return emit.join(body(emit, *map(emit.parts, signature.args, values)))

    return LanesType(bits, kind)(*map(types.unliteral, arguments)), generate


def _define_operator(
    symbols: tuple[Any, ...], result: str, body: Callable[..., Parts], unary: bool = False
) -> None:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        return _typed(result, body, signature.args)[1](context, builder, signature, values)

    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            typed = _typed(result, body, arguments)
            return typed and typed[0]

    pairs = [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]
    for symbol in symbols:
        infer_global(symbol)(Template)
        for operands in [(LanesType,)] if unary else pairs:
            lower_builtin(symbol, *operands)(generate)


def _negate(emit: Emitter, a: Parts) -> Parts:
    return emit.ir.fneg(a[0]), a[1] and emit.ir.fneg(a[1])


def _add(emit: Emitter, a: Parts, b: Parts) -> Parts:
    return emit.ir.fadd(a[0], b[0]), emit.ir.fadd(a[1], b[1]) if a[1] and b[1] else a[1] or b[1]


def _multiply(emit: Emitter, a: Parts, b: Parts, total: Parts = (None, None)) -> Parts:
    def plus(x: Any, y: Any, rest: Any) -> Any:
        if x is None or y is None:
            return rest
        return emit.ir.fmul(x, y) if rest is None else emit.call("fmuladd", x, y, rest)

    real = plus(a[1] and emit.ir.fneg(a[1]), b[1], plus(a[0], b[0], total[0]))
    return real, plus(a[1], b[0], plus(a[0], b[1], total[1]))


def _divide(emit: Emitter, a: Parts, b: Parts) -> Parts:
    if b[1]:
        raise TypeError("lanes divide by real values alone")
    return emit.ir.fdiv(a[0], b[0]), a[1] and emit.ir.fdiv(a[1], b[0])


def _xor(emit: Emitter, a: Parts, b: Parts) -> Parts:
    """Of real lanes that hold small whole numbers."""
    integers = ir.VectorType(ir.IntType(32), emit.vector.count)
    return emit.ir.sitofp(emit.ir.xor(*(emit.ir.fptosi(x[0], integers) for x in (a, b))), emit.vector), None


def _comparison(symbol: str) -> Callable[..., Parts]:
    return lambda emit, a, b: (emit.ir.fcmp_ordered(symbol, a[0], b[0]), None)


def _extreme(symbol: str) -> Callable[..., Parts]:
    """``max(a, b)`` or ``min(a, b)``: ``b`` where either is NaN, which takes one instruction."""
    return lambda emit, a, b: (emit.ir.select(emit.ir.fcmp_ordered(symbol, a[0], b[0]), a[0], b[0]), None)


_define_operator((operator.add, operator.iadd), "widest", _add)
_define_operator((operator.sub, operator.isub), "widest", lambda emit, a, b: _add(emit, a, _negate(emit, b)))
_define_operator((operator.mul, operator.imul), "widest", _multiply)
_define_operator((operator.truediv,), "widest", _divide)
_define_operator((operator.xor,), "real", _xor)
_define_operator((operator.neg,), "widest", _negate, unary=True)
_define_operator((abs,), "real", lambda emit, a: (emit.call("fabs", a[0]), None), unary=True)
_define_operator((operator.lt,), "mask", _comparison("<"))
_define_operator((operator.gt,), "mask", _comparison(">"))
_define_operator((operator.eq,), "mask", _comparison("=="))
_define_operator((operator.and_,), "mask", lambda emit, a, b: (emit.ir.and_(a[0], b[0]), None))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = LanesType

    def generic_resolve(self, lanes: LanesType, name: str) -> Any:
        return LanesType(lanes.bits, "real") if name in ("real", "imag") and lanes.kind == "complex" else None


@lower_getattr_generic(LanesType)
def _part(context: Any, builder: ir.IRBuilder, lanes: LanesType, value: Any, name: str) -> Any:
    return builder.extract_value(value, ("real", "imag").index(name))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c`` in fused multiply-adds."""
    return _typed("widest", _multiply, (a, b, c))


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger value; ``b`` if either is NaN."""
    return _typed("real", _extreme(">"), (a, b))


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """The smaller value; ``b`` if either is NaN."""
    return _typed("real", _extreme("<"), (a, b))


@intrinsic
def conj(_: Any, a: Any) -> Any:
    """The complex conjugate."""
    return _typed("widest", lambda emit, a: (a[0], a[1] and emit.ir.fneg(a[1])), (a,))


@intrinsic
def abs2(_: Any, a: Any) -> Any:
    """The squared magnitude of a complex value."""
    return _typed(
        "real", lambda emit, a: (emit.call("fmuladd", a[0], a[0], emit.ir.fmul(a[1], a[1])), None), (a,)
    )


@intrinsic
def pair(_: Any, real: Any, imag: Any) -> Any:
    """``real + 1j * imag``."""
    return _typed("complex", lambda emit, a, b: (a[0], b[0]), (real, imag))


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """``a`` in the lanes of ``mask``, and ``b`` in the others."""

    def body(emit: Emitter, mask: Parts, a: Parts, b: Parts) -> Parts:
        zero = emit.constant(0.0)
        return emit.ir.select(mask[0], a[0], b[0]), (a[1] or b[1]) and emit.ir.select(
            mask[0], a[1] or zero, b[1] or zero
        )

    return _typed("widest", body, (mask, a, b))


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    """Whether the mask holds in at least one lane."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        bits = ir.IntType(mask.width)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), generate


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    """The square root of a real value."""
    return _typed("real", lambda emit, a: (emit.call("sqrt", a[0]), None), (a,))


@intrinsic
def inverse_sqrt(_: Any, a: Any) -> Any:
    """``1 / sqrt(a)`` of a positive value, to a few roundings. Where the CPU can estimate it, it takes no division."""

    def body(emit: Emitter, a: Parts) -> Parts:
        root = emit.call("sqrt", a[0])
        root.fastmath.add("fast")
        return emit.ir.fdiv(emit.constant(1.0), root, flags=["fast"]), None

    return _typed("real", body, (a,))


@intrinsic
def exp(_: Any, a: Any) -> Any:
    """The exponential of a real value, to rounding, below overflow.

    It is exactly 0 below -65 (single) or -600 (double), so that no slow subnormal numbers follow.
    """

    def body(emit: Emitter, a: Parts) -> Parts:
        fraction_bits, lowest, degree = (23, -65.0, 7) if emit.bits == 32 else (52, -600.0, 13)
        # Adding this constant rounds a / ln 2 to the integer n, and leaves n in the lowest bits.
        magic = emit.constant(1.5 * 2.0**fraction_bits)
        shifted = emit.call("fmuladd", a[0], emit.constant(1 / math.log(2)), magic)
        n = emit.ir.fsub(shifted, magic)
        rest = emit.call("fmuladd", n, emit.constant(-0.693359375), a[0])
        rest = emit.call("fmuladd", n, emit.constant(2.1219444005469058277e-4), rest)
        series = emit.polynomial(rest, [1 / math.factorial(power) for power in range(degree + 1)])
        exponent = emit.ir.shl(
            emit.ir.bitcast(shifted, emit.integers), emit.constant(fraction_bits, emit.integers)
        )
        scaled = emit.ir.bitcast(emit.ir.add(emit.ir.bitcast(series, emit.integers), exponent), emit.vector)
        return emit.ir.select(
            emit.ir.fcmp_ordered(">", a[0], emit.constant(lowest)), scaled, emit.constant(0.0)
        ), None

    return _typed("real", body, (a,))


@intrinsic
def log(_: Any, a: Any) -> Any:
    """The natural logarithm of a positive, finite value, to rounding."""

    def body(emit: Emitter, a: Parts) -> Parts:
        fraction_bits, terms = (23, 5) if emit.bits == 32 else (52, 11)
        shift = emit.constant(fraction_bits, emit.integers)
        # Write a = 2^n m, with m from sqrt(1/2) to sqrt(2); then log m = 2 atanh((m - 1) / (m + 1)).
        root_half = np.array(0.5**0.5, f"f{emit.bits // 8}").view(f"i{emit.bits // 8}").item()
        raw = emit.ir.bitcast(a[0], emit.integers)
        n = emit.ir.ashr(emit.ir.sub(raw, emit.constant(root_half, emit.integers)), shift)
        m = emit.ir.bitcast(emit.ir.sub(raw, emit.ir.shl(n, shift)), emit.vector)
        ratio = emit.ir.fdiv(emit.ir.fsub(m, emit.constant(1.0)), emit.ir.fadd(m, emit.constant(1.0)))
        series = emit.polynomial(emit.ir.fmul(ratio, ratio), [2 / (2 * term + 1) for term in range(terms)])
        return emit.call(
            "fmuladd", emit.ir.sitofp(n, emit.vector), emit.constant(math.log(2)), emit.ir.fmul(ratio, series)
        ), None

    return _typed("real", body, (a,))


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """A plain number in every lane, in the precision of ``like``: lanes or a tile."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        emit = Emitter(context, builder, like.bits)
        return emit.join(emit.parts(signature.args[1], values[1]))

    return LanesType(like.bits, "complex" if _is_complex(value) else "real")(
        like, types.unliteral(value)
    ), generate


@intrinsic
def epsilon(_: Any, like: Any) -> Any:
    """The spacing of floats near 1 in the precision of ``like``, as a plain number."""
    return types.float64(like), lambda *_: ir.DoubleType()(float(np.finfo(f"f{like.bits // 8}").eps))


@intrinsic
def gather(_: Any, column: Any, index: Any) -> Any:
    """``column[index]`` in each lane, for a complex NumPy vector and real lanes that hold valid indices."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        emit = Emitter(context, builder, index.bits)
        array = context.make_array(column)(context, builder, values[0])
        parts = [emit.vector(None), emit.vector(None)]
        for lane in map(ir.IntType(32), range(index.width)):
            position = builder.fptosi(builder.extract_element(values[1], lane), cgutils.intp_t)
            item = builder.load(cgutils.get_item_pointer(context, builder, column, array, [position]))
            parts = [
                builder.insert_element(parts[part], builder.extract_value(item, part), lane)
                for part in (0, 1)
            ]
        return emit.join((parts[0], parts[1]))

    return LanesType(index.bits, "complex")(column, index), generate
