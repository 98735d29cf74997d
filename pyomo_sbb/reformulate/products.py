"""Look up the products of a form, and add those that it lacks."""

import dataclasses
from collections import defaultdict

import numpy as np

from pyomo_sbb.form.draft import Linear, Row, freeze_rows
from pyomo_sbb.form.form import PRODUCT, SQUARE, Form, Radii, Rows
from pyomo_sbb.form.radius import radius, reach, widened


def product_table(form: Form) -> dict[int, dict[int, int]]:
    """table[x][y] is the variable that equals x * y."""
    table: dict[int, dict[int, int]] = defaultdict(dict)
    for w, x, y in zip(*(part.tolist() for part in form.products), strict=True):
        table[x].setdefault(y, w)
        table[y].setdefault(x, w)
    return dict(table)


def pair(x: int, y: int, size: int) -> int:
    """One number for the product of two of `size` variables; `divmod` by the size gives them back."""
    return x * size + y if x < y else y * size + x


class Products:
    def __init__(self, form: Form) -> None:
        self._form, self._size, self._table = form, form.size, product_table(form)
        self._new: list[tuple[int, int]] = []

    def of(self, x: int, y: int) -> int:
        """The variable that equals x * y, a new one if need be."""
        partners = self._table.setdefault(y, {})
        if x not in partners:
            partners[x] = self._table.setdefault(x, {})[y] = self._size + len(self._new)
            self._new.append((min(x, y), max(x, y)))
        return partners[x]

    def row(self, linear: Linear, lower: float, upper: float) -> Row:
        """The row without its residues, which widen its limits."""
        if 0.0 not in linear.values():
            return Row(linear, lower, upper)
        form = self._form
        lost = sum(
            radius(v) * reach(form.lower[j], form.upper[j])
            for j, v in linear.items()
            if not v and j < self._size
        )
        return Row({j: v for j, v in linear.items() if v}, widened(lower, lost), widened(upper, lost))

    def extended(self, implied: list[Row]) -> Form:
        """The form with these rows, and the new products as its last variables."""
        form, terms, count = self._form, self._form.terms, len(self._new)
        left, right = np.array(self._new, np.int64).reshape(-1, 2).T
        start = np.append(terms.sums.start, np.full(count, terms.sums.start[-1]))
        rows, radii = freeze_rows(implied)
        if radii or form.row_radii:
            old, new = Radii.or_zeros(form.row_radii, form.rows.matrix), Radii.or_zeros(radii, rows.matrix)
            radii = Radii(np.append(old.entries, new.entries), np.append(old.limits, new.limits))
        sum_radii = form.sum_radii
        return dataclasses.replace(
            form,
            lower=np.append(form.lower, np.full(count, -np.inf)),
            upper=np.append(form.upper, np.full(count, np.inf)),
            integer=np.append(form.integer, form.integer[left] & form.integer[right]),
            terms=terms._replace(
                op=np.append(terms.op, np.where(left == right, SQUARE, PRODUCT)),
                left=np.append(terms.left, left),
                right=np.append(terms.right, right),
                sums=terms.sums._replace(start=start),
                constant=np.append(terms.constant, np.zeros(count)),
            ),
            rows=Rows.stack([form.rows, rows]),
            n_implied=form.n_implied + len(implied),
            row_radii=radii,
            sum_radii=sum_radii and sum_radii._replace(limits=np.append(sum_radii.limits, np.zeros(count))),
        )
