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


@intrinsic
def take(typing_context: Any, array: Any, row: Any, columns: Any) -> Any:
    """``array[row, columns]``, for a tuple with a column for each lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = context.get_constant_undef(signature.return_type)
        for lane, at in enumerate(_addresses(context, builder, array, values)):
            result = builder.insert_element(result, builder.load(at), cgutils.int32_t(lane))
        return result

    return Lanes(len(columns))(array, types.intp, columns), lower


@intrinsic
def put(typing_context: Any, array: Any, row: Any, columns: Any, value: Any) -> Any:
    """``array[row, columns] = value``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, at in enumerate(_addresses(context, builder, array, values)):
            builder.store(builder.extract_element(values[3], cgutils.int32_t(lane)), at)
        return context.get_dummy_value()

    return types.none(array, types.intp, columns, value), lower


@intrinsic
def as_tuple(typing_context: Any, group: Any, like: Any) -> Any:
    """A group's scenarios as a tuple as long as ``like``, which can stay in registers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(group)(context, builder, values[0]).data
        items = [builder.load(cgutils.gep(builder, data, lane)) for lane in range(len(like))]
        return context.make_tuple(builder, like, items)

    return like(group, like), lower
