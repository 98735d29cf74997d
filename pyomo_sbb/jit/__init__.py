"""Kernels: functions that Numba compiles to machine code, once, for the signature in their annotations.

Numba is only the compiler. A solve links the cached code and never imports it.
"""

from pyomo_sbb.jit.kernels import fma, helper, kernel, prepare, scratch
from pyomo_sbb.jit.layouts import Array, Bools, Floats, Ints, Ints32, Matrix

__all__ = [
    "Array",
    "Bools",
    "Floats",
    "Ints",
    "Ints32",
    "Matrix",
    "fma",
    "helper",
    "kernel",
    "prepare",
    "scratch",
]
