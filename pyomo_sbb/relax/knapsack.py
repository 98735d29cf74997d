"""The strongest cut of one knapsack: its mixed-integer rounding by some divisor, or a lifted cover."""

import math

import numpy as np

from pyomo_sbb.jit import Floats, Matrix, helper
from pyomo_sbb.relax.covers import COEFFICIENT, VALUE, WEIGHT, lifted_cover

INF = math.inf
# A matrix of terms has the columns of `covers.py`, and these.
IS_INTEGER, BEST = COEFFICIENT + 1, COEFFICIENT + 2
LEAST_EFFICACY = 1e-4
# The divisors tried are the weights of so many integers that are not at a bound, and halves of the best.
_DIVISORS, _HALVINGS, _AT_BOUND, _LEAST_DIVISOR = 8, 3, 1e-6, 1e-9
# A right-hand side nearer than this to an integer, or larger than this, would magnify rounding errors.
_LEAST_FRACTION, _LARGEST_SIDE = 0.02, 1e6
_MOST_DOUBT = 1e-6  # of a divisor
# A cover is taken where it is this much deeper than a rounding. Its excess is a difference, whose rounding
# may move each coefficient by the second number.
_COVER_LEAD, _COVER_SLACK = 1.001, 1e-9


@helper
def _rounded(a: float, whole: bool, fraction: float) -> float:
    if not whole:
        return min(a, 0.0) / (1.0 - fraction)
    floor = np.floor(a)
    return floor + max(0.0, a - floor - fraction) / (1.0 - fraction)


@helper
def _best_divisor(terms: Matrix, count: int, side: float) -> float:
    """The signed divisor whose cut is most violated, or 0 if none is."""
    best, most, tried, k, halvings = 0.0, LEAST_EFFICACY, 0, 0, 0
    while halvings < _HALVINGS:
        if k < count and tried < _DIVISORS:
            divisor, k = abs(terms[k, WEIGHT]), k + 1
            if not (
                terms[k - 1, IS_INTEGER] and terms[k - 1, VALUE] > _AT_BOUND and divisor > _LEAST_DIVISOR
            ) or divisor == abs(best):
                continue
            tried += 1
        elif best == 0.0:
            break
        else:
            halvings += 1
            divisor = abs(best) / 2.0
        for signed in (divisor, -divisor):
            scaled = side / signed
            fraction = scaled - np.floor(scaled)
            if _LEAST_FRACTION < fraction < 1.0 - _LEAST_FRACTION and abs(scaled) < _LARGEST_SIDE:
                excess, norm = -np.floor(scaled), 1e-9
                for i in range(count):
                    a = _rounded(terms[i, WEIGHT] / signed, terms[i, IS_INTEGER] > 0.0, fraction)
                    excess, norm = excess + a * terms[i, VALUE], norm + a * a
                if excess > most * math.sqrt(norm):
                    best, most = signed, excess / math.sqrt(norm)
    return best


@helper
def _efficacy(terms: Matrix, count: int, column: int, limit: float) -> float:
    excess, norm = -limit, 1e-9
    for i in range(count):
        excess, norm = excess + terms[i, column] * terms[i, VALUE], norm + terms[i, column] ** 2
    return excess / math.sqrt(norm)


@helper
def strongest_cut(terms: Matrix, count: int, side: float, doubt: float, covers: bool, heavy: Floats) -> float:
    """Write the best rounding or cover of the terms to `BEST`. Returns its limit, or else infinity."""
    limit, most = INF, LEAST_EFFICACY
    divisor = _best_divisor(terms, count, side)
    if divisor != 0.0 and doubt <= _MOST_DOUBT * abs(divisor):
        scaled = (side + math.copysign(doubt, divisor)) / divisor
        limit = np.floor(scaled)
        for i in range(count):
            terms[i, BEST] = _rounded(terms[i, WEIGHT] / divisor, terms[i, IS_INTEGER] > 0.0, scaled - limit)
        most = _efficacy(terms, count, BEST, limit)
    for _ in range(2 if covers and count > 0 else 0):  # the terms sum to `side`, so either sign will do
        cover = lifted_cover(terms, count, side + doubt, heavy)
        efficacy = _efficacy(terms, count, COEFFICIENT, cover)
        if efficacy > _COVER_LEAD * most:
            limit, most = cover + _COVER_SLACK * count, efficacy
            for i in range(count):
                terms[i, BEST] = terms[i, COEFFICIENT]
        for i in range(count):
            terms[i, WEIGHT] = -terms[i, WEIGHT]
        side = -side
    return limit
