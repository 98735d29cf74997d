"""The linear relaxation of a form: which rows it has, and their numbers on a given box."""

import functools
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE, Form, Rows
from pyomo_sbb.form.shapes import shapes
from pyomo_sbb.form.values import NO_PARTIALS, evaluate
from pyomo_sbb.jit import Bools, Floats, Ints, Matrix
from pyomo_sbb.relax.big_m import integrality_tolerances, shrink_big_ms, vast_entries
from pyomo_sbb.relax.cones import Cone, ConeCuts
from pyomo_sbb.relax.conic_rows import ConicRows, find_conic_rows
from pyomo_sbb.relax.convexity import ConvexExpression, find_convex
from pyomo_sbb.relax.gradient_cuts import GradientCuts
from pyomo_sbb.relax.minors import find_minors
from pyomo_sbb.relax.perspective import SWITCH_FIELDS
from pyomo_sbb.relax.pool import Pool
from pyomo_sbb.relax.proposals import propose, propose_broken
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
from pyomo_sbb.relax.rlt import Candidates, find_candidates, no_candidates
from pyomo_sbb.relax.rows import Hints, Written, lattice_offsets, write_rows
from pyomo_sbb.relax.sides import pushed_sides, spread

_NO_POINT = np.zeros(0)
_WIDEST = 1e9  # of an interval that counts as bounded
_FIRST_HEIGHT, _FIRST_ENTRIES = 64, 256  # of the buffer for rows
_Convex = dict[int, ConvexExpression]


class Learnt(NamedTuple):
    """What a relaxation has gained since it was made."""

    pool: Rows
    switches: Matrix
    relaxed: Ints


def _shortcuts(convex: _Convex, keeping_parts: bool) -> dict[int, tuple[int, list[int]]]:
    return {w: (e.side, e.leaves) for w, e in convex.items() if not (keeping_parts and e.keep_parts)}


class Relaxation:
    """Valid for every box within the one given, which must hold all feasible points.

    `ranges` are the variables' ranges over that box as `Propagator.ranges` gives them. Without them,
    both sides of every term are relaxed.
    """

    def __init__(
        self,
        form: Form,
        box: Box,
        ranges: Box | None = None,
        convexity: bool = False,
        rlt: bool = False,
        alpha: bool = False,
        cones: bool = False,
        envelopes: bool = False,
    ) -> None:
        self.form = form
        self._fill_pool(box)
        self.shapes = shapes(form, ranges or box)
        conic = find_conic_rows(form, box) if cones else ConicRows([], [], [])
        self._rows = np.delete(np.arange(form.rows.matrix.height), conic.rows)  # those that the LP has
        pushed, convex = self._choose_sides(ranges, conic, find_convex(form, box.lower) if convexity else {})
        present = self._in_rows(conic, convex)
        self.candidates = self._rlt_candidates(present) if rlt else no_candidates()
        self._relax_linked_terms(pushed, convex)
        present |= self.relaxed > 0
        self._list_columns(present)
        self._list_terms()
        self._list_convex_sets(convex, conic.cones + find_minors(form, present) if cones else [], box)
        self._free = ~(box.widths < _WIDEST)
        self.binary = form.integer & (box.lower >= 0) & (box.upper <= 1)
        self.switches = np.full((form.size, SWITCH_FIELDS), -1.0)
        self._hints = Hints(lattice_offsets(form), self.switches, envelopes, alpha)
        self._true = np.zeros(form.size)
        self._proposals = np.zeros(0, RECIPE)
        self.written = Written.empty(_FIRST_HEIGHT, _FIRST_ENTRIES)

    def _fill_pool(self, box: Box) -> None:
        """The linear rows, with room for their radii and without needlessly big Ms."""
        form, linear = self.form, self.form.widened(box)
        self.pool, self.offset = Pool(linear), -float(linear.upper[form.objective_row])
        vast, ratios = vast_entries(form, box)
        shrink_big_ms(self.pool.rows, vast, box)
        self.integrality = integrality_tolerances(form, vast, ratios)

    def _pushed(self, form: Form, ranges: Box | None) -> Ints:
        return np.full(form.size, BOTH) if ranges is None else pushed_sides(form, ranges, self.shapes)

    def _choose_sides(self, ranges: Box | None, conic: ConicRows, convex: _Convex) -> tuple[Ints, _Convex]:
        """Returns the sides that are pushed without the cones' rows, and the convex expressions needed.

        `needed` sides must hold for a point to be feasible. Of those, `enforced` ones are not left to the
        planes of a cone or a convex expression, and `relaxed` ones have estimators.
        """
        form, pushed = self.form, self._pushed(self.form, ranges)
        self.needed = self.enforced = self.relaxed = spread(form, self.shapes, pushed, {})
        convex = {w: expression for w, expression in convex.items() if self.needed[w] & expression.side}
        if conic.cones:
            pushed = self._pushed(conic.left_out_of(form), ranges)
            pushed[conic.variables] = BOTH
        if convex or conic.cones:
            self.enforced = spread(form, self.shapes, pushed, _shortcuts(convex, keeping_parts=False))
            self.relaxed = spread(form, self.shapes, pushed, _shortcuts(convex, keeping_parts=True))
        return pushed, convex

    def _in_rows(self, conic: ConicRows, convex: _Convex) -> Bools:
        """The variables that estimators define, or that rows and planes hold."""
        present, matrix = self.relaxed > 0, self.form.rows.matrix
        present[: self.form.n_original] = False
        present[(matrix.take(self._rows) if conic.rows else matrix).column] = True
        present[conic.variables] = True
        for w, expression in convex.items():
            present[[w, *expression.leaves]] = True
        return present

    def _rlt_candidates(self, present: Bools) -> Candidates:
        form = self.form
        sums = form.rows.matrix.height + np.flatnonzero(self.relaxed[form.sums])
        rows = np.concatenate([self._rows[self._rows < form.n_stated], sums])
        return find_candidates(form, rows[rows != form.objective_row], present | (self.relaxed > 0))

    def _relax_linked_terms(self, pushed: Ints, convex: _Convex) -> None:
        """A row that links products passes a push on one of them to either side of the others."""
        form, matrix = self.form, self.form.rows.matrix
        linked = np.concatenate([matrix.column[matrix.start[form.n_stated] :], self.candidates.product])
        if len(linked) or convex:
            pushed = pushed.copy()
            pushed[linked[linked >= 0]] = BOTH
            for expression in convex.values():
                pushed[expression.leaves] = BOTH
            self.relaxed = spread(form, self.shapes, pushed, _shortcuts(convex, keeping_parts=True))

    def _list_columns(self, present: Bools) -> None:
        form = self.form
        present[form.objective] = False
        self.columns = np.flatnonzero(present)
        self.cost = form.cost[self.columns]
        self.integers = self.columns[form.integer[self.columns] & (self.columns < form.n_original)]

    def _list_terms(self) -> None:
        form, height = self.form, self.form.rows.matrix.height
        self.terms = form.nonlinear[self.relaxed[form.nonlinear] > 0]
        bend = self.shapes.bend[self.terms]
        # The terms that only branching can enforce.
        self.nonconvex = self.terms[self.enforced[self.terms] & ~(UNDER * (bend > 0) + OVER * (bend < 0)) > 0]
        defining = height + np.flatnonzero((self.relaxed[form.sums] > 0) & (form.sums != form.objective))
        self.linear_rows = np.concatenate([self._rows, defining])

    def _list_convex_sets(self, convex: _Convex, cones: list[Cone], box: Box) -> None:
        self.gradients = GradientCuts(self.form, convex, box) if convex else None
        self.cones = ConeCuts(cones) if cones else None
        self._convex_sets = [source for source in (self.gradients, self.cones) if source]

    @functools.cached_property
    def loose(self) -> Ints:
        """The nonconvex terms that stay so once the binaries are fixed."""
        terms = self.nonconvex
        return terms[~(self.binary[self.form.terms.left[terms]] | self.binary[self.form.second[terms]])]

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

    def linearization(self, z: Floats) -> Recipes:
        """The fewest rows that prove z optimal, if it is the optimum of a convex model."""
        form, height = self.form, self.form.rows.matrix.height
        sums = height + np.flatnonzero((self.enforced[form.sums] > 0) & (form.sums != form.objective))
        return join([recipes(POOLED, np.append(self._rows, sums)), self._tangents(z, self.enforced)])

    def tangents(self, z: Floats) -> Recipes:
        """Tangents at a point for every convex side, and the planes of the convex expressions there."""
        return self._tangents(z, self.relaxed)

    def _tangents(self, z: Floats, sides: Ints) -> Recipes:
        terms = self.terms[np.isfinite(z[self.terms])]
        curved, parts = np.isin(self.form.terms.op[terms], (SQUARE, CURVED)), []
        for side, sign in ((UNDER, 1), (OVER, -1)):
            chosen = terms[curved & (sides[terms] & side > 0) & (self.shapes.bend[terms] != -sign)]
            at = z[self.form.terms.left[chosen]]
            parts.append(recipes(ENVELOPE, chosen, side, point=at))
            # The point is stationary only to a tolerance, which would leave the LP unbounded.
            if (free := self._free[self.form.terms.left[chosen]]).any():
                for step in (-0.01, 0.01):
                    parts.append(
                        recipes(ENVELOPE, chosen[free], side, point=(at + step * (1 + abs(at)))[free])
                    )
        return join(parts + self._planes(np.nan_to_num(z), -np.inf))

    def _planes(self, x: Floats, tolerance: float) -> list[Recipes]:
        """Those of the convex expressions and the cones, which join the pool."""
        found = (source.separate(x, tolerance) for source in self._convex_sets)
        return [recipes(POOLED, self.pool.add(planes)) for planes in found if planes]

    def write(self, chosen: Recipes, box: Box, x: Floats | None = None) -> tuple[Rows, int]:
        """The rows of `written`, valid until the next call, and how many count; see `write_rows`."""
        terms, pool, x = self.form.terms, self.pool.rows, _NO_POINT if x is None else x
        while (
            count := write_rows(terms, pool, self.candidates, chosen, box, x, self._hints, self.written)
        ) < 0:
            height, entries = len(self.written.recipes), len(self.written.rows.matrix.value)
            self.written = Written.empty(max(2 * len(chosen), height), max(4 * entries, 6 * len(chosen)))
        return self.written.rows, count

    def rows(self, chosen: Recipes, box: Box) -> Rows:
        """A copy of the rows on this box, one for each recipe."""
        buffer, count = self.write(chosen, box)
        return buffer.take(np.arange(count))

    def true_values(self, x: Floats) -> Floats:
        """Each relaxed term's value at the operands that x gives it; valid until the next call."""
        evaluate(self.form.terms, self.terms, x, self._true, NO_PARTIALS)
        return self._true

    def proposals(self, x: Floats, box: Box, tolerance: float, pooled: Ints) -> Recipes:
        """Recipes of rows that x may violate, among them the `pooled` rows that it does."""
        most = 3 * len(self.terms) + 4 * len(self.candidates.row) + len(pooled)
        if most > len(self._proposals):
            self._proposals = np.zeros(most, RECIPE)
        count = propose(
            self.form.terms,
            self.terms,
            self.relaxed,
            x,
            self.true_values(x),
            box,
            tolerance,
            self._hints,
            self.candidates,
            self.pool.rows,
            pooled,
            self._proposals,
        )
        if self._convex_sets and (planes := self._planes(x, tolerance)):
            return join([self._proposals[:count], *planes])
        return self._proposals[:count]

    def broken(self, x: Floats, pooled: Ints) -> Recipes:
        """Recipes of the `pooled` rows that x violates."""
        if len(pooled) > len(self._proposals):
            self._proposals = np.zeros(len(pooled), RECIPE)
        return self._proposals[: propose_broken(self.pool.rows, pooled, x, self._proposals, 0)]

    def learnt(self) -> Learnt:
        return Learnt(self.pool.rows.take(np.arange(self.pool.height)), self.switches, self.relaxed)

    def adopt(self, learnt: Learnt) -> None:
        """Take over what the same relaxation has learnt in another process."""
        self.pool.rows, self.pool.height = learnt.pool, len(learnt.pool.lower)
        self.switches[:], self.relaxed[:] = learnt.switches, learnt.relaxed
