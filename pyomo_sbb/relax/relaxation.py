"""The linear relaxation of a form: which rows it has, and their numbers on a given box."""

import numpy as np

from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE, Form, Rows, Sparse
from pyomo_sbb.form.shapes import shapes
from pyomo_sbb.form.values import NO_PARTIALS, evaluate
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.relax.big_m import integrality_tolerances, shrink_big_ms, vast_entries
from pyomo_sbb.relax.convexity import find_convex
from pyomo_sbb.relax.gradient_cuts import GradientCuts
from pyomo_sbb.relax.pool import Pool
from pyomo_sbb.relax.recipes import (
    BOTH,
    ENVELOPE,
    MCCORMICK,
    OVER,
    POOLED,
    RECIPE,
    UNDER,
    Recipes,
    join,
    recipes,
)
from pyomo_sbb.relax.rlt import find_candidates, no_candidates
from pyomo_sbb.relax.rows import Hints, lattice_offsets, propose, write_rows
from pyomo_sbb.relax.sides import pushed_sides, spread

_NO_POINT = np.zeros(0)


class Relaxation:
    """Valid for every box within the one given, which must hold all feasible points.

    `ranges` are the variables' ranges over that box as `Propagator.ranges` gives them. Without them,
    both sides of every term are relaxed.
    """

    def __init__(
        self,
        form: Form,
        lower: Floats,
        upper: Floats,
        ranges: tuple[Floats, Floats] | None = None,
        convexity: bool = False,
        rlt: bool = False,
        alpha: bool = False,
    ) -> None:
        linear = form.widened(lower, upper)
        self.form, self.pool = form, Pool(linear)
        vast, ratios = vast_entries(form, lower, upper)
        shrink_big_ms(self.pool.rows, vast, lower, upper)
        self.integrality = integrality_tolerances(form, vast, ratios)
        self.shapes = shapes(form, *(ranges or (lower, upper)))
        pushed = np.full(form.size, BOTH) if ranges is None else pushed_sides(form, ranges, self.shapes)
        convex = find_convex(form, lower) if convexity else {}
        whole = {w: (e.side, e.leaves) for w, e in convex.items() if not e.keep_parts}
        # `enforced` sides must hold for a point to be feasible; `relaxed` ones have estimators.
        self.enforced = spread(form, self.shapes, pushed, {w: (e.side, e.leaves) for w, e in convex.items()})
        self.needed = needed = spread(form, self.shapes, pushed, {}) if convex else self.enforced
        convex = {w: e for w, e in convex.items() if needed[w] & e.side}
        self.relaxed = spread(form, self.shapes, pushed, whole) if convex else self.enforced

        present = self.relaxed > 0
        present[: form.n_original] = False
        present[form.rows.matrix.column] = True
        for w, expression in convex.items():
            present[[w, *expression.leaves]] = True
        height = form.rows.matrix.height
        self.candidates = no_candidates()
        if rlt:
            usable = np.concatenate(
                [np.arange(form.n_stated), height + np.flatnonzero(self.relaxed[form.sums])]
            )
            self.candidates = find_candidates(
                form, usable[usable != form.objective_row], present | (self.relaxed > 0)
            )
        # A row that links products passes a push on one of them to either side of the others.
        linked = np.concatenate(
            [form.rows.matrix.column[form.rows.matrix.start[form.n_stated] :], self.candidates.product]
        )
        if len(linked) or convex:
            pushed = pushed.copy()
            pushed[linked[linked >= 0]] = BOTH
            for expression in convex.values():
                pushed[expression.leaves] = BOTH
            self.relaxed = spread(form, self.shapes, pushed, whole)
        present |= self.relaxed > 0
        present[form.objective] = False
        self.columns = np.flatnonzero(present)
        self.integers = self.columns[form.integer[self.columns] & (self.columns < form.n_original)]
        self._free = ~(upper - lower < 1e9)
        self.binary = form.integer & (lower >= 0) & (upper <= 1)
        self.switches = np.full((form.size, 6), -1.0)
        self._hints = Hints(lattice_offsets(form), self.switches, alpha)
        self.terms = form.nonlinear[self.relaxed[form.nonlinear] > 0]
        defining = height + np.flatnonzero((self.relaxed[form.sums] > 0) & (form.sums != form.objective))
        bend = self.shapes.bend[self.terms]
        # The terms that only branching can enforce.
        self.nonconvex = self.terms[self.enforced[self.terms] & ~(UNDER * (bend > 0) + OVER * (bend < 0)) > 0]
        self.linear_rows = np.concatenate([np.arange(height), defining])
        self.gradients = GradientCuts(form, convex, lower, upper) if convex else None

        self.cost, self.offset = form.cost[self.columns], -float(linear.upper[form.objective_row])
        self._true = np.zeros(form.size)
        self._proposals = np.zeros(0, RECIPE)
        self._allocate(64, 256)

    def _allocate(self, height: int, entries: int) -> None:
        matrix = Sparse(np.zeros(height + 1, np.int64), np.zeros(entries, np.int64), np.zeros(entries))
        self._buffer, self.efficacy = Rows(matrix, np.zeros(height), np.zeros(height)), np.zeros(height)

    def model_rows(self) -> Rows:
        """The linear rows that a feasible point must meet, without implied ones."""
        form = self.form
        sums = np.flatnonzero((self.needed[form.sums] > 0) & (form.sums != form.objective))
        return form.linear.take(np.concatenate([np.arange(form.n_stated), form.rows.matrix.height + sums]))

    def initial(self, products: bool = True) -> Recipes:
        """The linear rows, McCormick's rows, secants, and tangents at the ends and the middle."""
        op, parts = self.form.terms.op[self.terms], [recipes(POOLED, self.linear_rows)]
        paired, curved = (op == POWER) | (op == PRODUCT) & products, (op == SQUARE) | (op == CURVED)
        for side, sign in ((UNDER, 1), (OVER, -1)):
            wanted = self.relaxed[self.terms] & side > 0
            if len(chosen := self.terms[(wanted & paired) | (op == QUOTIENT)]):
                parts += [recipes(MCCORMICK, chosen, side, choice) for choice in (0, 1)]
            straight = (op == FLOOR) | (curved & (self.shapes.bend[self.terms] == -sign))
            if len(chosen := self.terms[wanted & straight]):
                parts.append(recipes(ENVELOPE, chosen, side, point=np.nan))
            if len(chosen := self.terms[wanted & curved & ~straight]):
                parts += [recipes(ENVELOPE, chosen, side, point=point) for point in (-np.inf, np.inf, np.nan)]
        return join(parts)

    def tangents(self, z: Floats) -> Recipes:
        """Tangents at a point for every convex side, and the planes of the convex expressions there."""
        terms = self.terms[np.isfinite(z[self.terms])]
        curved, parts = np.isin(self.form.terms.op[terms], (SQUARE, CURVED)), []
        for side, sign in ((UNDER, 1), (OVER, -1)):
            chosen = terms[curved & (self.relaxed[terms] & side > 0) & (self.shapes.bend[terms] != -sign)]
            at = z[self.form.terms.left[chosen]]
            parts.append(recipes(ENVELOPE, chosen, side, point=at))
            # The point is stationary only to a tolerance, which would leave the LP unbounded.
            if (free := self._free[self.form.terms.left[chosen]]).any():
                for step in (-0.01, 0.01):
                    parts.append(
                        recipes(ENVELOPE, chosen[free], side, point=(at + step * (1 + abs(at)))[free])
                    )
        if self.gradients and (planes := self.gradients.separate(np.nan_to_num(z), -np.inf)):
            parts.append(recipes(POOLED, self.pool.add(planes)))
        return join(parts)

    def write(self, chosen: Recipes, lower: Floats, upper: Floats, x: Floats = _NO_POINT) -> tuple[Rows, int]:
        """A buffer, valid until the next call, and how many of its rows were written; see `write_rows`."""
        while True:
            # Filtering reorders its input, which a second attempt must not see.
            attempt = chosen.copy() if len(x) else chosen
            count = write_rows(
                self.form.terms,
                self.pool.rows,
                self.candidates,
                attempt,
                lower,
                upper,
                x,
                self._hints,
                self._buffer,
                self.efficacy,
            )
            if count >= 0:
                self.written = attempt[:count]
                return self._buffer, count
            self._allocate(
                max(2 * len(chosen), len(self.efficacy)),
                max(4 * len(self._buffer.matrix.value), 6 * len(chosen)),
            )

    def rows(self, chosen: Recipes, lower: Floats, upper: Floats) -> Rows:
        """A copy of the rows on this box, one for each recipe."""
        buffer, count = self.write(chosen, lower, upper)
        return buffer.take(np.arange(count))

    def true_values(self, x: Floats) -> Floats:
        """Each relaxed term's value at the operands that x gives it; valid until the next call."""
        evaluate(self.form.terms, self.terms, x, self._true, NO_PARTIALS)
        return self._true

    def proposals(self, x: Floats, lower: Floats, upper: Floats, tolerance: float, pooled: Ints) -> Recipes:
        """Recipes of rows that x may violate, among them the `pooled` rows that it does."""
        most = 3 * len(self.terms) + 4 * len(self.candidates.row) + len(pooled)
        if most > len(self._proposals):
            self._proposals = np.zeros(most, RECIPE)
        count = propose(
            *(self.form.terms, self.terms, self.relaxed, x, self.true_values(x), lower, upper, tolerance),
            *(self.switches, self.candidates, self.pool.rows, pooled, self._proposals),
        )
        if self.gradients and (planes := self.gradients.separate(x, tolerance)):
            return join([self._proposals[:count], recipes(POOLED, self.pool.add(planes))])
        return self._proposals[:count]

    def export_root(self) -> tuple:
        """What has changed since `__init__`, for the same relaxation in another process."""
        return self.pool.rows.take(np.arange(self.pool.height)), self.switches, self.relaxed

    def adopt_root(self, exported: tuple) -> None:
        self.pool.rows, self.switches[:], self.relaxed[:] = exported
        self.pool.height = len(self.pool.rows.lower)
