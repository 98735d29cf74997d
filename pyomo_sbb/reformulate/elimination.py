"""The products that reduction constraints make redundant (3.4.5).

With r[x, y] for the error in the definition of x * y, an equality a @ x = b and its multiple by y give
a @ r[:, y] = 0, whatever x and y stand for. If those equations are regular in some errors and the other
definitions are kept, then all errors vanish (Theorem 3.2.1). The unknowns are therefore pairs of factors,
not variables: one variable can be the numerator of several quotients.
"""

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import PRODUCT, QUOTIENT, SQUARE, Form
from pyomo_sbb.reformulate.products import pair
from pyomo_sbb.reformulate.rank import pivots
from pyomo_sbb.reformulate.reduction import Multiplication

# A smaller pivot would turn a solver's tolerance on the rows into a large error in the product.
_LEAST_PIVOT = 1e-4


def product_rows(form: Form, extended: Form, multiplications: list[Multiplication]) -> list[dict[int, float]]:
    """The coefficients of each multiplication, by the term of `extended` that defines the product."""
    op, size = extended.terms.op, extended.size
    terms = np.flatnonzero((op >= PRODUCT) & (op <= SQUARE)).tolist()
    term_of: dict[int, int] = {}
    for term, x, y in zip(terms, *(part.tolist() for part in extended.products[1:]), strict=True):
        term_of.setdefault(pair(x, y, size), term)
    start, columns, values = (part.tolist() for part in form.linear.matrix)
    return [
        {term_of[pair(columns[k], y, size)]: values[k] for k in range(start[i], start[i + 1])}
        for i, y in multiplications
    ]


def redundant_terms(extended: Form, rows: list[dict[int, float]], box: Box, clock: Clock) -> set[int]:
    """The terms whose definitions `product_rows` imply, given that the box holds every term's range."""
    op, left, right = extended.terms[:3]
    # A quotient also says that its denominator is not zero.
    guards = set(np.flatnonzero(op == QUOTIENT).tolist())
    guards = {w for w in guards if box.lower[right[w]] <= 0 <= box.upper[right[w]]}
    # The product with the latest factor goes first. That factor is often a sum, and then the relaxations
    # of the products with its parts imply its own.
    latest = np.maximum(left, extended.second).tolist()
    scaled = {}
    for k, row in enumerate(rows):
        largest = max(map(abs, row.values()))
        order = sorted(row.keys() - guards, key=lambda w: (-latest[w], w))
        scaled[k] = {w: row[w] / largest for w in order}
    return set(pivots(scaled, clock, _LEAST_PIVOT).values())
