"""Products of 2 by 2 blocks, stored by rows at offsets in an array of lanes.

They are written on whole blocks, so that even a single lane fills a vector register.
"""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from gridlayers.solvers.kernel.lanes import native_width

# Blocks in a tile. With a single lane, its partial sums fill eight registers.
TILE = native_width()
_FUSED = ["contract"]


class _Emitter:
    """Instructions on vectors of several items, each as wide as the lanes."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width = builder, width

    def type(self, items: int) -> Any:
        return ir.VectorType(ir.DoubleType(), items * self.width)

    def address(self, array: Any, offset: Any, items: int) -> Any:
        return self.builder.bitcast(
            self.builder.gep(array, [offset]), self.type(items).as_pointer()
        )

    def load(self, array: Any, offset: Any, items: int) -> Any:
        return self.builder.load(self.address(array, offset, items), align=8)

    def store(self, value: Any, array: Any, offset: Any) -> None:
        self.builder.store(
            value, self.address(array, offset, value.type.count // self.width), align=8
        )

    def pick(self, a: Any, b: Any, items: Iterable[int]) -> Any:
        """Items of ``a`` and ``b``, numbered through both."""
        mask = [item * self.width + lane for item in items for lane in range(self.width)]
        return self.builder.shuffle_vector(
            a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(mask)), mask)
        )


@intrinsic
def subtract_products(context: Any, array: Any, target: Any, sources: Any, blocks: Any) -> Any:
    """``target -= source @ block.T`` for each of a tuple of offsets and a tuple of blocks."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(builder, array.width)
        result = emit.load(values[0], values[1], 4)
        for source, block in zip(
            *(cgutils.unpack_tuple(builder, v) for v in values[2:]), strict=True
        ):
            left, right = emit.load(values[0], source, 4), cgutils.unpack_tuple(builder, block)
            for k in (0, 1):
                column = emit.pick(left, left, (k, k, k + 2, k + 2))
                row = emit.pick(right[k], right[k + 2], (0, 1, 0, 1))
                result = builder.fsub(result, builder.fmul(column, row, flags=_FUSED), flags=_FUSED)
        emit.store(result, values[0], values[1])
        return context.get_dummy_value()

    return types.none(array, types.intp, sources, blocks), lower


@intrinsic
def subtract_block(context: Any, array: Any, target: Any, other: Any, source: Any) -> Any:
    """``array[target] -= other[source]``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, (into, to, out_of, at) = _Emitter(builder, array.width), values
        emit.store(builder.fsub(emit.load(into, to, 4), emit.load(out_of, at, 4)), into, to)
        return context.get_dummy_value()

    return types.none(array, types.intp, other, types.intp), lower


@intrinsic
def tile_product(
    context: Any, array: Any, starts: Any, first: Any, count: Any, shift: Any, scratch: Any
) -> Any:
    """Fill the first ``TILE`` blocks of ``scratch`` with a sum of ``count`` products.

    Product ``i`` is the ``TILE`` blocks from number ``starts[first + i] + shift`` of the array on,
    each times the transpose of block ``TILE + i`` of ``scratch``.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, (source, table, start, rounds, moved, out) = _Emitter(builder, array.width), values
        whole, items = start.type, 4 * TILE
        sums = [cgutils.alloca_once_value(builder, emit.type(items)(None)) for _ in range(2)]
        with cgutils.for_range(builder, rounds) as loop:
            block = builder.load(builder.gep(table, [builder.add(start, loop.index)]))
            block = builder.add(builder.sext(block, whole), moved)
            left = emit.load(source, builder.mul(block, whole(4)), items)
            for side, total in enumerate(sums):
                at = builder.add(builder.mul(loop.index, whole(4)), whole(items + 2 * side))
                row = emit.load(out, at, 2)
                product = builder.fmul(left, emit.pick(row, row, (0, 1) * 2 * TILE), flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
        # Each sum holds the two terms of every entry side by side.
        a, b = (builder.load(total) for total in sums)
        even = [item + side for item in range(0, items, 2) for side in (0, items)]
        terms = emit.pick(a, b, even), emit.pick(a, b, [item + 1 for item in even])
        emit.store(builder.fadd(*terms), out, whole(0))
        return context.get_dummy_value()

    return types.none(array, starts, types.intp, types.intp, types.intp, scratch), lower
