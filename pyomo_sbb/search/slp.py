"""Successive linear programming: replace each term by its tangent plane, solve, and repeat.

Where the optimum is a vertex, as in most pooling and concave problems, this converges in a few LPs
and costs a fraction of an interior-point solve.
"""

import math

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.form import Rows, Sparse
from pyomo_sbb.form.values import BY_L, BY_R, evaluate
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.recipes import OVER, UNDER
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tune import T

_NO_ROWS = np.zeros(0, np.int32)
_STEEPEST = 1e6


class SuccessiveLp:
    def __init__(self, relaxation: Relaxation, options: Options, clock: Clock) -> None:
        self._form = form = relaxation.form
        sides = relaxation.needed
        self._terms = terms = form.nonlinear[sides[form.nonlinear] > 0]
        self._left, self._right = form.terms.left[terms], form.second[terms]
        self._operands = np.unique(np.concatenate([self._left, self._right]))
        sums = np.flatnonzero((sides[form.sums] > 0) & (form.sums != form.objective))
        linear = form.linear.take(np.concatenate([np.arange(form.n_stated), form.rows.matrix.height + sums]))
        planes = Sparse(3 * np.arange(len(terms) + 1), np.stack([terms, self._left, self._right], 1).ravel(), np.ones(3 * len(terms)))
        self._free = np.where(sides[terms] & UNDER, 0.0, -np.inf), np.where(sides[terms] & OVER, 0.0, np.inf)
        self._rows = Rows.stack([linear, Rows(planes, *self._free)])
        self._first = len(linear.lower)
        self._slopes = self._rows.matrix.value[len(linear.matrix.value) :].reshape(-1, 3)[:, 1:]
        cost = np.zeros(form.size)
        cost[relaxation.columns] = relaxation.cost
        columns = np.unique(np.concatenate([self._rows.matrix.column, np.flatnonzero(cost)]))
        self._cost, self._clock = cost[columns], clock
        self.lp = LinearProgram(columns, form.size, clock, options.lp_solver)
        self._basis = None
        self._true, self._partials = np.zeros(form.size), np.zeros((form.size, 5))

    def descend(self, start: Floats, lower: Floats, upper: Floats, cutoff: float) -> tuple[Floats | None, bool]:
        """The last point reached from `start`, which gives all variables, and whether it has converged."""
        terms, operands, lp = self._terms, self._operands, self.lp
        z = np.minimum(np.maximum(start, lower), upper)
        width = np.minimum(upper[operands] - lower[operands], 1e3 * (1 + abs(z[operands]))) + 1e-300
        low, high, radius = lower.copy(), upper.copy(), T.slpr
        value, last_error, reached = math.inf, math.inf, None
        for step in range(T.slpsteps):
            if not evaluate(self._form.terms, terms, z, self._true, self._partials) or self._clock.expired():
                break
            true, slopes = self._true[terms], self._partials[terms, BY_L : BY_R + 1].clip(-_STEEPEST, _STEEPEST)
            if reached is not None:
                excess = z[terms] - true
                error = (np.maximum(self._free[0] - excess, excess - self._free[1]) / (1 + abs(true))).max(initial=0.0)
                previous, value = value, self._cost @ z[lp.columns.variables]
                if error < 1e-9 and abs(previous - value) < 1e-7 * abs(value) + 1e-9:
                    return z, True
                if step >= 2 and value - T.slphope * abs(previous - value) > cutoff:
                    return None, False
                if error > max(0.5 * last_error, 1e-9):
                    radius = T.slpshrink * min(radius, (abs(z[operands] - reached[operands]) / width).max())
                last_error = error
            self._slopes[:] = -slopes
            intercept = true - slopes[:, 0] * z[self._left] - slopes[:, 1] * z[self._right]
            self._rows.lower[self._first :] = intercept + self._free[0]
            self._rows.upper[self._first :] = intercept + self._free[1]
            low[operands] = np.maximum(lower[operands], z[operands] - radius * width)
            high[operands] = np.minimum(upper[operands], z[operands] + radius * width)
            lp.load(self._cost, 0.0, self._rows, len(self._rows.lower), low, high, self._basis)
            x = lp.solve(iteration_limit=1000 + 10 * lp.height).x
            if x is None:
                break
            reached, z, self._basis = z, np.minimum(np.maximum(x, lower), upper), lp.basis(_NO_ROWS)
        return (None if reached is None else z), False
