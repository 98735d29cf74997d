"""What a kernel may take: floats, ints, bools, the arrays below, and named tuples of all these."""

import functools
import typing
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Array(NamedTuple):
    """Describes a C-contiguous array, as the second part of an `Annotated` alias."""

    dtype: np.dtype
    dimensions: int = 1


class Fields(NamedTuple):
    """Describes a named tuple."""

    tuple_class: type
    layouts: tuple[Any, ...]


Floats = Annotated[NDArray[np.float64], Array(np.dtype(np.float64))]
Matrix = Annotated[NDArray[np.float64], Array(np.dtype(np.float64), 2)]
Ints = Annotated[NDArray[np.int64], Array(np.dtype(np.int64))]
Ints32 = Annotated[NDArray[np.int32], Array(np.dtype(np.int32))]
Bools = Annotated[NDArray[np.bool_], Array(np.dtype(np.bool_))]

Layout = type | Array | Fields


def layouts(annotated: Any) -> tuple[Layout, ...]:
    """Those of a function's parameters, or of a named tuple's fields."""
    return tuple(_layout(hint) for name, hint in annotated.__annotations__.items() if name != "return")


@functools.cache
def _layout(hint: Any) -> Layout:
    if hint in (float, int, bool):
        return hint
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    return Fields(hint, layouts(hint))
