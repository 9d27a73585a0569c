"""Explicit SIMD vectors, for the few *kernels* (functions that Numba compiles) that touch every sample.

LLVM vectorises a plain loop, but not one that also interleaves its results, as upsampling does. So this file
gives Numba a vector type, whose elements are called *lanes*. A kernel loads ``LANES`` samples of a row with
``load_lanes``, computes with them, and writes them with ``store_lanes``. The type is one of LLVM's own
vectors, so it compiles for any processor.

Vectors have ``+``, ``+=``, ``-``, ``*``, ``min`` and ``max``, and also ``/`` for floats and ``>>`` for
integers. The right side is a vector of the same type, or a plain number that stands for every lane. The
result keeps the vector's type, so integers wrap around.

A function marked ``@intrinsic`` can be called only in a kernel, and without its first argument. Its body runs
while that kernel is compiled, and gets the Numba *types* of the arguments. It returns the signature, and a
function ``generate`` that emits LLVM instructions for their *values*. It returns None to refuse the types.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .jit import inlined_kernel, int16, int32

# Lanes in a vector that is loaded from a picture.
LANES = 32
# The annotation for a vector in a kernel.
Lanes = Any

# LLVM's type for the index of a lane.
_INDEX_TYPE = ir.IntType(32)


class _Instructions(NamedTuple):
    """The names of LLVM's instructions for one operator, by the type of the lanes. Empty if it has none."""

    unsigned: str = ""
    signed: str = ""
    floating: str = ""


_INSTRUCTIONS: dict[Callable[..., Any], _Instructions] = {
    operator.add: _Instructions(unsigned="add", signed="add", floating="fadd"),
    operator.sub: _Instructions(unsigned="sub", signed="sub", floating="fsub"),
    operator.mul: _Instructions(unsigned="mul", signed="mul", floating="fmul"),
    operator.truediv: _Instructions(floating="fdiv"),
    operator.rshift: _Instructions(unsigned="lshr", signed="ashr"),
}


class _Vector(types.Type):
    """Numba's type for ``count`` lanes of one ``dtype``."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        self.is_float = isinstance(dtype, types.Float)
        super().__init__(f"lanes({dtype}, {count})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to hold a ``_Vector`` as an LLVM vector."""

    def __init__(self, manager: Any, vector_type: _Vector) -> None:
        lane_type = manager[vector_type.dtype].get_value_type()
        super().__init__(manager, vector_type, ir.VectorType(lane_type, vector_type.count))


def _emit_shuffle(builder: Any, first: Any, second: Any, indices: Any) -> Any:
    """Emit a vector of the lanes at these indices, which count through ``first`` and then ``second``."""
    mask = ir.Constant(ir.VectorType(_INDEX_TYPE, len(indices)), list(indices))
    return builder.shuffle_vector(first, second, mask)


def _emit_broadcast(builder: Any, value: Any, count: int) -> Any:
    """Emit a vector that has one value in all of its ``count`` lanes."""
    single = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INDEX_TYPE(0))
    return _emit_shuffle(builder, single, single, [0] * count)


def _emit_operation(builder: Any, operation: Callable[..., Any], vector_type: _Vector, a: Any, b: Any) -> Any:
    """Emit ``operation(a, b)``, lane by lane. It is ``min``, ``max`` or a key of ``_INSTRUCTIONS``."""
    instructions = _INSTRUCTIONS.get(operation, _Instructions())
    if vector_type.is_float:
        compare = builder.fcmp_ordered
        instruction = instructions.floating
    elif vector_type.dtype.signed:
        compare = builder.icmp_signed
        instruction = instructions.signed
    else:
        compare = builder.icmp_unsigned
        instruction = instructions.unsigned

    if operation in (min, max):
        return builder.select(compare("<" if operation is min else ">", a, b), a, b)
    return getattr(builder, instruction)(a, b)


def _overload_operator(function: Callable[..., Any], operation: Callable[..., Any]) -> None:
    """Let kernels apply ``function`` to a vector and another vector or a number. It does ``operation``."""

    def result_type(left: Any, right: Any) -> Any:
        is_supported = isinstance(left, _Vector) and (right == left or isinstance(right, types.Number))
        return left if is_supported else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left_type, right_type = signature.args
        left, right = values
        if right_type != left_type:
            number = context.cast(builder, right, right_type, left_type.dtype)
            right = _emit_broadcast(builder, number, left_type.count)
        return _emit_operation(builder, operation, left_type, left, right)

    type_callable(function)(lambda context: result_type)
    for right_class in (_Vector, types.Number):
        lower_builtin(function, _Vector, right_class)(generate)


for _operation in _INSTRUCTIONS:
    _overload_operator(_operation, _operation)
_overload_operator(min, min)
_overload_operator(max, max)
_overload_operator(operator.iadd, operator.add)


@intrinsic
def cast_lanes(typing_context: Any, lanes: Any, dtype: Any) -> Any:
    """Return the lanes converted to ``dtype``, such as ``int16``. Floats round toward zero, and must fit."""
    result_type = _Vector(dtype.instance_type, lanes.count)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if lanes.is_float:
            instruction = "fptosi"
        elif result_type.is_float:
            instruction = "sitofp" if lanes.dtype.signed else "uitofp"
        elif result_type.dtype.bitwidth > lanes.dtype.bitwidth:
            instruction = "sext" if lanes.dtype.signed else "zext"
        else:
            instruction = "trunc"
        return getattr(builder, instruction)(values[0], context.get_value_type(result_type))

    return result_type(lanes, dtype), generate


@intrinsic
def interleave(typing_context: Any, lanes: Any, others: Any) -> Any:
    """Return a vector of twice the length: ``lanes[0], others[0], lanes[1], others[1]`` and so on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = values
        indices = [index for k in range(lanes.count) for index in (k, lanes.count + k)]
        return _emit_shuffle(builder, first, second, indices)

    return _Vector(lanes.dtype, 2 * lanes.count)(lanes, lanes), generate


class _LanesInRow(NamedTuple):
    """Where a vector lies in a row of a picture, as LLVM values.

    Attributes:
        pointer: The address of its first lane.
        fits: Whether all its lanes lie within the row.
        bytes_left: From its first lane to the end of the row.
    """

    pointer: Any
    fits: Any
    bytes_left: Any


def _locate_lanes(context: Any, builder: Any, picture_type: Any, values: Any, llvm_type: Any) -> _LanesInRow:
    """Emit the address of a vector at ``picture[y, x]``. ``values`` start with the picture, y and x."""
    array = context.make_array(picture_type)(context, builder, values[0])
    y, x = values[1:3]
    sample_pointer = cgutils.get_item_pointer(
        context, builder, picture_type, array, [y, x], boundscheck=context.enable_boundscheck
    )
    samples_left = builder.sub(cgutils.unpack_tuple(builder, array.shape)[1], x)
    fits = builder.icmp_signed(">=", samples_left, x.type(llvm_type.count))
    return _LanesInRow(
        pointer=builder.bitcast(sample_pointer, llvm_type.as_pointer()),
        fits=fits,
        bytes_left=builder.mul(samples_left, x.type(picture_type.dtype.bitwidth // 8)),
    )


def _is_picture(array_type: Any) -> bool:
    """Whether a Numba type is that of a C-contiguous array of two dimensions."""
    return isinstance(array_type, types.Array) and array_type.ndim == 2 and array_type.layout == "C"


@intrinsic
def load_lanes(typing_context: Any, picture: Any, y: Any, x: Any) -> Any:
    """Return ``picture[y, x : x + LANES]``, all of which must exist. NUMBA_BOUNDSCHECK checks that."""
    result_type = _Vector(picture.dtype, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        llvm_type = context.get_value_type(result_type)
        array, y, x = values
        # Locating a lane emits Numba's bounds check. That is the only reason to locate the last one.
        last_x = builder.add(x, x.type(LANES - 1))
        _locate_lanes(context, builder, picture, (array, y, last_x), llvm_type)
        return builder.load(_locate_lanes(context, builder, picture, values, llvm_type).pointer, align=1)

    return (result_type(picture, types.intp, types.intp), generate) if _is_picture(picture) else None


@intrinsic
def load_partial_lanes(typing_context: Any, picture: Any, y: Any, x: Any) -> Any:
    """Return ``picture[y, x : x + LANES]``, with zeros past the row's end. ``load_lanes`` is faster."""
    result_type = _Vector(picture.dtype, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        llvm_type = context.get_value_type(result_type)
        source = _locate_lanes(context, builder, picture, values, llvm_type)
        result = cgutils.alloca_once(builder, llvm_type)
        with builder.if_else(source.fits, likely=True) as (if_fits, otherwise):
            with if_fits:
                builder.store(builder.load(source.pointer, align=1), result)
            with otherwise:
                padded = cgutils.alloca_once_value(builder, llvm_type(None))
                cgutils.raw_memcpy(builder, padded, source.pointer, source.bytes_left, 1)
                builder.store(builder.load(padded), result)
        return builder.load(result)

    return (result_type(picture, types.intp, types.intp), generate) if _is_picture(picture) else None


@intrinsic
def store_lanes(typing_context: Any, picture: Any, y: Any, x: Any, lanes: Any) -> Any:
    """Write lanes from ``picture[y, x]`` on. That sample must exist; lanes past the row's end are dropped."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = values[3]
        target = _locate_lanes(context, builder, picture, values, vector.type)
        with builder.if_else(target.fits, likely=True) as (if_fits, otherwise):
            with if_fits:
                builder.store(vector, target.pointer, align=1)
            with otherwise:
                on_stack = cgutils.alloca_once_value(builder, vector)
                cgutils.raw_memcpy(builder, target.pointer, on_stack, target.bytes_left, 1)

    is_supported = _is_picture(picture) and picture.mutable and picture.dtype == lanes.dtype
    return (types.void(picture, types.intp, types.intp, lanes), generate) if is_supported else None


@inlined_kernel
def multiply_high(lanes: Lanes, factor: int) -> Lanes:
    """Return ``lanes * factor >> 16``, where both and the result are int16. On x86, one instruction."""
    return cast_lanes((cast_lanes(lanes, int32) * int16(factor)) >> 16, int16)
