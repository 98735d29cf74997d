"""Which side of each term the objective and the rows can push against. Only that side needs relaxing."""

from collections.abc import Mapping

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, SUM, Form, Rows, Sparse, row_sums
from pyomo_sbb.form.shapes import Shapes
from pyomo_sbb.jit import Bools, Floats, Ints
from pyomo_sbb.relax.recipes import BOTH, OVER, UNDER

# _THROUGH[sign][sides]: the sides of an operand, if its term moves with it by that sign.
_THROUGH = ((0, BOTH, BOTH, BOTH), (0, UNDER, OVER, BOTH), (0, OVER, UNDER, BOTH))


def activities(matrix: Sparse, box: Box) -> tuple[Floats, Floats]:
    """The least and greatest value of each row over a box, to within rounding."""
    rows, positive = matrix.entry_rows(), matrix.value > 0
    low, high = box.lower[matrix.column], box.upper[matrix.column]
    least = row_sums(rows, matrix.value * np.where(positive, low, high), matrix.height)
    return least, row_sums(rows, matrix.value * np.where(positive, high, low), matrix.height)


def binding(rows: Rows, box: Box) -> tuple[Bools, Bools]:
    """Whether each row's lower and upper limit excludes part of the box."""
    least, most = activities(rows.matrix, box)
    return ~(least >= rows.lower), ~(most <= rows.upper)


def pushed_sides(form: Form, ranges: Box, shapes: Shapes) -> Ints:
    """The sides that the objective, the stated rows, bounds and domains push against directly."""
    low, high = binding(form.rows, ranges)
    matrix, end = form.rows.matrix, form.rows.matrix.start[form.n_stated]
    rows, columns, positive = matrix.entry_rows()[:end], matrix.column[:end], matrix.value[:end] > 0
    sides = UNDER * (form.upper < ranges[1]) + OVER * (form.lower > ranges[0])
    sides[columns[np.where(positive, high[rows], low[rows])]] |= UNDER
    sides[columns[np.where(positive, low[rows], high[rows])]] |= OVER
    partial = form.nonlinear[~shapes.defined[form.nonlinear]]
    sides[form.terms.left[partial]] = sides[form.second[partial]] = BOTH
    sides[form.objective] |= UNDER
    return sides


def spread(form: Form, shapes: Shapes, sides: Ints, shortcuts: Mapping[int, tuple[int, list[int]]]) -> Ints:
    """Pass the sides down from each term to its operands.

    `shortcuts` names terms of which one side is enforced directly from the given leaves. That side is
    passed to the leaves instead, and is left out of the result.
    """
    result = sides.tolist()
    op, left, right = (part.tolist() for part in form.terms[:3])
    start, column, value = (part.tolist() for part in form.terms.sums)
    by_left, by_right = shapes.by_left.tolist(), shapes.by_right.tolist()
    for j in range(form.size - 1, form.n_original - 1, -1):
        if j in shortcuts and result[j] & shortcuts[j][0]:
            result[j] &= ~shortcuts[j][0]
            for leaf in shortcuts[j][1]:
                result[leaf] = BOTH
        if not (side := result[j]):
            continue
        if op[j] == SUM:
            for k in range(start[j], start[j + 1]):
                result[column[k]] |= side if value[k] > 0 else _THROUGH[-1][side]
        else:
            result[left[j]] |= _THROUGH[by_left[j]][side]
            if op[j] != CURVED:
                result[right[j]] |= _THROUGH[by_right[j]][side]
    return np.array(result, np.int64)
