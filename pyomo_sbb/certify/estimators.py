"""The rows that relax the nonlinear terms, as a table of recipes that a box turns into numbers."""

import math
from typing import Any

import numpy as np

from pyomo_sbb.certify import lines
from pyomo_sbb.certify.layout import FAR, Entries, Layout
from pyomo_sbb.certify.scribe import NAMES
from pyomo_sbb.checker.model import ONE
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Bools, Floats, Ints, Matrix

# The first four kinds are McCormick's, as the sides of the two factors' bounds. A square has the third.
_CORNERS = np.array([(LOWER, LOWER), (UPPER, UPPER), (LOWER, UPPER), (UPPER, LOWER)] + [(0, 0)] * 4)
_TANGENT, _CHORD, _LINE, _SECANT = 4, 5, 6, 7
# A recipe's fields. AT is a square's touching point or a line's slope; the rest are for lines.
KIND, TERM, AGE, AT, INTERCEPT, SIDE, LOW, HIGH, TOUCHES = range(9)
_WIDTH = TOUCHES + lines.MOST_TOUCHES
# A term that is off by less than this, relative to its size, is met. A size near zero counts as the second.
_MET, _SMALL = 1e-9, 1e-2
# The first tangents touch at these relative distances. One at the optimum itself would leave rounding on a
# free column that no change of weights can take away.
_BESIDE, _AWAY = 1e-4, 3.0


def _recipes(kind: Any, terms: Ints, at: Any = 0.0) -> Matrix:
    table = np.zeros((len(terms), _WIDTH))
    table[:, KIND], table[:, TERM], table[:, AT] = kind, terms, at
    return table


def is_corner(table: Matrix) -> Bools:
    """Which recipes follow the box: McCormick's rows and secants."""
    return (table[:, KIND] < _TANGENT) | (table[:, KIND] == _SECANT)


class Estimators:
    def __init__(self, layout: Layout, needs: set[tuple[int, int]]) -> None:
        self._layout = layout
        w = layout.products
        is_square = layout.left[w] == layout.right[w]
        below, above = (
            np.array([(j, side) in needs for j in w.tolist()], np.bool_) for side in (LOWER, UPPER)
        )
        self._squares = w[is_square & below]
        chosen = below & ~is_square, below & ~is_square, above, above & ~is_square
        self._corners = np.vstack([_recipes(kind, w[mask]) for kind, mask in enumerate(chosen)])
        self._curves = [(j, side) for j in layout.curves for side in (LOWER, UPPER) if (j, side) in needs]
        self._below, self._above = below, above

    def initial(self, box: Box, guess: Floats) -> Matrix:
        """All of McCormick's rows, and tangents on either side of the guess."""
        guess = guess.clip(box.lower, box.upper)
        points = [box.nearest(guess + step * (1e-2 + abs(guess))) for step in (-_BESIDE, _BESIDE)]
        points += [box.nearest(guess + step * (1 + abs(guess))) for step in (-_AWAY, _AWAY)]
        tables = [self._corners, *(self._tangents(self._squares, z) for z in points)]
        found = [self._line(j, side, box, z) for z in points for j, side in self._curves]
        distinct = {(line[TERM], line[SIDE], line[AT]): line for line in found if line is not None}
        return np.vstack([*tables, *distinct.values()])

    def _tangents(self, squares: Ints, z: Floats) -> Matrix:
        x = self._layout.left[squares]
        at, whole = z[x].clip(-(FAR**0.5), FAR**0.5), self._layout.integer[x]
        return _recipes(np.where(whole, _CHORD, _TANGENT), squares, np.where(whole, np.floor(at), at))

    def _line(self, j: int, side: int, box: Box, z: Floats) -> Floats | None:
        x = self._layout.left[j]
        low, high = float(box.lower[x]), float(box.upper[x])
        if (line := lines.fit(self._layout.curves[j], side, low, high, float(z[x]))) is None:
            return None
        touches = (*line.touches, *[math.nan] * lines.MOST_TOUCHES)[: lines.MOST_TOUCHES]
        kind = _LINE if line.touches else _SECANT
        return np.array([kind, j, 0, line.slope, line.intercept, side, low, high, *touches])

    def refitted(self, table: Matrix, box: Box) -> Matrix:
        """The table with its secants fitted to the box."""
        x = self._layout.left[table[:, TERM].astype(np.int64)]
        stale = (table[:, KIND] == _SECANT) & (
            (table[:, LOW] != box.lower[x]) | (table[:, HIGH] != box.upper[x])
        )
        table = table.copy()
        for i in np.flatnonzero(stale).tolist():
            if (line := self._line(int(table[i, TERM]), int(table[i, SIDE]), box, box.lower)) is not None:
                table[i] = line
        return table

    def candidates(self, box: Box, z: Floats) -> Matrix:
        """Those that z may break."""
        table = [self._corners, self._tangents(self._squares, z)]
        for j, side in self._curves:
            error = side * (lines.value(self._layout.curves[j], z[self._layout.left[j]]) - z[j])
            if not error <= _MET * abs(z[j]) and (line := self._line(j, side, box, z)) is not None:
                table.append(line)
        return np.vstack(table)

    def errors(self, box: Box, z: Floats) -> tuple[Ints, Floats, Bools]:
        """Columns, their errors on a side that matters, and whether tangents can mend those."""
        layout, w = self._layout, self._layout.products
        short = z[layout.left[w]] * z[layout.right[w]] - z[w]
        errors = np.maximum(short * self._below, -short * self._above).tolist()
        convex = ((layout.left[w] == layout.right[w]) & (short > 0)).tolist()
        for j, side in self._curves:
            x, curve = layout.left[j], layout.curves[j]
            error = side * (lines.value(curve, z[x]) - z[j])
            errors.append(error if math.isfinite(error) else 1 + abs(z[j]))
            convex.append(
                error > 0 and error < math.inf and lines.is_convex(curve, side, box.lower[x], box.upper[x])
            )
        columns = np.append(w, [j for j, _ in self._curves]).astype(np.int64)
        found = np.array(errors)
        sizes = np.minimum(_SMALL, box.widths[columns]) + abs(z[columns])
        return columns, np.where(found > _MET * sizes, found, 0.0), np.array(convex, np.bool_)

    def rows(self, table: Matrix, box: Box) -> Entries:
        """A recipe that needs a missing bound gives an empty row, so that the others keep their places."""
        kind, w, at = table[:, KIND].astype(np.int64), table[:, TERM].astype(np.int64), table[:, AT]
        x, y = self._layout.left[w], self._layout.right[w]
        side_x, side_y = _CORNERS[kind].T
        a = np.where(side_x == LOWER, box.lower[x], box.upper[x])
        b = np.where(side_y == LOWER, box.lower[y], box.upper[y])
        # A fixed factor needs no bound on the other.
        is_fixed = box.lower == box.upper
        a, b = np.where(is_fixed[y], 0.0, a), np.where(is_fixed[x] & ~is_fixed[y], 0.0, b)
        is_tangent, is_line = (kind == _TANGENT) | (kind == _CHORD), kind >= _LINE
        a, b = np.where(is_tangent, at, a), np.where(is_tangent, at + (kind == _CHORD), b)
        # The row is sign * (x - a) * (y - b) >= 0.
        sign = np.where(is_line, table[:, SIDE], np.where(is_tangent, 1.0, side_x * side_y))
        of_x = np.where(is_line, -at, -sign * np.where(x == y, a + b, b))
        values = np.stack([sign, of_x, np.where(x == y, 0.0, -sign * a)], axis=1)
        constant = np.where(is_line, -table[:, INTERCEPT], sign * a * b)
        usable = (abs(values).max(axis=1) < FAR) & (abs(constant) < FAR * FAR)
        kept = (values != 0) & usable[:, None]
        columns = np.stack([w, x, y], axis=1)
        return Entries(np.nonzero(kept)[0], columns[kept], values[kept], np.where(usable, constant, np.inf))

    def reason(self, recipe: list[float], box: Box) -> list[Any]:
        kind, j, at = int(recipe[KIND]), int(recipe[TERM]), recipe[AT]
        x, y = int(self._layout.left[j]), int(self._layout.right[j])
        if kind == _TANGENT:
            return ["square", [[1, x], [-at, ONE]]]
        if kind == _CHORD:
            return ["chord", x, int(at)]
        if kind >= _LINE:
            touches = [t for t in recipe[TOUCHES:] if not math.isnan(t)]
            return ["line", j, NAMES[int(recipe[SIDE])], at, touches]
        side_x, side_y = _CORNERS[kind].tolist()
        for fixed, other in ((y, x), (x, y)):
            if box.lower[fixed] == box.upper[fixed]:
                return ["multiple", ["lower", fixed], [[side_x * side_y, other]]]
        return ["times", [NAMES[side_x], x], [NAMES[side_y], y]]
