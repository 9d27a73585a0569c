"""Short vectors for the kernels that touch every sample of every frame.

LLVM vectorises a plain loop, but not one that also adds up neighbours, which these kernels do. A value of
this type is one of LLVM's own vectors, so it compiles for any processor. Arithmetic keeps the type of its
left side and wraps around, and a plain number on the right stands for every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import inlined_kernel, int16, int32, prefetch

LANES = 32
Lanes = Any
_WORD = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count, self.is_float = dtype, count, isinstance(dtype, types.Float)
        super().__init__(f"lanes({dtype}, {count})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), kind.count))


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_WORD, len(order)), list(order)))


def _everywhere(builder: Any, value: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _WORD(0))
    return _shuffled(builder, single, single, [0] * count)


def _combined(builder: Any, operation: Callable[..., Any], kind: _Vector, a: Any, b: Any) -> Any:
    is_signed = kind.is_float or kind.dtype.signed
    if operation in (min, max):
        compare = (
            builder.fcmp_ordered
            if kind.is_float
            else builder.icmp_signed
            if is_signed
            else builder.icmp_unsigned
        )
        return builder.select(compare("<" if operation is min else ">", a, b), a, b)
    return getattr(builder, _INSTRUCTIONS[operation][kind.is_float + is_signed])(a, b)


_INSTRUCTIONS: dict[Callable[..., Any], tuple[str, ...]] = {
    operator.add: ("add", "add", "fadd"),
    operator.sub: ("sub", "sub", "fsub"),
    operator.mul: ("mul", "mul", "fmul"),
    operator.truediv: ("", "", "fdiv"),
    operator.rshift: ("lshr", "ashr"),
}
"""For unsigned, signed and floating lanes."""


def _define(name: Callable[..., Any], operation: Callable[..., Any]) -> None:
    def result(a: Any, b: Any) -> Any:
        return a if isinstance(a, _Vector) and (b == a or isinstance(b, types.Number)) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (kind, other), (a, b) = signature.args, values
        if other != kind:
            b = _everywhere(builder, context.cast(builder, b, other, kind.dtype), kind.count)
        return _combined(builder, operation, kind, a, b)

    type_callable(name)(lambda context: result)
    for other in (_Vector, types.Number):
        lower_builtin(name, _Vector, other)(generate)


for _operation in _INSTRUCTIONS:
    _define(_operation, _operation)
_define(min, min)
_define(max, max)
_define(operator.iadd, operator.add)


@intrinsic
def cast_lanes(typing_context: Any, lanes: Any, number: Any) -> Any:
    """The lanes as ``number``, such as ``int16``. Floats are cut toward zero, and must fit."""
    kind = _Vector(number.instance_type, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if kind.is_float or lanes.is_float:
            name = "fptosi" if lanes.is_float else "sitofp" if lanes.dtype.signed else "uitofp"
        elif kind.dtype.bitwidth > lanes.dtype.bitwidth:
            name = "sext" if lanes.dtype.signed else "zext"
        else:
            name = "trunc"
        return getattr(builder, name)(values[0], context.get_value_type(kind))

    return kind(lanes, number), generate


def _in_groups(operation: Callable[..., Any], lanes: Any, size: Any) -> Any:
    width = size.literal_value if isinstance(size, types.Literal) else len(size)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = values[0]
        while (count := found.type.count) * width > lanes.count:
            halves = (_shuffled(builder, found, found, range(first, count, 2)) for first in range(2))
            found = _combined(builder, operation, lanes, *halves)
        return found

    return _Vector(lanes.dtype, lanes.count // width)(lanes, size), generate


@intrinsic(prefer_literal=True)
def group_sums(typing_context: Any, lanes: Any, size: Any) -> Any:
    """Of each run of ``size`` neighbours, a power of two. It may be given as a tuple of that length."""
    return _in_groups(operator.add, lanes, size)


@intrinsic(prefer_literal=True)
def group_maxima(typing_context: Any, lanes: Any, size: Any) -> Any:
    return _in_groups(max, lanes, size)


@intrinsic
def interleave(typing_context: Any, lanes: Any, others: Any) -> Any:
    """Lanes from each in turn."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = values
        return _shuffled(
            builder, first, second, [k // 2 + k % 2 * lanes.count for k in range(2 * lanes.count)]
        )

    return _Vector(lanes.dtype, 2 * lanes.count)(lanes, lanes), generate


@intrinsic
def first_lanes_mask(typing_context: Any, count: Any) -> Any:
    """int16; one in so many first lanes, and zero in the rest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = ir.Constant(ir.VectorType(_WORD, LANES), list(range(LANES)))
        is_below = builder.icmp_signed("<", places, _everywhere(builder, values[0], LANES))
        return builder.zext(is_below, ir.VectorType(ir.IntType(16), LANES))

    return _Vector(types.int16, LANES)(types.int32), generate


def _run(context: Any, builder: Any, kind: Any, values: Any, lanes: Any) -> tuple[Any, Any, Any]:
    """The address of lanes in a picture, whether they all fit in its row, and the bytes left in that."""
    array, (y, x) = context.make_array(kind)(context, builder, values[0]), values[1:3]
    sample = cgutils.get_item_pointer(
        context, builder, kind, array, [y, x], boundscheck=context.enable_boundscheck
    )
    room = builder.sub(cgutils.unpack_tuple(builder, array.shape)[1], x)
    fits = builder.icmp_signed(">=", room, x.type(lanes.count))
    return (
        builder.bitcast(sample, lanes.as_pointer()),
        fits,
        builder.mul(room, x.type(kind.dtype.bitwidth // 8)),
    )


def _is_picture(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"


def pad_to_lanes(picture: np.ndarray) -> np.ndarray:
    """Filled out to whole lanes and a multiple of four rows with its last row and column."""
    down, right = -len(picture) % 4, -picture.shape[1] % LANES
    return cv2.copyMakeBorder(picture, 0, down, 0, right, cv2.BORDER_REPLICATE) if down or right else picture


@intrinsic
def load_lanes(typing_context: Any, picture: Any, y: Any, x: Any) -> Any:
    """``picture[y, x : x + LANES]``, all of which must exist. Numba's checks of bounds cover it."""
    kind = _Vector(picture.dtype, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, (given, y, x) = context.get_value_type(kind), values
        _run(context, builder, picture, (given, y, builder.add(x, x.type(LANES - 1))), vector)
        return builder.load(_run(context, builder, picture, values, vector)[0], align=1)

    return (kind(picture, types.intp, types.intp), generate) if _is_picture(picture) else None


@intrinsic
def load_partial_lanes(typing_context: Any, picture: Any, y: Any, x: Any) -> Any:
    """As ``take``, but slower, and with zeros beyond the row's end."""
    kind = _Vector(picture.dtype, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(kind)
        source, fits, room = _run(context, builder, picture, values, vector)
        found = cgutils.alloca_once(builder, vector)
        with builder.if_else(fits, likely=True) as (whole, cut):
            with whole:
                builder.store(builder.load(source, align=1), found)
            with cut:
                spare = cgutils.alloca_once_value(builder, vector(None))
                cgutils.raw_memcpy(builder, spare, source, room, 1)
                builder.store(builder.load(spare), found)
        return builder.load(found)

    return (kind(picture, types.intp, types.intp), generate) if _is_picture(picture) else None


@intrinsic
def store_lanes(typing_context: Any, picture: Any, y: Any, x: Any, lanes: Any) -> Any:
    """Write the lanes from ``picture[y, x]`` on, which must exist, but for those beyond the row's end."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, fits, room = _run(context, builder, picture, values, values[3].type)
        with builder.if_else(fits, likely=True) as (whole, cut):
            with whole:
                builder.store(values[3], target, align=1)
            with cut:
                cgutils.raw_memcpy(builder, target, cgutils.alloca_once_value(builder, values[3]), room, 1)

    is_fit = _is_picture(picture) and picture.mutable and picture.dtype == lanes.dtype
    return (types.void(picture, types.intp, types.intp, lanes), generate) if is_fit else None


@inlined_kernel
def pair_square_sums(lanes: Lanes) -> Lanes:
    """The sum of each two neighbours' squares, which processors have one instruction for. From int16."""
    wide = cast_lanes(lanes, int32)
    return group_sums(wide * wide, 2)


@inlined_kernel
def multiply_high(lanes: Lanes, factor: int) -> Lanes:
    """``lanes * factor >> 16``, of int16 alone, which is one instruction too."""
    return cast_lanes((cast_lanes(lanes, int32) * int16(factor)) >> 16, int16)


@inlined_kernel
def prefetch_rows(picture: Any, first: int, count: int, x: int) -> None:
    """A share of these rows of bytes, for each step along the ones before.

    A processor that is reading several rows side by side does not foresee the next ones by itself.
    """
    for at in range(0, count * LANES, 64):
        prefetch(picture, first * picture.shape[1] + count * x + at)
