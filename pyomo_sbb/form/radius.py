"""Numbers that know how far rounding may have moved them from what the model's author meant.

A plain float is a datum. It is exact if it has few significant bits, like 3, 0.25 or 1e9, and otherwise
within `DATA` of what was meant. Every rewrite computes with the functions here, which carry that radius
along. A sum within rounding of zero is a *residue*: it comes out as a zero that keeps its radius, so
nothing can draw a sign from it.

Whatever reads a finished form allows each number its `allowance`. The few radii beyond that travel with
the form, in `Form.radii`.
"""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_sbb.form.rounding import INF, ULP
from pyomo_sbb.jit import Bools, Floats, helper

# Relative radii: that of a datum, and the one that a form's numbers may have without saying so.
DATA, ALLOWED = 2 * ULP, 8 * ULP
# A number has a sign only beyond this many radii. That covers data written with 15 digits.
SIGN_MARGIN = 16
# A bound this large is the customary way of writing "none". Without a bound, a residue counts as zero.
FAR = 1e10
# A limit within this of an integer rounds to it.
INTEGER_SLACK = 1e-6
# Adding numbers further apart than this would blur the smaller one.
_ABSORBING_RATIO = 1e9
# Rounds to 32 significant bits (Veltkamp's splitting). Rounding leaves so few only once in two million times.
_SPLITTER = 2.0**21 + 1.0
# What shares of 1 or of 100 leave when they cancel: few bits, on this grid and below this size.
_SHARE_BITS, _SHARE_GRID, _SHARE_RESIDUE = 8, 2.0**-58, 2.0**-42
_UNITS = (1.0, -1.0)


class Inexact(float):
    __slots__ = ("radius",)
    radius: float


def inexact(value: float, spread: float) -> float:
    """The value with this radius."""
    if not 0.0 < spread < INF:
        return float(value)
    number = Inexact(value)
    number.radius = spread
    return number


@helper
def is_exact(value: float) -> bool:
    scaled = value * _SPLITTER
    return scaled - (scaled - value) == value


def are_exact(values: Floats) -> Bools:
    scaled = values * _SPLITTER
    return scaled - (scaled - values) == values


@helper
def allowance(value: float) -> float:
    """The radius of a number in a finished form, or of a bound derived from one."""
    return 0.0 if is_exact(value) or abs(value) == INF else ALLOWED * abs(value)


@helper
def round_up(limit: float, slack: float) -> float:
    """The least integer that a lower limit admits, if it may be missed by `slack` and by rounding."""
    return np.ceil(limit - slack - SIGN_MARGIN * ALLOWED * abs(limit)) + 0.0 if abs(limit) < INF else limit


def round_all_up(limits: Floats) -> Floats:
    return np.ceil(
        limits - INTEGER_SLACK - SIGN_MARGIN * ALLOWED * np.where(np.isinf(limits), 0.0, abs(limits))
    )


def reach(low: float, high: float) -> float:
    """The size of a variable that a residue multiplies, from those of its bounds that are not far."""
    return max((abs(float(end)) for end in (low, high) if abs(end) < FAR), default=0.0)


def radius(number: float) -> float:
    if isinstance(number, Inexact):
        return number.radius
    scaled = number * _SPLITTER  # `is_exact`, without the call
    return 0.0 if scaled - (scaled - number) == number or abs(number) == INF else DATA * abs(number)


def excess(number: float) -> float:
    """The radius, if it is more than a form's numbers are allowed; else zero."""
    return number.radius if isinstance(number, Inexact) and number.radius > ALLOWED * abs(number) else 0.0


def signed(value: float, spread: float) -> float:
    """The value with this radius, or a residue if it has no sign."""
    if abs(value) <= SIGN_MARGIN * spread < INF:
        return inexact(0.0, abs(value) + spread)
    return inexact(value, spread)


def widened(number: float, spread: float) -> float:
    return inexact(number, radius(number) + spread) if spread else number


def negated(number: float) -> float:
    return inexact(-number, number.radius) if isinstance(number, Inexact) else -number


def plus(a: float, b: float) -> float:
    if not b:
        return widened(a, radius(b)) if isinstance(b, Inexact) else a
    if not a:
        return widened(b, radius(a)) if isinstance(a, Inexact) else b
    total = a + b
    part = total - a
    return signed(total, radius(a) + radius(b) + abs((a - (total - part)) + (b - part)))


def minus(a: float, b: float) -> float:
    return plus(a, negated(b)) if b or isinstance(b, Inexact) else a


def times(a: float, b: float) -> float:
    if a in _UNITS and not isinstance(a, Inexact):
        return b if a > 0.0 else negated(b)
    if b in _UNITS and not isinstance(b, Inexact):
        return a if b > 0.0 else negated(a)
    if not b and not isinstance(b, Inexact):
        return a * b
    first, second = radius(a), radius(b)
    return _rounded(a * b, first * abs(b) + second * (abs(a) + first))


def over(a: float, b: float) -> float:
    """`b` must have a sign."""
    if abs(b) == 1.0:
        return times(a, b)
    quotient, second = a / b, radius(b)
    return _rounded(quotient, (radius(a) + abs(quotient) * second) / (abs(b) - second))


def image(value: float, slope: float, argument: float) -> float:
    """A function's computed value, given its slope at the argument. A residue is taken as zero."""
    moved = abs(slope) * radius(argument) if argument and abs(slope) < INF else 0.0
    return signed(value, moved + (0.0 if is_exact(value) else ULP * abs(value)))


def raised(base: float, exponent: float) -> float:
    """`base` must have a sign, and be positive unless the exponent is whole."""
    value = math.pow(base, exponent)
    return image(value, exponent * value / base, base)


def _rounded(value: float, spread: float) -> float:
    return inexact(value, spread if is_exact(value) else spread + ULP / 2 * abs(value))


def absorbs(a: float, b: float) -> bool:
    """Whether adding the two would blur the smaller, which a later cancellation might leave alone."""
    return 0.0 < _ABSORBING_RATIO * min(abs(a), abs(b)) < max(abs(a), abs(b))


def as_written(row: dict[int, float]) -> dict[int, float]:
    """The row, with residues for coefficients that arrived as one, like that of `(1 - sum(shares)) * x`."""
    if min(map(abs, row.values()), default=INF) >= _SHARE_RESIDUE:
        return row
    return {j: inexact(0.0, abs(v) + radius(v)) if _is_left_of_shares(v) else v for j, v in row.items()}


def _is_left_of_shares(value: float) -> bool:
    few_bits = math.ldexp(math.frexp(value)[0], _SHARE_BITS) % 1 == 0
    return abs(value) < _SHARE_RESIDUE and few_bits and value % _SHARE_GRID == 0


def excesses(numbers: Sequence[float]) -> Floats | None:
    """The `excess` of each number; None if all are zero."""
    if Inexact not in set(map(type, numbers)):
        return None
    found = np.fromiter(map(excess, numbers), np.float64, len(numbers))
    return found if found.any() else None


def with_radii(values: Floats, radii: Floats | None) -> list[float]:
    """The inverse of `excesses`. A literal form may hold residues as computed, and here they become zeros."""
    numbers = values.tolist()
    if radii is not None:
        for k in np.flatnonzero(radii).tolist():
            numbers[k] = signed(numbers[k], float(radii[k]))
    return numbers
