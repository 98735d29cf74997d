"""The full first level of the reformulation-linearization technique (2.4.1), for comparison."""

import itertools
import math

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.draft import Linear, Row, thaw_rows
from pyomo_sbb.form.form import Form
from pyomo_sbb.form.radius import negated, plus, times
from pyomo_sbb.reformulate.affine import Affine, accumulate, scaled
from pyomo_sbb.reformulate.products import Products

MOST_ENTRIES = 5_000_000


class TooLarge(Exception):
    """The rows would have more than MOST_ENTRIES entries."""


def full_rlt(form: Form, box: Box) -> Form:
    """The form with the product of every two variables, and the products of constraint factors as rows.

    The variables are the original ones and the factors of products; the constraints are the linear
    relations among those. Two bound factors need no row, as they give a product's own estimators.
    """
    variables = sorted({*range(form.n_original), *form.products[1].tolist(), *form.products[2].tolist()})
    known = set(variables)
    equal: list[Affine] = []  # each is zero
    slack: list[Affine] = []  # each is nonnegative
    for row in thaw_rows(form.linear, form.linear_radii):
        if row.linear and known.issuperset(row.linear):
            if row.lower == row.upper and math.isfinite(row.lower):
                equal.append((row.linear, negated(row.lower)))
            else:
                slack += _factors(row.linear, row.lower, row.upper)
    bounds = [
        factor for j in variables for factor in _factors({j: 1.0}, float(box.lower[j]), float(box.upper[j]))
    ]
    width = sum(len(row) for row, _ in equal + slack) + 2 * len(variables)
    if width * width > MOST_ENTRIES:
        raise TooLarge

    products = Products(form)
    for x, y in itertools.combinations_with_replacement(variables, 2):
        products.of(x, y)
    # An equality times each variable implies its products with all other factors.
    zero = [_times(products, a, ({y: 1.0}, 0.0), equal=True) for a in equal for y in variables]
    pairs = itertools.chain(
        itertools.product(slack, bounds), itertools.combinations_with_replacement(slack, 2)
    )
    return products.extended(zero + [_times(products, a, b, equal=False) for a, b in pairs])


def _factors(row: dict[int, float], low: float, high: float) -> list[Affine]:
    sides = ((low, 1.0), (high, -1.0))
    return [scaled((row, negated(limit)), sign) for limit, sign in sides if math.isfinite(limit)]


def _times(products: Products, a: Affine, b: Affine, equal: bool) -> Row:
    """a * b == 0, or a * b >= 0."""
    row: Linear = {}
    for x, u in a[0].items():
        for y, v in b[0].items():
            w = products.of(x, y)
            row[w] = plus(row.get(w, 0.0), times(u, v))
    accumulate(row, a[0], b[1])
    accumulate(row, b[0], a[1])
    limit = negated(times(a[1], b[1]))
    return products.row(row, limit, limit if equal else math.inf)
