"""Lets a pass over the boxes take several neighbours at once.

A *bundle* is a few consecutive boxes in all the lanes. With a single lane that fills the registers.
With many it gives the CPU two chains of arithmetic to work on while a division is under way.
"""

from collections.abc import Callable
from typing import Any

from numba.core import types
from numba.extending import intrinsic

from gridlayers.solvers.kernel.lanes import WIDEST, Lanes, native_width, shuffled
from gridlayers.solvers.kernel.records import Record

# The most boxes in a bundle.
LARGEST_BUNDLE = 2 * WIDEST


def bundle_size(width: int) -> int:
    """The boxes in a bundle, for this many lanes."""
    # Only the widest CPUs have registers enough for two chains.
    return max((LARGEST_BUNDLE if native_width() == WIDEST else native_width()) // width, 1)


def _wide(width: int) -> int:
    return width * bundle_size(width)


@intrinsic
def bundled(typing_context: Any, record: Any) -> Any:
    """A record with its arrays of lanes read by the bundle."""
    result = Record(record.kind, _wide(record.width))
    return result(record), lambda context, builder, signature, values: values[0]


def _addresses(builder: Any, width: int, array: Any, table: Any, entry: Any) -> list[Any]:
    size, whole = bundle_size(width), entry.type
    places = (builder.add(builder.mul(entry, whole(size)), whole(box)) for box in range(size))
    return [builder.gep(array, [builder.load(builder.gep(table, [at]))]) for at in places]


@intrinsic
def gather(typing_context: Any, array: Any, table: Any, entry: Any) -> Any:
    """``array[table[entry]]``, where the table has an index for each box of a bundle."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        items = [builder.load(at, align=8) for at in _addresses(builder, array.width, *values)]
        while len(items) > 1:
            both = list(range(2 * items[0].type.count))
            pairs = zip(items[::2], items[1::2], strict=True)
            items = [shuffled(builder, a, b, both) for a, b in pairs]
        return items[0]

    return Lanes(_wide(array.width))(array, table, types.intp), lower


def _boxes(builder: Any, bundle: Any, width: int) -> list[Any]:
    starts = range(0, bundle.type.count, width)
    return [shuffled(builder, bundle, bundle, [*range(i, i + width)]) for i in starts]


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
