"""How numba compiles the kernel: each entry point as one program, which LLVM sees once.

Left to itself, numba optimises each function and turns it into machine code, and does both again
as part of every caller. Here a function that only compiled code calls stops at LLVM's IR.
"""

import copy
import gc
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from inspect import isbuiltin
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, compiler, typed_passes, types, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from gridlayers.solvers.kernel.store import Store

F = TypeVar("F", bound=Callable[..., Any])

# Plain loops over numbers need few of numba's passes.
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    typed_passes.NopythonTypeInference,
    typed_passes.IRLegalization,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)
_OPERATORS = "add sub mul truediv iadd isub neg and_ or_ lt le gt ge eq getitem setitem"


class _Unoptimised(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        pass


class _Part(_Unoptimised):
    """The IR of one function, without that of the functions that it calls."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")  # LLVM's time grows faster than the length.
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True

    def with_callees(self) -> list[Any]:
        return [*dict.fromkeys([self, *self._linking_libraries])]


class _Program(_Unoptimised):
    """An entry point, and all that it calls."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Operator(types.Function):
    """Remembers its signatures. numba tries dozens of rules anew at each use of an operator."""

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        known = self.__dict__.setdefault("_known", {})
        if (key := tuple(arguments)) not in known:
            known[key] = super().get_call_type(context, arguments, keywords)
        return known[key]


@cache
def _contexts() -> tuple[Any, Any]:
    """numba's contexts for typing and for lowering, with operators of that kind."""
    usual, target = cpu_target.typing_context, cpu_target.target_context
    target.refresh()
    operators = [getattr(operator, name) for name in _OPERATORS.split()]
    kinds = {each: _Operator(usual.resolve_value_type(each).templates) for each in operators}
    typing = copy.copy(usual)

    def own(lookup: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda value: (isbuiltin(value) and kinds.get(value)) or lookup(value)

    typing.resolve_value_type = own(usual.resolve_value_type)
    typing._lookup_global = own(usual._lookup_global)
    return typing, target.subtarget(typing_context=typing)


class _Pipeline(compiler.CompilerBase):
    def __init__(self, typing: Any, target: Any, *others: Any) -> None:
        super().__init__(*_contexts(), *others)

    def compile_extra(self, function: Any) -> Any:
        # Compiling makes many objects, and each full collection would go through all of PyTorch's.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        state, passes = self.state, PassManager("gridlayers")
        kind = _Part if state.flags.no_compile else _Program
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]


def _widened(kind: Any) -> Any:
    """One type for all integers and constants, so that a function is not compiled for each."""
    return types.intp if isinstance(kind, types.Integer) else types.unliteral(kind)


def _part(function: F, inline: bool) -> F:
    @cache
    def result(arguments: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.error_model, flags.forceinline = "numpy", inline
        return _Pipeline(None, None, None, arguments, None, flags, {}).compile_extra(function)

    class Call(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return result(tuple(map(_widened, arguments))).signature

    infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = result(signature.args)
        context.add_linking_libs(callee.library.with_callees())
        return context.call_internal(builder, callee.fndesc, signature, values)

    return function


def compiled(function: F) -> F:
    """Compile a function that only other compiled code calls."""
    return _part(function, False)


def inlined(function: F) -> F:
    """Compile a function that is called in an inner loop, into that loop."""
    return _part(function, True)


def cached(function: F) -> F:
    """Compile a function that Python calls, and keep the result on disk."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    dispatcher = numba.njit(pipeline_class=_Pipeline, **options)(function)
    with suppress(OSError):  # Without its source, there is no telling whether a result is stale.
        dispatcher._cache = Store(function)
    return cast(F, dispatcher)
