"""Duals and reduced costs of a literal form at a point, with its integer variables fixed."""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.ipopt import LocalProblem, ipopt
from pyomo_sbb.engines.lp import LinearProgram, Solution
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.derivatives import Derivatives, TooDense
from pyomo_sbb.form.form import Form, Rows, Sparse, row_sums
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options

# The relative error allowed in the optimality conditions at a solution as it is, at the local solver's
# optimum, and at a solution that borrows that optimum's multipliers.
_EXACT, _CONVERGED, _NEAR = 1e-6, 1e-4, 1e-2
# A slope such as a square root's near zero, which would swamp all others in an LP.
_STEEP = 1e8
_ITERATIONS = 200
_RADII = (0.1, 0.1, 0.1, 1e-2, 1e-3, 1e-4, 1e-5)
# A factorization cannot be interrupted, so a system too large for the time left is not started.
_ENTRIES_PER_SECOND = 60_000


class Multipliers(NamedTuple):
    """The minimized objective's derivatives by each row's limit and by each original variable's bound."""

    duals: Floats
    reduced: Floats
    better: tuple[Floats, float] | None = None  # the point that replaces x, and its objective


def multipliers(
    literal: Form, x: Floats, options: Options, clock: Clock, may_move: bool = False
) -> Multipliers | None:
    """None unless multipliers are found in time that meet the optimality conditions at x.

    A point within the gap need not be a local optimum. With `may_move`, a better one may replace it.
    """
    objective = Sparse(np.array([0, 1]), np.array([literal.objective]), np.ones(1))
    with np.errstate(all="ignore"):
        try:
            derivatives = Derivatives(literal, Sparse.stack([literal.rows.matrix, objective]))
        except TooDense:
            return None
        n = literal.n_original
        lower, upper = (np.where(literal.integer[:n], x, ends[:n]) for ends in (literal.lower, literal.upper))
        box = Box(lower, upper)
        here = _Linearization(derivatives, x, box)
        duals = here.best_duals(options, clock)
        if duals is not None and here.error(duals) <= _EXACT:
            return Multipliers(duals, here.reduced(duals)[0])
        for improve, tolerance in ((_by_linear_steps, _EXACT), (_by_local_solver, _CONVERGED)):
            optimum = improve(derivatives, x, box, options, clock)
            if optimum is None or not np.isfinite(z := lift(literal, optimum)).all():
                continue
            there = _Linearization(derivatives, optimum, box)
            duals = there.best_duals(options, clock)
            if duals is None or not there.error(duals) <= tolerance:
                continue
            found, value = Multipliers(duals, there.reduced(duals)[0]), float(z[literal.objective])
            feasible = violation(literal.rows, z) <= options.feasibility_tol
            if may_move and feasible and value <= lift(literal, x)[literal.objective]:
                return found._replace(better=(optimum + 0.0, value))
            if here.error(duals) <= _NEAR:
                return found
        return None


class _Linearization:
    """The model to first order in a step from x, of at most max(1, |x|) in each variable."""

    def __init__(self, derivatives: Derivatives, x: Floats, box: Box) -> None:
        rows, values = derivatives.form.rows, derivatives.move_to(x)[:-1]
        entries, i, j = derivatives.jacobian(), derivatives.jacobian_rows, derivatives.jacobian_columns
        last = i == len(values)
        self._gradient = row_sums(j[last], entries[last], len(x))
        self._rows = Rows(
            Sparse.from_entries(len(values), i[~last], j[~last], entries[~last]),
            np.minimum(rows.lower - values, 0.0),
            np.maximum(rows.upper - values, 0.0),
        )
        self._limits = rows.lower - values, rows.upper - values
        self._reach = np.maximum(1.0, abs(x))
        self._lower, self._upper = (
            (box.lower - x).clip(-self._reach, 0.0),
            (box.upper - x).clip(0.0, self._reach),
        )
        self._held = np.zeros(len(x), np.bool_)
        self._held[j[abs(entries) > _STEEP]] = True
        self._held &= np.minimum(-self._lower, self._upper) < _EXACT
        self._held |= self._lower == self._upper

    def best_duals(self, options: Options, clock: Clock) -> Floats | None:
        """The duals of the best step, which are those that break the optimality conditions least.

        An interior point method's own multipliers grow without limit where constraints are dependent.
        """
        solution = self._solve(self._rows.lower, self._rows.upper, self._reach, options, clock)
        return None if solution.x is None else solution.duals

    def best_step(self, radius: float, options: Options, clock: Clock) -> Solution:
        """The best step within a share of the reach. It also mends the rows that x breaks."""
        return self._solve(*self._limits, radius * self._reach, options, clock)

    def _solve(self, low: Floats, high: Floats, reach: Floats, options: Options, clock: Clock) -> Solution:
        matrix, free, n = self._rows.matrix, ~self._held, len(self._held)
        rows = Rows(matrix._replace(value=matrix.value * free[matrix.column]), low, high)
        box = Box(np.maximum(self._lower, -reach) * free, np.minimum(self._upper, reach) * free)
        lp = LinearProgram(np.arange(n), np.ones(n), clock, options.lp_solver)
        lp.load(self._gradient * free, 0.0, rows, matrix.height, box)
        return lp.solve()

    def reduced(self, duals: Floats) -> tuple[Floats, Floats]:
        """The reduced costs, and the size of what cancelled in each."""
        matrix, n = self._rows.matrix, len(self._gradient)
        parts = duals[matrix.entry_rows()] * matrix.value
        size = abs(self._gradient) + row_sums(matrix.column, abs(parts), n)
        return self._gradient - row_sums(matrix.column, parts, n), size

    def error(self, duals: Floats) -> float:
        """The largest relative breach of stationarity or complementarity."""
        reduced, size = self.reduced(duals)
        room = np.where(reduced > 0, -self._lower, self._upper) / self._reach
        stationarity = abs(reduced) * room / np.maximum(1.0, size)
        matrix, lower, upper = self._rows
        slack = np.where(duals > 0, -lower, np.where(duals < 0, upper, 0.0))
        span = matrix._replace(value=abs(matrix.value)).times(self._reach * ~self._held)
        complementarity = abs(duals) * slack / np.maximum(1.0, abs(duals) * span)
        return float(np.concatenate([stationarity, complementarity]).max(initial=0.0))


def _by_linear_steps(
    derivatives: Derivatives, x: Floats, box: Box, options: Options, clock: Clock
) -> Floats | None:
    """Finds an optimum at a vertex, where degenerate constraints can defeat an interior point method."""
    for radius in _RADII:
        if clock.expired():
            return None
        step = _Linearization(derivatives, x, box).best_step(radius, options, clock).x
        if step is None:
            return None
        x = (x + step).clip(*box)
    return x


def _by_local_solver(
    derivatives: Derivatives, x: Floats, box: Box, options: Options, clock: Clock
) -> Floats | None:
    rows, free = derivatives.form.rows, box.lower < box.upper
    moving = np.unique(derivatives.jacobian_rows[free[derivatives.jacobian_columns]])
    moving = moving[moving < len(rows.lower)]
    problem = LocalProblem(derivatives, x, np.flatnonzero(free), box, moving, rows.lower, rows.upper)
    if not free.any() or clock.expired() or problem.entries > _ENTRIES_PER_SECOND * clock.remaining():
        return None
    answer = (options.local_solver or ipopt)(problem, _ITERATIONS, clock)
    return None if answer.x is None else problem.whole(answer.x).clip(*box)
