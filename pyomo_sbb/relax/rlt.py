"""RLT cuts (2.4.1): a linear row times a bound factor, where the form has most of the products already.

A missing product is replaced by one of its two McCormick estimators. Bit 0 of a recipe's `choice` picks
the multiplier's upper bound, and the later bits pick the estimator of each missing product in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form, Rows, Sparse, ranges, starts
from pyomo_sbb.form.radius import ALLOWED
from pyomo_sbb.jit import Bools, Floats, Ints, helper

_MOST_MISSING = 40
# The search for candidates, and the candidates kept, may have this many entries.
_MOST_ENTRIES = 2_000_000


class Candidates(NamedTuple):
    row: Ints  # in `form.linear`
    multiplier: Ints
    start: Ints
    product: Ints  # for each entry of the row: its product with the multiplier, or -1


def no_candidates() -> Candidates:
    empty = np.zeros(0, np.int64)
    return Candidates(empty, empty, np.zeros(1, np.int64), empty)


def find_candidates(form: Form, rows: Ints, present: Bools, share: float = 0.5) -> Candidates:
    """Pairs of one of `rows` and a variable whose products with at least a `share` of it are `present`."""
    w, x, y = form.products
    keep = present[w] & present[x] & present[y]
    if not keep.any():
        return no_candidates()
    w, x, y, size = w[keep], x[keep], y[keep], form.size
    binary = np.flatnonzero(form.integer & (form.lower == 0) & (form.upper == 1) & present)
    keys = np.concatenate([x * size + y, y * size + x, binary * size + binary])
    keys, first = np.unique(keys, return_index=True)
    results = np.concatenate([w, w, binary])[first]
    partners = Sparse(starts(np.bincount(keys // size, minlength=size)), keys % size, np.zeros(len(keys)))
    matrix = form.linear.matrix.take(rows)
    counts = partners.lengths[matrix.column]
    if counts.sum() > _MOST_ENTRIES:
        return no_candidates()
    multipliers = partners.column[ranges(partners.start[matrix.column], counts)]
    pairs, known = np.unique(np.repeat(matrix.entry_rows(), counts) * size + multipliers, return_counts=True)
    row, multiplier = np.divmod(pairs, size)
    length = matrix.lengths[row]
    keep = (known >= np.maximum(share * length, 2)) & (length - known <= _MOST_MISSING)
    keep &= np.cumsum(length * keep) <= _MOST_ENTRIES
    row, multiplier, length = row[keep], multiplier[keep], length[keep]
    wanted = matrix.column[ranges(matrix.start[row], length)] * size + np.repeat(multiplier, length)
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return Candidates(
        rows[row], multiplier, starts(length), np.where(keys[place] == wanted, results[place], -1)
    )


@helper
def write_rlt(
    linear: Rows,
    candidates: Candidates,
    target: int,
    sign: float,
    choice: int,
    box: Box,
    x: Floats,
    column: Ints,
    value: Floats,
    end: int,
) -> tuple[int, float, int]:
    """Write sign * (row - limit) * factor >= 0 from `end`. Returns the new end, its limit, the choice.

    If x is not empty, the estimators are chosen to be tightest there.
    """
    lower, upper = box
    i, y = candidates.row[target], candidates.multiplier[target]
    turn = -1.0 if choice & 1 else 1.0
    near, width = upper[y] if choice & 1 else lower[y], upper[y] - lower[y]
    limit = sign * (linear.lower[i] if sign > 0.0 else linear.upper[i])
    # With factor = turn * (y - near), the row is: terms + on_factor * factor >= constant.
    on_factor, constant, size, bit = -limit, 0.0, abs(limit) * max(abs(near), 1e-300), 2
    reach = abs(near) + (width if width < math.inf else 0.0)
    for k in range(linear.matrix.start[i + 1] - linear.matrix.start[i]):
        j, a = (
            linear.matrix.column[linear.matrix.start[i] + k],
            sign * linear.matrix.value[linear.matrix.start[i] + k],
        )
        w = candidates.product[candidates.start[target] + k]
        least, most = min(a * lower[j], a * upper[j]), max(a * lower[j], a * upper[j])
        size += reach * max(abs(least) if least > -math.inf else 0.0, abs(most) if most < math.inf else 0.0)
        if w >= 0:
            column[end], value[end], column[end + 1], value[end + 1] = w, turn * a, j, -turn * a * near
            end += 2
            continue
        if len(x):
            factor = turn * (x[y] - near)
            if least * factor + width * (a * x[j] - least) < most * factor or most == math.inf:
                choice |= bit
        if choice & bit:
            on_factor, constant = on_factor + least, constant + width * least
            column[end], value[end] = j, width * a
            end += 1
        else:
            on_factor += most
        bit *= 2
    column[end], value[end] = y, turn * on_factor
    return end + 1, constant + turn * on_factor * near - 2.0 * ALLOWED * size, choice
