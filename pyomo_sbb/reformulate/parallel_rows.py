"""Merge rows that are multiples of each other, such as an equality written as two inequalities."""

import math
from array import array

from pyomo_sbb.form.draft import Row
from pyomo_sbb.form.radius import minus, over, plus, radius, times, widened
from pyomo_sbb.reformulate.affine import Residues


def merge_parallel_rows(rows: list[Row], residues: Residues) -> list[Row]:
    """Of each set the row with the largest coefficients stays, since its tolerance is the tightest."""
    by_columns: dict[frozenset[int], list[int]] = {}
    for i, row in enumerate(rows):
        if len(row.linear) > 1:
            by_columns.setdefault(frozenset(row.linear), []).append(i)
    merged = set()
    for columns, members in by_columns.items():
        if len(members) == 1:
            continue
        order = sorted(columns)
        kept: dict[tuple[float, ...], Row] = {}
        for i in sorted(members, key=lambda i: -abs(rows[i].linear[order[0]])):
            linear = rows[i].linear
            # Rows are compared in full only if their coefficients' ratios agree in single precision.
            direction = tuple(array("f", [linear[j] / linear[order[0]] for j in order]))
            first = kept.setdefault(direction, rows[i])
            if first is not rows[i] and _absorb(first, rows[i], order[0], residues):
                merged.add(i)
    return [row for i, row in enumerate(rows) if i not in merged]


def _absorb(row: Row, other: Row, pivot: int, residues: Residues) -> bool:
    """Give `row` the limits of `other` too, if that is a multiple of it and some point can meet both."""
    ratio = over(row.linear[pivot], other.linear[pivot])
    difference = {j: minus(v, times(ratio, other.linear[j])) for j, v in row.linear.items() if j != pivot}
    if any(difference.values()):
        return False
    lost = radius(residues.cleared((difference, 0.0))[1])
    low, high = sorted(
        widened(times(ratio, limit), lost) if math.isfinite(limit) else ratio * limit
        for limit in (other.lower, other.upper)
    )
    low, high = _tighter(row.lower, low, 1.0), _tighter(row.upper, high, -1.0)
    if math.isfinite(high - low) and not (room := minus(high, low)):
        low = high = plus(low, room)
    if not low <= high:
        return False
    row.lower, row.upper = low, high
    return True


def _tighter(own: float, other: float, sign: float) -> float:
    """The row's own limit stays unless the other cuts deeper by more than rounding."""
    gain = minus(other, own) if math.isfinite(other - own) else other - own
    return other if sign * gain > 0 else own
