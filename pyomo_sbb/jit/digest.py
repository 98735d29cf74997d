"""Name a kernel by all that its machine code depends on, so that an edit recompiles what it affects."""

import functools
import hashlib
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyomo_sbb.jit.layouts import Fields, layouts

_COMPILER_SOURCES = ("compiler.py", "boxing.py")


def digest(kernel: Callable[..., Any]) -> str:
    compiler = [line for name in _COMPILER_SOURCES for line in _lines(str(Path(__file__).with_name(name)))]
    return _hash(_describe(kernel), _describe(layouts(kernel)), *compiler)


def _hash(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


@functools.cache
def _lines(path: str) -> list[str]:
    return Path(path).read_text(encoding="utf-8").splitlines()


def _describe(value: Any) -> str:
    if isinstance(value, types.FunctionType):
        return _describe_function(getattr(value, "__wrapped__", value))
    if isinstance(value, Fields):
        return _describe(value.tuple_class) + _describe(value.layouts)
    if isinstance(value, tuple):
        return f"({', '.join(map(_describe, value))})"
    if isinstance(value, type | types.ModuleType):
        return f"{value.__name__}{getattr(value, '_fields', '')}"
    return repr(value)


@functools.cache
def _describe_function(function: types.FunctionType) -> str:
    """Its source, which unlike bytecode is the same in every Python, and the values that it names."""
    code, lines = function.__code__, _lines(function.__code__.co_filename)
    end = max(line or 0 for *_, line in code.co_lines())
    while end < len(lines) and lines[end].strip():  # the rest of the last statement
        end += 1
    named = [function.__globals__[name] for name in sorted(code.co_names) if name in function.__globals__]
    named += [cell.cell_contents for cell in function.__closure__ or ()]
    return _hash(*lines[code.co_firstlineno - 1 : end], *map(_describe, named))
