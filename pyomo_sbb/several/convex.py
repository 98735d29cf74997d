"""Whether a model is convex over a box, by the rules of composition. A strict optimum is then alone."""

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, PRODUCT, QUOTIENT, SQUARE, SUM, Form
from pyomo_sbb.form.shapes import shapes

# A set of these flags says what a term is. An affine one has both.
_CONVEX, _CONCAVE = 1, 2
_AFFINE = _CONVEX | _CONCAVE


def is_convex(form: Form, ranges: Box) -> bool:
    """`ranges` are those of all variables over a box of the original ones, whatever the rows say."""
    shape, (op, left, right) = shapes(form, ranges), form.terms[:3]
    if not shape.defined[form.nonlinear].all():
        return False
    is_constant, kinds = ranges.widths == 0, [_AFFINE] * form.size
    for j in range(form.n_original, form.size):
        if is_constant[j]:
            continue
        if op[j] == SUM:
            kinds[j] = _of_sum(form.terms.sums.row(j), kinds)
        elif op[j] in (PRODUCT, QUOTIENT) and is_constant[right[j]]:
            kinds[j] = _times(shape.by_left[j], kinds[left[j]])
        elif op[j] == PRODUCT and is_constant[left[j]]:
            kinds[j] = _times(shape.by_right[j], kinds[right[j]])
        elif op[j] in (SQUARE, CURVED):
            inner = _AFFINE if kinds[left[j]] == _AFFINE else _times(shape.by_left[j], kinds[left[j]])
            kinds[j] = _times(shape.bend[j], _CONVEX) & inner
        else:
            kinds[j] = 0
    matrix, lower, upper = form.conditions
    needed = (_CONVEX * (upper < np.inf) + _CONCAVE * (lower > -np.inf)).tolist()
    rows_fit = all(need & _of_sum(matrix.row(i), kinds) == need for i, need in enumerate(needed))
    return rows_fit and bool(kinds[form.objective] & _CONVEX)


def _of_sum(entries: dict[int, float], kinds: list[int]) -> int:
    kind = _AFFINE
    for j, coefficient in entries.items():
        kind &= _times(coefficient, kinds[j]) if coefficient else _AFFINE
    return kind


def _times(sign: float, kind: int) -> int:
    """A sign of zero is unknown."""
    return kind if sign > 0 else (0, _CONCAVE, _CONVEX, _AFFINE)[kind] if sign < 0 else 0
