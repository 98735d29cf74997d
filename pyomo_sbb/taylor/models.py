"""Taylor models: a variable as a quadratic in the inputs, give or take a radius.

Input i is scaled to t_i in [-1, 1]. A model's coefficients are those of 1, of each t_i, of each
2 t_i t_i - 1 and of each t_i t_j with i < j. All of these lie in [-1, 1], so sizes bound what is dropped.
A model need hold only at the feasible points, and so its range may be cut by what else is known.
"""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.curves import CurveRecord, narrow
from pyomo_sbb.form.radius import ALLOWED
from pyomo_sbb.form.rounding import INF, ULP, exceeds
from pyomo_sbb.jit import Floats, Matrix, helper
from pyomo_sbb.taylor.parabola import centre, deviation, fit_parabola

# The share of its operands' size that rounding, in the data or here, may add to one operation.
ROUNDING = ALLOWED + 64 * ULP
# The last models are working space. `compose` uses the first two of them.
_SCALED, _SQUARED, SPARE = -1, -2, -3
_WORKING = 3


class Models(NamedTuple):
    inputs: int
    coefficients: Matrix
    radius: Floats
    size: Floats  # the sum of the coefficients' sizes
    low: Floats
    high: Floats

    @staticmethod
    def blank(count: int, inputs: int) -> "Models":
        count, width = count + _WORKING, 1 + inputs * (inputs + 3) // 2
        return Models(inputs, np.zeros((count, width)), *np.zeros((4, count)))


@helper
def set_constant(m: Models, w: int, low: float, high: float) -> None:
    """Make w a model that knows only its range."""
    for p in range(m.coefficients.shape[1]):
        m.coefficients[w, p] = 0.0
    m.coefficients[w, 0], m.radius[w] = centre(low, high) if high - low < INF else (0.0, INF)
    m.size[w], m.low[w], m.high[w] = abs(m.coefficients[w, 0]), low, high


@helper
def add_multiple(m: Models, w: int, factor: float, x: int) -> None:
    """Add factor * x to the model w. `settle` must follow before its size or range is read."""
    if factor != 0.0:
        for p in range(m.coefficients.shape[1]):
            m.coefficients[w, p] += factor * m.coefficients[x, p]
        m.size[w] += abs(factor) * m.size[x]
        m.radius[w] += abs(factor) * (m.radius[x] + ROUNDING * m.size[x]) + ULP * m.size[w]


@helper
def least_part(slope: float, bend: float) -> float:
    """The minimum of slope * t + bend * (2 t t - 1)."""
    if abs(slope) < 4.0 * bend:
        return -bend - slope * (slope / (8.0 * bend))
    return bend - abs(slope)


@helper
def model_range(m: Models, w: int) -> tuple[float, float]:
    """Also sets the model's size."""
    k, c = m.inputs, m.coefficients
    low = high = c[w, 0]
    size = cross = 0.0
    for i in range(1, k + 1):
        low, high = low + least_part(c[w, i], c[w, k + i]), high - least_part(-c[w, i], -c[w, k + i])
        size += abs(c[w, i]) + abs(c[w, k + i])
    for p in range(2 * k + 1, c.shape[1]):
        cross += abs(c[w, p])
    m.size[w] = size + cross + abs(c[w, 0])
    room = (cross + m.radius[w]) * (1.0 + ROUNDING) + ROUNDING * m.size[w]
    return (low - room, high + room) if room < INF else (-INF, INF)


@helper
def settle(m: Models, w: int, low: float, high: float) -> bool:
    """Finish a model that is known to lie in [low, high]. False if it cannot."""
    least, most = model_range(m, w)
    low, high = low if low > least else least, high if high < most else most
    if low > high:
        if exceeds(low, high):
            return False
        low, high = high, low
    m.low[w], m.high[w] = low, high
    if not most - least < INF or m.radius[w] > high - low + 4.0 * ROUNDING * m.size[w]:
        set_constant(m, w, low, high)
    return True


@helper
def set_product(m: Models, w: int, x: int, y: int) -> None:
    k, c = m.inputs, m.coefficients
    x0, y0 = c[x, 0], c[y, 0]
    x_linear = y_linear = x_curved = y_curved = 0.0
    for p in range(1, c.shape[1]):
        c[w, p] = x0 * c[y, p] + y0 * c[x, p]
        if p > k:
            x_curved, y_curved = x_curved + abs(c[x, p]), y_curved + abs(c[y, p])
    c[w, 0], p = x0 * y0, 2 * k + 1
    for i in range(1, k + 1):
        x_linear, y_linear = x_linear + abs(c[x, i]), y_linear + abs(c[y, i])
        half = 0.5 * c[x, i] * c[y, i]
        c[w, 0] += half
        c[w, k + i] += half
        for j in range(i + 1, k + 1):
            c[w, p] += c[x, i] * c[y, j] + c[x, j] * c[y, i]
            p += 1
    radius = x_linear * y_curved + x_curved * (y_linear + y_curved) + ROUNDING * m.size[x] * m.size[y]
    radius += m.radius[x] * max(-m.low[y], m.high[y]) + m.size[x] * m.radius[y]
    m.radius[w] = radius * (1.0 + ROUNDING)


@helper
def compose(m: Models, w: int, c: CurveRecord, x: int) -> tuple[float, float]:
    """Make w the curve of x, and return its range, which is empty if the curve is nowhere defined."""
    low, high = m.low[x], m.high[x]
    if c.period == 0.0:
        low, high = max(low, c.knots[0]), min(high, c.knots[c.pieces])
    if 0.0 < high - low < INF:
        fit = fit_parabola(c, low, high)
        below, above, least, most = deviation(c, low, high, fit)
        if above - below < INF:
            middle, half, level, slope, bend = fit
            set_constant(m, _SCALED, -middle / half, -middle / half)
            add_multiple(m, _SCALED, 1.0 / half, x)
            m.radius[_SCALED] += ROUNDING * abs(middle / half)
            m.low[_SCALED], m.high[_SCALED] = -1.0, 1.0
            model_range(m, _SCALED)
            set_product(m, _SQUARED, _SCALED, _SCALED)
            model_range(m, _SQUARED)
            room = ROUNDING * (abs(level) + abs(bend))
            set_constant(m, w, level - bend + below - room, level - bend + above + room)
            add_multiple(m, w, slope, _SCALED)
            add_multiple(m, w, 2.0 * bend, _SQUARED)
            return least, most
    _, _, least, most = narrow(c, m.low[x], m.high[x], -INF, INF)
    set_constant(m, w, -INF, INF)
    return least, most
