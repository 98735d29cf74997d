"""Compile kernels with Numba, each for the one signature that its annotations give.

Kernels allocate nothing: their callers own every buffer. That lets Numba drop reference counting,
which shortens both compiling and calling.
"""

import functools
import hashlib
import sys
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

from pyomo_sbb.collector import paused_collector

Floats = Annotated[NDArray[np.float64], numba.float64[::1]]
Matrix = Annotated[NDArray[np.float64], numba.float64[:, ::1]]
Ints = Annotated[NDArray[np.int64], numba.int64[::1]]
Ints32 = Annotated[NDArray[np.int32], numba.int32[::1]]
Bools = Annotated[NDArray[np.bool_], numba.boolean[::1]]

_F = TypeVar("_F", bound=Callable[..., Any])
_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}
_FLAGS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def records(dtype: np.dtype) -> Any:
    """The Numba type of an array of `dtype` records, for use in an `Annotated` alias."""
    return numba.from_dtype(dtype)[::1]


def helper(function: _F) -> _F:
    """Make `function` callable from kernels."""
    return cast(_F, register_jitable(**_FLAGS)(function))


def kernel(function: _F) -> _F:
    """Compile `function`, or load it from the cache, as a function callable from Python."""
    hints = typing.get_type_hints(function, include_extras=True)
    signature = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    # Numba's cache misses a change to a callee in another file, so the callees' sources name the entry.
    function.__qualname__ += "_" + _digest(function.__module__)
    with event.install_listener("numba:compile", _NOTICE), paused_collector():
        return cast(_F, numba.njit(signature, cache=True, nogil=True, **_FLAGS)(function))


def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    fields = typing.get_type_hints(hint, include_extras=True).values()
    return numba.types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)


@functools.cache
def _digest(module: str) -> str:
    """A hash of a module's source and of the project's modules that it takes names from."""
    names = vars(sys.modules[module])
    used = {getattr(value, "__module__", None) for value in names.values()} - {module}
    parts = [_digest(name) for name in sorted(filter(None, used)) if name.startswith("pyomo_sbb.")]
    return hashlib.sha256(Path(names["__file__"]).read_bytes() + "".join(parts).encode()).hexdigest()[:8]


class _CompileNotice(event.Listener):
    """Explains the wait, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, _: Any) -> None:
        if not self.given:
            self.given = True
            print("pyomo_sbb: compiling kernels for first use; this takes up to 30 s, once.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


_NOTICE = _CompileNotice()
