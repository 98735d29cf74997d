"""Link a kernel's object code into this process, as a built-in function."""

import contextlib
import ctypes
import functools
import platform
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

ARRAY_TYPE = "pyomo_sbb_ndarray_type"  # the symbol under which kernels find NumPy's array type
_FASTCALL = 0x80  # CPython's METH_FASTCALL
# One level of x86 serves nearly all machines, so a cache can move between them.
_COMMON_X86, _ITS_FEATURES = "x86-64-v3", ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")


class Code(NamedTuple):
    object_code: bytes
    entry: str
    symbols: list[str]  # those that it needs from the process


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@functools.cache
def processor() -> str:
    with contextlib.suppress(RuntimeError):  # not every system tells its features
        features = llvm.get_host_cpu_features()
        if all(features.get(name) for name in _ITS_FEATURES):
            return _COMMON_X86
    return "generic"


@functools.cache
def target_name() -> str:
    """All that object code assumes of a machine. The size of an object's header sets where its fields are."""
    return f"{sys.platform}-{platform.machine()}-{processor()}-{object.__basicsize__}"


def target_machine() -> Any:
    with contextlib.suppress(RuntimeError):  # needed before llvmlite 0.45, and refused since
        llvm.initialize()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        processor(), opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


# Built-in functions point into these for as long as the process lives.
_kept: list[Any] = []


def link(name: str, code: Code) -> Callable[..., Any]:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    _define(code.symbols)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_code))
    engine.finalize_object()
    definition = _MethodDefinition(name.encode(), engine.get_function_address(code.entry), _FASTCALL, None)
    _kept.append((engine, definition))
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_kept[-1]))  # a thread may call a kernel during shutdown
    signature = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
    return signature(("PyCFunction_NewEx", ctypes.pythonapi))(ctypes.addressof(definition), None, None)


def _define(symbols: list[str]) -> None:
    """LLVM would end the process over a symbol that it cannot find."""
    llvm.add_symbol(ARRAY_TYPE, id(np.ndarray))
    for symbol in symbols:
        if symbol.startswith("Py"):
            llvm.add_symbol(symbol, ctypes.addressof(ctypes.c_char.in_dll(ctypes.pythonapi, symbol)))
    if not all(map(llvm.address_of_symbol, symbols)):
        from numba.core.registry import cpu_target

        cpu_target.target_context.refresh()  # Numba defines what a system's own libraries lack
    if missing := [symbol for symbol in symbols if not llvm.address_of_symbol(symbol)]:
        raise OSError(f"pyomo_sbb's kernels need {', '.join(missing)}, which this system lacks.")
