"""Moves a row of a NumPy array, in the columns of a group's scenarios, to the lanes and back."""

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from gridlayers.solvers.kernel.lanes import Lanes


def _addresses(context: Any, builder: Any, kind: Any, values: Any) -> list[Any]:
    array, row = context.make_array(kind)(context, builder, values[0]), values[1]
    return [
        cgutils.get_item_pointer(context, builder, kind, array, [row, column])
        for column in cgutils.unpack_tuple(builder, values[2])
    ]


def _side_by_side(builder: Any, kind: Any, columns: Any) -> Any:
    """Whether the columns are neighbours in memory, so that one instruction moves them all."""
    first, *others = cgutils.unpack_tuple(builder, columns)
    result = cgutils.true_bit if kind.layout == "C" else cgutils.false_bit
    for lane, column in enumerate(others, 1):
        expected = builder.add(first, first.type(lane))
        result = builder.and_(result, builder.icmp_signed("==", column, expected))
    return result


@intrinsic
def take(typing_context: Any, array: Any, row: Any, columns: Any) -> Any:
    """``array[row, columns]``, for a tuple with a column for each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = context.get_constant_undef(signature.return_type)
        addresses = _addresses(context, builder, array, values)
        result = cgutils.alloca_once_value(builder, lanes)
        with builder.if_else(_side_by_side(builder, array, values[2])) as (at_once, one_by_one):
            with at_once:
                whole = builder.bitcast(addresses[0], result.type)
                builder.store(builder.load(whole, align=8), result)
            with one_by_one:
                for lane, at in enumerate(addresses):
                    lanes = builder.insert_element(lanes, builder.load(at), cgutils.int32_t(lane))
                builder.store(lanes, result)
        return builder.load(result)

    return Lanes(len(columns))(array, types.intp, columns), lower


@intrinsic
def put(typing_context: Any, array: Any, row: Any, columns: Any, value: Any) -> Any:
    """``array[row, columns] = value``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses, lanes = _addresses(context, builder, array, values), values[3]
        with builder.if_else(_side_by_side(builder, array, values[2])) as (at_once, one_by_one):
            with at_once:
                builder.store(
                    lanes, builder.bitcast(addresses[0], lanes.type.as_pointer()), align=8
                )
            with one_by_one:
                for lane, at in enumerate(addresses):
                    builder.store(builder.extract_element(lanes, cgutils.int32_t(lane)), at)
        return context.get_dummy_value()

    return types.none(array, types.intp, columns, value), lower


@intrinsic
def as_tuple(typing_context: Any, groups: Any, row: Any, like: Any) -> Any:
    """A group's scenarios as a tuple as long as ``like``, which can stay in registers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        columns = context.make_tuple(builder, like, [cgutils.intp_t(i) for i in range(len(like))])
        places = _addresses(context, builder, groups, (*values[:2], columns))
        return context.make_tuple(builder, like, [builder.load(at) for at in places])

    return like(groups, types.intp, like), lower
