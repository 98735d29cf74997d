"""An LP in the form's own variables, whose bounds and infeasibility are checked rather than believed."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.certificate import Reduced, certify
from pyomo_sbb.engines.highs import Highs, LpAnswer, LpRows, LpSolverFactory, Status, empty_rows
from pyomo_sbb.engines.scaling import Columns, rescale, scale_columns, scale_rows, unscale
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows, Sparse
from pyomo_sbb.form.rounding import CROSSING
from pyomo_sbb.jit import Bools, Floats, Ints, Ints32

INF = math.inf
_EMPTY = np.zeros(0)
# Duals are refined when their errors cost the bound more than this share of it.
_MATERIAL = 1e-6
# A reduced cost this small beside the largest dual may be nothing but the duals' error.
_RESIDUAL = 1e-7
# The largest dense system that is solved to refine the duals of a solver that cannot do so itself.
_MOST_DENSE_ENTRIES = 250_000
# Where the solver's tolerance hides a small cost, all costs are multiplied by this, up to so many times.
_MAGNIFICATION, _MOST_MAGNIFICATIONS = 2.0**14, 2
# The work of a call and of loading a row. A line, a row or a column, costs in each solve and each pivot.
_CALL_WORK, _LOADED_ROW_WORK, _LINE_WORK, _LINE_PIVOT_WORK, _PIVOT_WORK = 80, 0.6, 0.4, 0.04, 3
# A solve that takes more pivots than this has stalled.
_PIVOTS, _PIVOTS_PER_LINE = 2000, 20
_PIVOTS_PER_LINE_EXPECTED = 0.2
_GUESS_PIVOTS, _GUESS_PIVOTS_PER_ROW = 1000, 10
# The solver stops a little beyond the cutoff, since the bound that is proven is a little lower than its own.
_CUTOFF_MARGIN = 1e-7
_FIRST_HEIGHT, _FIRST_ENTRIES = 64, 256


class Solution(NamedTuple):
    bound: float  # proven: infinite if the LP is infeasible, -inf if nothing could be proven
    status: Status
    x: Floats | None = None  # by variable, where the solver reached or neared an optimum
    reduced: Floats = _EMPTY  # by variable
    duals: Floats = _EMPTY  # by row
    blurred: bool = False  # whether the solver's tolerance has left the bound short of the LP's optimum


def expected_work(lines: int) -> float:
    """That of an LP with so many rows and columns, solved from nothing."""
    return _LINE_PIVOT_WORK * lines * _PIVOTS_PER_LINE_EXPECTED * lines


class LinearProgram:
    """`work` counts effort in about microseconds, but from sizes and pivots, so that runs repeat exactly."""

    def __init__(
        self, variables: Ints, units: Floats, clock: Clock, solver: LpSolverFactory | None = None
    ) -> None:
        self.solver, self._clock = (solver or Highs)(clock), clock
        self.columns, count = Columns.of(variables, units), len(variables)
        self.height, self._entries, self.work = 0, 0, 0.0
        self._zeros, self._cost, self._reduced = np.zeros(count), np.zeros(count), Reduced.zeros(count)
        self._cost_scale, self._offset = 1.0, 0.0
        self.buffer: LpRows  # the scaled rows, and room for more
        self.row_scale: Floats
        self._reserve(_FIRST_HEIGHT, _FIRST_ENTRIES)

    def _reserve(self, height: int, entries: int) -> None:
        rows, scale = empty_rows(height, entries), np.zeros(height)
        if self.height:
            kept: list[Any] = [*self.buffer, self.row_scale]
            for new, old in zip(list[Any]((*rows, scale)), kept, strict=True):
                new[: len(old)] = old
        self.buffer, self.row_scale = rows, scale

    def _append(self, rows: Rows, count: int) -> LpRows:
        first, used = self.height, self._entries
        while (end := scale_rows(rows, count, self.columns, self.buffer, self.row_scale, first)) < 0:
            height, entries = 2 * (first + count), 2 * (used + rows.matrix.start[count])
            self._reserve(max(height, len(self.buffer.lower)), max(entries, len(self.buffer.value)))
        last = first + count
        self.height, self._entries = last, end
        start, column, value, lower, upper = self.buffer
        offsets = start[first : last + 1] - used if first else start[: last + 1]
        return LpRows(offsets, column[used:end], value[used:end], lower[first:last], upper[first:last])

    @property
    def rows(self) -> LpRows:
        """The scaled rows."""
        start, column, value, lower, upper = self.buffer
        height, end = self.height, self._entries
        return LpRows(start[: height + 1], column[:end], value[:end], lower[:height], upper[:height])

    def load(
        self,
        cost: Floats,
        offset: float,
        rows: Rows,
        count: int,
        box: Box,
        basis: Any = None,
    ) -> None:
        """Minimize cost @ z + offset, with `cost` by column, over the first `count` rows and the box."""
        columns = self.columns
        self._cost_scale, self._offset = rescale(columns, box, cost, self._cost), offset
        self.height = self._entries = 0
        self.solver.load(
            self._cost, columns.solver_lower, columns.solver_upper, self._append(rows, count), basis
        )
        self.work += _CALL_WORK + _LOADED_ROW_WORK * self.height

    def add(self, rows: Rows, count: int) -> None:
        self.solver.add_rows(self._append(rows, count))

    def set_box(self, box: Box) -> None:
        """Change to a box within the one loaded."""
        scale_columns(self.columns, box, False)
        self.solver.set_bounds(self.columns.solver_lower, self.columns.solver_upper)

    def aim_at(self, variable: int, sign: float) -> None:
        """Minimize sign * variable instead."""
        k, self._cost, self._offset = self.columns.place[variable], self._zeros.copy(), 0.0
        self._cost[k], self._cost_scale = sign, self.columns.scale[k]
        self.solver.set_cost(self._cost)

    def tableau_rows(self, variables: Ints) -> Sparse:
        """Weights on the rows that isolate each of these variables; none from a solver that offers none."""
        find = getattr(self.solver, "tableau_rows", None)
        places = self.columns.place[variables]
        found = find(places[places >= 0]) if find else []
        weights = np.reshape(found, (len(found), self.height))
        rows, columns = np.nonzero(abs(weights) > 1e-10 * abs(weights).max(1, keepdims=True, initial=0.0))
        return Sparse.from_entries(
            len(found), rows, columns.copy(), weights[rows, columns] * self.row_scale[columns]
        )

    def basis(self, without: Ints32) -> Any:
        return self.solver.basis(without)

    def solve(self, cutoff: float = INF, iteration_limit: int | None = None) -> Solution:
        """May stop once the bound passes the cutoff. A doubtful answer gets a second, careful try."""
        limit = iteration_limit or _PIVOTS + _PIVOTS_PER_LINE * (self.height + len(self._cost))
        scaled = (cutoff - self._offset) / self._cost_scale
        solution = self._attempt(scaled + _CUTOFF_MARGIN * (1 + abs(scaled)), limit, False)
        if solution.bound >= cutoff or iteration_limit or self._clock.expired():
            return solution
        if solution.status is Status.STOPPED and cutoff < INF:
            solution = self._attempt(INF, limit, False)
        if solution.status is Status.OPTIMAL or solution.bound >= cutoff:
            return (
                self._sharpened(solution, limit) if solution.blurred and solution.bound < cutoff else solution
            )
        second = self._attempt(INF, limit, True)
        return second if second.bound >= solution.bound and second.status is not Status.FAILED else solution

    def guess(self) -> Floats | None:
        """A solution for a heuristic, which gets few pivots and no second try."""
        return self.solve(iteration_limit=_GUESS_PIVOTS + _GUESS_PIVOTS_PER_ROW * self.height).x

    def _sharpened(self, solution: Solution, limit: int) -> Solution:
        """Solve again with larger costs, until the solver sees the small ones."""
        for _ in range(_MOST_MAGNIFICATIONS):
            self._cost, self._cost_scale = self._cost * _MAGNIFICATION, self._cost_scale / _MAGNIFICATION
            self.solver.set_cost(self._cost)
            sharper = self._attempt(INF, limit, False)
            if sharper.status is Status.UNBOUNDED and solution.bound == -INF:
                return sharper
            if sharper.status is not Status.OPTIMAL:
                break
            solution = sharper if sharper.bound >= solution.bound or not sharper.blurred else solution
            if not solution.blurred:
                break
        return solution

    def _attempt(self, cutoff: float, limit: int, careful: bool) -> Solution:
        if len(self._cost):
            answer = self.solver.solve(cutoff, limit, careful)
        else:
            answer = LpAnswer(Status.OPTIMAL, _EMPTY, np.zeros(self.height))
        lines, pivots = self.height + len(self._cost), answer.iterations
        self.work += _CALL_WORK + lines * (_LINE_WORK + _LINE_PIVOT_WORK * pivots) + _PIVOT_WORK * pivots
        duals = answer.duals
        if duals is None or len(duals) != self.height:
            return Solution(-INF, Status.UNBOUNDED if answer.status is Status.UNBOUNDED else Status.FAILED)
        if answer.status is Status.INFEASIBLE:
            return self._confirm_infeasible(duals)
        if answer.status is Status.UNBOUNDED:
            return Solution(-INF, Status.UNBOUNDED)
        if answer.x is None or len(answer.x) != len(self._cost):
            return Solution(-INF, Status.FAILED)
        columns, reduced, offset = self.columns, self._reduced, self._offset / self._cost_scale
        bound, largest, lost = certify(
            self.buffer, columns, self._cost, offset, answer.x, duals, _EMPTY, reduced
        )
        blurred = (answer.status is Status.OPTIMAL or bound == -INF) and self._is_material(lost, bound)
        if blurred and (refined := self._refined(duals, largest)):
            duals, corrections = refined
            bound, _, lost = certify(
                self.buffer, columns, self._cost, offset, answer.x, duals, corrections, reduced
            )
            blurred = self._is_material(lost, bound)
        x, by_variable = np.zeros(len(columns.place)), np.zeros(len(columns.place))
        if not unscale(
            columns, self.row_scale, self._cost_scale, answer.x, reduced.safe, duals, x, by_variable
        ):
            return Solution(-INF, Status.FAILED)
        return Solution(bound * self._cost_scale, answer.status, x, by_variable, duals, blurred)

    def _is_material(self, lost: float, bound: float) -> bool:
        """Beside the bound, and beside the smallest cost, since the bound may be zero."""
        if lost <= _MATERIAL * abs(bound) < INF:
            return False
        return not lost <= _MATERIAL * abs(self._cost[self._cost != 0]).min(initial=1.0)

    def _confirm_infeasible(self, duals: Floats) -> Solution:
        def excess(ray: Floats, corrections: Floats) -> tuple[float, float]:
            return certify(
                self.buffer, self.columns, self._zeros, 0.0, self._zeros, ray, corrections, self._reduced
            )[:2]

        for ray in (duals.copy(), -duals):
            least, largest = excess(ray, _EMPTY)
            if least == -INF and (refined := self._refined(ray, largest)):
                ray, (least, largest) = refined[0], excess(*refined)
            if least > CROSSING * largest:
                return Solution(INF, Status.INFEASIBLE, duals=ray * self.row_scale[: self.height])
        return Solution(-INF, Status.FAILED)

    def _refined(self, duals: Floats, largest: float) -> tuple[Floats, Floats] | None:
        """After `certify`: better duals, and the corrections that take them beyond a float's precision."""
        reduced = self._reduced
        suspect = abs(reduced.head) <= _RESIDUAL * largest
        correct = getattr(self.solver, "dual_correction", None)
        residuals = np.where(suspect, reduced.head, 0.0)
        change = correct(residuals) if correct else self._least_correction(duals, suspect)
        if change is None:
            return None
        self.work += (_CALL_WORK + _LINE_WORK * self.height) / 2
        better = duals + change
        return better, change - (better - duals)

    def _least_correction(self, duals: Floats, suspect: Bools) -> Floats | None:
        """The least change of the nonzero duals that zeroes the suspect reduced costs."""
        active, (start, column, value, _, _) = np.flatnonzero(duals), self.rows
        if not 0 < len(active) * len(suspect) <= _MOST_DENSE_ENTRIES or not np.isfinite(duals).all():
            return None
        rows = Sparse(start.astype(np.int64), column.astype(np.int64), value).take(active)
        dense, change = np.zeros((len(suspect), len(active))), np.zeros(len(duals))
        dense[rows.column, rows.entry_rows()] = rows.value
        change[active] = np.linalg.lstsq(dense[suspect], self._reduced.head[suspect], rcond=None)[0]
        return change
