"""Fixed-width vectors for numba, so that kernels read like NumPy and run in registers.

Widths, and so the order of every sum, are the same on all processors. A scalar operand is
broadcast and takes the vector's type. Nothing here checks bounds.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from kexp_dask.kernels.simd.llvm_layout import (
    PIECE,
    VectorType,
    addresses,
    convert,
    in_pieces,
    is_part,
    pieces_of,
    piecewise,
    shuffle,
    whole,
)

# Rows in a tile. Four 512-bit or eight 256-bit sums hide the latency of a multiply-add and
# still fit the registers.
ROWS = 64
# Features handled at once when rows are visited one by one: 256 bits of float64.
GROUP = 4
# The same in the tiles' own precision: 256 bits of float32.
RUN = 8
HALF, QUARTER = ROWS // 2, ROWS // 4
# The rows whose least loss, nearest centre and running sum all fit in registers. In place of a
# tile's number, (tile, first lane) stands for such a part.
PART = 4 * PIECE

Vec = Any  # what kernels call a vector in their annotations
Tile = Any  # and the index of a tile, or of a part of one
# Kernels call an intrinsic without its first argument, which a type checker cannot follow.
intrinsic: Callable[[Any], Any] = extending.intrinsic


def _call(builder: Any, name: str, *operands: Any) -> Any:
    vector = operands[0].type
    suffix = f"v{vector.count}{vector.element.intrinsic_name}"
    signature = ir.FunctionType(vector, [vector] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        vector = VectorType(array.dtype, PART if is_part(index[0]) else lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            places = addresses(context, builder, signature, args, vector)
            return cgutils.pack_array(builder, [builder.load(place, align=1) for place in places])

        return vector(array, index), emit

    return load


load = _loader(ROWS)
load_group = _loader(GROUP)
load_run = _loader(RUN)
load_half = _loader(HALF)
load_quarter = _loader(QUARTER)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector from `array[index]` on, converted to the array's type."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        stored = VectorType(array.dtype, vector.lanes)
        value = convert(context, builder, args[2], vector, stored)
        places = addresses(context, builder, signature, args, stored)
        for piece, place in zip(pieces_of(builder, value), places, strict=True):
            builder.store(piece, place, align=1)

    return types.void(array, index, vector), emit


def _filler(lanes: int) -> Any:
    @intrinsic
    def full(_: Any, like: Any, value: Any) -> Any:
        """Lanes of one scalar, or a converted vector, with the element type of `like`."""
        vector = VectorType(like.dtype, getattr(value, "lanes", lanes))
        return vector(like, value), lambda c, builder, _, args: convert(
            c, builder, args[1], value, vector
        )

    return full


full = _filler(ROWS)
filled_group = _filler(GROUP)
filled_run = _filler(RUN)
filled_half = _filler(HALF)
filled_quarter = _filler(QUARTER)


@intrinsic
def full_at(_: Any, values: Any, t: Any, value: Any) -> Any:
    """As `full`, for a tile or a part of one."""
    vector = VectorType(values.dtype, PART if is_part(t) else ROWS)
    return vector(values, t, value), lambda c, builder, _, args: convert(
        c, builder, args[2], value, vector
    )


def _add_lanes(builder: Any, vector: Any) -> Any:
    parts = pieces_of(builder, vector)
    while half := len(parts) // 2:
        parts = list(map(builder.fadd, parts[:half], parts[half:]))
    (value,) = parts
    while (half := value.type.count // 2) > 0:
        value = builder.fadd(
            shuffle(builder, value, value, range(half)),
            shuffle(builder, value, value, range(half, 2 * half)),
        )
    return builder.extract_element(value, ir.IntType(32)(0))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The float64 sum of the lanes, added pairwise."""
    wide = VectorType(types.float64, vector.lanes)
    return types.float64(vector), lambda c, builder, _, args: _add_lanes(
        builder, convert(c, builder, args[0], vector, wide)
    )


@intrinsic
def rough_total(_: Any, vector: Any) -> Any:
    """The same in the vector's own precision."""
    return vector.dtype(vector), lambda _c, builder, _s, args: _add_lanes(builder, args[0])


@intrinsic
def bits_of(_: Any, mask: Any) -> Any:
    """A bit for each row of a tile, the first lowest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(ROWS)
        bits = word(0)
        for n, piece in enumerate(pieces_of(builder, args[0])):
            own = builder.zext(builder.bitcast(piece, ir.IntType(piece.type.count)), word)
            bits = builder.or_(bits, builder.shl(own, word(n * piece.type.count)))
        return bits

    return types.uint64(mask), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return types.intp(bits), lambda _c, builder, _s, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return types.intp(bits), lambda _c, builder, _s, args: builder.ctpop(args[0])


@intrinsic
def any_of(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        either = functools.reduce(builder.or_, pieces_of(builder, args[0]))
        bits = ir.IntType(either.type.count)
        return builder.icmp_unsigned("!=", builder.bitcast(either, bits), bits(0))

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
    return both(first, second), lambda _c, builder, _s, args: in_pieces(
        builder, whole(builder, *args)
    )


@intrinsic
def shift_in(_: Any, vector: Any, end: Any) -> Any:
    """The vector with `end` after it, less as many of its first lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old, new = (pieces_of(builder, each) for each in args)
        return cgutils.pack_array(builder, old[len(new) :] + new)

    return vector(vector, end), emit


@intrinsic
def interleave(_: Any, columns: Any) -> Any:
    """Reorder GROUP joined columns into their rows, one after another."""
    order = [j * ROWS + i for i in range(ROWS) for j in range(GROUP)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = whole(builder, args[0])
        return in_pieces(builder, shuffle(builder, lanes, lanes, order))

    return columns(columns), emit


@intrinsic
def transpose_groups(_: Any, vectors: Any) -> Any:
    """Take four vectors as squares of 4 × 4 side by side, and transpose each square."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = vectors.dtype.lanes

        def mix(first: Any, second: Any, *picks: int) -> Any:
            order = [at + p % 4 + p // 4 * lanes for at in range(0, lanes, 4) for p in picks]
            return shuffle(builder, first, second, order)

        a, b, c, d = (whole(builder, each) for each in cgutils.unpack_tuple(builder, args[0]))
        pairs = [(mix(a, b, *picks), mix(c, d, *picks)) for picks in ((0, 4, 1, 5), (2, 6, 3, 7))]
        result = [mix(*pair, *picks) for pair in pairs for picks in ((0, 1, 4, 5), (2, 3, 6, 7))]
        return context.make_tuple(builder, vectors, [in_pieces(builder, each) for each in result])

    return vectors(vectors), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for `array[index]` to be brought into the cache. The index may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (address,) = addresses(context, builder, signature, args, VectorType(array.dtype, 1))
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
            else convert(context, builder, value, source, vector)
            for value, source in zip(args, signature.args, strict=True)
        ]
        return piecewise(builder, emit, *operands)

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
_lanewise(operator.eq, 2, lambda b, x, y: b.fcmp_ordered("==", x, y), mask=True)
_lanewise(operator.ne, 2, lambda b, x, y: b.fcmp_unordered("!=", x, y), mask=True)

where = _function(3, ir.IRBuilder.select)
fma = _function(3, lambda b, x, y, z: _call(b, "fmuladd", x, y, z))  # x·y + z
minimum = _function(2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
maximum = _function(2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
sqrt = _function(1, lambda b, x: _call(b, "sqrt", x))
rint = _function(1, lambda b, x: _call(b, "rint", x))
power_of_two = _function(1, _power_of_two)  # of a whole exponent in the normal range
# The exponent plus the leading three bits of the mantissa: it steps eight times per octave.
rough_log2 = _function(1, _rough_log2)
