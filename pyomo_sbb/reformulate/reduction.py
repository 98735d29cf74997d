"""Reduction constraints (chapter 3): products of linear equalities and variables that add few new terms."""

from collections.abc import Iterator

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import Form, numbers
from pyomo_sbb.form.matching import Matching
from pyomo_sbb.form.radius import negated, plus
from pyomo_sbb.reformulate.blocks import blocks
from pyomo_sbb.reformulate.products import Products, product_table
from pyomo_sbb.reformulate.rank import independent_rows

# A row of `form.linear` and the variable that multiplies it.
Multiplication = tuple[int, int]


def equalities(form: Form, clock: Clock) -> dict[int, Linear]:
    """Independent equalities of `form.linear`: a dependent one would be a dilation for every multiplier."""
    matrix, lower, upper = form.linear
    start, columns, values = (part.tolist() for part in matrix)
    equal = (lower == upper) & np.isfinite(lower)
    # No product holds the objective's variable, so its row is in no dilation.
    equal[form.objective_row] = False
    rows = {
        i: dict(zip(columns[start[i] : start[i + 1]], values[start[i] : start[i + 1]], strict=True))
        for i in np.flatnonzero(equal).tolist()
    }
    return {i: rows[i] for i in independent_rows(rows, clock)}


def per_variable(form: Form, clock: Clock, most_new: float = 1.0) -> Iterator[Multiplication]:
    """The rows that Figure 3.3 returns for each multiplier.

    A connected set of them is passed over if it needs more than `most_new` new products per row.
    """
    table = product_table(form)
    rows = equalities(form, clock) if table else {}
    matching = Matching(rows)
    for multiplier in sorted(table):
        clock.check()
        partners = table[multiplier]
        if not (dilation := matching.dilation_without(partners)):
            continue
        missing = [rows[i].keys() - partners.keys() for i in dilation]
        for block in blocks(missing):
            if len(set().union(*(missing[k] for k in block))) <= most_new * len(block):
                yield from ((dilation[k], multiplier) for k in block)


def multiplied(form: Form, multiplications: list[Multiplication]) -> Form:
    """The form with one implied row for each multiplication, and the new products as its last variables."""
    if not multiplications:
        return form
    products, rows = Products(form), []
    matrix = form.linear.matrix
    start, columns = matrix.start.tolist(), matrix.column.tolist()
    values, sides = numbers(matrix, form.linear_radii, form.linear.lower)
    for i, y in multiplications:
        row = {y: negated(sides[i])}
        for k in range(start[i], start[i + 1]):
            w = products.of(columns[k], y)
            row[w] = plus(row[w], values[k]) if w in row else values[k]
        rows.append(products.row(row, 0.0, 0.0))
    return products.extended(rows)
