"""Compile one kernel with Numba, to object code that CPython can call."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, overload, register_jitable, type_callable
from numba.np.arrayobj import populate_array

from pyomo_sbb.jit import linker
from pyomo_sbb.jit.boxing import boxed, numba_type
from pyomo_sbb.jit.kernels import HELPERS, SCRATCH, fma, scratch
from pyomo_sbb.jit.layouts import layouts

# Without Numba's runtime nothing can be allocated, and nothing counts references.
_FLAGS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_registered: set[Callable[..., Any]] = set()


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    return numba.float64(numba.float64, numba.float64, numba.float64), (
        lambda context, builder, signature, arguments: builder.fma(*arguments)
    )


@overload(fma, jit_options=_FLAGS)
def _compiled_fma(a, b, c):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
    return lambda a, b, c: _fused(a, b, c)


@type_callable(scratch)
def _scratch_type(_: Any) -> Callable[[], Any]:
    return lambda: numba.float64[::1]


@lower_builtin(scratch)
def _scratch_on_stack(context: Any, builder: Any, signature: Any, _: Any) -> Any:
    data = cgutils.alloca_once(builder, context.get_data_type(numba.float64), size=SCRATCH)
    array = context.make_array(signature.return_type)(context, builder)
    length, stride = (context.get_constant(numba.intp, number) for number in (SCRATCH, 8))
    populate_array(array, data, [length], [stride], stride, meminfo=None)
    return array._getvalue()


def compile_kernel(function: Callable[..., Any]) -> linker.Code:
    _register_helpers()
    signature = tuple(map(numba_type, layouts(function)))
    compiled = numba.njit(signature, **_FLAGS)(function)
    entry = f"pyomo_sbb_{function.__name__}"
    module = llvm.parse_assembly(compiled.inspect_llvm(signature))
    module.link_in(llvm.parse_assembly(str(boxed(compiled.overloads[signature], layouts(function), entry))))
    return _emit(module, entry)


def _register_helpers() -> None:
    for function in [function for function in HELPERS if function not in _registered]:
        _registered.add(function)
        if (body := getattr(function, "__wrapped__", None)) is None:
            register_jitable(**_FLAGS)(function)
        else:  # one kernel may call another
            overload(function, jit_options=_FLAGS, strict=False)(_always(body))


def _always(body: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: body


def _emit(module: Any, entry: str) -> linker.Code:
    parts = [*module.functions, *module.global_variables]
    for part in parts:
        if not part.is_declaration and part.name != entry:
            part.linkage = "internal"
    symbols = [part.name for part in parts if part.is_declaration and not part.name.startswith("llvm.")]
    return linker.Code(linker.target_machine().emit_object(module), entry, symbols)
