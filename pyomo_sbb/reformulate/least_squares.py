"""Shorten a sum of more squares than variables, as in data fitting, to one square for each variable."""

import numpy as np

from pyomo_sbb.form.form import SQUARE, SUM
from pyomo_sbb.form.radius import ALLOWED, SIGN_MARGIN, excess, plus, signed, times
from pyomo_sbb.reformulate.affine import Affine
from pyomo_sbb.reformulate.algebra import Algebra

_MOST_ENTRIES = 2_000_000
# Larger constants would lose too many digits of a small residual.
_LARGEST_CONSTANT = 1e5
# A column this near to the span of the others makes the matrix too nearly singular to compress.
_DEPENDENT = 1e-9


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
    triangle, norms = np.asarray(np.linalg.qr(matrix, mode="r")), np.linalg.norm(matrix, axis=0)
    if (abs(triangle.diagonal()) <= _DEPENDENT * norms)[:-1].any():
        return a
    if any(
        excess(v) for j, (linear, _) in zip(squares, parts, strict=True) for v in (a[0][j], *linear.values())
    ):
        return a
    # The factor is exact for a matrix whose columns have moved by rounding.
    radii = ALLOWED * norms
    radii[-1] += np.linalg.norm(
        [excess(constant) * a[0][j] ** 0.5 for j, (_, constant) in zip(squares, parts, strict=True)]
    )
    residual = signed(float(triangle[-1, -1]), float(radii[-1]))
    triangle[abs(triangle) <= SIGN_MARGIN * ALLOWED * norms] = 0.0
    gone = set(squares)
    result: Affine = {j: v for j, v in a[0].items() if j not in gone}, plus(a[1], times(residual, residual))
    for row in triangle[:-1].tolist():
        inner = {x: v for x, v in zip(variables, row, strict=False) if v}
        result = algebra.residues.added(result, algebra.power((inner, row[-1]), 2.0))
    return result
