"""Explicit vectors for compiled code, with +, -, * and abs. They are as long as the processor's registers.

The compiler vectorises a loop by itself only if it is long and touches few arrays. The fitter's are neither.
`load` returns the kind of value that `like` is, so one function serves for vectors and for single values.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, codegen, types
from numba.extending import lower_builtin, models, register_model, type_callable

from mrsx.kernels.jit import Array

_LINE = 64  # bytes
BYTES = 64 if "+avx512f" in codegen.get_host_cpu_features() else 32
# Callers leave out the first argument, which numba supplies.
intrinsic: Any = extending.intrinsic


def aligned(values: Array) -> Array:
    """A copy that starts on a line of the cache. A vector that straddles two lines takes twice as long to load."""
    room = np.empty(values.nbytes + _LINE, np.uint8)
    first = -room.ctypes.data % _LINE
    out = room[first : first + values.nbytes].view(values.dtype).reshape(values.shape)
    out[...] = values
    return out


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _as(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """A single value in every lane."""
    if isinstance(given, Lanes) or not isinstance(wanted, Lanes):
        return value if given == wanted else context.cast(builder, value, given, wanted)
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), wanted.count), None))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    index = [context.cast(builder, args[n], signature.args[n], types.intp) for n in (1, 2)]
    columns = cgutils.unpack_tuple(builder, array.shape)[-1]
    item = builder.gep(array.data, [builder.add(builder.mul(index[0], columns), index[1])])
    return builder.bitcast(item, context.get_value_type(kind).as_pointer())


def _in_precision(builder: Any, vector: Any, wanted: Any) -> Any:
    if vector.type == wanted:
        return vector
    widen = isinstance(wanted.element, ir.DoubleType)
    return builder.fpext(vector, wanted) if widen else builder.fptrunc(vector, wanted)


def _zeros(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.get_constant_null(signature.return_type)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """A register of zeros with the dtype of an array."""
    return Lanes(array.dtype, 8 * BYTES // array.dtype.bitwidth)(array), _zeros


@intrinsic
def four_lanes_of(_: Any, array: Any) -> Any:
    return Lanes(array.dtype, 4)(array), _zeros


@intrinsic
def wide_lanes_of(_: Any, array: Any) -> Any:
    """Two registers' worth, for loops in which each pass would have to wait for the last."""
    return Lanes(array.dtype, 16 * BYTES // array.dtype.bitwidth)(array), _zeros


@intrinsic
def width(_: Any, like: Any) -> Any:
    """How many values `load` takes."""
    count = like.count if isinstance(like, Lanes) else 1
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, count)


def _stored(array: Any, like: Any) -> Any:
    return Lanes(array.dtype, like.count) if isinstance(like, Lanes) else array.dtype


@intrinsic
def load(_: Any, array: Any, row: Any, at: Any, like: Any) -> Any:
    """array[row, at:] of a C-ordered array, whose leading axes count as one. Nothing checks the bounds."""
    vector = isinstance(like, Lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_pointer(context, builder, signature, args, _stored(array, like)), align=4)
        return _in_precision(builder, value, context.get_value_type(like)) if vector else value

    return (like if vector else array.dtype)(array, row, at, like), generate


@intrinsic
def store(_: Any, array: Any, row: Any, at: Any, value: Any) -> Any:
    kind = _stored(array, value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(value, Lanes):
            converted = _in_precision(builder, args[3], context.get_value_type(kind))
        else:
            converted = _as(context, builder, args[3], value, kind)
        builder.store(converted, _pointer(context, builder, signature, args, kind), align=4)
        return context.get_dummy_value()

    return types.none(array, row, at, value), generate


@intrinsic
def sum_of(_: Any, lanes: Any) -> Any:
    """The sum over the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, count = args[0], lanes.count
        while count > 1:
            count //= 2
            masks = (ir.VectorType(ir.IntType(32), count)(list(range(at, at + count))) for at in (0, count))
            value = builder.fadd(*(builder.shuffle_vector(value, value, mask) for mask in masks))
        return builder.extract_element(value, ir.IntType(32)(0))

    return lanes.dtype(lanes), generate


@type_callable(abs)
def _type_of_abs(_: Any) -> Any:
    return lambda value: value if isinstance(value, Lanes) else None


@lower_builtin(abs, Lanes)
def _abs(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    lanes, kind = signature.return_type, args[0].type
    name = f"llvm.fabs.v{lanes.count}f{lanes.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), args)


def _define(operation: Any, instruction: str) -> None:
    def result_of(left: Any, right: Any) -> Any:
        kinds = {kind for kind in (left, right) if not isinstance(kind, types.Float)}
        return kinds.pop() if len(kinds) == 1 and isinstance(next(iter(kinds)), Lanes) else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = (
            _as(context, builder, *each, signature.return_type) for each in zip(args, signature.args, strict=True)
        )
        return getattr(builder, instruction)(*values, flags=("contract",))

    type_callable(operation)(lambda _: result_of)
    for pair in ((Lanes, Lanes), (Lanes, types.Float), (types.Float, Lanes)):
        lower_builtin(operation, *pair)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
