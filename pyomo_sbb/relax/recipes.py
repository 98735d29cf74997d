"""A recipe names a row of the relaxation; the row's numbers follow from it and the box (5.5.2)."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from pyomo_sbb.jit import Array, Floats, Ints

# The kinds of row.
POOLED = 0  # row `target` of the pool: a linear row of the form, or a cut valid everywhere
MCCORMICK = 1  # for the term `target`, from the lower (choice 0) or upper (1) bound of its first factor
ENVELOPE = 2  # for the term `target`, touching its envelope at `point`
RLT = 3  # candidate `target`: a row's `side` times a bound factor, with `choice` as in `rlt.py`
FRACTION = 4  # for the quotient `target`, the plane that falls by `point` as the denominator grows
TRILINEAR = 5  # for the product `target` of a product, the facet `choice` as in `trilinear.py`

# The sides of a term w = f(x): w >= f(x) and w <= f(x).
UNDER, OVER, BOTH = 1, 2, 3

# A `point` may also be -inf or inf, for an end of the interval, or NaN for its middle.
RECIPE = np.dtype(
    [("kind", "i1"), ("side", "i1"), ("age", "i2"), ("target", "i4"), ("choice", "i8"), ("point", "f8")]
)
Recipes = Annotated[NDArray[np.void], Array(RECIPE)]


def recipes(kind: int, targets: Ints, side: int = 0, choice: int = 0, point: Floats | float = 0.0) -> Recipes:
    result = np.zeros(len(targets), RECIPE)
    result["kind"], result["target"], result["side"], result["choice"], result["point"] = (
        kind,
        targets,
        side,
        choice,
        point,
    )
    return result


def join(parts: list[Recipes]) -> Recipes:
    """np.concatenate, without its slow comparison of record types."""
    return np.frombuffer(bytearray().join([part.tobytes() for part in parts]), RECIPE)
