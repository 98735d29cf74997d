"""Eigenvector cuts (Sherali and Fraticelli, 2002): the matrix of the products of (1, x) is semidefinite.

Any vector v gives `(v @ (1, x))^2 >= 0`, which is linear in the products. It cuts off a point whose matrix
has v as an eigenvector with a negative eigenvalue.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import PRODUCT, SQUARE, SUM, Rows, Sparse, row_sums
from pyomo_sbb.form.radius import ALLOWED, SIGN_MARGIN
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.relax.cones import ONE
from pyomo_sbb.relax.relaxation import Relaxation

_SMALLEST, _LARGEST, _MOST_CLIQUES = 3, 30, 50
_CUTS_PER_CLIQUE = 2
# With each variable's interval mapped to one of width 1, an eigenvalue must be this far below zero.
_LEAST_VIOLATION = 1e-3
# An interval must be this wide beside its ends, and no wider than the second number.
_NARROWEST, _WIDEST = 1e-3, 1e4
# Entries of an eigenvector below this share of its largest are left out, which keeps the cut short.
_NEGLIGIBLE = 0.05

_Products = dict[int, dict[int, Linear]]  # x * y as a sum of variables


class _Clique(NamedTuple):
    members: Ints
    entries: Sparse  # row by row, those of the matrix of (1, members)


class EigenvectorCuts:
    def __init__(self, cliques: list[_Clique], box: Box) -> None:
        self._cliques, self._box = cliques, box
        self._reach = np.append(np.maximum(-box.lower, box.upper), 1.0)  # ONE indexes the last

    @staticmethod
    def of(relaxation: Relaxation, box: Box) -> "EigenvectorCuts | None":
        """For the sets of variables whose squares and products all have columns."""
        if not len(relaxation.nonconvex):
            return None
        products, cliques, covered = _products(relaxation, box), list[_Clique](), set[int]()
        for first in sorted(products, key=lambda x: -len(products[x])):
            if first in covered or len(cliques) == _MOST_CLIQUES:
                continue
            members = [first]
            for y in products[first]:
                if y != first and len(members) < _LARGEST and all(y in products[x] for x in members):
                    members.append(y)
            if len(members) >= _SMALLEST:
                covered.update(members)
                top = [{ONE: 1.0}, *({x: 1.0} for x in members)]
                rest = [entry for x in members for entry in ({x: 1.0}, *(products[x][y] for y in members))]
                cliques.append(_Clique(np.array(members), Sparse.from_rows(top + rest)))
        return EigenvectorCuts(cliques, box) if cliques else None

    def separate(self, x: Floats) -> Rows | None:
        point, cuts = np.append(x, 1.0), []
        for members, entries in self._cliques:
            # From (1, x) to (1, x on the interval from -1/2 to 1/2).
            widths, size = self._box.widths[members], len(members) + 1
            centring = np.diag(np.append(1.0, 1 / widths))
            centring[1:, 0] = -self._box.lower[members] / widths - 0.5
            values, vectors = np.linalg.eigh(centring @ entries.times(point).reshape(size, size) @ centring.T)
            for value, vector in zip(values[:_CUTS_PER_CLIQUE], vectors.T, strict=False):
                if value < -_LEAST_VIOLATION:
                    short = np.where(abs(vector) < _NEGLIGIBLE * abs(vector).max(), 0.0, vector)
                    cuts.append(self._cut(entries, short @ centring))
        cuts = [cut for cut in cuts if cut.matrix.times(x)[0] < cut.lower[0] - _LEAST_VIOLATION / 2]
        return Rows.stack(cuts) if cuts else None

    def _cut(self, entries: Sparse, vector: Floats) -> Rows:
        parts = np.outer(vector, vector).ravel()[entries.entry_rows()] * entries.value
        doubt = SIGN_MARGIN * ALLOWED * abs(parts) @ self._reach[entries.column]
        columns, places = np.unique(entries.column, return_inverse=True)  # ONE comes first
        constant, *_ = values = row_sums(places, parts, len(columns))
        used = 1 + np.flatnonzero(values[1:])
        matrix = Sparse(np.array([0, len(used)]), columns[used], values[used])
        return Rows(matrix, np.array([-constant - doubt]), np.array([np.inf]))


def _products(relaxation: Relaxation, box: Box) -> _Products:
    """Among the variables that have a square. The square of a sum of two variables gives their product."""
    form, terms, widths = relaxation.form, relaxation.terms, box.widths
    op, left, right = form.terms[:3]
    usable = (_NARROWEST * np.maximum(-box.lower, box.upper) < widths) & (widths < _WIDEST)
    squared = terms[(op[terms] == SQUARE) & usable[left[terms]]]
    squares = dict(zip(left[squared].tolist(), squared.tolist(), strict=True))
    products: _Products = defaultdict(dict)
    if len(squares) < _SMALLEST:
        return products
    for w in terms[op[terms] == PRODUCT].tolist():
        if (x := int(left[w])) in squares and (y := int(right[w])) in squares:
            products[x][y] = products[y][x] = {w: 1.0}
    for s in [s for s in squares if op[s] == SUM and not form.terms.constant[s] and not form.sum_radii]:
        if len(parts := form.terms.sums.row(s)) == 2 and parts.keys() <= squares.keys():
            (x, a), (y, b) = parts.items()
            product = {squares[s]: 0.5 / (a * b), squares[x]: -0.5 * a / b, squares[y]: -0.5 * b / a}
            products[y][x] = products[x].setdefault(y, product)
    for x in products:
        products[x][x] = {squares[x]: 1.0}
    return products
