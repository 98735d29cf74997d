"""Prove that a box holds no local minimum: from each of its feasible points, a feasible path descends.

The enclosures must be over a neighbourhood of the box, as far as the model's bounds allow one, since a path
may leave the box at once. Holding a variable still only makes a path harder to find, so any may be held.
"""

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows, Sparse
from pyomo_sbb.jit import Bools, Floats, Ints
from pyomo_sbb.options import Options
from pyomo_sbb.several.balls import Ball, solve_enclosed
from pyomo_sbb.several.dense import Dense
from pyomo_sbb.several.intervals import Enclosures
from pyomo_sbb.several.krawczyk import MOST_CURVED, Expansion

# An LP's direction must clear each row by this share of the row's size, so that it passes the exact check.
_MARGIN = 1e-6
_AT_BOUND_WEIGHT = 1e-4  # of a variable that may be at a bound, in the choice of those that follow the others
_LEAST_PIVOT = 1e-12


class Descent:
    def __init__(self, enclosures: Enclosures, dense: Dense, options: Options, clock: Clock) -> None:
        self._enclosures, self._dense, self._options, self._clock = enclosures, dense, options, clock
        self._programs: dict[int, LinearProgram] = {}  # by their number of columns

    def narrow(self, box: Box, bounds: Box, moving: Ints, expansion: Expansion) -> bool:
        """Shrink the box in place to its faces where it can. False if it holds no local minimum.

        `bounds` are the model's own, with the integers fixed.
        """
        if not self._enclosures.is_defined:  # the edge of a domain is a constraint that has no row
            return True
        ranges, slopes = expansion.ranges, expansion.slopes
        limits, is_equality = self._enclosures.inner_limits, self._enclosures.is_equality
        at_upper = is_equality | ((ranges.upper >= limits.upper) & (limits.upper < np.inf))
        at_lower = is_equality | ((ranges.lower <= limits.lower) & (limits.lower > -np.inf))
        if not self._along_axes(box, bounds, moving, slopes, at_lower, at_upper):
            return False
        usable = np.isfinite(slopes.widths[np.append((at_lower | at_upper)[:-1], True)]).all(axis=0)
        used, jacobian = moving[usable], Ball.between(slopes.lower[:, usable], slopes.upper[:, usable])
        moves = jacobian.size.any(axis=1)
        at_lower, at_upper = at_lower & moves, at_upper & moves
        on_floor, on_ceiling = (box.lower <= bounds.lower)[used], (box.upper >= bounds.upper)[used]
        # An inequality that may be at either limit is kept level, as an equality is.
        is_level = at_lower & at_upper
        if (at_lower | at_upper).any():
            weights = np.where(on_floor | on_ceiling, _AT_BOUND_WEIGHT, 1.0)
            tangents = _tangents(jacobian.at(is_level), weights)
            if tangents is not None:
                identity = Ball.exact(np.eye(len(used)))
                walls = _stacked(
                    jacobian.at(at_upper & ~is_level),
                    jacobian.at(at_lower & ~is_level).negated(),
                    identity.at(on_ceiling & tangents[1]),
                    identity.at(on_floor & tangents[1]).negated(),
                )
                free = ~tangents[1]
                gradient, walls = jacobian.at(-1).times(tangents[0]), walls.times(tangents[0])
                if self._slopes_down(gradient, walls, ~on_ceiling[free], ~on_floor[free]):
                    return False
        inside = ~(on_floor | on_ceiling)
        among = np.flatnonzero(usable)[inside]
        rows = np.flatnonzero((at_lower | at_upper) & jacobian.size[:, inside].any(axis=1))
        return not self._curves_down(box, moving, among, rows, jacobian.at(slice(None), inside))

    def _along_axes(
        self, box: Box, bounds: Box, moving: Ints, slopes: Box, at_lower: Bools, at_upper: Bools
    ) -> bool:
        """A variable that the objective pushes, and no row resists, must be at its bound."""
        for sign, near, far, end in (
            (-1, box.lower, box.upper, bounds.lower),
            (1, box.upper, box.lower, bounds.upper),
        ):
            least, most = slopes if sign > 0 else (-slopes.upper, -slopes.lower)
            is_free = (most[at_upper] <= 0).all(axis=0) & (least[at_lower] >= 0).all(axis=0)
            for k in np.flatnonzero(is_free & (most[-1] <= 0) & (least[-1] < 0)).tolist():
                j, axis = moving[k], 1.0 * (moving == moving[k])
                # A slope that may be zero still descends if the objective is concave.
                if most[-1, k] < 0 or (
                    len(moving) <= MOST_CURVED and self._enclosures.bends(Box(axis, axis)).upper[-1, k] < 0
                ):
                    if near[j] != end[j] or np.isinf(end[j]):
                        return False
                    far[j] = near[j]
        return True

    def _slopes_down(self, gradient: Ball, walls: Ball, may_rise: Bools, may_fall: Bools) -> bool:
        """Whether one direction lowers the objective and raises no wall, whatever their exact slopes."""
        count, slopes = len(may_rise), _stacked(walls, gradient.at(None))
        if not np.isfinite(slopes.size).all():
            return False
        # The columns are the direction's positive parts, and then its negative ones.
        matrix = np.hstack([slopes.upper, -slopes.lower])
        is_open = np.append(may_rise, may_fall)
        if not (is_open & (matrix[-1] < 0)).any():
            return False
        if (is_open & (matrix[-1] < 0) & (matrix[:-1] <= 0).all(axis=0)).any():
            return True
        scaled = matrix / (abs(matrix).max(axis=1, keepdims=True) + 1e-300)
        scaled += _MARGIN * (scaled != 0)
        if count not in self._programs:
            columns = np.arange(2 * count)
            self._programs[count] = LinearProgram(
                columns, np.ones(2 * count), self._clock, self._options.lp_solver
            )
        lp, (i, j), height = self._programs[count], np.nonzero(scaled[:-1]), len(walls.mid)
        rows = Rows(
            Sparse.from_entries(height, i, j, scaled[i, j]), np.full(height, -np.inf), np.zeros(height)
        )
        lp.load(scaled[-1], 0.0, rows, height, Box(np.zeros(2 * count), is_open.astype(np.float64)))
        if (parts := lp.guess()) is None:
            return False
        parts = parts.clip(0.0, 1.0 * is_open)
        changes = slopes.times(Ball.exact(parts[:count] - parts[count:])).upper
        return bool(changes[-1] < 0 and (changes[:-1] <= 0).all())

    def _curves_down(self, box: Box, moving: Ints, among: Ints, rows: Ints, jacobian: Ball) -> bool:
        """Whether the objective is concave along a path that keeps these rows level, and so can be taken
        either way. That excludes maxima and saddles. The path moves the variables at the places `among`."""
        if len(among) <= len(rows) or not np.isfinite(box.widths).all():
            return False
        if (found := _tangents(jacobian.at(rows), np.ones(len(among)))) is None:
            return False
        (tangents, follows), weights = found, np.zeros(len(jacobian.mid))
        basis, gradient = jacobian.at(rows).at(slice(None), follows), jacobian.at(-1, follows)
        weights[-1], weights[rows] = 1.0, -np.linalg.solve(basis.mid.T, gradient.mid)
        self._dense.move_to(box.lower / 2 + box.upper / 2)
        reduced = tangents.mid.T @ self._dense.hessian(weights, moving[among]) @ tangents.mid
        if not np.isfinite(reduced).all():
            return False
        bends, directions = np.linalg.eigh(reduced)
        if bends[0] >= 0:
            return False
        direction = tangents.times(Ball.exact(directions[:, 0]))
        whole = Box(*np.zeros((2, len(moving))))
        whole.lower[among], whole.upper[among] = direction.lower, direction.upper
        straight = Ball.between(*self._enclosures.bends(whole)).at(slice(None), among).times(direction)
        if not len(rows):
            return bool(straight.upper[-1] < 0)
        correction = solve_enclosed(basis, straight.at(rows).negated())
        return correction is not None and bool(straight.at(-1).plus(gradient.times(correction)).upper < 0)


def _stacked(*parts: Ball) -> Ball:
    return Ball(*(np.vstack(halves) for halves in zip(*parts, strict=True)))


def _tangents(level: Ball, weights: Floats) -> tuple[Ball, Bools] | None:
    """Directions that keep the rows level, one for each variable that leads, and which variables follow."""
    height, width = level.mid.shape
    follows = np.zeros(width, np.bool_)
    rest = level.mid / (level.size.max(axis=1, keepdims=True, initial=0.0) + 1e-300) * weights
    if height >= width:
        return None
    for _ in range(height):  # elimination with complete pivoting
        i, j = divmod(int(abs(rest).argmax()), width)
        if not abs(rest[i, j]) > _LEAST_PIVOT:
            return None
        follows[j], rest = True, rest - np.outer(rest[:, j], rest[i] / rest[i, j])
        rest[:, j] = 0.0
    tangents = Ball.exact(np.eye(width)[:, ~follows])
    if height:
        solved = solve_enclosed(level.at(slice(None), follows), level.at(slice(None), ~follows).negated())
        if solved is None:
            return None
        tangents.mid[follows], tangents.radius[follows] = solved
    return tangents, follows
