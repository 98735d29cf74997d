"""The table of one-variable functions.

An entry gives a function's value with its first two derivatives, its domain, and the knots at which
it turns, changes curvature or has a pole. Images, inverse images and envelopes follow from those
(see `curves.py` and `relax/envelope.py`), so a new function is one entry here.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_sbb.jit import helper

INF = math.inf
MAX_DEGREE = 8

Jet = tuple[float, float, float]
Parameters = Any  # an array: the exponent, or the coefficients from degree 0 up
_JetFunction = Callable[[float, Parameters], Jet]


@dataclass(frozen=True)
class Function:
    name: str
    jet: _JetFunction
    # The ends of the domain (or of one period) and the knots between them, given the parameters.
    knots: Callable[[Sequence[float]], Sequence[float]]
    periodic: bool = False
    # Only poles at which the value is finite in floating point need listing.
    poles: tuple[float, ...] = ()
    # Where the second derivative turns, other than at a knot.
    twists: Callable[[Sequence[float]], Sequence[float]] = lambda _: ()


FUNCTIONS: dict[str, Function] = {}


def _entry(name: str, knots: Any, **properties: Any) -> Callable[[_JetFunction], None]:
    def register(jet: _JetFunction) -> None:
        FUNCTIONS[name] = Function(
            name, helper(jet), knots if callable(knots) else lambda _: knots, **properties
        )

    return register


@_entry("power", lambda p: (-INF, 0.0, INF) if p[0] == round(p[0]) else (0.0, INF))
def _power(x: float, p: Parameters) -> Jet:
    a = p[0]
    return x**a, a * x ** (a - 1.0), a * (a - 1.0) * x ** (a - 2.0)


def _either_side(x: float) -> Callable[[Sequence[float]], Sequence[float]]:
    return lambda _: (-x, x)


def _zeros_of_derivatives(coefficients: Sequence[float], *orders: int) -> list[float]:
    knots: set[float] = set()
    for order in [order for order in orders if order + 1 < len(coefficients)]:
        derivative = np.polyder(np.array(coefficients[::-1]), order)
        # A close pair of real roots may come out complex, and a spare knot does no harm.
        roots, slope = np.roots(derivative).real, np.polyder(derivative)
        with np.errstate(all="ignore"):
            for _ in range(3):
                polished = roots - np.polyval(derivative, roots) / np.polyval(slope, roots)
                better = abs(np.polyval(derivative, polished)) < abs(np.polyval(derivative, roots))
                roots = np.where(
                    better & (abs(polished - roots) < 1e-3 * (1e-3 + abs(roots))), polished, roots
                )
        knots.update(roots.tolist())
    return sorted(knots)


@_entry(
    "polynomial",
    lambda p: [-INF, *_zeros_of_derivatives(p, 1, 2), INF],
    twists=lambda p: _zeros_of_derivatives(p, 3),
)
def _polynomial(x: float, p: Parameters) -> Jet:
    f = d = dd = 0.0
    for k in range(MAX_DEGREE, -1, -1):  # Horner's rule, guarded against 0 * inf
        f = (f * x if f != 0.0 else 0.0) + p[k]
        if k > 0:
            d = (d * x if d != 0.0 else 0.0) + k * p[k]
        if k > 1:
            dd = (dd * x if dd != 0.0 else 0.0) + k * (k - 1) * p[k]
    return f, d, dd


@_entry("exp", (-INF, INF))
def _exp(x: float, _: Parameters) -> Jet:
    e = math.exp(x)
    return e, e, e


@_entry("log", (0.0, INF))
def _log(x: float, _: Parameters) -> Jet:
    return math.log(x), 1.0 / x, -1.0 / (x * x)


@_entry("log10", (0.0, INF))
def _log10(x: float, _: Parameters) -> Jet:
    d = 1.0 / (x * math.log(10.0))
    return math.log10(x), d, -d / x


@_entry("xlogx", (0.0, 1.0 / math.e, INF))
def _xlogx(x: float, _: Parameters) -> Jet:
    log = math.log(x)
    return (x * log if x != 0.0 else 0.0), log + 1.0, 1.0 / x


@_entry("abs", (-INF, 0.0, INF))
def _abs(x: float, _: Parameters) -> Jet:
    return abs(x), math.copysign(1.0, x), 0.0


@_entry("xabsx", (-INF, 0.0, INF))
def _xabsx(x: float, _: Parameters) -> Jet:
    return x * abs(x), 2.0 * abs(x), math.copysign(2.0, x)


_QUARTERS = tuple(k * math.pi / 2 for k in range(5))


@_entry("sin", _QUARTERS, periodic=True)
def _sin(x: float, _: Parameters) -> Jet:
    s = math.sin(x)
    return s, math.cos(x), -s


@_entry("cos", _QUARTERS, periodic=True)
def _cos(x: float, _: Parameters) -> Jet:
    c = math.cos(x)
    return c, -math.sin(x), -c


@_entry("tan", _QUARTERS[:3], periodic=True, poles=(math.pi / 2,))
def _tan(x: float, _: Parameters) -> Jet:
    t = math.tan(x)
    return t, 1.0 + t * t, 2.0 * t * (1.0 + t * t)


@_entry("asin", (-1.0, 0.0, 1.0))
def _asin(x: float, _: Parameters) -> Jet:
    d = 1.0 / math.sqrt((1.0 - x) * (1.0 + x))
    return math.asin(x), d, x * d * d * d


@_entry("acos", (-1.0, 0.0, 1.0))
def _acos(x: float, _: Parameters) -> Jet:
    d = -1.0 / math.sqrt((1.0 - x) * (1.0 + x))
    return math.acos(x), d, x * d * d * d


@_entry("atan", (-INF, 0.0, INF), twists=_either_side(math.sqrt(1 / 3)))
def _atan(x: float, _: Parameters) -> Jet:
    d = 1.0 / (1.0 + x * x)
    return math.atan(x), d, -2.0 * x * d * d


@_entry("sinh", (-INF, 0.0, INF))
def _sinh(x: float, _: Parameters) -> Jet:
    s = math.sinh(x)
    return s, math.cosh(x), s


@_entry("cosh", (-INF, 0.0, INF))
def _cosh(x: float, _: Parameters) -> Jet:
    c = math.cosh(x)
    return c, math.sinh(x), c


@_entry("tanh", (-INF, 0.0, INF), twists=_either_side(math.atanh(math.sqrt(1 / 3))))
def _tanh(x: float, _: Parameters) -> Jet:
    t, c = math.tanh(x), math.cosh(x)
    return t, 1.0 / (c * c), -2.0 * t / (c * c)


@_entry("asinh", (-INF, 0.0, INF), twists=_either_side(math.sqrt(1 / 2)))
def _asinh(x: float, _: Parameters) -> Jet:
    d = 1.0 / math.hypot(1.0, x)
    return math.asinh(x), d, -x * d * d * d


@_entry("acosh", (1.0, INF))
def _acosh(x: float, _: Parameters) -> Jet:
    d = 1.0 / (math.sqrt(x - 1.0) * math.sqrt(x + 1.0))
    return math.acosh(x), d, -x * d * d * d


@_entry("atanh", (-1.0, 0.0, 1.0))
def _atanh(x: float, _: Parameters) -> Jet:
    d = 1.0 / ((1.0 - x) * (1.0 + x))
    return math.atanh(x), d, 2.0 * x * d * d


@_entry("logistic", (-INF, 0.0, INF), twists=_either_side(math.log(2 + math.sqrt(3))))
def _logistic(x: float, _: Parameters) -> Jet:
    """1 / (1 + exp(-x))."""
    small = math.exp(-abs(x))
    large = 1.0 / (1.0 + small)
    d = small * large * large
    return (large if x >= 0.0 else small * large), d, -math.copysign(d * (1.0 - small) * large, x)


@_entry("softplus", (-INF, INF), twists=lambda _: (0.0,))
def _softplus(x: float, _: Parameters) -> Jet:
    """log(1 + exp(x))."""
    small = math.exp(-abs(x))
    large = 1.0 / (1.0 + small)
    return max(x, 0.0) + math.log1p(small), (large if x >= 0.0 else small * large), small * large * large


@_entry("saturation", (-INF, -1.0, INF))
def _saturation(x: float, _: Parameters) -> Jet:
    """x / (1 + x)."""
    r = 1.0 / (1.0 + x)
    return (1.0 if abs(x) == INF else x * r), r * r, -2.0 * r * r * r


@_entry("hypot", (-INF, 0.0, INF))
def _hypot(x: float, _: Parameters) -> Jet:
    """sqrt(1 + x * x), a smooth absolute value."""
    f = math.hypot(1.0, x)
    return f, (math.copysign(1.0, x) if f == INF else x / f), 1.0 / (f * f * f)


_LOGMEAN_TERMS = 20


@_entry("logmean", (0.0, INF))
def _logmean(x: float, _: Parameters) -> Jet:
    """(x - 1) / log(x), with its limit at 1."""
    if x == 0.0 or x == INF:
        return (0.0, INF, -INF) if x == 0.0 else (INF, 0.0, 0.0)
    t = math.log(x)
    if not abs(t) < 1.0:
        d = (t - 1.0 + 1.0 / x) / (t * t)
        return (x - 1.0) / t, d, ((1.0 - 1.0 / x) / t - 2.0 * d) / (t * x)
    d, by_t = 1.0, 0.0  # twice the series of the slope in t, and its derivative
    for k in range(_LOGMEAN_TERMS, 2, -1):
        d, by_t = 1.0 - t * d / k, -(d + t * by_t) / k
    return (1.0 if x == 1.0 else (x - 1.0) / t), d / 2.0, by_t / (2.0 * x)


NAMES = tuple(FUNCTIONS)


def _switch(first: int, last: int) -> Callable[[int, float, Parameters], Jet]:
    """A compiled choice among the entries `first` to `last - 1`; Numba cannot index a list of functions."""
    if last - first == 1:
        only = FUNCTIONS[NAMES[first]].jet

        def choose(code: int, x: float, p: Parameters) -> Jet:
            return only(x, p)
    else:
        middle = (first + last) // 2
        low, high = _switch(first, middle), _switch(middle, last)

        def choose(code: int, x: float, p: Parameters) -> Jet:
            return low(code, x, p) if code < middle else high(code, x, p)

    # Numba links by name and a counter that differs between processes. With one name for all choices, a
    # kernel compiled beside cached ones could be linked to the wrong function.
    choose.__name__ = choose.__qualname__ = f"_choose_{first}_{last}"
    return helper(choose)


table_jet = _switch(0, len(NAMES))
