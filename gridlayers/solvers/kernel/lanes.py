"""Vector types for numba: one float64 per lane, so scalar-looking code runs on several scenarios.

In compiled code an ``[n, width]`` array of a record (``records.py``) is a pointer whose items are
:class:`Lanes`. These support arithmetic and comparisons with each other and with scalars. The code
is plain LLVM vector IR, which LLVM lowers to whatever registers the target has. A single lane
combines with wider ones as a scalar does; ``bundles.py`` makes use of that.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vector = Any  # A Lanes or Mask value inside compiled code.
_I32 = ir.IntType(32)
# The most lanes on any CPU, which is also the numbers in a cache line.
WIDEST = 8


@cache
def native_width() -> int:
    """How many float64 values the widest registers of numba's target hold."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten()
    enabled = features.split(",")
    return 8 if "+avx512f" in enabled else 4 if "+avx" in enabled else 2


class _Wide(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"{type(self).__name__}{width}")


class Lanes(_Wide):
    """One number per lane."""


class Mask(_Wide):
    """One truth value per lane."""


class LanesPointer(_Wide):
    """The start of an array of :class:`Lanes`."""


def _register(kind: type[_Wide], llvm_type: Callable[[int], Any]) -> None:
    @register_model(kind)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, numba_type: _Wide) -> None:
            super().__init__(manager, numba_type, llvm_type(numba_type.width))


def _doubles(width: int) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


_register(Lanes, _doubles)
_register(LanesPointer, lambda width: _doubles(width).as_pointer())


@register_model(Mask)
class _MaskModel(models.PrimitiveModel):
    """Passed to a function as integers: with AVX-512, LLVM can abort on a single bit's vector."""

    def __init__(self, manager: Any, mask: Mask) -> None:
        super().__init__(manager, mask, ir.VectorType(ir.IntType(1), mask.width))

    def get_argument_type(self) -> Any:
        return ir.VectorType(_I32, self.fe_type.width)

    def as_argument(self, builder: Any, value: Any) -> Any:
        return builder.sext(value, self.get_argument_type())

    def from_argument(self, builder: Any, value: Any) -> Any:
        return builder.trunc(value, self.be_type)


def _width(*operands: Any) -> int | None:
    """The width of an operation on lanes and scalars, or None if it is on anything else."""
    if all(isinstance(operand, Lanes | types.Number) for operand in operands):
        return max((each.width for each in operands if isinstance(each, Lanes)), default=None)
    return None


def _spread(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    """A scalar or fewer lanes, repeated to fill ``width`` lanes."""
    if isinstance(kind, Lanes) and kind.width == width:
        return value
    if not isinstance(kind, Lanes):
        scalar = context.cast(builder, value, kind, types.float64)
        value = builder.insert_element(_doubles(1)(ir.Undefined), scalar, _I32(0))
    return shuffled(builder, value, value, [lane % value.type.count for lane in range(width)])


def shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    """Some lanes of two LLVM vectors, numbered through both."""
    return builder.shuffle_vector(a, b, _constant(*lanes))


@cache
def _constant(*lanes: int) -> Any:
    return ir.VectorType(_I32, len(lanes))(list(lanes))


def _binary(function: Any, emit: Callable[..., Any], result: type[_Wide] = Lanes) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda a, b: result(width) if (width := _width(a, b)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width, pairs = signature.return_type.width, zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, v, kind, width) for v, kind in pairs))

    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *operands)(lower)


def _exact(function: Any, operands: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    """Define ``function`` on exactly these kinds of operand; ``result`` maps a width to a type."""

    def infer_any(*given: Any) -> Any:
        fits = all(isinstance(value, kind) for value, kind in zip(given, operands, strict=True))
        return result(given[0].width) if fits else None

    # numba reads the typer's signature, so each arity needs its own.
    typers = (
        lambda a: infer_any(a),
        lambda a, b: infer_any(a, b),
        lambda a, b, c: infer_any(a, b, c),
    )
    type_callable(function)(lambda context: typers[len(operands) - 1])
    lower_builtin(function, *operands)(lambda context, builder, _, values: emit(builder, *values))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def maximum(a: Vector, b: Vector) -> Vector:
    """The larger value in each lane; ``b`` where either is NaN."""


def minimum(a: Vector, b: Vector) -> Vector:
    """The smaller value in each lane; ``b`` where either is NaN."""


def any_lane(mask: Vector) -> Any:
    """Whether the mask holds in some lane."""


def _absolute(builder: Any, a: Any) -> Any:
    signature = ir.FunctionType(a.type, [a.type])
    name = f"llvm.fabs.v{a.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [a])


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(mask.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def _load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(builder.gep(pointer, [index]), align=8)


def _store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    builder.store(value, builder.gep(pointer, [index]), align=8)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _binary(getattr(operator, _name), _arithmetic(_instruction))
    _binary(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
for _name, _symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">=")):
    _binary(getattr(operator, _name), _comparison(_symbol), Mask)
_binary(maximum, _choice(">"))
_binary(minimum, _choice("<"))
_exact(operator.neg, (Lanes,), Lanes, lambda builder, a: builder.fneg(a))
_exact(abs, (Lanes,), Lanes, _absolute)
_exact(operator.and_, (Mask, Mask), Mask, lambda builder, a, b: builder.and_(a, b))
_exact(operator.or_, (Mask, Mask), Mask, lambda builder, a, b: builder.or_(a, b))
_exact(operator.invert, (Mask,), Mask, lambda builder, a: builder.not_(a))
_exact(any_lane, (Mask,), lambda _: types.boolean, _any)
_exact(operator.getitem, (LanesPointer, types.Integer), Lanes, _load)
_exact(operator.setitem, (LanesPointer, types.Integer, Lanes), lambda _: types.none, _store)


def opaque(builder: Any, index: Any) -> Any:
    """An index passed through empty assembly, so that LLVM cannot count its loop and unroll it."""
    return builder.asm(ir.FunctionType(index.type, [index.type]), "", "=r,0", [index], False)


class _ShortRange(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("ShortRange", types.intp)


@register_model(_ShortRange)
class _ShortRangeModel(models.StructModel):
    def __init__(self, manager: Any, kind: _ShortRange) -> None:
        members = [("next", types.EphemeralPointer(types.intp)), ("stop", types.intp)]
        super().__init__(manager, kind, members)


@lower_builtin("iternext", _ShortRange)
@iternext_impl(RefType.UNTRACKED)
def _advance(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    state = context.make_helper(builder, signature.args[0], values[0])
    index = builder.load(state.next)
    result.set_valid(builder.icmp_signed("<", index, state.stop))
    result.yield_(index)
    builder.store(opaque(builder, builder.add(index, index.type(1))), state.next)


@intrinsic
def short_range(typing_context: Any, start: Any, stop: Any) -> Any:
    """``range`` for a loop that is usually too short to gain from being unrolled."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        state = context.make_helper(builder, signature.return_type)
        state.next, state.stop = cgutils.alloca_once_value(builder, values[0]), values[1]
        return state._getvalue()

    return _ShortRange()(types.intp, types.intp), lower


@intrinsic
def where(typing_context: Any, mask: Any, a: Any, b: Any) -> Any:
    """``a`` in the lanes where the mask holds, and ``b`` in the others."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(
            values[0], *(_spread(context, builder, v, k, mask.width) for v, k in pairs)
        )

    return Lanes(mask.width)(mask, a, b), lower


@intrinsic
def full(typing_context: Any, like: Any, value: Any) -> Any:
    """A scalar in every lane, as wide as the items of the pointer ``like``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[1], signature.args[1], like.width)

    return Lanes(like.width)(like, value), lower


@intrinsic
def width(typing_context: Any, like: Any) -> Any:
    """The number of lanes in the items of the pointer ``like``, as a constant."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, like.width)
