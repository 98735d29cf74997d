"""Successive linear programming: replace each term by its tangent plane, solve, and repeat.

Where the optimum is a vertex, as in most pooling and concave problems, this converges in a few LPs
and costs a fraction of an interior-point solve.
"""

import itertools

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
    """Each plane has two slack variables, at a price that rises until they vanish, so every LP is feasible."""

    def __init__(self, relaxation: Relaxation, options: Options, clock: Clock) -> None:
        self._form = form = relaxation.form
        sides = relaxation.needed
        self._terms = terms = form.nonlinear[sides[form.nonlinear] > 0]
        self._left, self._right, count = form.terms.left[terms], form.second[terms], len(terms)
        self._operands = np.unique(np.concatenate([self._left, self._right]))
        sums = np.flatnonzero((sides[form.sums] > 0) & (form.sums != form.objective))
        linear = form.linear.take(
            np.concatenate(
                [
                    np.arange(form.rows.matrix.height if T.slpimp else form.n_stated),
                    form.rows.matrix.height + sums,
                ]
            )
        )
        slacks = form.size + np.arange(count)
        entries = np.stack([self._left, self._right, terms, slacks, slacks + count], 1).ravel()
        planes = Sparse(5 * np.arange(count + 1), entries, np.tile([0.0, 0.0, 1.0, 1.0, -1.0], count))
        self._limits = (
            np.where(sides[terms] & UNDER, 0.0, -np.inf),
            np.where(sides[terms] & OVER, 0.0, np.inf),
        )
        self._rows = Rows.stack([linear, Rows(planes, *self._limits)])
        self._first = len(linear.lower)
        self._slopes = self._rows.matrix.value[len(linear.matrix.value) :].reshape(-1, 5)[:, :2]
        cost = np.zeros(form.size + 2 * count)
        cost[relaxation.columns] = relaxation.cost
        columns = np.unique(np.concatenate([self._rows.matrix.column, np.flatnonzero(cost)]))
        self._cost, self._objective, self._clock = cost[columns], cost[: form.size], clock
        self._prices = self._cost[len(columns) - 2 * count :].reshape(2, count)
        self.lp = LinearProgram(columns, len(cost), clock, options.lp_solver)
        self._basis, self._random = None, np.random.Generator(np.random.PCG64(0))
        self._styles = itertools.cycle(T.styles)
        self._true, self._partials = np.zeros(form.size), np.zeros((form.size, 5))

    def _errors(self, z: Floats) -> Floats | None:
        if not evaluate(self._form.terms, self._terms, z, self._true, self._partials):
            return None
        excess = z[self._terms] - self._true[self._terms]
        return np.maximum(np.maximum(self._limits[0] - excess, excess - self._limits[1]), 0.0)

    def descend(
        self, start: Floats, lower: Floats, upper: Floats, cutoff: float
    ) -> tuple[Floats | None, bool]:
        """The last point reached from `start`, which gives all variables, and whether it has converged."""
        terms, operands, lp, size = self._terms, self._operands, self.lp, self._form.size
        dearness, widest = next(self._styles)
        z = np.minimum(np.maximum(start, lower), upper)
        width = np.minimum(upper - lower, 1e3 * (1 + abs(z))) + 1e-12
        scale = abs(self._objective) @ abs(z)
        scale = scale if scale > 1e-9 else abs(self._objective) @ np.minimum(width, 1 + abs(z)) + 1e-6
        spans = np.where(
            width[terms] > 1e-6 * width[terms].max(),
            width[terms],
            np.maximum(width[self._left] * width[self._right], width[terms].mean()),
        )
        price, width = dearness * scale / np.maximum(spans, 1e-3 * spans.mean() + 1e-9), width[operands]
        low, high = (
            np.append(lower, np.zeros(2 * len(terms))),
            np.append(upper, np.full(2 * len(terms), np.inf)),
        )
        radius, errors = widest, self._errors(z)
        for step in range(T.slpsteps):
            if errors is None or self._clock.expired():
                return None, False
            slopes = self._partials[terms, BY_L : BY_R + 1].clip(-_STEEPEST, _STEEPEST)
            self._slopes[:] = -slopes
            intercept = self._true[terms] - slopes[:, 0] * z[self._left] - slopes[:, 1] * z[self._right]
            self._rows.lower[self._first :] = intercept + self._limits[0]
            self._rows.upper[self._first :] = intercept + self._limits[1]
            low[operands] = np.maximum(lower[operands], z[operands] - radius * width)
            high[operands] = np.minimum(upper[operands], z[operands] + radius * width)
            self._prices[:] = price
            lp.load(self._cost, 0.0, self._rows, len(self._rows.lower), low, high, self._basis)
            x = lp.solve(iteration_limit=1000 + 10 * lp.height).x
            if x is None:
                return None, False
            self._basis = lp.basis(_NO_ROWS)
            merit, old, old_errors = self._objective @ z + price @ errors, z, errors
            z, slack = np.minimum(np.maximum(x[:size], lower), upper), x[size:].reshape(2, -1).sum(0)
            errors = self._errors(z)
            if errors is None:
                return None, False
            value = self._objective @ z
            hoped, gained = merit - value - price @ slack, merit - value - price @ errors
            feasible = (errors <= 1e-9 * (1 + abs(z[terms]))).all()
            if T.trace:
                print(
                    step,
                    f"{value:.4f} hoped {hoped:.3g} gained {gained:.3g} slack {slack.max():.2g} err {errors.max():.2g} r {radius:.2g} p {price.max():.3g}",
                )
            if feasible and hoped <= 1e-7 * scale:
                return z, True
            if feasible and hoped <= T.slpfine * scale:
                return z, False
            if step >= 2 and value + price @ slack - T.slphope * max(hoped, 0.0) > cutoff:
                return None, False
            if hoped - price @ old_errors < T.slpfine * scale and slack.max() <= 1e-9:
                radius = 0.1 * min(radius, max((abs(z[operands] - old[operands]) / width).max(), 1e-9))
            elif gained < 0.25 * hoped:
                radius = T.slpshrink * min(
                    radius, max((abs(z[operands] - old[operands]) / width).max(), 1e-9)
                )
            elif gained > 0.75 * hoped:
                radius = min(2 * radius, widest)
            if hoped <= 1e-7 * scale and slack.max() > 1e-9 and T.slpjit:
                # A plane without slope, as at the bottom of a square, shows no way out.
                z[operands] = np.clip(
                    z[operands] + T.slpjit * width * self._random.normal(size=len(width)),
                    lower[operands],
                    upper[operands],
                )
                errors = self._errors(z)
            price = price * np.where(slack > 1e-9, T.slpgrow, T.slpall if slack.max() > 1e-9 else 1)
        return z, False
