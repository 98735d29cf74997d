"""Find the pieces of a composite function, and prove them by interval Taylor series.

The domain is walked in cells. On a regular cell the first three derivatives each keep a sign. Where no cell
is small enough for that, as around a zero of one of them, the function is enclosed beside a line instead.
Like cells are joined into pieces and bands.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.curves import COMPOSITE, MOST_PIECES, Curve
from pyomo_sbb.form.functions import NAMES
from pyomo_sbb.form.rounding import INF, ULP
from pyomo_sbb.form.series import ORDER, Series, expand
from pyomo_sbb.form.tape import APPLY, COMBINE, MULTIPLY, Step, read_step
from pyomo_sbb.jit import Floats, Matrix, helper, kernel, scratch

# The columns of a table of cells. A cell's line has VALUE at START, and lies within RADIUS of the function.
_START, _END, _SIGNS, _VALUE, _SLOPE, _RADIUS = _FIELDS = range(6)
_SIGNED_ORDERS = 3
_IRREGULAR = -1  # in place of the signs, which are bits that are set for the positive derivatives
_MOST_TRIES = 3000
# A cell is as good as straight within this share of its values, or of the whole function's up to 1.
_STRAIGHT, _STRAIGHT_AT_ZERO = 1e-10, 1e-13
_WIDEST_BAND = 1e3  # times that
_SAMPLES = 16
_FARTHEST_TAIL = 1e18
_EXP, _LOGISTIC, _SOFTPLUS, _POWER = map(NAMES.index, ("exp", "logistic", "softplus", "power"))


class Analysis(NamedTuple):
    curve: Curve | None  # None if the function has a pole, a gap or too many pieces
    work: int  # in steps, each over one cell


@functools.lru_cache(maxsize=1024)
def analyse(steps: tuple[Step, ...], low: float, high: float) -> Analysis:
    """The function of a tape, as a curve whose domain is from low to high."""
    series, cells = Series.of(steps), np.empty((_MOST_TRIES + 2, len(_FIELDS)))
    count, tries, floor = _walk(series, low, high, cells)
    pieces = np.empty((MOST_PIECES, len(_FIELDS)))
    count = _join_cells(cells[:count], floor, pieces) if count else 0
    numbers = (len(steps), *itertools.chain(*steps), *pieces[:count].ravel(), high)
    return Analysis(Curve(COMPOSITE, tuple(map(float, numbers))) if count else None, tries * len(steps))


@helper
def _tolerance(value: float, floor: float) -> float:
    return max(_STRAIGHT * abs(value), floor)


@helper
def _enclose(s: Series, a: float, b: float, cell: Floats) -> None:
    """Fill in the cell from a to b."""
    low, high, whole = s.low[s.result], s.high[s.result], scratch()
    middle = a + (b - a) / 2.0
    half = max(middle - a, b - middle) * (1.0 + 2.0 * ULP)
    unit = 2.0 ** np.floor(np.log2(half))
    expand(s, a, b, unit, ORDER)
    for k in range(ORDER + 1):
        whole[2 * k], whole[2 * k + 1] = low[k], high[k]
    cell[_START], cell[_END], cell[_SIGNS], cell[_SLOPE] = a, b, _IRREGULAR, 0.0
    cell[_VALUE], cell[_RADIUS] = (low[0] + high[0]) / 2.0, (high[0] - low[0]) / 2.0 + ULP * abs(low[0])
    if not abs(low[ORDER]) + abs(high[ORDER]) < INF:
        return
    expand(s, middle, middle, unit, ORDER - 1)
    low[ORDER], high[ORDER] = whole[2 * ORDER], whole[2 * ORDER + 1]
    reach, signs = half / unit, 0
    for order in range(1, _SIGNED_ORDERS + 1):
        drift = _drift(low, high, order, order + 1, reach)
        if signs >= 0 and (whole[2 * order] > 0.0 or low[order] > drift):
            signs |= 1 << order
        elif not (whole[2 * order + 1] < 0.0 or high[order] < -drift):
            signs = _IRREGULAR
    value, slope = (low[0] + high[0]) / 2.0, (low[1] + high[1]) / 2.0
    radius = (high[0] - low[0] + (high[1] - low[1]) * reach) / 2.0 + _drift(low, high, 0, 2, reach)
    radius += 4.0 * ULP * (abs(value) + abs(slope) * reach)
    cell[_SIGNS] = signs
    if radius < cell[_RADIUS]:
        cell[_VALUE], cell[_SLOPE], cell[_RADIUS] = value + slope * (a - middle) / unit, slope / unit, radius


@helper
def _drift(low: Floats, high: Floats, order: int, first: int, reach: float) -> float:
    """The most that the coefficients from `first` on can add to that of this order, within reach."""
    total, factor = 0.0, 1.0
    for k in range(order + 1, ORDER + 1):
        factor *= reach * k / (k - order)
        total += factor * (abs(low[k] + high[k]) + high[k] - low[k]) / 2.0 if k >= first else 0.0
    return total * (1.0 + 64.0 * ULP)


@helper
def _decayed(s: Series, x: float, way: float) -> float:
    """A bound on the function's size beyond x, where an exponential outweighs powers as in x * exp(-x).

    A register's size is at most `size * exp(rate * distance from x)`. Its ranges beyond x are in `s`.
    """
    bounds = scratch()
    size, rate, slope = bounds[0::3], bounds[1::3], bounds[2::3]  # a slope is NaN unless it is constant
    size[0], rate[0], slope[0] = abs(x), 1.0 / abs(x), way
    for i in range(s.result):
        kind, u, v, a, b, c = read_step(s.tape, i)
        w, own = i + 1, max(-s.low[i + 1, 0], s.high[i + 1, 0])
        size[w], rate[w], slope[w] = own, 0.0, math.nan
        if kind == COMBINE:
            slope[w] = a * slope[u] + b * slope[v]
            size[w] = abs(a) * size[u] + abs(b) * size[v] + abs(c)
            rate[w] = max(rate[u], rate[v], 0.0 if c != 0.0 else -INF)
        elif kind == MULTIPLY:
            size[w], rate[w] = size[u] * size[v], rate[u] + rate[v]
        elif kind != APPLY:
            size[w], rate[w] = size[u] / max(s.low[v, 0], -s.high[v, 0], 0.0), rate[u]
        elif b == _POWER and a > 0.0:
            size[w], rate[w] = size[u] ** a, rate[u] * a
        elif (b == _EXP or b == _LOGISTIC or b == _SOFTPLUS) and slope[u] < 0.0:
            size[w], rate[w] = math.exp(s.high[u, 0]), slope[u] / 2.0  # the half covers its rounding
        if own < INF and not (rate[w] < 0.0 and size[w] < INF):
            size[w], rate[w] = own, 0.0
    return 2.0 * size[s.result] if rate[s.result] < 0.0 else INF


@helper
def _tail(s: Series, start: float, way: float, floor: float, cell: Floats) -> float:
    """From where on the function is as good as level, towards an infinite end; else NaN."""
    x = way * max(way * start + 1.0, 1.0)
    while abs(x) < _FARTHEST_TAIL:
        a, b = (x, INF) if way > 0.0 else (-INF, x)
        expand(s, a, b, 1.0, 0)
        most = _decayed(s, x, way)
        low, high = max(s.low[s.result, 0], -most), min(s.high[s.result, 0], most)
        if high - low <= _tolerance(low, floor) < INF:
            cell[_START], cell[_END], cell[_SIGNS], cell[_SLOPE] = a, b, _IRREGULAR, 0.0
            cell[_VALUE], cell[_RADIUS] = (low + high) / 2.0, (high - low) / 2.0 + ULP * abs(low)
            return x
        x *= 2.0
    return math.nan


@helper
def _floor(s: Series, low: float, high: float) -> float:
    """What counts as nothing beside the function's values."""
    size = 0.0
    for k in range(_SAMPLES + 1):
        x = low + (high - low) * k / _SAMPLES if high - low < INF else (-4.0) ** (k - 4)
        expand(s, min(max(x, low), high), min(max(x, low), high), 1.0, 0)
        if size < abs(s.low[s.result, 0]) < INF:
            size = abs(s.low[s.result, 0])
    return max(_STRAIGHT_AT_ZERO * min(size, 1.0), 1e-280)


@kernel
def _walk(s: Series, low: float, high: float, cells: Matrix) -> tuple[int, int, float]:
    """Returns the number of cells, or 0 on failure; the number of tries; and the tolerance at zero."""
    floor, last, count, x, end = _floor(s, low, high), cells[len(cells) - 1], 0, low, high
    if low == -INF:
        x, count = _tail(s, min(high, 0.0), -1.0, floor, cells[0]), 1
    if high == INF:
        end = _tail(s, max(x, 0.0), 1.0, floor, last)
    step, tries, has_failed = (end - x) / 4.0, 0, False
    while x < end and tries < _MOST_TRIES:
        to, cell, tries = min(x + step, end), cells[count], tries + 1
        if to == x:
            break
        _enclose(s, x, to, cell)
        if cell[_SIGNS] != _IRREGULAR or cell[_RADIUS] <= _tolerance(cell[_VALUE], floor) < INF:
            x, count, step, has_failed = to, count + 1, (to - x) * (1.0 if has_failed else 2.0), False
        else:
            step, has_failed = (to - x) / (4.0 if has_failed else 2.0), True
    if high == INF:
        for field in range(len(last)):
            cells[count, field] = last[field]
        count += 1
    return (count if x == end else 0), tries, floor


@helper
def _band(cells: Matrix, first: int, end: int) -> tuple[float, float, float]:
    """A line's value at the start of these cells, its slope, and its distance from the function on them."""
    start, last = cells[first, _START], cells[end - 1]
    value, slope, radius = cells[first, _VALUE], 0.0, 0.0
    if last[_END] - start < INF:
        slope = (last[_VALUE] + last[_SLOPE] * (last[_END] - last[_START]) - value) / (last[_END] - start)
    for k in range(first, end):
        cell = cells[k]
        for x in (cell[_START], cell[_END]):
            own = cell[_SLOPE] * (x - cell[_START]) if cell[_SLOPE] != 0.0 else 0.0
            rise = slope * (x - start) if slope != 0.0 else 0.0
            blur = 8.0 * ULP * (abs(value) + abs(rise) + abs(own) + abs(cell[_VALUE]))
            distance = abs(cell[_VALUE] + own - value - rise) + cell[_RADIUS] + blur
            radius = distance if not distance <= radius and radius < INF else radius
    return value, slope, radius + 1e-300


@helper
def _run_end(cells: Matrix, first: int) -> int:
    end = first + 1
    while end < len(cells) and cells[end, _SIGNS] == cells[first, _SIGNS]:
        end += 1
    return end


@helper
def _band_end(cells: Matrix, first: int, floor: float) -> int:
    """The end of the longest band that is narrow enough. It may take in regular cells between others."""
    end, size = first + 1, INF
    for k in range(first, len(cells)):
        size = min(size, abs(cells[k, _VALUE]))
        if k > first and not _band(cells, first, k + 1)[2] <= _WIDEST_BAND * _tolerance(size, floor):
            break
        if cells[k, _SIGNS] == _IRREGULAR:
            end = k + 1
    return end


@kernel
def _join_cells(cells: Matrix, floor: float, pieces: Matrix) -> int:
    """Write each piece's `PIECE_FIELDS`. Returns their number, or 0 if there are too many."""
    first = count = 0
    while first < len(cells):
        if count == len(pieces):
            return 0
        signs, piece = int(cells[first, _SIGNS]), pieces[count]
        piece[0] = cells[first, _START]
        if signs == _IRREGULAR:
            end = _band_end(cells, first, floor)
            piece[3], piece[4], piece[5] = _band(cells, first, end)
            piece[1], piece[2] = np.sign(piece[4]), 0.0
        else:
            end = _run_end(cells, first)
            piece[1], piece[2] = 1.0 if signs & 2 else -1.0, 1.0 if signs & 4 else -1.0
            piece[3] = piece[4] = piece[5] = 0.0
        first, count = end, count + 1
    return count
