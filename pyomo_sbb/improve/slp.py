"""Successive linear programming: replace each term by its tangent plane, solve, and repeat.

Where the optimum is a vertex, as in most pooling and concave problems, this converges in a few LPs
and costs a fraction of an interior-point solve. The price of the planes' slack rises until it vanishes.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows
from pyomo_sbb.improve.planes import NEGLIGIBLE, Planes
from pyomo_sbb.jit import Floats, Ints, kernel
from pyomo_sbb.options import Options
from pyomo_sbb.relax.relaxation import Relaxation

_NO_ROWS = np.zeros(0, np.int32)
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
_NEAR = _Style(0.1, 1.5, 0.1, 40)
_GENTLE = [_Style(0.03, 1.5, 0.1, 40), _Style(0.01, 2, 0.3, 40), _NEAR]


class _Step(NamedTuple):
    value: float  # of the objective
    slack_cost: float
    has_slack: bool
    length: float  # the longest move, as a share of its interval


class SuccessiveLp:
    def __init__(self, relaxation: Relaxation, options: Options, clock: Clock) -> None:
        self._form = form = relaxation.form
        terms = form.nonlinear[relaxation.needed[form.nonlinear] > 0]
        self._planes, count = Planes(form, terms, relaxation.needed), len(terms)
        self._operands = self._planes.operands
        self._rows = Rows.stack([relaxation.model_rows(), self._planes.blank])
        cost = np.append(form.cost, np.zeros(2 * count))
        columns = np.unique(np.concatenate([self._rows.matrix.column, np.flatnonzero(cost)]))
        self._cost, self._clock = cost[columns], clock
        self._slack_costs = self._cost[len(columns) - 2 * count :].reshape(2, count)  # a view
        units = np.concatenate([form.units, form.units[terms], form.units[terms]])
        self.lp, self._basis = LinearProgram(columns, units, clock, options.lp_solver), None
        self._styles = itertools.cycle(_GENTLE if count > _LARGE else [*_BOLD, _GENTLE[0]])
        self._jitters = 0

    def descend(self, start: Floats, box: Box, to_beat: float, is_near: bool) -> tuple[Floats | None, bool]:
        """The last point reached, and whether it is stationary. None once `to_beat` looks out of reach."""
        planes, cost, z = self._planes, self._form.cost, box.nearest(start)
        style = _NEAR if is_near else next(self._styles)
        (size, widths), region = planes.set_prices(z, box, style.price), planes.with_slacks(box)
        radius, value = style.radius, float(cost @ z)
        penalty, _ = planes.move_to(z)
        for number in range(style.steps):
            _confine(self._operands, z, radius, widths, box, region)
            if math.isnan(penalty) or (x := self._solve(z, region)) is None:
                break
            old, merit, old_penalty, z = z, value + penalty, penalty, box.nearest(x[: len(z)])
            step = _Step(*_size_up(planes.price, cost, self._operands, widths, old, z, x))
            penalty, is_feasible = planes.move_to(z)
            if math.isnan(penalty):
                return old, False
            value, hoped = step.value, merit - step.value - step.slack_cost
            if hoped <= _LITTLE * size and is_feasible:
                return z, hoped <= _NOTHING * size
            if number >= 2 and value + step.slack_cost - 3 * max(hoped, 0.0) > to_beat:
                return None, False
            gained, taken = merit - value - penalty, min(radius, max(step.length, 1e-9))
            if hoped - old_penalty < _LITTLE * size and not step.has_slack:
                radius = 0.1 * taken  # only feasibility is left to gain
            elif gained < 0.25 * hoped:
                radius = 0.5 * taken
            elif gained > 0.75 * hoped:
                radius = min(2 * radius, style.radius)
            if step.has_slack:
                if hoped <= _NOTHING * size:
                    z = self._jittered(z, widths, box)
                    value = float(cost @ z)
                _raise_prices(planes.price, x[len(z) :], style.growth)
                penalty, _ = planes.move_to(z)
        return z, False

    def _jittered(self, z: Floats, widths: Floats, box: Box) -> Floats:
        """A plane without slope, as at the bottom of a square, shows no way out."""
        self._jitters += 1
        noise = np.random.default_rng(self._jitters).normal(0, _JITTER, len(self._operands))
        z[self._operands] += noise * widths[self._operands]
        return box.nearest(z)

    def _solve(self, z: Floats, region: Box) -> Floats | None:
        self._planes.write(z, self._rows)
        self._slack_costs[:] = self._planes.price
        # The last basis can be singular for the new planes.
        for basis in (None,) if self._basis is None else (self._basis, None):
            if self._clock.expired():
                break
            self.lp.load(self._cost, 0.0, self._rows, len(self._rows.lower), region, basis)
            if (x := self.lp.guess()) is not None:
                self._basis = self.lp.basis(_NO_ROWS)
                return x
        return None


@kernel
def _confine(operands: Ints, z: Floats, radius: float, widths: Floats, box: Box, region: Box) -> None:
    for j in operands:
        region.lower[j] = max(box.lower[j], z[j] - radius * widths[j])
        region.upper[j] = min(box.upper[j], z[j] + radius * widths[j])


@kernel
def _size_up(
    price: Floats, cost: Floats, operands: Ints, widths: Floats, old: Floats, z: Floats, x: Floats
) -> tuple[float, float, bool, float]:
    """The fields of a `_Step` from `old` to z. The LP's solution x ends in the slacks."""
    value = slack_cost = length = 0.0
    has_slack, count = False, len(price)
    for j in range(len(z)):
        value += cost[j] * z[j]
    for k in range(count):
        slack = x[len(z) + k] + x[len(z) + count + k]
        slack_cost += price[k] * slack
        has_slack |= slack > NEGLIGIBLE
    for j in operands:
        length = max(length, abs(z[j] - old[j]) / widths[j])
    return value, slack_cost, has_slack, length


@kernel
def _raise_prices(price: Floats, slacks: Floats, growth: float) -> None:
    for k in range(len(price)):
        if slacks[k] + slacks[len(price) + k] > NEGLIGIBLE:
            price[k] *= growth
