"""Short SIMD vectors for Numba, whose compiler does not vectorise across a small stencil.

Inside a kernel, `load` gives a vector. Vectors add, subtract and multiply with each other and
with scalars, and v[i] is one lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    """The address of args[0][args[1]], with no check and no wrapping of negative indices."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), pointee.as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """array[index : index + lanes] of a flat array, for a constant number of lanes."""
    vector = Vector(array.dtype, lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, context.get_value_type(vector))
        return builder.load(address, align=4)

    return vector(array, types.intp, lanes), generate


def _spreading(source_of: Callable[[int, int, int], int]) -> Any:
    """Makes a load of `count` values, of which lane n gets that at source_of(n, count, lanes)."""

    @intrinsic(prefer_literal=True)
    def spread(_: Any, array: Any, index: Any, count: Any, lanes: Any) -> Any:
        vector = Vector(array.dtype, lanes.literal_value)
        few = Vector(array.dtype, count.literal_value)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature, args, context.get_value_type(few))
            values = builder.load(address, align=4)
            order = [source_of(n, few.lanes, vector.lanes) for n in range(vector.lanes)]
            mask = ir.VectorType(_INT32, vector.lanes)(order)
            return builder.shuffle_vector(values, values, mask)

        return vector(array, types.intp, count, lanes), generate

    return spread


load_tiled = _spreading(lambda n, count, lanes: n % count)  # a b c a b c
load_repeated = _spreading(lambda n, count, lanes: n * count // lanes)  # a a b b c c


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """array[index : index + lanes] = vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=4)

    return types.void(array, types.intp, vector), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the cache. An index out of bounds is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # read, keep, data

    return types.void(array, types.intp), generate


@intrinsic(prefer_literal=True)
def total(_: Any, vector: Any, count: Any) -> Any:
    """The sum of the first `count` lanes, of a number of lanes that is a power of two."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = vector.lanes
        zeros = args[0].type(None)
        kept = [n if n < count.literal_value else lanes for n in range(lanes)]
        value = builder.shuffle_vector(args[0], zeros, ir.VectorType(_INT32, lanes)(kept))
        while lanes > 1:
            lanes //= 2
            halves = (ir.VectorType(_INT32, lanes)(list(range(n, n + lanes))) for n in (0, lanes))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector, count), generate


def _summing(split: Callable[[range], tuple[range, range]]) -> Any:
    """Adds the two parts into which `split` divides the lanes, until `lanes` are left."""

    @intrinsic(prefer_literal=True)
    def reduce(_: Any, vector: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = args[0]
            while value.type.count > lanes.literal_value:
                parts = split(range(value.type.count))
                orders = (ir.VectorType(_INT32, len(part))(list(part)) for part in parts)
                halves = (builder.shuffle_vector(value, value, order) for order in orders)
                value = builder.fadd(*halves, flags=("contract", "reassoc", "nsz"))
            return value

        return Vector(vector.dtype, lanes.literal_value)(vector, lanes), generate

    return reduce


sum_tiles = _summing(lambda lanes: (lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :]))
sum_runs = _summing(lambda lanes: (lanes[::2], lanes[1::2]))


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[0].type(None)

    return vector(vector), generate


@intrinsic
def _lane(_: Any, vector: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return vector.dtype(vector, types.intp), generate


@overload(operator.getitem, strict=False)  # the lambdas cannot repeat the annotations
def _getitem(vector: Any, index: Any) -> Any:
    return (lambda vector, index: _lane(vector, index)) if isinstance(vector, Vector) else None


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """The value itself if it is a vector, or else the scalar in every lane."""
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, vector.dtype)
    result = context.get_value_type(vector)(None)
    for lane in range(vector.lanes):
        result = builder.insert_element(result, scalar, _INT32(lane))
    return result


@intrinsic
def separation(_: Any, points: Any, origin: Any) -> Any:
    """points − origin of fixed-point numbers, to the nearest image, as floats of the same width."""
    result = Vector(types.float32 if points.dtype.bitwidth == 32 else types.float64, points.lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        difference = builder.sub(args[0], _as_vector(context, builder, args[1], origin, points))
        return builder.sitofp(difference, context.get_value_type(result))

    return result(points, origin), generate


@intrinsic
def converted(_: Any, vector: Any, model: Any) -> Any:
    """A vector of floats in the precision of another."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_wider = model.dtype.bitwidth > vector.dtype.bitwidth
        return (builder.fpext if is_wider else builder.fptrunc)(args[0], args[1].type)

    return model(vector, model), generate


@intrinsic
def inverse_sqrt(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        name = f"llvm.sqrt.v{vector.lanes}f{vector.dtype.bitwidth}"
        sqrt = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        root = builder.call(sqrt, args, fastmath=("fast",))
        return builder.fdiv(kind([1.0] * vector.lanes), root, flags=("fast",))

    return vector(vector), generate


@intrinsic
def multiply_add(_: Any, first: Any, second: Any, total: Any) -> Any:
    """first·second + total, fused even if that product is needed elsewhere too."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        name = f"llvm.fmuladd.v{total.lanes}f{total.dtype.bitwidth}"
        function = ir.FunctionType(kind, [kind] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, function, name), args)

    return total(first, second, total), generate


@intrinsic
def where_below(_: Any, vector: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    """Lane by lane, `below` if vector < limit, and else `otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, *choices = (
            _as_vector(context, builder, value, kind, vector)
            for value, kind in zip(args, signature.args, strict=True)
        )
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return vector(vector, limit, below, otherwise), generate


def _define_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            second = _as_vector(context, builder, args[1], right, left)
            if isinstance(left.dtype, types.Integer):
                return getattr(builder, instruction)(args[0], second)
            return getattr(builder, f"f{instruction}")(args[0], second, flags=("contract", "nsz"))

        return left(left, right), generate

    @overload(operation, strict=False)
    def _(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None


_define_arithmetic(operator.add, "add")
_define_arithmetic(operator.sub, "sub")
_define_arithmetic(operator.mul, "mul")
