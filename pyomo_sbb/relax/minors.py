"""The cones that the 2x2 minors of the matrix of products imply, real and complex.

For real factors that is `(x y)^2 <= x^2 y^2`. Two variables whose squares are summed act as one complex
number, and the minor of two such numbers is the cone relaxation of power flow (Jabr, 2006).
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import CURVED, PRODUCT, SQUARE, Form
from pyomo_sbb.jit import Bools
from pyomo_sbb.relax.cones import Cone, Shape

_MOST_REAL_MINORS = 300
_SIN, _COS = Curve("sin"), Curve("cos")


def _rotated(parts: int) -> Shape:
    """y[0] * y[1] is at least the sum of the other coordinates' squares, and y[0] is not negative."""
    matrix, axis = np.eye(2 + parts), np.zeros(2 + parts)
    matrix[:2, :2], axis[:2] = [[0.0, -0.5], [-0.5, 0.0]], np.sqrt(0.5)
    return Shape(matrix, axis)


_REAL, _COMPLEX = _rotated(1), _rotated(2)


def find_minors(form: Form, present: Bools) -> list[Cone]:
    """Those whose terms are all `present`."""
    op, left, right = form.terms[:3]
    squared, multiplied = (np.flatnonzero((op == kind) & present) for kind in (SQUARE, PRODUCT))
    if len(squared) < 2 or not len(multiplied):
        return []
    finder = _Finder(form, dict(zip(left[squared].tolist(), squared.tolist(), strict=True)))
    for w, x, y in zip(
        *(part.tolist() for part in (multiplied, left[multiplied], right[multiplied])), strict=True
    ):
        finder.products[x][y] = finder.products[y][x] = w
    return [*finder.rectangular(), *finder.polar()] or list(finder.real())


class _Finder:
    def __init__(self, form: Form, squares: dict[int, int]) -> None:
        self._form, self._squares = form, squares
        self.products: dict[int, dict[int, int]] = defaultdict(dict)

    def _between_squares(self) -> list[tuple[int, int, int]]:
        squares, products = self._squares, self.products
        return [(w, x, y) for x in squares for y, w in products[x].items() if x < y and y in squares]

    def real(self) -> Iterator[Cone]:
        found = self._between_squares()
        for w, x, y in found if len(found) <= _MOST_REAL_MINORS else ():
            yield Cone([{self._squares[x]: 1.0}, {self._squares[y]: 1.0}, {w: 1.0}], _REAL)

    def _complex_numbers(self) -> dict[int, int]:
        """For each variable, the other one in a row that holds just their two squares, with equal weights."""
        matrix, (op, left, _), other = self._form.linear.matrix, self._form.terms[:3], dict[int, int]()
        own = np.arange(matrix.height) >= self._form.rows.matrix.height  # a sum's row ends in its variable
        for i in np.flatnonzero(matrix.lengths - own == 2).tolist():
            (v, p), (w, q), *_ = matrix.row(i).items()
            parts = int(left[v]), int(left[w])
            if (
                p == q
                and op[v] == op[w] == SQUARE
                and all(x in self._squares and x not in other for x in parts)
            ):
                other[parts[0]], other[parts[1]] = parts[1], parts[0]
        return other

    def rectangular(self) -> Iterator[Cone]:
        """|(a + bi) (c - di)| = |a + bi| |c + di|."""
        other, squares = self._complex_numbers(), self._squares
        weights = self._weights() if other else {}
        for _, a, c in self._between_squares():
            b, d = other.get(a, -1), other.get(c, -1)
            if a < b != c < d and all(y in self.products[x] for x in (a, b) for y in (c, d)):
                ac, ad, bc, bd = (self.products[x][y] for x in (a, b) for y in (c, d))
                # Which of c and d is the imaginary part shows in the signs that the rows give the products.
                agreement = sum(v * weights[bd].get(i, 0.0) for i, v in weights[ac].items())
                agreement -= sum(v * weights[bc].get(i, 0.0) for i, v in weights[ad].items())
                sign = 1.0 if agreement >= 0 else -1.0
                sizes = [{squares[x]: 1.0, squares[y]: 1.0} for x, y in ((a, b), (c, d))]
                yield Cone([*sizes, {ac: 1.0, bd: sign}, {ad: 1.0, bc: -sign}], _COMPLEX)

    def _weights(self) -> dict[int, Linear]:
        """By variable and row."""
        matrix, weights = self._form.linear.matrix, defaultdict[int, Linear](dict)
        for i, j, v in zip(*(part.tolist() for part in (matrix.entry_rows(), *matrix[1:])), strict=True):
            weights[j][i] = v
        return weights

    def polar(self) -> Iterator[Cone]:
        """(x y cos t)^2 + (x y sin t)^2 = x^2 y^2."""
        form, (op, left, right) = self._form, self._form.terms[:3]
        for w, x, y in self._between_squares():
            turned = {
                (form.curves[right[j]], int(left[j])): product
                for j, product in self.products[w].items()
                if op[j] == CURVED
            }
            for (cosine, t), (sine, u) in itertools.permutations(turned, 2):
                if (cosine, sine, t) == (_COS, _SIN, u):
                    parts = self._squares[x], self._squares[y], turned[_COS, t], turned[_SIN, t]
                    yield Cone([{j: 1.0} for j in parts], _COMPLEX)
