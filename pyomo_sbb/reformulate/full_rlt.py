"""The full first level of the reformulation-linearization technique (2.4.1), for comparison."""

import itertools
import math

import numpy as np

from pyomo_sbb.form.form import Form, Rows, Sparse
from pyomo_sbb.jit import Floats
from pyomo_sbb.reformulate.algebra import Affine, scaled
from pyomo_sbb.reformulate.products import Products

MOST_ENTRIES = 5_000_000


class TooLarge(Exception):
    """The rows would have more than MOST_ENTRIES entries."""


def full_rlt(form: Form, lower: Floats, upper: Floats) -> Form:
    """The form with the product of every two variables, and the products of constraint factors as rows.

    The variables are the original ones and the factors of products; the constraints are the linear
    relations among those. Two bound factors need no row, as they give a product's own estimators.
    """
    variables = sorted({*range(form.n_original), *form.products[1].tolist(), *form.products[2].tolist()})
    known = set(variables)
    equal: list[Affine] = []  # each is zero
    slack: list[Affine] = []  # each is nonnegative
    for i, (low, high) in enumerate(zip(form.linear.lower.tolist(), form.linear.upper.tolist(), strict=True)):
        if (row := form.linear.matrix.row(i)) and known.issuperset(row):
            if low == high and math.isfinite(low):
                equal.append((row, -low))
            else:
                slack += _factors(row, low, high)
    bounds = [factor for j in variables for factor in _factors({j: 1.0}, float(lower[j]), float(upper[j]))]
    width = sum(len(row) for row, _ in equal + slack) + 2 * len(variables)
    if width * width > MOST_ENTRIES:
        raise TooLarge

    products = Products(form)
    for x, y in itertools.combinations_with_replacement(variables, 2):
        products.of(x, y)
    # An equality times each variable implies its products with all other factors.
    zero = [_times(products, a, ({y: 1.0}, 0.0)) for a in equal for y in variables]
    pairs = itertools.chain(
        itertools.product(slack, bounds), itertools.combinations_with_replacement(slack, 2)
    )
    rows = zero + [_times(products, a, b) for a, b in pairs]
    limit = np.array([-constant for _, constant in rows], np.float64)
    ceiling = np.where(np.arange(len(rows)) < len(zero), limit, np.inf)
    return products.extended(Rows(Sparse.from_rows([row for row, _ in rows]), limit, ceiling))


def _factors(row: dict[int, float], low: float, high: float) -> list[Affine]:
    sides = ((low, 1.0), (high, -1.0))
    return [scaled((row, -limit), sign) for limit, sign in sides if math.isfinite(limit)]


def _times(products: Products, a: Affine, b: Affine) -> Affine:
    entries = [(products.of(x, y), u * v) for x, u in a[0].items() for y, v in b[0].items()]
    row: dict[int, float] = {}
    for j, v in (*entries, *scaled(a, b[1])[0].items(), *scaled(b, a[1])[0].items()):
        row[j] = row.get(j, 0.0) + v
    return {j: v for j, v in row.items() if v}, a[1] * b[1]
