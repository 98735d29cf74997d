"""How far the computed value of an expression at a point may be from the value that its author means."""

import math

import numpy as np

from pyomo_sbb.form.curves import jet
from pyomo_sbb.form.form import CURVED, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, Form, Radii, Terms
from pyomo_sbb.form.radius import DATA, is_exact
from pyomo_sbb.form.rounding import INF, ULP, add_product
from pyomo_sbb.jit import Floats, kernel


def objective_radius(form: Form, z: Floats, given: Floats | None = None) -> float:
    """`z` holds the computed values of all variables. The original ones are exact, or have `given` radii."""
    radii, excess = np.zeros(form.objective + 1), Radii.or_zeros(form.sum_radii, form.terms.sums).entries
    if given is not None:
        radii[: form.n_original] = given[: form.n_original]
    _spread(form.terms, form.n_original, z, excess, radii)
    return float(radii[-1])


@kernel
def _spread(terms: Terms, first: int, z: Floats, excess: Floats, radii: Floats) -> None:
    start, column, value = terms.sums
    for j in range(first, len(radii)):
        op, f = terms.op[j], z[j]
        left = terms.left[j]
        right = left if op == CURVED else terms.right[j]
        x, y, dx, dy = z[left], z[right], radii[left], radii[right]
        radius = 0.0 if op == SUM or is_exact(f) else ULP * abs(f)
        if op == SUM:
            head = tail = 0.0
            for k in range(start[j], start[j + 1]):
                a, operand = value[k], z[column[k]]
                head, tail = add_product(head, tail, a, operand)
                radius += abs(a) * radii[column[k]] if a != 0.0 else 0.0
                # A constant counts as written: `x - 0.7` is zero at x = 0.7, even under a root.
                if operand != 1.0:
                    radius += ((0.0 if is_exact(a) else DATA * abs(a)) + excess[k]) * abs(operand)
            head, tail = add_product(head, tail, terms.constant[j], 1.0)
            radius += abs(tail)
        elif op == PRODUCT or op == SQUARE:
            radius += dx * abs(y) + dy * (abs(x) + dx)
        elif op == QUOTIENT:
            radius += (dx + abs(f) * dy) / max(abs(y) - dy, 0.0)
        elif op == CURVED and dx > 0.0:
            curve, moved = terms.curves[terms.right[j]], 0.0
            for end in (x - dx, x + dx):
                change = abs(jet(curve, end)[0] - f)
                moved = change if change > moved else moved  # not beyond the domain
            radius += moved
        elif op == POWER and dx + dy > 0.0:
            radius += abs((abs(x) + dx) ** y - abs(f)) + (abs(f * math.log(abs(x))) * dy if f != 0.0 else 0.0)
        radii[j] = radius if radius < INF else INF
