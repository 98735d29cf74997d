"""Prove a feasible model unbounded by a ray along which no nonlinear term changes."""

from fractions import Fraction

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.form import Form, Rows, Sparse
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options

_ROUNDING = 1e-13


def has_improving_ray(form: Form, options: Options, clock: Clock) -> bool:
    lower, upper = np.where(np.isinf(form.lower), -1.0, 0.0), np.where(np.isinf(form.upper), 1.0, 0.0)
    still = np.concatenate([form.nonlinear, form.terms.left[form.nonlinear], form.second[form.nonlinear]])
    lower[still] = upper[still] = 0.0
    matrix, low, high = form.linear
    cone = Rows(matrix, np.where(np.isinf(low), low, 0.0), np.where(np.isinf(high), high, 0.0))
    cost = np.zeros(form.size)
    cost[form.objective] = 1.0
    lp = LinearProgram(np.arange(form.size), form.size, clock, options.lp_solver)
    lp.load(cost, 0.0, cone, matrix.height, lower, upper)
    ray = lp.solve().x
    if ray is None:
        return False
    ray = ray.clip(lower, upper)
    change, doubt = matrix.times(ray), _ROUNDING * matrix._replace(value=abs(matrix.value)).times(abs(ray))
    holds = (change >= cone.lower - doubt) & (change <= cone.upper + doubt)
    goal = form.terms.sums.row(form.objective)
    return bool(holds.all() and ray[form.objective] < -1e-9 * sum(abs(v * ray[j]) for j, v in goal.items()))


def is_origin(literal: Form, x: Floats, tolerance: float) -> bool:
    """Whether a ray may start at x: the rows hold even if their sums are exact.

    A search without a bound runs off to values at which rounding hides any error in a row.
    """
    z = lift(literal, x)
    if not np.isfinite(z).all():
        return False
    exact, (matrix, lower, upper) = list(map(Fraction, z.tolist())), literal.rows

    def total(sums: Sparse, i: int) -> Fraction:
        entries = range(sums.start[i], sums.start[i + 1])
        return sum((Fraction(sums.value[k]) * exact[sums.column[k]] for k in entries), Fraction())

    for j in literal.sums.tolist():
        exact[j] = total(literal.terms.sums, j) + Fraction(literal.terms.constant[j])
    activity = np.array([float(total(matrix, i)) for i in range(matrix.height)])
    units = Sparse(np.arange(matrix.height + 1), np.arange(matrix.height), np.ones(matrix.height))
    return violation(Rows(units, lower, upper), activity) <= 2 * tolerance
