"""A mixed-integer linear model that stands in for a part of the problem. HiGHS solves it for points."""

import functools
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.mip import Mip, solve_mip
from pyomo_sbb.engines.scaling import power_of_two
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, SQUARE, Rows, Sparse
from pyomo_sbb.form.values import lift
from pyomo_sbb.improve.planes import Planes
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.relax.recipes import ENVELOPE, OVER, POOLED, RLT, UNDER, Recipes, join, recipes
from pyomo_sbb.relax.relaxation import Relaxation

_NO_ROWS = np.zeros(0, np.int64)
# Convex terms get up to so many evenly spread tangents each, and the second number in all.
_GRID, _GRID_ROWS = 8, 600
_MOST_LESSONS = 12  # the latest sets of cuts that are kept
_FEW_TERMS = 100
_CUT_TOLERANCE = 1e-6
# HiGHS's search does not end on vast integer ranges, and its tolerances cannot bear vast bounds.
_INTEGER_REACH, _VAST = 1e5, 1e9
_TIME_SHARE = 0.2  # of the time limit, for one solve
# The work of a solve: for the call and for each line, a row or a column. The rest is judged by the pivots,
# or by how often HiGHS looks at its limits: after each round of cuts at the root, and then at each node.
_CALL_WORK, _LINE_WORK, _PIVOT_WORK, _LINE_PIVOT_WORK = 12_000, 15, 35, 0.02
_LOOK_WORK, _LINE_ROOT_WORK, _LINE_NODE_WORK = 300, 4, 0.6
_ENTRIES_PER_LINE = 8  # so many entries count as one more line
# HiGHS's own neighbourhood searches heed no limit of ours, so only a long hunt for a first point has them.
_THOROUGH_LINE_WORK = 150
_SETTINGS: dict[str, Any] = {
    "mip_rel_gap": 1e-3,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_effort": 0.2,
    "mip_find_analytic_centre": False,
    "mip_pool_soft_limit": 200,
    "mip_allow_cut_separation_at_nodes": False,
}
_SUB_SEARCHES = ("mip_heuristic_run_rins", "mip_heuristic_run_rens", "mip_heuristic_run_root_reduced_cost")


class Linear(NamedTuple):
    """Minimize cost @ z. There may be more variables than the form has."""

    cost: Floats
    rows: Rows
    box: Box

    def with_rows(self, rows: Rows) -> "Linear":
        return self._replace(rows=Rows.stack([self.rows, rows]))


class Found(NamedTuple):
    points: list[Floats]  # the best first
    is_complete: bool  # whether there is no better one


class StandIn:
    """`work` is in the units of `LinearProgram.work`."""

    def __init__(self, relaxation: Relaxation, clock: Clock) -> None:
        self._relaxation, self._form, self._clock = relaxation, relaxation.form, clock
        self.root_recipes = join([])
        self._lessons: list[Recipes] = []
        self.work = 0.0

    @functools.cached_property
    def _planes(self) -> Planes:
        return Planes(self._form, self._relaxation.loose, self._relaxation.enforced)

    def learn(self, z: Floats, box: Box) -> None:
        """Cut off a point of the stand-in where it breaks a term."""
        self._keep(self._relaxation.proposals(z, box, _CUT_TOLERANCE, _NO_ROWS))

    def touch(self, x: Floats) -> None:
        """Add the tangents at a point of the original variables."""
        self._keep(self._relaxation.tangents(lift(self._form, x)))

    def _keep(self, lesson: Recipes) -> None:
        self._lessons = [*self._lessons[1 - _MOST_LESSONS :], join([lesson])]

    def outer(self, box: Box, without: Ints = _NO_ROWS) -> Linear:
        """The relaxation on this box, optionally without the estimators of some terms."""
        chosen = join([self._relaxation.initial(), self.root_recipes, *self._lessons, *self._grid(box)])
        if len(without):
            of_terms = chosen["kind"] != POOLED
            chosen = chosen[(chosen["kind"] != RLT) & ~(of_terms & np.isin(chosen["target"], without))]
        chosen["age"] = 0
        _, first = np.unique(chosen.view(f"V{chosen.itemsize}"), return_index=True)
        return Linear(self._form.cost, self._relaxation.rows(chosen[np.sort(first)], box), box)

    def _grid(self, box: Box) -> list[Recipes]:
        relaxation, terms = self._relaxation, self._relaxation.terms
        terms = terms[np.isin(self._form.terms.op[terms], (SQUARE, CURVED))]
        operands, parts = self._form.terms.left[terms], []
        low, widths = box.lower[operands], box.widths[operands]
        for side, sign in ((UNDER, 1), (OVER, -1)):
            convex = (relaxation.relaxed[terms] & side > 0) & (relaxation.shapes.bend[terms] == sign)
            convex &= (widths > 0) & (widths < _VAST)
            count = min(_GRID, _GRID_ROWS // max(convex.sum(), 1))
            for share in (np.arange(count) + 0.5) / max(count, 1):
                parts.append(recipes(ENVELOPE, terms[convex], side, point=(low + share * widths)[convex]))
        return parts

    def linearized(self, box: Box, z: Floats, price: float) -> Linear:
        """The relaxation, with the nonconvex terms' tangent planes at z, and a price on leaving them."""
        loose = self._relaxation.loose
        if not len(loose) or np.isnan(self._planes.move_to(z)[0]):
            return self.outer(box)
        # Estimators cost more than planes, and say less. A few are worth keeping for terms that switch off.
        outer = self.outer(box, without=loose if len(loose) > _FEW_TERMS else _NO_ROWS)
        planes, rows = self._planes, Rows.stack([outer.rows, self._planes.blank])
        planes.set_prices(z, box, price)
        planes.write(z, rows)
        return Linear(np.concatenate([outer.cost, planes.price, planes.price]), rows, planes.with_slacks(box))

    def solve(self, linear: Linear, effort: float, cutoff: float = np.inf) -> Found:
        """Spend about this much work on points whose cost is below the cutoff."""
        if cutoff < np.inf:
            used, limit = np.flatnonzero(linear.cost), np.array([cutoff - self._relaxation.offset])
            cost = Sparse(np.array([0, len(used)]), used, linear.cost[used])
            linear = linear.with_rows(Rows(cost, np.array([-np.inf]), limit))
        mip = self._as_mip(linear)
        if not len(mip.variables):
            return Found([linear.box.nearest(0.0)[: self._form.size]], True)
        if self._clock.expired() or not np.isfinite(mip.cost).all():
            return Found([], False)
        lines = len(mip.variables) + len(mip.rows.lower) + len(mip.rows.matrix.value) // _ENTRIES_PER_LINE
        points, spent = list[Floats](), 0.0
        is_thorough = bool(cutoff == np.inf and effort > _THOROUGH_LINE_WORK * lines)

        def proceed(nodes: int, _: float) -> bool:
            nonlocal spent
            spent += _LOOK_WORK + lines * (_LINE_NODE_WORK if nodes else _LINE_ROOT_WORK)
            return spent < effort and not self._clock.expired()

        with self._clock.limited_to(_TIME_SHARE):
            settings = _SETTINGS | dict.fromkeys(_SUB_SEARCHES, is_thorough)
            answer = solve_mip(mip, settings, self._clock, points.append, proceed)
        pivots = answer.pivots * (_PIVOT_WORK + _LINE_PIVOT_WORK * lines) * (1 + is_thorough)
        self.work += _CALL_WORK + _LINE_WORK * lines + max(spent, pivots)
        distinct = {z.tobytes(): linear.box.nearest(z)[: self._form.size] for z in points}
        return Found(list(distinct.values())[::-1], answer.is_complete)

    def _as_mip(self, linear: Linear) -> Mip:
        """Without the fixed variables and the rows that they leave empty."""
        cost, (matrix, low, high), box = linear
        fixed = box.lower == box.upper
        values, stays = np.where(fixed, box.lower, 0.0), ~fixed[matrix.column] & (matrix.value != 0)
        shift, entry_rows = matrix.times(values), matrix.entry_rows()[stays]
        matrix = Sparse.from_entries(matrix.height, entry_rows, matrix.column[stays], matrix.value[stays])
        rows = Rows(matrix, low - shift, high - shift).take(np.flatnonzero(matrix.lengths))
        variables = np.union1d(rows.matrix.column, np.flatnonzero((cost != 0) & ~fixed))
        integer = np.zeros(len(cost), np.bool_)
        integer[self._relaxation.integers] = True
        integer &= ~fixed
        centre, reach = box.nearest(0.0), np.where(integer, _INTEGER_REACH, np.inf)
        lower = np.maximum(np.where(box.lower < -_VAST, -np.inf, box.lower), centre - reach)
        upper = np.minimum(np.where(box.upper > _VAST, np.inf, box.upper), centre + reach)
        sizes = abs(cost[variables])
        unit = power_of_two(float(np.median(sizes[sizes > 0]))) if sizes.any() else 1.0
        offset = float(cost @ values) + self._relaxation.offset
        return Mip(variables, cost[variables] / unit, offset / unit, rows, Box(lower, upper), integer)
