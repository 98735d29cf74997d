"""Prove a feasible model unbounded by a ray along which no nonlinear term changes."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form, Radii, Rows, Sparse
from pyomo_sbb.form.radius import DATA, SIGN_MARGIN
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options

# The ray comes from an LP, so the objective must fall by far more than rounding: this share of its terms.
_LEAST_DESCENT = 1e-9


def has_improving_ray(form: Form, options: Options, clock: Clock) -> bool:
    lower, upper = -form.units * np.isinf(form.lower), form.units * np.isinf(form.upper)
    still = np.concatenate([form.nonlinear, form.terms.left[form.nonlinear], form.second[form.nonlinear]])
    lower[still] = upper[still] = lower[form.objective] = upper[form.objective] = 0.0
    matrix, low, high = form.linear
    cone = Rows(matrix, np.where(np.isinf(low), low, 0.0), np.where(np.isinf(high), high, 0.0))
    cone.lower[form.objective_row], cone.upper[form.objective_row] = -np.inf, np.inf
    lp = LinearProgram(np.arange(form.size), form.units, clock, options.lp_solver)
    # The cost of a column that cannot move would only drown the others.
    lp.load(form.cost * (lower < upper), 0.0, cone, matrix.height, Box(lower, upper))
    ray = lp.solve().x
    if ray is None:
        return False
    ray = ray.clip(lower, upper)
    radii = DATA * abs(matrix.value) + Radii.or_zeros(form.linear_radii, matrix).entries
    change, doubt = matrix.times(ray), SIGN_MARGIN * matrix._replace(value=radii).times(abs(ray))
    holds = (change >= cone.lower - doubt) & (change <= cone.upper + doubt)
    least_descent = doubt[form.objective_row] + _LEAST_DESCENT * (abs(form.cost) @ abs(ray))
    return bool(holds.all() and form.cost @ ray < -least_descent)


def without_objective(literal: Form) -> Form:
    """Its search has no reason to run off, so its point may be a ray's origin."""
    sums = literal.terms.sums
    value = np.where(sums.entry_rows() == literal.objective, 0.0, sums.value)
    return replace(literal, terms=literal.terms._replace(sums=sums._replace(value=value)))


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
    units = Sparse.selecting(np.arange(matrix.height))
    return violation(Rows(units, lower, upper), activity) <= 2 * tolerance
