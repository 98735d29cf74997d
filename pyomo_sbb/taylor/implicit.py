"""Taylor models of the variables that a square block of equations determines, as collocation's do.

Newton's method with fixed slopes, run on the models' coefficients, gives quadratics that nearly solve the
block. Interval slopes then turn what is left of the equations into the quadratics' radii.
"""

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED
from pyomo_sbb.form.rounding import INF
from pyomo_sbb.jit import Ints, helper, scratch
from pyomo_sbb.taylor.models import (
    ROUNDING,
    Models,
    add_multiple,
    compose,
    model_range,
    set_constant,
    set_product,
    settle,
)
from pyomo_sbb.tighten.newton import Newton, bound_distances, linearize, newton_step, term_operands

_STEPS = 3  # each gains an order


@helper
def solve_block(m: Models, s: Newton, unknowns: Ints, equations: Ints, limits: Box, first: int) -> bool:
    """False if there is no solution. The models from `first` on are free to hold the residuals."""
    n, ranges, low, high, radii = len(unknowns), Box(m.low, m.high), scratch(), scratch(), scratch()
    for j in unknowns:
        m.low[j], m.high[j] = limits.lower[j], limits.upper[j]
    for _ in range(2):
        if not newton_step(s, unknowns, equations, ranges):
            return False
    for u in range(n):
        low[u], high[u], radii[u] = m.low[unknowns[u]], m.high[unknowns[u]], INF
        set_constant(m, unknowns[u], low[u], high[u])
    if linearize(s, unknowns, equations, ranges):
        for step in range(_STEPS + 1):
            _set_residuals(m, s, unknowns, equations, first)
            for u in range(n if step < _STEPS else 0):
                for e in range(n):
                    add_multiple(m, unknowns[u], -s.inverse[u, e], first + e)
        for u in range(n):  # the slopes must hold between the quadratics and the solution
            m.low[unknowns[u]], m.high[unknowns[u]] = (
                min(m.low[unknowns[u]], low[u]),
                max(m.high[unknowns[u]], high[u]),
            )
        if linearize(s, unknowns, equations, ranges):
            reach = scratch()
            for u in range(n):
                reach[u] = 0.0
                for e in range(n):
                    reach[u] += (
                        abs(s.inverse[u, e])
                        * max(-m.low[first + e], m.high[first + e])
                        * (1.0 + 4.0 * ROUNDING)
                    )
            bound_distances(s, n, reach, radii)
    for u in range(n):
        m.radius[unknowns[u]] = radii[u]
        if not settle(m, unknowns[u], low[u], high[u]):
            return False
    return True


@helper
def _set_residuals(m: Models, s: Newton, unknowns: Ints, equations: Ints, first: int) -> None:
    """With each unknown taken to be exactly its quadratic."""
    for j in unknowns:
        m.radius[j] = 0.0
        m.low[j], m.high[j] = model_range(m, j)
    start, column, value = s.rows.matrix
    for e in range(len(equations)):
        w, i = first + e, equations[e]
        if i >= 0:
            least, most = -s.rows.upper[i], -s.rows.lower[i]
            set_constant(m, w, least - ROUNDING * abs(least), most + ROUNDING * abs(most))
            for k in range(start[i], start[i + 1]):
                add_multiple(m, w, value[k], column[k])
        else:
            result, a, b = term_operands(s.terms, -1 - i)
            if s.terms.op[-1 - i] == CURVED:
                compose(m, w, s.terms.curves[b], a)
            else:
                set_product(m, w, a, b)
            model_range(m, w)
            add_multiple(m, w, -1.0, result)
        m.low[w], m.high[w] = model_range(m, w)
