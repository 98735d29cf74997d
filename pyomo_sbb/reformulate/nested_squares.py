"""Find a square that has been multiplied out around a nonlinear term, such as `(y - x**2)**2`."""

import itertools
from collections import defaultdict

from pyomo_sbb.form.form import PRODUCT, SQUARE, SUM, VARIABLE
from pyomo_sbb.form.radius import absorbs, minus, negated, over, times
from pyomo_sbb.reformulate.affine import Affine, accumulate
from pyomo_sbb.reformulate.algebra import moderate
from pyomo_sbb.reformulate.simplify import Simplifier

_MOST_PARTNERS = 4


def restore_squares(algebra: Simplifier, a: Affine) -> Affine:
    """Complete the square in each variable that multiplies a nonlinear term whose square is there too."""
    draft = algebra.draft
    partners: dict[int, dict[int, int]] = defaultdict(dict)
    for j in a[0]:
        if draft.op[j] == PRODUCT:
            partners[draft.left[j]][draft.right[j]] = partners[draft.right[j]][draft.left[j]] = j
    for square in [j for j in a[0] if draft.op[j] == SQUARE and draft.op[draft.left[j]] == VARIABLE]:
        products = partners[draft.left[square]]
        if len(products) <= _MOST_PARTNERS and any(draft.op[k] > SUM for k in products):
            a = _completed(algebra, a, square, products) or a
    return a


def _completed(algebra: Simplifier, a: Affine, square: int, products: dict[int, int]) -> Affine | None:
    """q y^2 + 2 q y r = q (y + r)^2 - q r^2, if that cancels the terms of r^2 and adds none."""
    if not a[0].keys() >= {square, *products.values()}:
        return None
    linear, y = dict(a[0]), algebra.draft.left[square]
    q = linear.pop(square)
    rest = {k: over(linear.pop(j), times(2.0, q)) for k, j in products.items()}
    shift = over(linear.pop(y, 0.0), times(2.0, q))
    moved = times(q, times(shift, shift))
    # No digits are lost if the expression has a constant of that size already.
    if abs(moved) > 2 * abs(a[1]) or not all(map(moderate, rest.values())):
        return None
    for i, j in itertools.combinations_with_replacement(rest, 2):
        term, offset = algebra.multiply(i, j)
        if offset or list(term.values()) != [1.0] or (w := next(iter(term))) not in linear:
            return None
        amount = times(times(q, 1.0 if i == j else 2.0), times(rest[i], rest[j]))
        if absorbs(linear[w], amount):
            return None
        linear[w] = minus(linear[w], amount)
        if linear[w] * q < 0 or (linear[w] and i != j):
            return None
    accumulate(linear, rest, negated(times(times(2.0, q), shift)))
    whole = algebra.power(({y: 1.0, **rest}, shift), 2.0)
    return algebra.residues.added((linear, minus(a[1], moved)), whole, q)
