"""The values of a form's terms at a point, and how far the point is from feasible."""

import math

import numpy as np

from pyomo_sbb.form.curves import jet
from pyomo_sbb.form.form import CURVED, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, Form, Rows, Terms
from pyomo_sbb.form.radius import INTEGER_SLACK
from pyomo_sbb.jit import Floats, Ints, Matrix, kernel

# The columns of a matrix of partial derivatives, by a term's left and right operands.
BY_L, BY_R, BY_LL, BY_LR, BY_RR = range(5)
NO_PARTIALS = np.zeros((0, 5))
# A row's tolerance grows with its limit once that exceeds this, as rounding alone would soon break it.
LARGE_LIMIT = 1e3


@kernel
def evaluate(terms: Terms, which: Ints, source: Floats, target: Floats, partials: Matrix) -> bool:
    """Write the terms' values, with operands from `source`, to `target`. False if any is not finite.

    With one array as both, that is a forward sweep. `partials` is filled unless it is empty.
    """
    start, column, value = terms.sums
    defined = True
    for j in which:
        op, x = terms.op[j], source[terms.left[j]]
        y = x if op == CURVED else source[terms.right[j]]
        f = by_l = by_r = by_ll = by_lr = by_rr = 0.0
        if op == SUM:
            for k in range(start[j], start[j + 1]):
                f += value[k] * source[column[k]]
            f += terms.constant[j]
        elif op == PRODUCT:
            f, by_l, by_r, by_lr = x * y, y, x, 1.0
        elif op == SQUARE:
            f, by_l, by_ll = x * x, 2.0 * x, 2.0
        elif op == CURVED:
            curve = terms.curves[terms.right[j]]
            f, by_l, by_ll = jet(curve, x + 0.0)
        elif op == QUOTIENT:
            f, by_l = x / y, 1.0 / y
            by_r, by_lr, by_rr = -f * by_l, -by_l * by_l, 2.0 * f * by_l * by_l
        elif op == POWER:
            f, log, lower = x**y, math.log(abs(x)), x ** (y - 1.0)
            by_l, by_r, by_ll = y * lower, f * log, y * (y - 1.0) * x ** (y - 2.0)
            by_lr, by_rr = lower * (1.0 + y * log), f * log * log
        else:
            f = np.floor(x)
        target[j] = f
        defined &= abs(f) < math.inf
        if len(partials):
            partials[j, BY_L], partials[j, BY_R] = by_l, by_r
            partials[j, BY_LL], partials[j, BY_LR], partials[j, BY_RR] = by_ll, by_lr, by_rr
    return defined


@kernel
def violation(rows: Rows, z: Floats) -> float:
    """The most by which z breaks a row."""
    start, column, value = rows.matrix
    worst = 0.0
    for i in range(len(rows.lower)):
        total = 0.0
        for k in range(start[i], start[i + 1]):
            total += value[k] * z[column[k]]
        if not abs(total) < math.inf:
            return math.inf
        limit = min(max(total, rows.lower[i]), rows.upper[i])
        if total < rows.lower[i]:
            limit = rows.lower[i]
        worst = max(worst, abs(total - limit) / max(1.0, min(abs(limit), 1e300) / LARGE_LIMIT))
    return worst


@kernel
def is_integral(x: Floats, integers: Ints) -> bool:
    for j in integers:
        if abs(x[j] - np.rint(x[j])) > INTEGER_SLACK:
            return False
    return True


def lift(form: Form, x: Floats) -> Floats:
    """The values of all variables, given those of the original ones. Undefined terms are not finite."""
    z = np.zeros(form.size)
    z[: form.n_original] = x[: form.n_original]
    evaluate(form.terms, np.arange(form.n_original, form.size), z, z, NO_PARTIALS)
    return z
