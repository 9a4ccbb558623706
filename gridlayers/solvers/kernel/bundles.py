"""Fills the vector registers with neighbouring boxes when there is only one scenario.

A *bundle* is what one register holds of an array over the boxes: one box in all the lanes, or with
a single lane several boxes. A pass written on bundles therefore serves both.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from gridlayers.solvers.kernel.lanes import Lanes, LanesPointer, native_width

_I32 = ir.IntType(32)


def bundle_size(width: int) -> int:
    """The boxes in a bundle, for this many lanes."""
    return native_width() if width == 1 else 1


def _wide(width: int) -> int:
    return width * bundle_size(width)


@intrinsic
def bundled(typing_context: Any, record: Any) -> Any:
    """A named tuple of pointers, with its arrays of lanes read by the bundle."""
    kinds = [LanesPointer(_wide(m.width)) if isinstance(m, LanesPointer) else m for m in record]
    result = types.BaseTuple.from_types(kinds, record.instance_class)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, values[0]), kinds, strict=True)
        members = [builder.bitcast(value, context.get_value_type(kind)) for value, kind in pairs]
        return context.make_tuple(builder, result, members)

    return result(record), lower


def _addresses(builder: Any, width: int, array: Any, table: Any, entry: Any) -> list[Any]:
    size, whole = bundle_size(width), entry.type
    places = (builder.add(builder.mul(entry, whole(size)), whole(box)) for box in range(size))
    return [builder.gep(array, [builder.load(builder.gep(table, [at]))]) for at in places]


@intrinsic
def gather(typing_context: Any, array: Any, table: Any, entry: Any) -> Any:
    """``array[table[entry]]``, where the table has an index for each box of a bundle."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = [builder.load(at, align=8) for at in _addresses(builder, array.width, *values)]
        if len(items) == 1:
            return items[0]
        result = context.get_value_type(signature.return_type)(ir.Undefined)
        for box, item in enumerate(items):
            result = builder.insert_element(
                result, builder.extract_element(item, _I32(0)), _I32(box)
            )
        return result

    return Lanes(_wide(array.width))(array, table, types.intp), lower


def _boxes(builder: Any, bundle: Any, width: int) -> list[Any]:
    masks = ir.VectorType(_I32, width)
    starts = range(0, bundle.type.count, width)
    return [builder.shuffle_vector(bundle, bundle, masks([*range(i, i + width)])) for i in starts]


@intrinsic
def scatter(typing_context: Any, array: Any, table: Any, entry: Any, amount: Any) -> Any:
    """``array[table[entry]] += amount``, box by box, as several may name one place."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _addresses(builder, array.width, *values[:3])
        for at, part in zip(places, _boxes(builder, values[3], array.width), strict=True):
            total = builder.fadd(builder.load(at, align=8), part, flags=["contract"])
            builder.store(total, at, align=8)
        return context.get_dummy_value()

    return types.none(array, table, types.intp, amount), lower


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def over_boxes(typing_context: Any, like: Any, bundle: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result, *others = _boxes(builder, values[1], like.width)
            for other in others:
                result = combine(builder, result, other)
            return result

        return Lanes(like.width)(like, bundle), lower

    return intrinsic(over_boxes)


# The sum and the largest of a bundle's boxes, as wide as the items of the pointer given first.
total_of = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest_of = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
