"""Successive linear programming: replace each term by its tangent plane, solve, and repeat.

Where the optimum is a vertex, as in most pooling and concave problems, this converges in a few LPs
and costs a fraction of an interior-point solve. Each plane has two slack variables, at a price that
rises until they vanish, so that every LP is feasible.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows, Sparse
from pyomo_sbb.form.values import BY_L, BY_R, evaluate
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.recipes import OVER, UNDER
from pyomo_sbb.relax.relaxation import Relaxation

_NO_ROWS = np.zeros(0, np.int32)
_STEEPEST = 1e6
# Shares of the objective's size: no gain at all, and one too small to pursue.
_NOTHING, _LITTLE = 1e-7, 1e-5
_JITTER = 0.02
_LARGE = 1000  # terms


class _Style(NamedTuple):
    price: float  # of a term's whole range, in units of the objective's size
    growth: float
    radius: float  # the longest step, as a share of each interval
    steps: int


# Descents take these in turn, since they end in different optima. Cheap slack and short steps keep
# close to the relaxation's point for longer, which takes more LPs and wins on large models.
_BOLD = [_Style(1, 2, 1, 25), _Style(3, 2, 0.3, 25), _Style(10, 2, 0.15, 25), _Style(0.3, 2, 0.3, 25)]
_GENTLE = [_Style(0.03, 1.5, 0.1, 40), _Style(0.01, 2, 0.3, 40), _Style(0.1, 1.5, 0.1, 40)]


class SuccessiveLp:
    def __init__(self, relaxation: Relaxation, options: Options, clock: Clock) -> None:
        self._form = form = relaxation.form
        self._terms = terms = form.nonlinear[relaxation.needed[form.nonlinear] > 0]
        self._left, self._right, count = form.terms.left[terms], form.second[terms], len(terms)
        self._operands, sides = np.unique(np.concatenate([self._left, self._right])), relaxation.needed[terms]
        linear, self._objective = relaxation.model_rows(), form.cost
        slacks = form.size + np.arange(count)
        entries = np.stack([self._left, self._right, terms, slacks, slacks + count], 1).ravel()
        planes = Sparse(5 * np.arange(count + 1), entries, np.tile([0.0, 0.0, 1.0, 1.0, -1.0], count))
        self._limits = np.where(sides & UNDER, 0.0, -np.inf), np.where(sides & OVER, 0.0, np.inf)
        self._rows, self._first = Rows.stack([linear, Rows(planes, *self._limits)]), len(linear.lower)
        cost = np.append(self._objective, np.zeros(2 * count))
        columns = np.unique(np.concatenate([self._rows.matrix.column, np.flatnonzero(cost)]))
        self._cost, self._clock = cost[columns], clock
        # Views of the numbers that change from one LP to the next.
        self._slopes = self._rows.matrix.value[len(linear.matrix.value) :].reshape(-1, 5)[:, :2]
        self._prices = self._cost[len(columns) - 2 * count :].reshape(2, count)
        units = np.concatenate([form.units, form.units[terms], form.units[terms]])
        self.lp, self._basis = LinearProgram(columns, units, clock, options.lp_solver), None
        self._styles = itertools.cycle(_GENTLE if count > _LARGE else [*_BOLD, _GENTLE[0]])
        self._true, self._partials = np.zeros(form.size), np.zeros((form.size, 5))
        self._jitters = 0

    def descend(self, start: Floats, box: Box, to_beat: float) -> tuple[Floats | None, bool]:
        """The last point reached, and whether it is stationary. None once `to_beat` looks out of reach."""
        lower, upper = box
        operands, style, z = self._operands, next(self._styles), np.minimum(np.maximum(start, lower), upper)
        widths = np.minimum(upper - lower, 1e3 * (1 + abs(z))) + 1e-12
        size = abs(self._objective) @ abs(z)
        size = size if size > 1e-9 else abs(self._objective) @ np.minimum(widths, 1 + abs(z)) + 1e-6
        price, width = style.price * size / self._spans(widths), widths[operands]
        slacks = np.zeros(2 * len(price))
        low, high = np.append(lower, slacks), np.append(upper, slacks + np.inf)
        radius, errors = style.radius, self._errors(z)
        for step in range(style.steps):
            low[operands] = np.maximum(lower[operands], z[operands] - radius * width)
            high[operands] = np.minimum(upper[operands], z[operands] + radius * width)
            if errors is None or (x := self._step(z, price, low, high)) is None:
                break
            old, old_value, old_penalty = z, self._objective @ z, price @ errors
            z, slack = np.minimum(np.maximum(x[: len(z)], lower), upper), x[len(z) :].reshape(2, -1).sum(0)
            if (errors := self._errors(z)) is None:
                return old, False
            value, loose = self._objective @ z, slack > 1e-9
            hoped = old_value + old_penalty - value - price @ slack
            if hoped <= _LITTLE * size and (errors <= 1e-9 * (1 + abs(z[self._terms]))).all():
                return z, hoped <= _NOTHING * size
            if step >= 2 and value + price @ slack - 3 * max(hoped, 0.0) > to_beat:
                return None, False
            gained = old_value + old_penalty - value - price @ errors
            taken = min(radius, max((abs(z[operands] - old[operands]) / width).max(), 1e-9))
            if hoped - old_penalty < _LITTLE * size and not loose.any():
                radius = 0.1 * taken  # only feasibility is left to gain
            elif gained < 0.25 * hoped:
                radius = 0.5 * taken
            elif gained > 0.75 * hoped:
                radius = min(2 * radius, style.radius)
            if hoped <= _NOTHING * size and loose.any():
                # A plane without slope, as at the bottom of a square, shows no way out.
                self._jitters += 1
                noise = np.random.default_rng(self._jitters).normal(0, _JITTER, len(width))
                z[operands] = (z[operands] + noise * width).clip(lower[operands], upper[operands])
                errors = self._errors(z)
            price[loose] *= style.growth
        return z, False

    def _spans(self, widths: Floats) -> Floats:
        """The size of each term's range; a fixed term takes that of its operands or its peers."""
        own = widths[self._terms]
        other = np.maximum(widths[self._left] * widths[self._right], own.mean())
        spans = np.where(own > 1e-6 * own.max(), own, other)
        return np.maximum(spans, 1e-3 * spans.mean() + 1e-9)

    def _errors(self, z: Floats) -> Floats | None:
        """How far each term is from its value at z, where its slopes are taken. None if undefined."""
        if not evaluate(self._form.terms, self._terms, z, self._true, self._partials):
            return None
        excess = z[self._terms] - self._true[self._terms]
        return np.maximum(np.maximum(self._limits[0] - excess, excess - self._limits[1]), 0.0)

    def _step(self, z: Floats, price: Floats, low: Floats, high: Floats) -> Floats | None:
        slopes = np.minimum(np.maximum(self._partials[self._terms, BY_L : BY_R + 1], -_STEEPEST), _STEEPEST)
        intercept = self._true[self._terms] - slopes[:, 0] * z[self._left] - slopes[:, 1] * z[self._right]
        self._slopes[:], self._prices[:] = -slopes, price
        self._rows.lower[self._first :] = intercept + self._limits[0]
        self._rows.upper[self._first :] = intercept + self._limits[1]
        # The last basis can be singular for the new planes.
        for basis in (None,) if self._basis is None else (self._basis, None):
            if self._clock.expired():
                break
            self.lp.load(self._cost, 0.0, self._rows, len(self._rows.lower), Box(low, high), basis)
            if (x := self.lp.guess()) is not None:
                self._basis = self.lp.basis(_NO_ROWS)
                return x
        return None
