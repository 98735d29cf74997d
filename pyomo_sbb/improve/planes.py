"""Tangent planes in place of terms. Each has two slack variables, so that no plane makes a model infeasible.

The slacks are numbered after the form's variables: one for each term, and then another of the other sign.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form, Rows, Sparse
from pyomo_sbb.form.values import BY_L, BY_R, evaluate
from pyomo_sbb.jit import Floats, Ints, Matrix, kernel
from pyomo_sbb.relax.recipes import OVER, UNDER

NEGLIGIBLE = 1e-9  # as an error or a slack
_STEEPEST = 1e6
_PLANE = (0.0, 0.0, 1.0, 1.0, -1.0)  # the coefficients of the operands, the term and its two slacks
_WIDEST = 1e3  # an interval counts as no wider than this many times its value


class _Terms(NamedTuple):
    variable: Ints
    left: Ints
    right: Ints
    sides: Ints
    price: Floats


class Planes:
    """`sides` are by variable. `price` is that of a unit of each term's slack."""

    def __init__(self, form: Form, terms: Ints, sides: Ints) -> None:
        self._form, left, right, count = form, form.terms.left[terms], form.second[terms], len(terms)
        self.price, self.operands = np.zeros(count), np.unique(np.concatenate([left, right]))
        self._terms = _Terms(terms, left, right, sides[terms], self.price)
        slacks = form.size + np.arange(count)
        entries = np.stack([left, right, terms, slacks, slacks + count], 1).ravel()
        matrix = Sparse(len(_PLANE) * np.arange(count + 1), entries, np.tile(_PLANE, count))
        self.blank = Rows(matrix, np.zeros(count), np.zeros(count))
        self._true, self._partials = np.zeros(form.size), np.zeros((form.size, 5))

    def with_slacks(self, box: Box) -> Box:
        slacks = np.zeros(2 * len(self.price))
        return Box(np.append(box.lower, slacks), np.append(box.upper, slacks + np.inf))

    def set_prices(self, z: Floats, box: Box, price: float) -> tuple[float, Floats]:
        """Price a term's range at so many times the objective's size. Returns that size, and the widths."""
        terms, cost = self._terms, abs(self._form.cost)
        widths = np.minimum(box.widths, _WIDEST * (1 + abs(z))) + 1e-12
        size = float(cost @ abs(z))
        size = size if size > NEGLIGIBLE else float(cost @ np.minimum(widths, 1 + abs(z))) + 1e-6
        # A fixed term takes the range of its operands or its peers.
        own = widths[terms.variable]
        other = np.maximum(widths[terms.left] * widths[terms.right], own.mean())
        spans = np.where(own > 1e-6 * own.max(), own, other)
        self.price[:] = price * size / np.maximum(spans, 1e-3 * spans.mean() + NEGLIGIBLE)
        return size, widths

    def move_to(self, z: Floats) -> tuple[float, bool]:
        """Take the slopes at z. The price of its errors, NaN if undefined, and whether all are negligible."""
        if not evaluate(self._form.terms, self._terms.variable, z, self._true, self._partials):
            return math.nan, False
        return _price_errors(self._terms, z, self._true)

    def write(self, z: Floats, rows: Rows) -> None:
        """After `move_to`: fill in rows that end in a copy of `blank`."""
        _write_planes(self._terms, z, self._true, self._partials, rows)


@kernel
def _write_planes(terms: _Terms, z: Floats, true: Floats, partials: Matrix, rows: Rows) -> None:
    first = len(rows.lower) - len(terms.variable)
    for k, w in enumerate(terms.variable):
        by_left = min(max(partials[w, BY_L], -_STEEPEST), _STEEPEST)
        by_right = min(max(partials[w, BY_R], -_STEEPEST), _STEEPEST)
        entry = rows.matrix.start[first + k]
        rows.matrix.value[entry], rows.matrix.value[entry + 1] = -by_left, -by_right
        intercept = true[w] - by_left * z[terms.left[k]] - by_right * z[terms.right[k]]
        rows.lower[first + k] = intercept if terms.sides[k] & UNDER else -math.inf
        rows.upper[first + k] = intercept if terms.sides[k] & OVER else math.inf


@kernel
def _price_errors(terms: _Terms, z: Floats, true: Floats) -> tuple[float, bool]:
    total, negligible = 0.0, True
    for k, w in enumerate(terms.variable):
        error = abs(z[w] - true[w]) if terms.sides[k] & (UNDER if z[w] < true[w] else OVER) else 0.0
        total += terms.price[k] * error
        negligible &= error <= NEGLIGIBLE * (1.0 + abs(z[w]))
    return total, negligible
