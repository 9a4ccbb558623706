"""Hands a named tuple of arrays and integers to compiled code, as one table of addresses.

numba would pass each field of each array as an argument of its own, in every call, and most of the
time to compile the kernel would go on that. A field's annotation says how it is read.
"""

from functools import cache
from typing import Annotated, Any, Generic, TypeVar, get_args, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from gridlayers.solvers.kernel.lanes import LanesPointer

# Each is a NumPy array outside compiled code, and an unchecked pointer inside it.
Table = Annotated[Any, np.int32, 1]
Indices = Annotated[Any, np.uint32, 1]
Numbers = Annotated[Any, np.float64, 1]
Values = Annotated[Any, np.float64, 2]  # [n, width], read as n Lanes

R = TypeVar("R", bound=tuple[Any, ...])
_WORD = ir.IntType(64)


@cache
def _fields(kind: Any) -> dict[str, tuple[Any, ...]]:
    """Each field's element type and dimensions, or nothing for an integer."""
    hints = get_type_hints(kind, include_extras=True)
    return {name: get_args(hints[name])[1:] for name in kind._fields}


def _word(name: str, value: Any, form: tuple[Any, ...]) -> int:
    if not form:
        return int(value)
    if (value.dtype, value.ndim) != form or not value.flags.c_contiguous:
        raise TypeError(f"{name} is not a contiguous array of the type in its annotation")
    return int(value.ctypes.data)


class Addressed(Generic[R]):
    """A named tuple, and the ``table`` of its integers and addresses, which lasts as long."""

    def __init__(self, fields: R) -> None:
        forms = _fields(type(fields))
        words = [_word(name, getattr(fields, name), form) for name, form in forms.items()]
        self.fields, self.table = fields, np.array(words, dtype=np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        return Addressed, (self.fields,)  # A copy's arrays lie elsewhere.


class Record(types.Type):
    """Such a table inside compiled code, with its ``Values`` read ``width`` numbers at a time."""

    def __init__(self, kind: Any, width: int) -> None:
        self.kind, self.width = kind, width
        super().__init__(name=f"{kind.__name__}{width}")

    def member(self, name: str) -> Any:
        if not (form := _fields(self.kind)[name]):
            return types.intp
        element = numba.from_dtype(form[0])
        return LanesPointer(self.width) if form[1] == 2 else types.CPointer(element)


@register_model(Record)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Record) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())

    def from_argument(self, builder: Any, table: Any) -> Any:
        # Any field can be read early, even one that only some branch needs.
        table.attributes.dereferenceable = 8 * len(self.fe_type.kind._fields)
        table.attributes.align = 8
        return table


@infer_getattr
class _Members(AttributeTemplate):
    key = Record

    def generic_resolve(self, record: Record, name: str) -> Any:
        return record.member(name) if name in record.kind._fields else None


@lower_getattr_generic(Record)
def _read(context: Any, builder: Any, record: Record, table: Any, name: str) -> Any:
    place = builder.gep(table, [_WORD(record.kind._fields.index(name))], inbounds=True)
    member = context.get_value_type(record.member(name))
    value = builder.load(builder.bitcast(place, member.as_pointer()))
    # No store can change the table, so LLVM may take this out of a loop.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def reader(kind: Any) -> Any:
    """Compiled code's way from the table of a ``kind``, and a tuple of lanes, to its fields."""

    def read(typing_context: Any, table: Any, lanes: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return context.make_array(table)(context, builder, values[0]).data

        return Record(kind, len(lanes))(table, lanes), lower

    return intrinsic(read)
