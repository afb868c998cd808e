"""How a vector is laid out for LLVM: as pieces, each the width of the processor's registers.

LLVM can split a wide vector by itself. But without AVX-512 it then takes a mask apart lane by
lane wherever one outlives a branch, which costs more than the arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import models, register_model

_ASKED = getattr(config, "CPU_FEATURES", None)
_FEATURES = codegen.get_host_cpu_features() if _ASKED is None else _ASKED
# Lanes of float32. It changes no result, and numba's cache tells processors apart.
PIECE = 16 if "+avx512f" in _FEATURES else 8


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        lanes = min(vector.lanes, PIECE)
        piece = ir.VectorType(manager.lookup(vector.dtype).get_value_type(), lanes)
        super().__init__(manager, vector, ir.ArrayType(piece, vector.lanes // lanes))


def pieces_of(builder: Any, vector: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, vector)


def piecewise(builder: Any, emit: Callable[..., Any], *vectors: Any) -> Any:
    columns = zip(*(pieces_of(builder, vector) for vector in vectors), strict=True)
    return cgutils.pack_array(builder, [emit(builder, *pieces) for pieces in columns])


def shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def whole(builder: Any, *vectors: Any) -> Any:
    """One LLVM vector of all their lanes."""
    parts = [piece for vector in vectors for piece in pieces_of(builder, vector)]
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


def in_pieces(builder: Any, lanes: Any) -> Any:
    """The reverse of `whole`."""
    size = min(lanes.type.count, PIECE)
    starts = range(0, lanes.type.count, size)
    return cgutils.pack_array(
        builder, [shuffle(builder, lanes, lanes, range(at, at + size)) for at in starts]
    )


def convert(context: Any, builder: Any, value: Any, source: Any, target: VectorType) -> Any:
    """Broadcast a scalar, or change the element type of a vector."""
    layout = context.get_value_type(target)
    piece = layout.element
    if not isinstance(source, VectorType):
        scalar = context.cast(builder, value, source, target.dtype)
        one = builder.insert_element(piece(ir.Undefined), scalar, ir.IntType(32)(0))
        return cgutils.pack_array(
            builder, [shuffle(builder, one, one, [0] * piece.count)] * layout.count
        )
    old, new = source.dtype, target.dtype
    if old == new:
        return value
    if isinstance(old, types.Integer):
        cast = builder.sitofp if old in types.signed_domain else builder.uitofp
    elif isinstance(new, types.Integer):
        cast = builder.fptosi
    else:
        cast = builder.fpext if new.bitwidth > old.bitwidth else builder.fptrunc
    return piecewise(builder, lambda _, each: cast(each, piece), value)


def is_part(tile: Any) -> bool:
    """Whether the type of a tile's index is that of (tile, first lane)."""
    return isinstance(tile, types.UniTuple)


def addresses(
    context: Any, builder: Any, signature: Any, args: Any, vector: VectorType
) -> list[Any]:
    """Of each piece from `array[index]` on, the first two arguments; an index is padded with 0."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    given, lane = (
        list(zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)),
        cgutils.intp_t(0),
    )
    if is_part(index_type[0]):
        t, lane = cgutils.unpack_tuple(builder, given[0][0])
        given[0] = t, types.intp
    index = [context.cast(builder, value, value_type, types.intp) for value, value_type in given]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    first = builder.gep(
        cgutils.get_item_pointer(context, builder, array_type, array, index), [lane]
    )
    layout = context.get_value_type(vector)
    starts = (
        builder.gep(first, [cgutils.intp_t(n * layout.element.count)]) for n in range(layout.count)
    )
    return [builder.bitcast(start, layout.element.as_pointer()) for start in starts]
