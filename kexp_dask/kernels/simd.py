"""Fixed-width vectors for numba, so that kernels read like NumPy and run in registers.

The vectors are LLVM's portable ones: it splits them into whatever registers the processor has.
Widths, and so the order of every sum, are the same on all processors. A scalar operand is
broadcast and takes the vector's type. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# Rows in a tile. Four 512-bit or eight 256-bit sums hide the latency of a multiply-add and
# still fit the registers.
ROWS = 64
# Features handled at once when rows are visited one by one: 256 bits of float64.
GROUP = 4

Vec = Any  # what kernels call a vector in their annotations
# Kernels call an intrinsic without its first argument, which a type checker cannot follow.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _convert(context: Any, builder: Any, value: Any, source: Any, target: VectorType) -> Any:
    """Broadcast a scalar, or change the element type of a vector."""
    llvm_type = context.get_value_type(target)
    if not isinstance(source, VectorType):
        scalar = context.cast(builder, value, source, target.dtype)
        one = builder.insert_element(llvm_type(ir.Undefined), scalar, ir.IntType(32)(0))
        return _shuffle(builder, one, one, [0] * target.lanes)
    old, new = source.dtype, target.dtype
    if old == new:
        return value
    if isinstance(old, types.Integer):
        return (builder.sitofp if old in types.signed_domain else builder.uitofp)(value, llvm_type)
    if isinstance(new, types.Integer):
        return builder.fptosi(value, llvm_type)
    return (builder.fpext if new.bitwidth > old.bitwidth else builder.fptrunc)(value, llvm_type)


def _call(builder: Any, name: str, *operands: Any) -> Any:
    vector = operands[0].type
    suffix = f"v{vector.count}{vector.element.intrinsic_name}"
    signature = ir.FunctionType(vector, [vector] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: VectorType) -> Any:
    """Point at `array[index]`, the first two arguments; a short index is padded with zeros."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [
        context.cast(builder, value, value_type, types.intp)
        for value, value_type in zip(
            cgutils.unpack_tuple(builder, args[1]), index_type, strict=True
        )
    ]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, context.get_value_type(vector).as_pointer())


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        vector = VectorType(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, vector), align=1)

        return vector(array, index), emit

    return load


load = _loader(ROWS)
load_group = _loader(GROUP)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from `array[index]` on, converted to the array's type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = VectorType(array.dtype, vector.lanes)
        value = _convert(context, builder, args[2], vector, stored)
        builder.store(value, _address(context, builder, signature, args, stored), align=1)

    return types.void(array, index, vector), emit


@intrinsic
def full(_: Any, like: Any, value: Any) -> Any:
    """A column of one scalar, or a converted vector, with the element type of `like`."""
    vector = VectorType(like.dtype, getattr(value, "lanes", ROWS))
    return vector(like, value), lambda c, builder, _, args: _convert(
        c, builder, args[1], value, vector
    )


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The float64 sum of the lanes, added pairwise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _convert(context, builder, args[0], vector, VectorType(types.float64, vector.lanes))
        while (half := value.type.count // 2) > 0:
            value = builder.fadd(
                _shuffle(builder, value, value, range(half)),
                _shuffle(builder, value, value, range(half, 2 * half)),
            )
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(vector), emit


@intrinsic
def any_of(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(mask.lanes)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), emit


@intrinsic
def significand_bits(_: Any, vector: Any) -> Any:
    """24 or 53, as a constant that the compiler folds."""
    bits = 24 if vector.dtype == types.float32 else 53
    return types.intp(vector), lambda context, *_: context.get_constant(types.intp, bits)


@intrinsic
def join(_: Any, first: Any, second: Any) -> Any:
    """One vector after the other."""
    both = VectorType(first.dtype, 2 * first.lanes)
    return both(first, second), lambda _c, builder, _s, args: _shuffle(
        builder, args[0], args[1], range(both.lanes)
    )


@intrinsic
def interleave(_: Any, columns: Any) -> Any:
    """Reorder GROUP joined columns into their rows, one after another."""
    order = [j * ROWS + i for i in range(ROWS) for j in range(GROUP)]
    return columns(columns), lambda _c, builder, _s, a: _shuffle(builder, a[0], a[0], order)


@intrinsic
def transpose_groups(_: Any, vectors: Any) -> Any:
    """Take four vectors as squares of 4 × 4 side by side, and transpose each square."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = vectors.dtype.lanes

        def mix(first: Any, second: Any, *picks: int) -> Any:
            order = [at + p % 4 + p // 4 * lanes for at in range(0, lanes, 4) for p in picks]
            return _shuffle(builder, first, second, order)

        a, b, c, d = cgutils.unpack_tuple(builder, args[0])
        pairs = [(mix(a, b, *picks), mix(c, d, *picks)) for picks in ((0, 4, 1, 5), (2, 6, 3, 7))]
        result = [mix(*pair, *picks) for pair in pairs for picks in ((0, 1, 4, 5), (2, 3, 6, 7))]
        return context.make_tuple(builder, vectors, result)

    return vectors(vectors), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for `array[index]` to be brought into the cache. The index may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, VectorType(array.dtype, 1))
        address = builder.bitcast(address, cgutils.voidptr_t)
        for_reading, into_level_2, of_data = map(cgutils.int32_t, (0, 2, 1))
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, for_reading, into_level_2, of_data])

    return types.void(array, index), emit


def _lanewise(function: Any, arity: int, emit: Callable[..., Any], *, mask: bool = False) -> None:
    """Define `function` on vectors and scalars. The last vector operand sets the type."""

    def common_type(operands: Sequence[Any]) -> Any:
        return next((each for each in operands[::-1] if isinstance(each, VectorType)), None)

    def result_type(*operands: Any) -> Any:
        vector = common_type(operands)
        return VectorType(types.boolean, vector.lanes) if vector and mask else vector

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = common_type(signature.args)
        operands = [
            value
            if getattr(source, "dtype", None) == types.boolean
            else _convert(context, builder, value, source, vector)
            for value, source in zip(args, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    typers: dict[int, Any] = {
        1: lambda a: result_type(a),
        2: lambda a, b: result_type(a, b),
        3: lambda a, b, c: result_type(a, b, c),
    }
    type_callable(function)(lambda _: typers[arity])
    for position in range(arity):
        pattern = [types.Number] * position + [VectorType] + [types.Any] * (arity - position - 1)
        lower_builtin(function, *pattern)(lower)


def _function(arity: int, emit: Callable[..., Any]) -> Any:
    def compiled_only(*operands: Vec) -> Vec:
        raise TypeError("vector functions run only inside kernels")

    _lanewise(compiled_only, arity, emit)
    return compiled_only


def _float_layout(vector: Any) -> tuple[Any, int, int]:
    """The integer vector of the same size, the width of the mantissa and the exponent's bias."""
    width, mantissa, bias = (32, 23, 127) if vector.element == ir.FloatType() else (64, 52, 1023)
    return ir.VectorType(ir.IntType(width), vector.count), mantissa, bias


def _power_of_two(builder: Any, exponent: Any) -> Any:
    integers, mantissa, bias = _float_layout(exponent.type)
    # Adding 2^mantissa leaves the integer in the low bits, with no conversion instruction.
    biased = builder.fadd(exponent, exponent.type(float(2**mantissa + bias)))
    shifted = builder.shl(builder.bitcast(biased, integers), integers(mantissa))
    return builder.bitcast(shifted, exponent.type)


def _rough_log2(builder: Any, value: Any) -> Any:
    integers, mantissa, bias = _float_layout(value.type)
    eighths = builder.lshr(builder.bitcast(value, integers), integers(mantissa - 3))
    eighths = builder.trunc(eighths, ir.VectorType(ir.IntType(32), integers.count))
    biased = builder.fmul(builder.sitofp(eighths, value.type), value.type(1 / 8))
    return builder.fsub(biased, value.type(float(bias)))


_lanewise(operator.add, 2, ir.IRBuilder.fadd)
_lanewise(operator.sub, 2, ir.IRBuilder.fsub)
_lanewise(operator.mul, 2, ir.IRBuilder.fmul)
_lanewise(operator.truediv, 2, ir.IRBuilder.fdiv)
_lanewise(operator.and_, 2, ir.IRBuilder.and_)
_lanewise(operator.neg, 1, ir.IRBuilder.fneg)
_lanewise(abs, 1, lambda b, x: _call(b, "fabs", x))
_lanewise(operator.lt, 2, lambda b, x, y: b.fcmp_ordered("<", x, y), mask=True)
_lanewise(operator.gt, 2, lambda b, x, y: b.fcmp_ordered(">", x, y), mask=True)
_lanewise(operator.ge, 2, lambda b, x, y: b.fcmp_ordered(">=", x, y), mask=True)
_lanewise(operator.ne, 2, lambda b, x, y: b.fcmp_unordered("!=", x, y), mask=True)

where = _function(3, ir.IRBuilder.select)
fma = _function(3, lambda b, x, y, z: _call(b, "fmuladd", x, y, z))  # x·y + z
minimum = _function(2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
maximum = _function(2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
rint = _function(1, lambda b, x: _call(b, "rint", x))
power_of_two = _function(1, _power_of_two)  # of a whole exponent in the normal range
# The exponent plus the leading three bits of the mantissa: it steps eight times per octave.
rough_log2 = _function(1, _rough_log2)
