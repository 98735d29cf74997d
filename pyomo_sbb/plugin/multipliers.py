"""Duals and reduced costs of a literal form at a point, with its integer variables fixed."""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.ipopt import LocalProblem, ipopt
from pyomo_sbb.engines.lp import LinearProgram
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
        here = _Linearization(derivatives, x, lower, upper)
        duals = here.best_duals(options, clock)
        if duals is not None and here.error(duals) <= _EXACT:
            return Multipliers(duals, here.reduced(duals)[0])
        optimum = _local_optimum(derivatives, x, lower, upper, options, clock)
        if optimum is None:
            return None
        there = _Linearization(derivatives, optimum, lower, upper)
        duals = there.best_duals(options, clock)
        if duals is None or not there.error(duals) <= _CONVERGED:
            return None
        found, z = Multipliers(duals, there.reduced(duals)[0]), lift(literal, optimum)
        if may_move and np.isfinite(z).all() and violation(literal.rows, z) <= options.feasibility_tol:
            if (value := float(z[literal.objective])) <= lift(literal, x)[literal.objective]:
                return found._replace(better=(optimum + 0.0, value))
        return found if here.error(duals) <= _NEAR else None


class _Linearization:
    """The model to first order in a step from x, of at most max(1, |x|) in each variable."""

    def __init__(self, derivatives: Derivatives, x: Floats, lower: Floats, upper: Floats) -> None:
        rows, values = derivatives.form.rows, derivatives.move_to(x)[:-1]
        entries, i, j = derivatives.jacobian(), derivatives.jacobian_rows, derivatives.jacobian_columns
        last = i == len(values)
        self._gradient = row_sums(j[last], entries[last], len(x))
        self._rows = Rows(
            Sparse.from_entries(len(values), i[~last], j[~last], entries[~last]),
            np.minimum(rows.lower - values, 0.0),
            np.maximum(rows.upper - values, 0.0),
        )
        self._reach = np.maximum(1.0, abs(x))
        self._lower, self._upper = (lower - x).clip(-self._reach, 0.0), (upper - x).clip(0.0, self._reach)
        self._held = np.zeros(len(x), np.bool_)
        self._held[j[abs(entries) > _STEEP]] = True
        self._held &= np.minimum(-self._lower, self._upper) < _EXACT
        self._held |= self._lower == self._upper

    def best_duals(self, options: Options, clock: Clock) -> Floats | None:
        """The duals of the best step, which are those that break the optimality conditions least.

        An interior point method's own multipliers grow without limit where constraints are dependent.
        """
        matrix, free, n = self._rows.matrix, ~self._held, len(self._held)
        rows = self._rows._replace(matrix=matrix._replace(value=matrix.value * free[matrix.column]))
        lp = LinearProgram(np.arange(n), n, clock, options.lp_solver)
        lp.load(self._gradient * free, 0.0, rows, matrix.height, self._lower * free, self._upper * free)
        solution = lp.solve()
        return None if solution.x is None else solution.duals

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


def _local_optimum(
    derivatives: Derivatives, x: Floats, lower: Floats, upper: Floats, options: Options, clock: Clock
) -> Floats | None:
    rows, free = derivatives.form.rows, lower < upper
    moving = np.unique(derivatives.jacobian_rows[free[derivatives.jacobian_columns]])
    moving = moving[moving < len(rows.lower)]
    problem = LocalProblem(derivatives, x, np.flatnonzero(free), lower, upper, moving, rows.lower, rows.upper)
    if not free.any() or clock.expired() or problem.entries > _ENTRIES_PER_SECOND * clock.remaining():
        return None
    answer = (options.local_solver or ipopt)(problem, _ITERATIONS, clock)
    return None if answer.x is None else problem.whole(answer.x).clip(lower, upper)
