"""Products of 2 by 2 blocks, stored by rows at offsets in an array of lanes.

They are written on whole blocks, so that even a single lane fills a vector register.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from gridlayers.solvers.kernel.lanes import Lanes, native_width, opaque, shuffled

# Blocks in a tile. With a single lane, the partial sums of two tiles fill half the registers.
TILE = {8: 8, 4: 2, 2: 1}[native_width()]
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
        return shuffled(self.builder, a, b, mask)

    @contextmanager
    def column(self, values: Any, upwards: bool = False) -> Iterator[tuple[Any, Any]]:
        """A loop over a range of blocks. It gives each, and its row's offset in a vector."""
        array, rows, start, stop = values[:4]
        builder, whole = self.builder, start.type
        step = whole(-1 if upwards else 1)
        first, end = (builder.add(v, step) for v in (stop, start)) if upwards else (start, stop)
        index = cgutils.alloca_once_value(builder, first)
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        k = builder.load(index)
        builder.cbranch(builder.icmp_signed("!=", k, end), body, after)
        builder.position_at_end(body)
        row = builder.sext(builder.load(builder.gep(rows, [k])), whole)
        yield self.load(array, builder.mul(k, whole(4)), 4), builder.mul(row, whole(2))
        builder.store(opaque(builder, builder.add(k, step)), index)
        builder.branch(test)
        builder.position_at_end(after)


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


def _subtraction(items: int) -> Any:
    def subtract(context: Any, array: Any, target: Any, other: Any, source: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            emit, (into, to, out_of, at) = _Emitter(builder, array.width), values
            difference = builder.fsub(emit.load(into, to, items), emit.load(out_of, at, items))
            emit.store(difference, into, to)
            return context.get_dummy_value()

        return types.none(array, types.intp, other, types.intp), lower

    return intrinsic(subtract)


# ``array[target] -= other[source]``, for one block and for a tile of them.
subtract_block, subtract_tile = _subtraction(4), _subtraction(4 * TILE)


@intrinsic
def store_scaled(context: Any, into: Any, target: Any, array: Any, source: Any, pivot: Any) -> Any:
    """``into[target] = array[source] @ array[pivot]``; only the pivot's lower triangle is read."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(builder, array.width)
        left, right = (emit.load(values[2], at, 4) for at in values[3:])
        first, second = (
            builder.fmul(emit.pick(left, left, a), emit.pick(right, right, b), flags=_FUSED)
            for a, b in (((0, 0, 2, 2), (0, 2, 0, 2)), ((1, 1, 3, 3), (2, 3, 2, 3)))
        )
        emit.store(builder.fadd(first, second, flags=_FUSED), *values[:2])
        return context.get_dummy_value()

    return types.none(into, types.intp, array, types.intp, types.intp), lower


@intrinsic
def subtract_column(
    context: Any, array: Any, rows: Any, start: Any, stop: Any, vector: Any, pair: Any
) -> Any:
    """``vector[rows[k]] -= array[k] @ pair`` for the blocks ``k`` from ``start`` to ``stop``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(builder, array.width)
        factors = [emit.pick(v, v, (0, 0)) for v in cgutils.unpack_tuple(builder, values[5])]
        with emit.column(values) as (block, at):
            result = emit.load(values[4], at, 2)
            for k, factor in enumerate(factors):
                product = builder.fmul(emit.pick(block, block, (k, k + 2)), factor, flags=_FUSED)
                result = builder.fsub(result, product, flags=_FUSED)
            emit.store(result, values[4], at)
        return context.get_dummy_value()

    return types.none(array, rows, types.intp, types.intp, vector, pair), lower


@intrinsic
def column_product(context: Any, array: Any, rows: Any, start: Any, stop: Any, vector: Any) -> Any:
    """The sum of ``array[k].T @ vector[rows[k]]`` over the same blocks, as a pair."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(builder, array.width)
        total = cgutils.alloca_once_value(builder, emit.type(4)(None))
        with emit.column(values, upwards=True) as (block, at):
            pair = emit.load(values[4], at, 2)
            product = builder.fmul(block, emit.pick(pair, pair, (0, 0, 1, 1)), flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
        sums = builder.load(total)
        items = [emit.pick(sums, sums, (k,)) for k in range(4)]
        result = [builder.fadd(items[k], items[k + 2]) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, result)

    pair = types.UniTuple(Lanes(array.width), 2)
    return pair(array, rows, types.intp, types.intp, vector), lower


@intrinsic
def tile_products(
    context: Any, array: Any, ends: Any, first: Any, count: Any, back: Any, scratch: Any, lists: Any
) -> Any:
    """Fill a tile of ``scratch`` with a sum of ``count`` products, for each offset in ``lists``.

    Product ``i`` is the ``TILE`` blocks from number ``ends[first + i] - back`` of the array on,
    each times the transpose of block ``i`` of the list that starts at that offset in ``scratch``.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, (source, table, start, rounds, moved, out, _) = _Emitter(builder, array.width), values
        whole, items = start.type, 4 * TILE
        offsets = cgutils.unpack_tuple(builder, values[-1])
        rows = [builder.add(offset, whole(2 * side)) for offset in offsets for side in (0, 1)]
        sums = [cgutils.alloca_once_value(builder, emit.type(items)(None)) for _ in rows]
        with cgutils.for_range(builder, rounds) as loop:
            block = builder.load(builder.gep(table, [builder.add(start, loop.index)]))
            block = builder.sub(builder.sext(block, whole), moved)
            left = emit.load(source, builder.mul(block, whole(4)), items)
            for offset, total in zip(rows, sums, strict=True):
                row = emit.load(out, builder.add(builder.mul(loop.index, whole(4)), offset), 2)
                product = builder.fmul(left, emit.pick(row, row, (0, 1) * 2 * TILE), flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), product, flags=_FUSED), total)
        # Each sum holds the two terms of every entry side by side.
        even = [item + side for item in range(0, items, 2) for side in (0, items)]
        for tile in range(len(offsets)):
            a, b = (builder.load(total) for total in sums[2 * tile : 2 * tile + 2])
            terms = emit.pick(a, b, even), emit.pick(a, b, [item + 1 for item in even])
            emit.store(builder.fadd(*terms), out, whole(tile * items))
        return context.get_dummy_value()

    return types.none(array, ends, types.intp, types.intp, types.intp, scratch, lists), lower
