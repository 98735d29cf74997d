"""Local solves of the model within a box."""

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.ipopt import LocalProblem, ipopt
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.derivatives import Derivatives, TooDense
from pyomo_sbb.form.form import Form, Rows, Sparse
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.sides import binding
from pyomo_sbb.tighten.fbbt import Propagator

_ITERATIONS, _NEAR_ITERATIONS = 100, 25
# One factorization of a larger system could outlast a short time limit, and cannot be interrupted.
_ENTRIES_PER_SECOND = 30_000
# The work of a call, and in each iteration: in all, for each derivative, and for each variable and row.
_CALL_WORK, _ITERATION_WORK, _ENTRY_WORK, _LINE_WORK = 1000, 200, 1.5, 3
# A whole solve's work is estimated from the form's entries. Beyond this size, fill-in dominates.
_LEAST_ESTIMATE, _ESTIMATE_PER_ENTRY, _FILLING_SIZE = 3000, 60.0, 2000


class LocalSearch:
    """`work` is in the units of `LinearProgram.work`."""

    def __init__(self, form: Form, propagator: Propagator, options: Options, clock: Clock) -> None:
        self._form, self._propagator, self._clock = form, propagator, clock
        self._solver = options.local_solver or ipopt
        self.work = 0.0
        self._derivatives: Derivatives | None = None
        self._usable = True
        self._size = size = len(form.linear.matrix.value) + len(form.nonlinear)
        self.estimate = _LEAST_ESTIMATE + _ESTIMATE_PER_ENTRY * size * (1 + size / _FILLING_SIZE)

    def _prepare(self) -> None:
        """The stated rows, the added variables that have bounds of their own, and the objective."""
        form, n = self._form, self._form.n_original
        bounded = n + np.flatnonzero(np.isfinite(form.lower[n:]) | np.isfinite(form.upper[n:]))
        picked = np.append(bounded, form.objective)
        units = Sparse.selecting(picked)
        self._rows = Rows.stack(
            [form.rows.take(np.arange(form.n_stated)), Rows(units, form.lower[picked], form.upper[picked])]
        )
        try:
            self._derivatives = Derivatives(form, self._rows.matrix)
        except TooDense:
            self._usable = False

    def solve(self, start: Floats, box: Box, near: bool = False) -> Floats | None:
        """Where the local solver ends, feasible or not. Integer variables stay as the box leaves them."""
        if self._size > _ENTRIES_PER_SECOND * (1 + self._clock.remaining()) or self._clock.expired():
            return None
        if self._derivatives is None and self._usable:
            self._prepare()
        derivatives, n = self._derivatives, self._form.n_original
        if derivatives is None or self._clock.expired():
            return None
        low, high = box.lower[:n], box.upper[:n]
        point = np.minimum(np.maximum(start[:n], low), high)
        is_free = np.zeros(n, np.bool_)
        is_free[derivatives.jacobian_columns] = True
        is_free &= high - low > 1e-9 * np.maximum(1.0, abs(point))
        if not is_free.any():
            return point
        # Rows that cannot bind, or that hold no free variable, only slow the solver and make it degenerate.
        at_lower, at_upper = binding(self._rows, self._propagator.ranges(box))
        active = np.zeros(len(at_lower), np.bool_)
        active[derivatives.jacobian_rows[is_free[derivatives.jacobian_columns]]] = True
        active &= at_lower | at_upper
        free, rows = np.flatnonzero(is_free), np.flatnonzero(active)
        problem = LocalProblem(
            derivatives, point, free, box.first(n), rows, self._rows.lower, self._rows.upper
        )
        if problem.entries > _ENTRIES_PER_SECOND * (1 + self._clock.remaining()):
            return None
        problem.near = near
        answer = self._solver(problem, _NEAR_ITERATIONS if near else _ITERATIONS, self._clock)
        per_iteration = _ITERATION_WORK + _ENTRY_WORK * problem.entries + _LINE_WORK * (len(free) + len(rows))
        self.work += _CALL_WORK + answer.iterations * per_iteration
        return None if answer.x is None else problem.whole(answer.x)
