"""Declare kernels and their helpers, and find each kernel its machine code."""

import functools
import threading
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, TypeVar, cast

import numpy as np

from pyomo_sbb.jit import cache, linker
from pyomo_sbb.jit.digest import digest
from pyomo_sbb.jit.layouts import Floats

_F = TypeVar("_F", bound=Callable[..., Any])

SCRATCH = 128  # the length of `scratch()`
HELPERS: list[Callable[..., Any]] = []
KERNELS: list[Callable[..., Any]] = []
_code: dict[Callable[..., Any], linker.Code] = {}
_lock = threading.RLock()


def helper(function: _F) -> _F:
    """Make `function` callable from kernels. Python still calls it uncompiled."""
    HELPERS.append(function)
    return function


def kernel(function: _F) -> _F:
    """Run `function` as machine code, with positional arguments. It may not allocate or raise."""
    KERNELS.append(helper(function))
    compiled: Callable[..., Any]

    def link(*arguments: Any) -> Any:
        nonlocal compiled
        with _lock:
            if compiled is link:
                compiled = linker.link(function.__name__, prepare()[function])
        return compiled(*arguments)

    compiled = link

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    return cast(_F, helper(call))


def entry_name(function: Callable[..., Any]) -> str:
    return f"{function.__name__}.{digest(function)}.{linker.target_name()}"


def prepare() -> Mapping[Callable[..., Any], linker.Code]:
    """The code of all kernels declared so far. What the cache lacks is compiled."""
    with _lock:
        missing = []
        for function in [function for function in KERNELS if function not in _code]:
            if code := cache.read(entry_name(function)):
                _code[function] = code
            else:
                missing.append(function)
        if missing:
            from pyomo_sbb.jit.farm import compile_all

            for function, code in compile_all(missing):
                cache.write(entry_name(function), code)
                _code[function] = code
    return _code


def fma(a: float, b: float, c: float) -> float:
    """a * b + c with one rounding, which yields the error of a product. In a kernel, one instruction."""
    return float(Fraction(a) * Fraction(b) + Fraction(c))


def scratch() -> Floats:
    """An array that lasts until its function returns. In a kernel it lies on the stack."""
    return np.empty(SCRATCH)
