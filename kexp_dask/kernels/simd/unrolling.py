"""Loops that the compiler unrolls, so that a small matrix of vectors lives in registers.

A `Size` is a tuple of that length, which makes the length a constant, and a kernel compiles apart
for each. Where that would make too much code it is a plain number, and the loops stay loops.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import overload
from numba.np.arrayobj import populate_array

from kexp_dask.kernels.compile import by_type
from kexp_dask.kernels.simd.vectors import QUARTER, intrinsic

Size = tuple[int, ...] | int
_MOST_UNROLLED = 12


def as_size(length: int) -> Size:
    return (0,) * length if length <= _MOST_UNROLLED else length


@by_type
def length_of(size: Any) -> Callable[..., int]:
    return (lambda size: size) if isinstance(size, types.Integer) else (lambda size: len(size))


@intrinsic
def unroll_loops_above(_: Any, size: Any) -> Any:
    """Ask LLVM to unroll all loops of the calling function. Their bounds must follow from `size`.

    numba has no way to say so. This marks each branch that leads back, which changes no result.
    """

    def emit(_context: Any, builder: Any, _signature: Any, _args: Any) -> None:
        module, seen = builder.module, set()
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.full")])
        for block in [] if isinstance(size, types.Integer) else builder.function.blocks:
            seen.add(block)
            if block.is_terminated and not seen.isdisjoint(block.terminator.operands):
                loop = ir.MDValue(module, [], name=str(len(module.metadata)))
                loop.operands = loop, hint
                block.terminator.set_metadata("llvm.loop", loop)

    return types.void(size), emit


def registers(size: Size, like: np.ndarray) -> np.ndarray:
    """A flat array of size × size quarters, and at least 3 × 3, unfilled.

    With a constant size it costs only what is used, as long as only unrolled loops index it.
    """
    raise TypeError("registers runs only inside kernels")


@overload(registers, inline="always", strict=False)
def _choose_storage(size: Any, like: Any) -> Callable[..., np.ndarray]:
    if isinstance(size, types.Integer):
        return lambda size, like: np.empty(max(size, 3) ** 2 * QUARTER, like.dtype)
    return lambda size, like: _on_the_stack(size, like)


@intrinsic
def _on_the_stack(_: Any, size: Any, like: Any) -> Any:
    flat, length = types.Array(like.dtype, 1, "C"), max(len(size), 3) ** 2 * QUARTER

    def emit(context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        element, itemsize = context.get_data_type(like.dtype), like.dtype.bitwidth // 8
        memory = cgutils.alloca_once(builder, ir.ArrayType(element, length))
        memory.align = 64
        builder.function.attributes.alignstack = 64
        array = context.make_array(flat)(context, builder)
        data = builder.bitcast(memory, element.as_pointer())
        shape, strides = [cgutils.intp_t(length)], [cgutils.intp_t(itemsize)]
        populate_array(array, data, shape, strides, itemsize, meminfo=None)
        return array._getvalue()

    return flat(size, like), emit
