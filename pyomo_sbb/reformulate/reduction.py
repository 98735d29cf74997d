"""Reduction constraints (chapter 3): products of linear equalities and variables that add few new terms."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import PRODUCT, SQUARE, Form, Rows, Sparse
from pyomo_sbb.reformulate.blocks import blocks
from pyomo_sbb.reformulate.matching import Matching
from pyomo_sbb.reformulate.rank import independent_rows

# A row of `form.linear` and the variable that multiplies it.
Multiplication = tuple[int, int]


def product_table(form: Form) -> dict[int, dict[int, int]]:
    """table[x][y] is the variable that equals x * y."""
    table: dict[int, dict[int, int]] = defaultdict(dict)
    for w, x, y in zip(*(part.tolist() for part in form.products), strict=True):
        table[x].setdefault(y, w)
        table[y].setdefault(x, w)
    return dict(table)


def equalities(form: Form, clock: Clock) -> dict[int, Linear]:
    """Independent equalities among `form.linear`; a dependent one would be a dilation for every multiplier."""
    matrix, lower, upper = form.linear
    start, columns, values = (part.tolist() for part in matrix)
    rows = {
        i: dict(zip(columns[start[i] : start[i + 1]], values[start[i] : start[i + 1]], strict=True))
        for i in np.flatnonzero((lower == upper) & np.isfinite(lower)).tolist()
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
        dilation = matching.dilation_without(partners)
        missing = [rows[i].keys() - partners.keys() for i in dilation]
        for block in blocks(missing):
            if len(set().union(*(missing[k] for k in block))) <= most_new * len(block):
                yield from ((dilation[k], multiplier) for k in block)


def multiplied(form: Form, multiplications: list[Multiplication]) -> Form:
    """The form with one implied row for each multiplication, and the new products as its last variables."""
    if not multiplications:
        return form
    table, new, rows = product_table(form), [], []
    start, columns, values = (part.tolist() for part in form.linear.matrix)
    sides = form.linear.lower.tolist()
    for i, y in multiplications:
        row, partners = {y: -sides[i]}, table.setdefault(y, {})
        for k in range(start[i], start[i + 1]):
            x = columns[k]
            if x not in partners:
                partners[x] = table.setdefault(x, {})[y] = form.size + len(new)
                new.append((min(x, y), max(x, y)))
            row[partners[x]] = row.get(partners[x], 0.0) + values[k]
        rows.append({j: v for j, v in row.items() if v})
    left, right = np.array(new, np.int64).reshape(-1, 2).T
    terms, count, zeros = form.terms, len(new), np.zeros(len(rows))
    return dataclasses.replace(
        form,
        lower=np.append(form.lower, np.full(count, -np.inf)),
        upper=np.append(form.upper, np.full(count, np.inf)),
        integer=np.append(form.integer, form.integer[left] & form.integer[right]),
        terms=terms._replace(
            op=np.append(terms.op, np.where(left == right, SQUARE, PRODUCT)),
            left=np.append(terms.left, left),
            right=np.append(terms.right, right),
            sums=terms.sums._replace(start=np.append(terms.sums.start, np.full(count, terms.sums.start[-1]))),
            constant=np.append(terms.constant, np.zeros(count)),
        ),
        rows=Rows.stack([form.rows, Rows(Sparse.from_rows(rows), zeros, zeros)]),
        n_implied=form.n_implied + len(rows),
    )
