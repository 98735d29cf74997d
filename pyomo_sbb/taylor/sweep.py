"""Compute every variable's Taylor model on a box of the inputs."""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.curves import Curve, Curves, record
from pyomo_sbb.form.form import CURVED, PRODUCT, QUOTIENT, SQUARE, Form
from pyomo_sbb.form.radius import allowance
from pyomo_sbb.form.rounding import INF, divide, exceeds, multiply
from pyomo_sbb.jit import Floats, Ints, helper, kernel
from pyomo_sbb.taylor.implicit import solve_block
from pyomo_sbb.taylor.models import (
    ROUNDING,
    SPARE,
    Models,
    add_multiple,
    compose,
    set_constant,
    set_product,
    settle,
)
from pyomo_sbb.taylor.parabola import centre
from pyomo_sbb.taylor.plan import Plan
from pyomo_sbb.tighten.newton import Newton


class Sweep(NamedTuple):
    """The models are those of the form's variables, of the plan's spare rows, and of a block's residuals."""

    plan: Plan
    system: Newton
    reciprocal: Curves
    root: Curves
    models: Models
    limits: Box  # for each variable and spare row, at every point that matters
    conditions: Ints  # the models whose limits the user has set
    objective: int
    blame: Floats  # how much of the models' error each input has caused

    @staticmethod
    def of(form: Form, plan: Plan, box: Box, objective: int) -> "Sweep":
        largest, spare, k = int(np.diff(plan.start).max()), plan.spare_rows, len(plan.inputs)
        system = Newton.of(form, box, largest)
        _, low, high = system.rows
        limits = Box(np.append(box.lower, low[spare]), np.append(box.upper, high[spare]))
        conditions = np.append(plan.bounded, form.size + np.arange(len(spare)))
        models = Models.blank(len(limits.lower) + largest, k)
        reciprocal, root = (record(Curve("power", (p,))) for p in (-1.0, 0.5))
        _set_ranges(models, box)
        return Sweep(plan, system, reciprocal, root, models, limits, conditions, objective, np.zeros(k))


@kernel
def _set_ranges(m: Models, box: Box) -> None:
    """That is all that is known of a variable which the plan leaves out."""
    for j in range(len(box.lower)):
        set_constant(m, j, box.lower[j] - allowance(box.lower[j]), box.upper[j] + allowance(box.upper[j]))


@helper
def run_sweep(sweep: Sweep, lower: Floats, upper: Floats) -> bool:
    """False if no point has its inputs within these bounds."""
    plan, m = sweep.plan, sweep.models
    for i in range(m.inputs):
        j, (middle, half) = plan.inputs[i], centre(lower[i], upper[i])
        set_constant(m, j, middle, middle)
        m.coefficients[j, i + 1], m.size[j], sweep.blame[i] = half, abs(middle) + half, 0.0
        m.low[j], m.high[j] = lower[i] - allowance(lower[i]), upper[i] + allowance(upper[i])
    for step in range(len(plan.start) - 1):
        first, end = plan.start[step], plan.start[step + 1]
        w, i = plan.computed[first], plan.equations[first]
        if end - first == 1 and (i >= 0 or i == -1 - w):
            low, high = _row(sweep, w, i, w) if i >= 0 else _term(sweep, w)
            is_possible = _settle_within_limits(sweep, w, low, high)
        elif end - first == 1 and _has_inverse(sweep, w, -1 - i):
            low, high = _inverse(sweep, w, -1 - i)
            is_possible = _settle_within_limits(sweep, w, low, high)
        else:
            unknowns, equations = plan.computed[first:end], plan.equations[first:end]
            is_possible = solve_block(
                m, sweep.system, unknowns, equations, sweep.limits, len(sweep.limits.lower)
            )
        if not is_possible:
            return False
    for step in range(len(plan.spare_rows)):
        w = len(sweep.system.terms.op) + step
        low, high = _row(sweep, w, plan.spare_rows[step], -1)
        if not _settle_within_limits(sweep, w, low, high):
            return False
    return True


@helper
def _settle_within_limits(sweep: Sweep, w: int, low: float, high: float) -> bool:
    least, most = sweep.limits.lower[w], sweep.limits.upper[w]
    least, most = least - allowance(least), most + allowance(most)
    low, high = low if low > least else least, high if high < most else most  # NaN is no bound
    return not (low == INF or high == -INF or exceeds(low, high)) and settle(sweep.models, w, low, high)


@helper
def _row(sweep: Sweep, w: int, i: int, unknown: int) -> tuple[float, float]:
    """Make w the value of row i, or of the `unknown` that the row is solved for. Returns its range."""
    m, (start, column, value) = sweep.models, sweep.system.rows.matrix
    factor, low, high = 1.0, 0.0, 0.0
    for e in range(start[i], start[i + 1]):
        if column[e] == unknown and value[e] == 0.0:  # a residue
            low, high = -INF, INF
        elif column[e] == unknown:
            factor, a, b = (
                -1.0 / value[e],
                sweep.system.rows.lower[i] / value[e],
                sweep.system.rows.upper[i] / value[e],
            )
            low, high = min(a, b), max(a, b)
    low, high = low - ROUNDING * abs(low), high + ROUNDING * abs(high)
    set_constant(m, w, low, high)
    for e in range(start[i], start[i + 1]):
        j, v = column[e], factor * value[e]
        if j != unknown and v != 0.0:
            add_multiple(m, w, v, j)
            a, b = (v * m.low[j], v * m.high[j]) if v > 0.0 else (v * m.high[j], v * m.low[j])
            low, high = low + a - ROUNDING * (abs(a) + abs(low)), high + b + ROUNDING * (abs(b) + abs(high))
    return low, high


@helper
def _term(sweep: Sweep, w: int) -> tuple[float, float]:
    """Make w its term's model, and return the range that intervals give it."""
    m, op, x, y = (
        sweep.models,
        sweep.system.terms.op[w],
        sweep.system.terms.left[w],
        sweep.system.terms.right[w],
    )
    if op == CURVED:
        low, high = compose(m, w, sweep.system.terms.curves[y], x)
        y = x
    elif op == QUOTIENT:
        low, high = _quotient(sweep, w, x, y)
    else:
        set_product(m, w, x, y)
        low, high = multiply(m.low[x], m.high[x], m.low[y], m.high[y])
        low = max(low, 0.0) if op == SQUARE else low
    share = m.radius[w] / (high - low)
    _assign_blame(sweep, x, share if share < 1.0 else 1.0)
    _assign_blame(sweep, y, share if share < 1.0 else 1.0)
    return low, high


@helper
def _quotient(sweep: Sweep, w: int, x: int, y: int) -> tuple[float, float]:
    m = sweep.models
    low, high = compose(m, SPARE, sweep.reciprocal[0], y)
    if not (low <= high and settle(m, SPARE, low, high)):
        set_constant(m, SPARE, -INF, INF)
    set_product(m, w, x, SPARE)
    return divide(m.low[x], m.high[x], m.low[y], m.high[y], -INF, INF)


@helper
def _has_inverse(sweep: Sweep, w: int, term: int) -> bool:
    """Whether the term's operand w is a root of it, or a quotient by a factor that has a sign."""
    op, x, y = sweep.system.terms.op[term], sweep.system.terms.left[term], sweep.system.terms.right[term]
    if op == SQUARE:
        return sweep.limits.lower[w] >= 0.0
    return (
        op == PRODUCT and x != y and (sweep.models.low[x + y - w] > 0.0 or sweep.models.high[x + y - w] < 0.0)
    )


@helper
def _inverse(sweep: Sweep, w: int, term: int) -> tuple[float, float]:
    terms, m = sweep.system.terms, sweep.models
    if terms.op[term] == PRODUCT:
        return _quotient(sweep, w, term, terms.left[term] + terms.right[term] - w)
    if m.high[term] < 0.0:  # by rounding, or its limits would have ended the sweep
        set_constant(m, term, m.low[term], -m.low[term])
    return compose(m, w, sweep.root[0], term)


@helper
def _assign_blame(sweep: Sweep, x: int, error: float) -> None:
    """Share a relative error among the inputs, by how much each moves the operand x."""
    k, c = sweep.models.inputs, sweep.models.coefficients
    total = 0.0
    for p in range(1, 2 * k + 1):
        total += abs(c[x, p])
    for i in range(k if total > 0.0 else 0):
        sweep.blame[i] += error * (abs(c[x, i + 1]) + abs(c[x, k + i + 1])) / total
