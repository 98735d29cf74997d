"""Shorten a sum of more squares than variables, as in data fitting, to one square for each variable."""

import math

import numpy as np

from pyomo_sbb.form.form import SQUARE, SUM
from pyomo_sbb.reformulate.algebra import Affine, Algebra, added

_MOST_ENTRIES = 2_000_000
# Larger constants would lose too many digits of a small residual.
_LARGEST_CONSTANT = 1e5


def compress_squares(algebra: Algebra, a: Affine) -> Affine:
    """|A x + b|^2 = |R (x, 1)|^2, with R from a QR factorization of (A b)."""
    draft = algebra.draft
    squares = [
        j for j, v in a[0].items() if v > 0 and draft.op[j] == SQUARE and draft.op[draft.left[j]] == SUM
    ]
    parts = [algebra.definition(draft.left[j]) for j in squares]
    # With the integers last, the last squares hold nothing else.
    variables = sorted({x for linear, _ in parts for x in linear}, key=lambda x: (draft.integer[x], x))
    width, entries = len(variables) + 1, sum(len(linear) for linear, _ in parts)
    if len(squares) <= width or entries < width * width / 2 or len(squares) * width > _MOST_ENTRIES:
        return a
    matrix = np.array([[linear.get(x, 0.0) for x in variables] + [constant] for linear, constant in parts])
    matrix *= np.sqrt([a[0][j] for j in squares])[:, None]
    if not abs(matrix).max() < _LARGEST_CONSTANT:
        return a
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    # A rank-deficient matrix leaves rounding noise where it should leave zeros.
    if (abs(triangle.diagonal()) <= 1e-9 * np.linalg.norm(matrix, axis=0))[:-1].any():
        return a
    gone = set(squares)
    result: Affine = {j: v for j, v in a[0].items() if j not in gone}, a[1] + math.pow(triangle[-1, -1], 2)
    for row in triangle[:-1].tolist():
        inner = {x: v for x, v in zip(variables, row, strict=False) if v}
        result = added(result, algebra.power((inner, row[-1]), 2.0))
    return result
