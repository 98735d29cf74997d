"""Big Ms so large that a binary within its tolerance of zero would let a whole amount through."""

import math

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form, Rows
from pyomo_sbb.form.radius import (
    ALLOWED,
    INTEGER_SLACK,
    SIGN_MARGIN,
    allowance,
    excess,
    inexact,
    minus,
    plus,
    times,
)
from pyomo_sbb.jit import Floats, Ints

# A coefficient is vast if it is this many times what another variable of its row can add in one unit.
_VAST = 1e3


def vast_entries(form: Form, box: Box) -> tuple[Ints, Floats]:
    """The entries of the stated rows that are vast coefficients of integers, and how many times so."""
    matrix = form.rows.matrix
    end = matrix.start[form.n_stated]
    columns, sizes = matrix.column[:end], abs(matrix.value[:end])
    integer = form.integer[columns]
    if not integer.any():
        return np.zeros(0, np.int64), np.zeros(0)
    rows, least = matrix.entry_rows()[:end], np.full(matrix.height, np.inf)
    steps = sizes * np.minimum(box.widths, form.units)[columns]
    np.minimum.at(least, rows[steps > 0], steps[steps > 0])
    ratios = sizes / least[rows]
    entries = np.flatnonzero(integer & (ratios > _VAST))
    return entries, ratios[entries]


def integrality_tolerances(form: Form, entries: Ints, ratios: Floats) -> Floats:
    """By variable: how far from whole it may be without being split."""
    tolerances = np.full(form.size, INTEGER_SLACK)
    np.minimum.at(tolerances, form.rows.matrix.column[entries], INTEGER_SLACK * _VAST / ratios)
    return tolerances


def shrink_big_ms(rows: Rows, entries: Ints, box: Box) -> None:
    """Where one of an integer's two values leaves a row slack throughout the box, take that slack out."""
    lower, upper = box
    (start, column, value), low, high = rows
    for e, i in zip(entries.tolist(), (np.searchsorted(start, entries, "right") - 1).tolist(), strict=True):
        j = column[e]
        if upper[j] - lower[j] != 1 or (low[i] > -np.inf) == (high[i] < np.inf):
            continue
        sign, limits = (1.0, high) if high[i] < np.inf else (-1.0, low)
        others = np.delete(np.arange(start[i], start[i + 1]), e - start[i])
        weights = sign * value[others]
        parts = weights * np.where(weights > 0, upper[column[others]], lower[column[others]])
        most = float(parts.sum() + SIGN_MARGIN * ALLOWED * abs(parts).sum())
        own, limit = float(sign * value[e]), float(sign * limits[i])
        # The others' limit at the value that binds.
        binding = float(upper[j] if own > 0 else lower[j])
        tight = _upper_end(minus(_in_form(limit), times(_in_form(own), binding)))
        slack = _upper_end(minus(most, tight))
        if 0 < slack < abs(own) / 2:
            own = math.copysign(slack, own)
            value[e], limits[i] = sign * own, sign * _upper_end(plus(tight, times(own, binding)))


def _in_form(number: float) -> float:
    return inexact(number, allowance(number))


def _upper_end(number: float) -> float:
    return number + excess(number)
