"""Local solves of the model within a box."""

import functools
from collections.abc import Callable

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.fill import factorization_flops
from pyomo_sbb.engines.ipopt import Aim, LocalProblem, Style, ipopt
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.derivatives import Derivatives, TooDense
from pyomo_sbb.form.form import Form, Rows, Sparse
from pyomo_sbb.improve.twins import Twins
from pyomo_sbb.jit import Bools, Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.sides import binding
from pyomo_sbb.tighten.fbbt import Propagator

_ITERATIONS = {Style.QUICK: 100, Style.STEADY: 200, Style.NEAR: 25, Style.USUAL: 3000}
# On a form with fewer entries than this, a solve that has not converged by the second number seldom will.
_SMALL, _BRIEF_ITERATIONS = 300, 50
# A factorization cannot be interrupted, so a solve starts only if one is likely to end within the limit.
# That holds for any pattern up to the first rate, and for one with little fill up to the other two.
_ANY_ENTRIES_PER_SECOND, _ENTRIES_PER_SECOND, _FLOPS_PER_SECOND = 30_000, 300_000, 1e9
_TIME_SHARE = 0.3
_FAILURE = 0.5  # what running out of iterations counts against a style, beside 1 for converging
_FIXED = 1e-9  # the relative width of an interval that is a point
# The work of a call, and in each iteration: in all, for each derivative, and for each variable and row.
_CALL_WORK, _ITERATION_WORK, _ENTRY_WORK, _LINE_WORK = 1000, 200, 1.5, 3
# A whole solve's work is estimated from the form's entries. Beyond this size, fill-in dominates.
_LEAST_ESTIMATE, _ESTIMATE_PER_ENTRY, _FILLING_SIZE = 3000, 60.0, 2000


def entries(form: Form) -> int:
    return len(form.rows.matrix.value) + len(form.terms.sums.value) + len(form.sums) + len(form.nonlinear)


class LocalSearch:
    """`work` is in the units of `LinearProgram.work`. Without a propagator, no row is found to be idle."""

    def __init__(self, form: Form, propagator: Propagator | None, options: Options, clock: Clock) -> None:
        self._form, self._propagator, self._clock = form, propagator, clock
        self._solver = options.local_solver or ipopt
        self.work = self.last_work = 0.0
        self.patience = 1  # multiplies the iterations that a solve may take
        self.time_share = _TIME_SHARE  # of the time limit, for one solve
        self.most_flops = np.inf  # of a factorization, beyond which no solve starts
        self.on_first_feasible: Callable[[Floats], object] | None = None
        self.ran_out = False  # whether the last solve took them all
        self.has_converged = False  # whether any has
        self._record = dict.fromkeys(Style, 0.0)  # each style's successes, less its failures
        self._size = size = entries(form)
        self.estimate = _LEAST_ESTIMATE + _ESTIMATE_PER_ENTRY * size * (1 + size / _FILLING_SIZE)

    @functools.cached_property
    def _rows(self) -> Rows:
        """The form's conditions, and then its objective."""
        objective, free = Sparse.selecting(np.array([self._form.objective])), np.array([np.inf])
        return Rows.stack([self._form.conditions, Rows(objective, -free, free)])

    @functools.cached_property
    def _twins(self) -> Twins | None:
        return (
            Twins(self._rows, self._form.integer) if self._propagator and self._form.integer.any() else None
        )

    @functools.cached_property
    def _derivatives(self) -> Derivatives | None:
        try:
            return Derivatives(self._form, self._rows.matrix)
        except TooDense:
            return None

    def solve(
        self, start: Floats, box: Box, style: Style = Style.QUICK, aim: Aim | None = None
    ) -> Floats | None:
        """Where the local solver ends, feasible or not. Integer variables stay as the box leaves them."""
        clock, n, self.ran_out = self._clock, self._form.n_original, False
        if clock.expired() or self._size > _ENTRIES_PER_SECOND * (1 + clock.remaining()):
            return None
        if (derivatives := self._derivatives) is None or clock.expired():
            return None
        point = box.first(n).nearest(start[:n])
        is_free = np.zeros(n, np.bool_)
        is_free[derivatives.jacobian_columns] = True
        is_free &= box.widths[:n] > _FIXED * np.maximum(1.0, abs(point))
        if not is_free.any():
            return point
        active = self._active(derivatives, is_free, box)
        limits = self._twins.merge(active, box) if self._twins else self._rows[1:]
        free, rows = np.flatnonzero(is_free), np.flatnonzero(active)
        problem = LocalProblem(derivatives, point, free, box.first(n), rows, *limits)
        if not self._fits(problem):
            return None
        per_iteration = _ITERATION_WORK + _ENTRY_WORK * problem.entries + _LINE_WORK * (len(free) + len(rows))
        is_brief = style is Style.QUICK and self._size < _SMALL
        if style is Style.QUICK and not is_brief:
            style = self._quick_or_steady()
        problem.style, limit = style, (_BRIEF_ITERATIONS if is_brief else _ITERATIONS[style]) * self.patience
        problem.on_first_feasible = self.on_first_feasible
        if aim:
            problem.aim_at(aim)
        with clock.limited_to(self.time_share if style is not Style.NEAR else 1.0):
            answer = self._solver(problem, limit, clock)
        self.last_work = _CALL_WORK + answer.iterations * per_iteration
        self.work += self.last_work
        self.ran_out = answer.iterations >= limit
        self._record[style] += (answer.multipliers is not None) - _FAILURE * self.ran_out
        self.has_converged |= answer.multipliers is not None
        if answer.multipliers is None and problem.best_iterate is not None:
            return problem.best_iterate  # a solve that fails or is cut short may have passed a feasible point
        return None if answer.x is None else problem.whole(answer.x)

    def _quick_or_steady(self) -> Style:
        """The one that has done better. Big Ms leave degenerate constraints, so there STEADY starts."""
        lead = self._record[Style.STEADY] - self._record[Style.QUICK]
        return Style.STEADY if lead > 0 or (lead == 0 and self._twins and self._twins.count) else Style.QUICK

    def _active(self, derivatives: Derivatives, is_free: Bools, box: Box) -> Bools:
        """Rows that cannot bind or that hold no free variable would slow the solver, and degenerate it."""
        active = np.zeros(len(self._rows.lower), np.bool_)
        active[derivatives.jacobian_rows[is_free[derivatives.jacobian_columns]]] = True
        active[-1] = False
        if self._propagator:
            at_lower, at_upper = binding(self._rows, self._propagator.ranges(box))
            active &= at_lower | at_upper
        return active

    def _fits(self, problem: LocalProblem) -> bool:
        seconds = 1 + self._clock.remaining()
        if problem.entries <= _ANY_ENTRIES_PER_SECOND * seconds and self.most_flops == np.inf:
            return True
        most_flops = min(_FLOPS_PER_SECOND * seconds, self.most_flops)
        return problem.entries <= _ENTRIES_PER_SECOND * seconds and factorization_flops(problem) <= most_flops
