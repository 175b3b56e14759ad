"""Short SIMD vectors for Numba, whose compiler does not vectorise across a small stencil.

Inside a kernel, `load` gives a vector. Vectors add, subtract and multiply with each other and
with scalars, and v[i] is one lane.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_INT32 = ir.IntType(32)
_EIGHT = ir.VectorType(_INT32, 8)
_SIXTEEN_FLAGS = ir.VectorType(ir.IntType(1), 16)
_RSQRT_16 = "llvm.x86.avx512.rsqrt14.ps.512"
_RSQRT_8 = "llvm.x86.avx.rsqrt.ps.256"
_COMPRESS = "llvm.x86.avx512.mask.compress.v16i32"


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


def shuffler(order: Iterable[int]) -> Any:
    """Makes f(a, b), whose lane n is lane order[n] of the vector a followed by b."""
    lanes = list(order)

    @intrinsic
    def shuffle(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.shuffle_vector(*args, ir.VectorType(_INT32, len(lanes))(lanes))

        return Vector(first.dtype, len(lanes))(first, second), generate

    return shuffle


@intrinsic
def pack(_: Any, array: Any, index: Any, vector: Any, bits: Any) -> Any:
    """Store those of 16 lanes of uint32 whose bits are set, in a row from array[index] on.

    The rest of 16 places is spoilt. LLVM would do this lane by lane unless told the instruction.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _has(context, "avx512f"):
            flags = builder.bitcast(builder.trunc(args[3], ir.IntType(16)), _SIXTEEN_FLAGS)
            packed = _call_named(builder, _COMPRESS, args[2], args[2], flags)
            builder.store(packed, _address(context, builder, signature, args, packed.type), align=4)
            return
        index = args[1]
        for first, half in zip((0, 8), _halves(builder, args[2]), strict=True):
            byte = builder.and_(builder.lshr(args[3], args[3].type(first)), args[3].type(255))
            packed = _packed_eight(builder, half, byte, _has(context, "avx2"))
            place = _address(context, builder, signature, [args[0], index], _EIGHT)
            builder.store(packed, place, align=4)
            index = builder.add(index, _call(builder, "ctpop", byte))

    return types.void(array, types.intp, vector, types.int64), generate


def _has(context: Any, feature: str) -> bool:
    """Whether the CPU for which Numba compiles has a set of instructions."""
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def _halves(builder: Any, vector: Any) -> list[Any]:
    return [builder.shuffle_vector(vector, vector, _EIGHT(list(range(n, n + 8)))) for n in (0, 8)]


def _packed_eight(builder: Any, vector: Any, byte: Any, has_avx2: bool) -> Any:
    """Eight lanes, with those of the byte's set bits moved to the front, by a table of orders."""
    orders = [sorted(range(8), key=lambda lane: ~bits >> lane & 1) for bits in range(256)]
    table = builder.module.globals.get("packing") or cgutils.global_constant(
        builder, "packing", ir.ArrayType(_EIGHT, 256)([_EIGHT(order) for order in orders])
    )
    order = builder.load(builder.gep(table, [_INT32(0), byte]))
    if has_avx2:
        return _call_named(builder, "llvm.x86.avx2.permd", vector, order)
    packed = vector
    for lane in map(_INT32, range(8)):
        value = builder.extract_element(vector, builder.extract_element(order, lane))
        packed = builder.insert_element(packed, value, lane)
    return packed


def _call_named(builder: Any, name: str, *args: Any, **options: Any) -> Any:
    """Call one of LLVM's functions whose result is of the type of its first argument."""
    signature = ir.FunctionType(args[0].type, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, **options)


def _call(builder: Any, name: str, *args: Any, **options: Any) -> Any:
    """Call the variant of one of LLVM's functions for the type of its first argument."""
    kind = args[0].type
    is_vector = isinstance(kind, ir.VectorType)
    suffix = f"v{kind.count}{kind.element.intrinsic_name}" if is_vector else kind.intrinsic_name
    return _call_named(builder, f"llvm.{name}.{suffix}", *args, **options)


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
def rounded(_: Any, vector: Any) -> Any:
    """The nearest whole numbers, as fixed-point numbers of the same width."""
    result = Vector(types.Integer.from_bitwidth(vector.dtype.bitwidth, signed=False), vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fptosi(_call(builder, "rint", *args), context.get_value_type(result))

    return result(vector), generate


@intrinsic
def top_bits(_: Any, points: Any) -> Any:
    """Fixed-point numbers of either width, in 2⁻³² boxes."""
    result = Vector(types.uint32, points.lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        spare = args[0].type([points.dtype.bitwidth - 32] * points.lanes)
        return builder.trunc(builder.lshr(args[0], spare), context.get_value_type(result))

    return result(points), generate


@intrinsic
def as_floats(_: Any, vector: Any) -> Any:
    """The same 32 bits in each lane, read as a float."""
    result = Vector(types.float32, vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(vector), generate


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "fabs", *args)

    return vector(vector), generate


@intrinsic
def inverse_sqrt(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        root = _call(builder, "sqrt", *args, fastmath=("fast",))
        return builder.fdiv(root.type([1.0] * vector.lanes), root, flags=("fast",))

    return vector(vector), generate


@intrinsic
def rough_inverse_sqrt(_: Any, vector: Any) -> Any:
    """1/√x of 16 lanes. In single precision, an x86 CPU gives it quickly to 4e-4 or better."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = args[0]
        if vector.dtype == types.float32 and _has(context, "avx512f"):
            return _call_named(builder, _RSQRT_16, values, values, ir.IntType(16)(-1))
        if vector.dtype == types.float32 and _has(context, "avx"):
            halves = (_call_named(builder, _RSQRT_8, half) for half in _halves(builder, values))
            return builder.shuffle_vector(*halves, ir.VectorType(_INT32, 16)(list(range(16))))
        return builder.fdiv(values.type([1.0] * vector.lanes), _call(builder, "sqrt", values))

    return vector(vector), generate


@intrinsic
def multiply_add(_: Any, first: Any, second: Any, total: Any) -> Any:
    """first·second + total, fused even if that product is needed elsewhere too."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "fmuladd", *args)

    return total(first, second, total), generate


@intrinsic
def polynomial(_: Any, terms: Any, x: Any, last: Any) -> Any:
    """By Horner's rule, with a tuple of terms from the highest power down, and then `last`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = [(term, terms.dtype) for term in cgutils.unpack_tuple(builder, args[0])]
        result, *rest = (
            _as_vector(context, builder, *term, x) for term in [*given, (args[2], last)]
        )
        for term in rest:
            result = _call(builder, "fmuladd", result, args[1], term)
        return result

    return x(terms, x, last), generate


@intrinsic
def bits_below(_: Any, vector: Any, limit: Any) -> Any:
    """A whole number whose bit n says whether lane n is below the limit. Integers are signed."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        is_whole = isinstance(vector.dtype, types.Integer)
        compare = builder.icmp_signed if is_whole else builder.fcmp_ordered
        flags = compare("<", args[0], _as_vector(context, builder, args[1], limit, vector))
        return builder.zext(builder.bitcast(flags, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector, limit), generate


@intrinsic
def masked(_: Any, vector: Any, bits: Any) -> Any:
    """The 16 lanes, with zero in each whose bit is not set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if _has(context, "avx512f"):
            flags = builder.bitcast(builder.trunc(args[1], ir.IntType(16)), _SIXTEEN_FLAGS)
        else:  # LLVM would move the bits one by one
            spread = _as_vector(context, builder, args[1], types.int64, Vector(types.int32, 16))
            each = spread.type([1 << lane for lane in range(16)])
            flags = builder.icmp_signed("==", builder.and_(spread, each), each)
        return builder.select(flags, args[0], args[0].type(None))

    return vector(vector, types.int64), generate


@intrinsic
def ones_in(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "ctpop", *args)

    return types.int64(types.int64), generate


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
