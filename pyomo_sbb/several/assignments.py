"""Exclude the assignments of the integers that have been found, so that a search finds the next best.

One row excludes an assignment whose integers are all at bounds. An integer between its bounds is first split
off, as in Lawler's method.
"""

from dataclasses import replace

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form, Radii, Rows, Sparse
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.several.polish import within


def split_off(box: Box, x: Floats, integers: Ints) -> list[Box]:
    """Boxes that partition this one. Only the last holds x, and it has each of x's integers at a bound."""
    boxes, rest = [], box.copy()
    for j in integers[(box.lower < x)[integers] & (x < box.upper)[integers]].tolist():
        below, above = rest.copy(), rest.copy()
        below.upper[j], above.lower[j], rest.lower[j], rest.upper[j] = x[j] - 1, x[j] + 1, x[j], x[j]
        boxes += [below, above]
    return [*boxes, rest] if (rest.lower < rest.upper)[integers].any() else boxes


def without(literal: Form, box: Box, found: list[Floats], integers: Ints) -> Form | None:
    """The model on the box, less the assignments found; None if there is no other.

    Those in the box must have each integer at a bound, as `split_off` leaves them.
    """
    free = integers[(box.lower < box.upper)[integers]]
    inside = [x for x in found if ((box.lower <= x) & (x <= box.upper))[integers].all()]
    if not inside:
        return within(literal, box)
    if not len(free):
        return None
    values = np.array(inside)[:, free]
    signs = np.where(values == box.lower[free], 1.0, -1.0)
    matrix = Sparse(np.arange(len(inside) + 1) * len(free), np.tile(free, len(inside)), signs.ravel())
    cuts, radii = (
        Rows(matrix, 1 + (signs * values).sum(axis=1), np.full(len(inside), np.inf)),
        literal.row_radii,
    )
    if radii:
        radii = Radii(np.append(radii.entries, 0.0 * matrix.value), np.append(radii.limits, 0.0 * cuts.lower))
    return replace(within(literal, box), rows=Rows.stack([literal.rows, cuts]), row_radii=radii)
