"""Tiles: arrays of lanes, for use inside kernels.

A tile has ``.shape`` and ``len``, and takes integers and slices without a step, none negative and none checked.
``.T`` and ``.H`` are views that reverse the axes; ``.H`` conjugates too. A new tile lives in the workspace until the
step that made it returns, so make tiles outside loops. In NumPy, lanes are the last axis, and complex lanes
the last two: ``[..., 2, lanes]``.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, models, register_model

from ncsim.kernels.simd.lanes import Emitter, LanesType
from ncsim.kernels.simd.workspace import take


class TileType(types.Type):
    """Numba's type of a tile; a ``conjugated`` one conjugates what it reads and writes."""

    def __init__(self, item: LanesType, ndim: int, conjugated: bool = False) -> None:
        self.item, self.ndim, self.conjugated, self.bits = item, ndim, conjugated, item.bits
        super().__init__(f"tile({item}, {ndim}, {conjugated})")


@register_model(TileType)
class _TileModel(models.StructModel):
    def __init__(self, manager: Any, tile: TileType) -> None:
        sizes = types.UniTuple(types.intp, tile.ndim)
        # Strides count vectors: a complex item takes two.
        members = [
            ("data", types.CPointer(LanesType(tile.bits, "real"))),
            ("shape", sizes),
            ("strides", sizes),
        ]
        super().__init__(manager, tile, members)


def _make(builder: ir.IRBuilder, data: Any, shape: list[Any], strides: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(
        builder, [data, cgutils.pack_array(builder, shape), cgutils.pack_array(builder, strides)]
    )


def _fields(builder: ir.IRBuilder, tile: Any) -> tuple[Any, list[Any], list[Any]]:
    data, shape, strides = (builder.extract_value(tile, index) for index in range(3))
    return data, cgutils.unpack_tuple(builder, shape), cgutils.unpack_tuple(builder, strides)


def _keys(key: types.Type) -> tuple[types.Type, ...]:
    return tuple(key) if isinstance(key, types.BaseTuple) else (key,)


def _indexed(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, list[Any], list[Any]]:
    """Return the data, shape and strides of ``tile[key]``."""
    data, shape, strides = _fields(builder, values[0])
    key = signature.args[1]
    parts = cgutils.unpack_tuple(builder, values[1]) if isinstance(key, types.BaseTuple) else [values[1]]
    kept_shape, kept_strides = [], []
    for kind, part, size, stride in zip(_keys(key), parts, shape, strides, strict=False):
        if isinstance(kind, types.SliceType):
            start, stop = builder.extract_value(part, 0), builder.extract_value(part, 1)
            kept_shape.append(
                builder.sub(builder.select(builder.icmp_signed("<", stop, size), stop, size), start)
            )
            kept_strides.append(stride)
        else:
            start = context.cast(builder, part, kind, types.intp)
        data = builder.gep(data, [builder.mul(start, stride)], inbounds=True)
    return data, kept_shape + shape[len(parts) :], kept_strides + strides[len(parts) :]


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        tile, key = arguments
        if not isinstance(tile, TileType):
            return None
        ndim = tile.ndim - sum(isinstance(kind, types.Integer) for kind in _keys(key))
        return (TileType(tile.item, ndim, tile.conjugated) if ndim else tile.item)(tile, key)


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        tile, key, value = arguments
        if (
            not isinstance(tile, TileType)
            or sum(isinstance(kind, types.Integer) for kind in _keys(key)) != tile.ndim
        ):
            return None
        return types.none(tile, key, types.unliteral(value))


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return types.intp(*arguments) if isinstance(arguments[0], TileType) else None


@infer_getattr
class _Attributes(AttributeTemplate):
    key = TileType

    def generic_resolve(self, tile: TileType, name: str) -> Any:
        adjoint = TileType(tile.item, tile.ndim, not tile.conjugated)
        return {"shape": types.UniTuple(types.intp, tile.ndim), "T": tile, "H": adjoint}.get(name)


@lower_builtin(operator.getitem, TileType, types.Any)
def _get_item(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
    tile = signature.args[0]
    data, shape, strides = _indexed(context, builder, signature, values)
    if shape:
        return _make(builder, data, shape, strides)
    real = builder.load(data, align=4)
    if tile.item.kind == "real":
        return real
    imag = builder.load(builder.gep(data, [cgutils.intp_t(1)]), align=4)
    return cgutils.make_anonymous_struct(builder, [real, builder.fneg(imag) if tile.conjugated else imag])


@lower_builtin(operator.setitem, TileType, types.Any, types.Any)
def _set_item(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
    tile = signature.args[0]
    emit = Emitter(context, builder, tile.bits)
    data = _indexed(context, builder, signature, values)[0]
    real, imag = emit.parts(signature.args[2], values[2])
    builder.store(real, data, align=4)
    if tile.item.kind == "complex":
        imag = imag or emit.constant(0.0)
        builder.store(
            builder.fneg(imag) if tile.conjugated else imag, builder.gep(data, [cgutils.intp_t(1)]), align=4
        )
    elif imag:
        raise TypeError("a real tile cannot hold a complex value")
    return context.get_dummy_value()


@lower_builtin(len, TileType)
def _length(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], [1, 0])


@lower_getattr_generic(TileType)
def _attribute(context: Any, builder: ir.IRBuilder, tile: TileType, value: Any, name: str) -> Any:
    data, shape, strides = _fields(builder, value)
    return (
        builder.extract_value(value, 1)
        if name == "shape"
        else _make(builder, data, shape[::-1], strides[::-1])
    )


def _dense(builder: ir.IRBuilder, shape: list[Any], item: LanesType, pad: bool) -> tuple[list[Any], Any]:
    """Return row-major strides and the total size. Odd strides spread a column over all cache sets."""
    strides: list[Any] = []
    size = cgutils.intp_t(2 if item.kind == "complex" else 1)
    for axis, length in enumerate(reversed(shape)):
        size = builder.or_(size, cgutils.intp_t(1)) if pad and axis else size
        strides.insert(0, size)
        size = builder.mul(size, length)
    return strides, size


def _new_tile(like: Any, shape: Any, kind: str) -> Any:
    item, sizes = LanesType(like.bits, kind), _keys(shape)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        lengths = (
            cgutils.unpack_tuple(builder, values[1]) if isinstance(shape, types.BaseTuple) else [values[1]]
        )
        strides, size = _dense(builder, lengths, item, pad=True)
        return _make(builder, take(builder, LanesType(like.bits, "real").llvm, size), lengths, strides)

    return TileType(item, len(sizes))(like, types.unliteral(shape)), generate


def _view(array: Any, kind: str) -> Any:
    item = LanesType(array.dtype.bitwidth, kind)
    ndim = array.ndim - (2 if kind == "complex" else 1)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        fields = context.make_array(array)(context, builder, values[0])
        shape = cgutils.unpack_tuple(builder, fields.shape)[:ndim]
        data = builder.bitcast(fields.data, ir.PointerType(LanesType(item.bits, "real").llvm))
        return _make(builder, data, shape, _dense(builder, shape, item, pad=False)[0])

    return (TileType(item, ndim)(array), generate) if array.layout == "C" else None


@intrinsic
def real_tile(_: Any, like: Any, shape: Any) -> Any:
    """A new, unset tile of real lanes, in the precision of ``like``."""
    return _new_tile(like, shape, "real")


@intrinsic
def complex_tile(_: Any, like: Any, shape: Any) -> Any:
    """A new, unset tile of complex lanes, in the precision of ``like``."""
    return _new_tile(like, shape, "complex")


@intrinsic(prefer_literal=True)
def registers(_: Any, like: Any, count: Any) -> Any:
    """As :func:`real_tile`, for a short vector of constant length, which LLVM can keep in registers."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        data = cgutils.alloca_once(builder, LanesType(like.bits, "real").llvm, count.literal_value)
        return _make(builder, data, [values[1]], [cgutils.intp_t(1)])

    return TileType(LanesType(like.bits, "real"), 1)(like, count), generate


@intrinsic
def real_view(_: Any, array: Any) -> Any:
    """A C-contiguous NumPy array ``[..., lanes]`` as a tile."""
    return _view(array, "real")


@intrinsic
def complex_view(_: Any, array: Any) -> Any:
    """A C-contiguous NumPy array ``[..., 2, lanes]`` as a tile."""
    return _view(array, "complex")


@intrinsic
def adjacent(_: Any, tile: Any) -> Any:
    """The same real tile, with the promise that its last axis is contiguous.

    LLVM can then tell its entries apart, and keep them in registers.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        data, shape, strides = _fields(builder, values[0])
        return _make(builder, data, shape, [*strides[:-1], cgutils.intp_t(1)])

    return (tile(tile), generate) if tile.item.kind == "real" else None
