"""Probing: propagate both values of each binary, and keep what the two boxes show."""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, PRODUCT, SQUARE, Rows, Sparse, Terms
from pyomo_sbb.form.radius import ALLOWED, SIGN_MARGIN
from pyomo_sbb.jit import Bools, Ints, Matrix, kernel
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator

# Probing stops after about this many bounds have been copied and compared.
_MOST_WORK = 2e7
_MOST_PER_BINARY = 40
# An implied bound must cut this share off an interval to be worth a row.
_WORTHWHILE = 0.05
_LARGEST_COEFFICIENT = 1e6
# The relative radius of a row's activity.
_SUMMED = 4 * SIGN_MARGIN * ALLOWED


class Implied(NamedTuple):
    bounds: Rows  # each is `sign * x + a * b <= limit`, with a binary b
    products: Rows


def probe_binaries(propagator: Propagator, relaxation: Relaxation, box: Box, clock: Clock) -> Implied | None:
    """Shrink the box, tighten the relaxation's big Ms, and tell it which binaries switch terms off.

    Returns the rows that binaries imply; None if the box is empty.
    """
    lower, upper = box
    form, pool = relaxation.form, relaxation.pool.rows
    stated = form.rows.matrix.start[form.n_stated]
    entries = form.rows.matrix.entry_rows()[:stated]
    by_column = Sparse.from_entries(form.size, form.rows.matrix.column[:stated], entries, np.zeros(stated))
    present = np.zeros(form.size, np.bool_)
    present[relaxation.columns] = True
    op = form.terms.op[relaxation.terms]
    curved = relaxation.terms[(op == SQUARE) | (op == CURVED)]
    operands, found, boxes = form.terms.left[curved], [np.zeros((0, 5))], np.zeros((4, form.size))
    cases = Box(boxes[0], boxes[1]), Box(boxes[2], boxes[3])
    out = np.zeros((_MOST_PER_BINARY, 5))
    products, by_cases = relaxation.terms[op == PRODUCT], Rows.blank(_MOST_PER_BINARY, 3 * _MOST_PER_BINARY)
    relaxation_rows = [Rows.blank(0, 0)]
    for b in relaxation.integers[: int(_MOST_WORK / form.size)].tolist():
        if lower[b] != 0 or upper[b] != 1 or clock.expired():
            continue
        boxes[0::2], boxes[1::2] = lower, upper
        feasible = [value for value in (0, 1) if propagator.restrict(cases[value], b, value, value)]
        if not feasible:
            return None
        if len(feasible) == 1:
            lower[:], upper[:] = boxes[2 * feasible[0]], boxes[2 * feasible[0] + 1]
            continue
        found.append(out[: _compare(b, boxes, present, box, out)].copy())
        if len(products):
            count = _split_products(b, form.terms, products, boxes, box, by_cases)
            relaxation_rows.append(by_cases.take(np.arange(count)))
        _tighten_coefficients(b, boxes, pool, by_column.column[by_column.start[b] : by_column.start[b + 1]])
        for value in (0, 1) if len(curved) else ():
            low, high = boxes[2 * value], boxes[2 * value + 1]
            off = curved[
                (high[operands] - low[operands] <= 1e-9) & (upper[operands] - lower[operands] > 1e-6)
            ]
            for w in off[relaxation.switches[off, 0] < 0].tolist():
                x = form.terms.left[w]
                relaxation.switches[w] = b, value, low[x], high[x], low[w], high[w]
    table = np.concatenate(found)
    matrix = Sparse(
        2 * np.arange(len(table) + 1), table[:, :2].astype(np.int64).ravel(), table[:, 2:4].ravel()
    )
    return Implied(
        Rows(matrix, np.full(len(table), -np.inf), table[:, 4].copy()), Rows.stack(relaxation_rows)
    )


@kernel
def _split_products(b: int, terms: Terms, products: Ints, boxes: Matrix, box: Box, out: Rows) -> int:
    """McCormick's rows with the bounds of each case, for the products that have a factor which b fixes.

    If that factor is p in one case, `w - p * y` is zero there, and lies within known limits in the other.
    """
    count = 0
    for w in products:
        for x, y in ((terms.left[w], terms.right[w]), (terms.right[w], terms.left[w])):
            if y == b or not (boxes[0, x] == boxes[1, x] != boxes[2, x] == boxes[3, x]):
                continue
            for case in range(2):
                own, p = boxes[2 * case, x], boxes[2 - 2 * case, x]
                for end in range(2 if p != 0.0 else 0):  # with p = 0 the row is an implied bound
                    bound, usual = boxes[2 * case + end, y], box.upper[y] if end else box.lower[y]
                    sign = 1.0 if (own > p) == (end == 1) else -1.0
                    most = sign * (own - p) * bound
                    most += _SUMMED * (abs(own) + abs(p)) * abs(bound)
                    is_tighter = abs(usual - bound) > _WORTHWHILE * min(box.upper[y] - box.lower[y], 1e3)
                    if is_tighter and abs(most) < _LARGEST_COEFFICIENT and count < len(out.lower):
                        k = 3 * count
                        out.matrix.column[k], out.matrix.column[k + 1], out.matrix.column[k + 2] = w, y, b
                        out.matrix.value[k], out.matrix.value[k + 1] = sign, -sign * p
                        out.matrix.value[k + 2], out.upper[count] = (-most, 0.0) if case else (most, most)
                        count += 1
                        out.matrix.start[count] = 3 * count
    return count


@kernel
def _compare(b: int, boxes: Matrix, present: Bools, box: Box, out: Matrix) -> int:
    """Shrink the box to the hull of the two, and list (x, b, sign, a, limit) where they differ."""
    count = 0
    for j in range(len(box.lower)):
        box.lower[j], box.upper[j] = min(boxes[0, j], boxes[2, j]), max(boxes[1, j], boxes[3, j])
        for side in range(2 if present[j] and j != b else 0):
            sign = 2.0 * side - 1.0
            at_zero, at_one = sign * boxes[side, j], sign * boxes[2 + side, j]
            step = at_zero - at_one
            if max(1e-6, _WORTHWHILE * min(box.upper[j] - box.lower[j], 1e3)) < abs(
                step
            ) < _LARGEST_COEFFICIENT and count < len(out):
                out[count, 0], out[count, 1], out[count, 2], out[count, 3] = j, b, sign, step
                out[count, 4] = at_zero + ALLOWED * abs(step)
                count += 1
    return count


@kernel
def _tighten_coefficients(b: int, boxes: Matrix, rows: Rows, containing: Ints) -> None:
    """Where one value of b leaves a one-sided row slack throughout, take the slack out of b's coefficient."""
    start, column, value = rows.matrix
    for i in containing:
        if (rows.lower[i] > -np.inf) == (rows.upper[i] < np.inf):
            continue
        sign, limits = (1.0, rows.upper) if rows.upper[i] < np.inf else (-1.0, rows.lower)
        for at in range(2):
            slack, size, own = sign * limits[i], abs(limits[i]), start[i]
            for k in range(start[i], start[i + 1]):
                part = sign * value[k] * boxes[2 * at + (sign * value[k] > 0.0), column[k]]
                slack, size = slack - part, size + abs(part)
                own = k if column[k] == b else own
            # Whole numbers have been added exactly, and should stay whole.
            slack -= 0.0 if slack % 1.0 == 0.0 and size % 1.0 == 0.0 and size < 1e9 else _SUMMED * size
            if slack > 1e-6 * size:
                value[own] += sign * slack * (2 * at - 1)
                limits[i] -= sign * slack * (1 - at)
