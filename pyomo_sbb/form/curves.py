"""A function of one variable, cut into pieces that are monotone and curve one way.

It is an entry of the table with its parameters, or a composite of entries. A composite also has *bands*:
pieces, most of them tiny, on which it is only known to lie close to a line.
"""

import functools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_sbb.form.functions import FUNCTIONS, MAX_DEGREE, NAMES, Jet, table_jet
from pyomo_sbb.form.rounding import INF, LARGEST, ULP, exceeds
from pyomo_sbb.form.tape import MOST_STEPS, STEP_FIELDS, tape_error, tape_jet
from pyomo_sbb.jit import Array, Floats, helper, kernel

MOST_PIECES = 47
_KNOTS, _TWISTS = MOST_PIECES + 1, MAX_DEGREE - 3
# The parameters of a composite: the number of its steps, the steps, the pieces, and the last knot.
COMPOSITE = "composite"
# A piece's knot and signs, then for a band the line's value at that knot, its slope and its distance.
PIECE_FIELDS = ("knots", "slope", "bend", "band_value", "band_slope", "band_radius")
# Beyond this the knots of a periodic function are too inexact to use.
PERIODIC_LIMIT = 1e8

CURVE = np.dtype(
    [
        ("code", "i8"),
        ("pieces", "i8"),
        ("period", "f8"),  # 0 if there is none
        ("ratio", "f8"),  # r_k of an odd power, else 0
        ("terms", "i8"),  # how many of `p` are the coefficients of a polynomial
        ("steps", "i8"),  # of a composite's tape, else 0
        ("twisted", "i8"),  # how many of `twists` count
        ("p", "f8", MAX_DEGREE + 1),
        ("knots", "f8", _KNOTS),
        ("pole", "f8", _KNOTS),  # 1 at the knots that are poles
        ("slope", "f8", _KNOTS),  # the sign of f' on each piece
        ("bend", "f8", _KNOTS),  # the sign of f''
        ("twists", "f8", _TWISTS),
        ("band_value", "f8", _KNOTS),
        ("band_slope", "f8", _KNOTS),
        ("band_radius", "f8", _KNOTS),  # 0 unless the piece is a band
        ("tape", "f8", MOST_STEPS * STEP_FIELDS),
    ]
)
Curves = Annotated[NDArray[np.void], Array(CURVE)]
CurveRecord = Any


class Curve(NamedTuple):
    """A name in the table of functions, and the exponent or coefficients that go with it."""

    name: str
    parameters: tuple[float, ...] = ()

    @property
    def total(self) -> bool:
        """Whether the function is defined everywhere."""
        return _is_total(self)

    def at(self, x: float) -> Jet:
        return _sample(record(self), x)


@functools.lru_cache(maxsize=1024)
def tangent_ratio(k: int) -> float:
    """r_k of section 4.3: the tangent to x**(2k+1) through (a, a**(2k+1)) touches at r_k * a."""
    low, high = -1 + 1 / (2 * k), -0.5
    while low < (r := (low + high) / 2) < high:
        # P^k(r, 1) of (4.2), which rises through its one negative root.
        low, high = (r, high) if r ** (2 * k) * (2 * k * r - 2 * k - 1) + 1 < 0 else (low, r)
    return high


@functools.lru_cache(maxsize=4096)
def record(curve: Curve) -> Curves:
    """The curve as an array of one record, for kernels."""
    if curve.name == COMPOSITE:
        return _composite_record(np.array(curve.parameters))
    function, array = FUNCTIONS[curve.name], np.zeros(1, CURVE)
    knots, c = function.knots(curve.parameters), array[0]
    c["code"], c["pieces"] = NAMES.index(curve.name), len(knots) - 1
    c["period"] = knots[-1] - knots[0] if function.periodic else 0.0
    c["p"][: len(curve.parameters)] = curve.parameters
    c["knots"][: len(knots)] = knots
    if twists := function.twists(curve.parameters):
        c["twisted"], c["twists"][: len(twists)] = len(twists), twists
    if curve.name == "polynomial":
        c["terms"] = len(curve.parameters)
    elif curve.name == "power" and curve.parameters[0] > 1 and curve.parameters[0] % 2 == 1:
        c["ratio"] = tangent_ratio(int(curve.parameters[0]) // 2)
    for k, a in enumerate(knots):
        c["pole"][k] = a in function.poles or (math.isfinite(a) and math.isinf(_sample(array, a)[0]))
        if k:
            c["slope"][k - 1], c["bend"][k - 1] = np.sign(_sample(array, _inside(knots[k - 1], a))[1:])
    return array


def _composite_record(parameters: Floats) -> Curves:
    array, end = np.zeros(1, CURVE), 1 + int(parameters[0]) * STEP_FIELDS
    c, pieces = array[0], parameters[end:-1].reshape(-1, len(PIECE_FIELDS))
    c["steps"], c["pieces"] = parameters[0], len(pieces)
    c["tape"][: end - 1], c["knots"][len(pieces)] = parameters[1:end], parameters[-1]
    for field, values in zip(PIECE_FIELDS, pieces.T, strict=True):
        c[field][: len(pieces)] = values
    return array


@functools.lru_cache(maxsize=4096)
def _is_total(curve: Curve) -> bool:
    c = record(curve)[0]
    whole_line = c["period"] > 0 or (c["knots"][0] == -INF and c["knots"][c["pieces"]] == INF)
    return bool(whole_line and not c["pole"].any())


def _inside(a: float, b: float) -> float:
    if a == -INF:
        return 0.0 if b == INF else b - max(1.0, abs(b))
    return a + max(1.0, abs(a)) if b == INF else (a + b) / 2


@kernel
def _sample(curves: Curves, x: float) -> Jet:
    return jet(curves[0], x)


@helper
def _band_jet(c: CurveRecord, k: int, x: float) -> Jet:
    slope = c.band_slope[k]
    return c.band_value[k] + (slope * (x - c.knots[k]) if slope != 0.0 else 0.0), slope, 0.0


@helper
def jet(c: CurveRecord, x: float) -> Jet:
    """The value with two derivatives."""
    if c.steps == 0:
        return table_jet(c.code, x, c.p[:])
    f, d, dd = tape_jet(c.tape[:], c.steps, x)
    if not abs(f) + abs(d) + abs(dd) < INF:  # the steps may have singularities that the whole has not
        for k in range(c.pieces):
            if c.band_radius[k] > 0.0 and c.knots[k] <= x <= c.knots[k + 1]:
                line, slope, _ = _band_jet(c, k, x)
                return (f if abs(f) < INF else line), slope, 0.0
    return f, d, dd


@helper
def piece_jet(c: CurveRecord, k: int, x: float) -> Jet:
    """The jet on piece k. On a band it is that of the line."""
    return _band_jet(c, k, x) if c.steps > 0 and c.band_radius[k] > 0.0 else jet(c, x)


@helper
def error(c: CurveRecord, k: int, x: float, value: float) -> float:
    """How far the curve may be from `value`, which `piece_jet` has given for x."""
    if c.steps > 0:
        return c.band_radius[k] if c.band_radius[k] > 0.0 else tape_error(c.tape[:], c.steps, x)
    if not (abs(value) < INF and abs(x) < INF):
        return 4.0 * ULP * abs(value) if abs(value) < INF else 0.0
    if x == 0.0 and value == 1.0:  # exact, and a floor must be able to tell
        return 0.0
    size = 0.0
    for k in range(c.terms - 1, -1, -1):
        size = size * abs(x) + abs(c.p[k])
    return 4.0 * ULP * abs(value) + 64.0 * ULP * min(size, LARGEST)


@helper
def span(c: CurveRecord, low: float, high: float) -> tuple[int, int]:
    """The first and last piece that [low, high] meets. Pieces of a periodic curve number on without end."""
    if c.period > 0.0:
        margin = 16.0 * ULP * (1.0 + max(abs(low), abs(high)))
        width = c.period / c.pieces
        return math.floor((low - margin) / width), math.floor((high + margin) / width)
    first, last = 0, c.pieces - 1
    while first < last and c.knots[first + 1] <= low:
        first += 1
    while last > first and c.knots[last] >= high:
        last -= 1
    return first, last


@helper
def segment(c: CurveRecord, k: int, low: float, high: float) -> tuple[float, float, Jet, Jet]:
    """The ends of piece k within [low, high] and the jets there; crossed ends if nothing is defined."""
    i = k % c.pieces
    shift = c.period * (k // c.pieces)
    start, end = c.knots[i] + shift, c.knots[i + 1] + shift
    # A periodic pole lies within a margin of its knot; the curve is evaluated outside that margin.
    margin = 16.0 * ULP * (1.0 + abs(start) + c.period) if c.period > 0.0 else 0.0
    start, end = start + margin * c.pole[i], end - margin * c.pole[i + 1]
    a, b = min(max(low, start), end), max(min(high, end), start)
    # The sign of a zero picks the one-sided limit.
    a, b = (a + 0.0 if end > 0.0 else -abs(a)), (b + 0.0 if end > 0.0 else -abs(b))
    left, right = piece_jet(c, i, a), piece_jet(c, i, b)
    from_pole, to_pole = c.pole[i] > 0.0 and a == start, c.pole[i + 1] > 0.0 and b == end
    if from_pole:
        left = (-c.slope[i] * INF, c.slope[i] * INF, left[2])
    if to_pole:
        right = (c.slope[i] * INF, c.slope[i] * INF, right[2])
    if a == b and (from_pole or to_pole) and c.period == 0.0:
        a, b = INF, -INF
    return a, b, left, right


@helper
def _between(a: float, b: float) -> float:
    """A point that halves [a, b], by magnitude while the ends differ widely."""
    if (a < 0.0 < b) or (b < 0.0 < a):
        return 0.0
    small, large = min(abs(a), abs(b)), max(abs(a), abs(b))
    if large <= 1e3 * small:
        return a + 0.5 * (b - a)
    if large == INF:
        point = min(max(1.0, 4.0 * small, small * small), LARGEST)
    else:
        point = math.sqrt(max(small, min(1e-4, large * 1e-4, large * large))) * math.sqrt(large)
    return math.copysign(point, a + b)


@helper
def crossing(
    c: CurveRecord, k: int, order: int, sign: float, target: float, outer: float, inner: float
) -> tuple[float, float]:
    """Close in on where sign * f (order 0) or sign * f' (order 1) rises through the target, on piece k.

    It is monotone from `outer`, where it is below the target, to `inner`; the pair returned keeps that.
    """
    t, last_step = _between(outer, inner), INF
    for _ in range(100):
        f, d, dd = piece_jet(c, k, t)
        value, slope = (sign * f + error(c, k, t, f), sign * d) if order == 0 else (sign * d, sign * dd)
        below = value < target
        outer, inner = (t, inner) if below else (outer, t)
        if abs(outer - inner) <= 1e-12 * abs(t) + 1e-100:
            break
        # Newton's step, a little too long, so that both ends close in.
        step = (target - value) / slope
        guess = t + step + math.copysign(2e-13 * abs(t) + 1e-101, inner - outer if below else outer - inner)
        newton = min(outer, inner) < guess < max(outer, inner) and abs(step) < 0.5 * last_step
        t, last_step = (guess, abs(step)) if newton else (_between(outer, inner), INF)
    return outer, inner


@helper
def narrow(c: CurveRecord, xl: float, xu: float, wl: float, wu: float) -> tuple[float, float, float, float]:
    """Tighten x and w for w = f(x), by the image and the inverse image. An empty result has xl > xu."""
    low, high = xl, xu
    whole = False
    if c.period == 0.0:
        if exceeds(c.knots[0], xu) or exceeds(xl, c.knots[c.pieces]):
            return INF, -INF, wl, wu
    elif max(abs(xl), abs(xu)) > PERIODIC_LIMIT:
        low, high, whole = 0.0, c.period, True
    first, last = span(c, low, high)
    new_xl, new_xu, new_wl, new_wu = INF, -INF, INF, -INF
    k = first
    while k <= last:
        a, b, left, right = segment(c, k, low, high)
        sign = -1.0 if c.slope[k % c.pieces] < 0.0 else 1.0
        # In terms of sign * f, which rises.
        at_a, at_b = error(c, k, a, left[0]), error(c, k, b, right[0])
        fa = min(sign * left[0] - at_a, sign * right[0] - at_b, LARGEST)
        fb = max(sign * right[0] + at_b, sign * left[0] + at_a, -LARGEST)
        floor, ceiling = (wl, wu) if sign > 0.0 else (-wu, -wl)
        if a <= b and not (exceeds(fa, ceiling) or exceeds(floor, fb)):
            start, end = a, b
            if fa < floor and a < new_xl and a < b:
                start = crossing(c, k, 0, sign, floor, a, b)[0]
            if fb > ceiling and a < b:
                end = crossing(c, k, 0, -sign, -ceiling, b, a)[0]
            margin = 64.0 * ULP * (1.0 + abs(a) + c.period) if c.period > 0.0 else 0.0
            new_xl, new_xu = min(new_xl, min(start, end) - margin), max(new_xu, max(start, end) + margin)
            new_wl, new_wu = min(new_wl, fa if sign > 0.0 else -fb), max(new_wu, fb if sign > 0.0 else -fa)
        # The periods between the first two and the last two add nothing.
        k = max(k + 1, last - 2 * c.pieces) if k >= first + 2 * c.pieces else k + 1
    if whole and new_xl <= new_xu:
        return xl, xu, new_wl, new_wu
    return new_xl, new_xu, new_wl, new_wu
