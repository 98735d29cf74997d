"""Write the rows that recipes name."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import (
    CURVED,
    FLOOR,
    POWER,
    PRODUCT,
    QUOTIENT,
    SQUARE,
    SUM,
    Form,
    Rows,
    Terms,
    row_sums,
)
from pyomo_sbb.form.rounding import INF, ULP
from pyomo_sbb.jit import Floats, Ints, Matrix, helper, kernel
from pyomo_sbb.relax.envelope import alpha_line, envelope_line, finite_ends
from pyomo_sbb.relax.fraction import fraction_plane, has_envelope, turned
from pyomo_sbb.relax.mccormick import corner
from pyomo_sbb.relax.perspective import lift_line
from pyomo_sbb.relax.power import power_plane
from pyomo_sbb.relax.recipes import (
    ENVELOPE,
    FRACTION,
    MCCORMICK,
    POOLED,
    RECIPE,
    RLT,
    TRILINEAR,
    UNDER,
    Recipes,
)
from pyomo_sbb.relax.rlt import Candidates, write_rlt
from pyomo_sbb.relax.trilinear import factors, trilinear_plane

# A cut must be violated by this much, relative to its terms, to be worth a row.
_LEAST_VIOLATION = 1e-9


class Hints(NamedTuple):
    """What sharpens a term's estimators beyond its box."""

    lattice: Floats  # c where a variable takes only the values c + integer, else NaN
    switches: Matrix  # for a term that a binary can switch off: see `perspective.py`
    envelopes: bool  # propose those of quotients and of products of three
    alpha: bool  # use the estimators of 4.6.2 for odd powers


class Written(NamedTuple):
    """A buffer for rows."""

    rows: Rows
    recipes: Recipes
    efficacy: Floats  # the distance from the row to the point that it cuts off

    @staticmethod
    def empty(height: int, entries: int) -> "Written":
        return Written(Rows.blank(height, entries), np.zeros(height, RECIPE), np.zeros(height))


def lattice_offsets(form: Form) -> Floats:
    sums = form.terms.sums
    irregular = row_sums(
        sums.entry_rows(), 1.0 * (~form.integer[sums.column] | (sums.value % 1 != 0)), form.size
    )
    return np.where(
        form.integer, 0.0, np.where((form.terms.op == SUM) & (irregular == 0), form.terms.constant, np.nan)
    )


@helper
def _estimator(
    terms: Terms, w: int, sign: float, choice: int, point: float, box: Box, hints: Hints
) -> tuple[int, int, int, float, float, float]:
    """(w, x, y, a, b, c) with sign * w >= a x + b y + c. A quotient's variables come as its product's."""
    op, x = terms.op[w], terms.left[w]
    y = x if op == CURVED else terms.right[w]
    if op == QUOTIENT:
        w, x = x, w
    xl, xu, yl, yu = box.lower[x], box.upper[x], box.lower[y], box.upper[y]
    if op == PRODUCT or op == QUOTIENT:
        p, q = corner(xl, xu, yl, yu, sign, choice)
        # With a factor fixed the term is linear, whatever the other's bounds.
        p, q = (p, 0.0) if xl == xu else (0.0, q) if yl == yu else (p, q)
        return w, x, y, sign * q, sign * p, -sign * p * q - ULP * abs(p * q)
    if op == POWER:
        a, b, c = power_plane(xl, xu, yl, yu, sign, choice)
        return w, x, y, a, b, c
    if op == FLOOR:
        return w, x, y, sign, 0.0, -1.0 if sign > 0.0 else 0.0
    if not abs(point) < INF:
        low, high = finite_ends(xl, xu)
        point = low if point < 0.0 else high if point > 0.0 else (low + high) / 2.0
    if op == SQUARE:
        p, q = (point, point) if sign > 0.0 else (xl, xu)
        doubt = 0.0 if sign > 0.0 else abs(p + q) * max(abs(p), abs(q))
        if sign > 0.0 and abs(hints.lattice[x]) + abs(point) < 1e6 and xl < xu:
            # No value lies between two neighbours of the lattice, so their secant is valid.
            p = np.floor(min(point, xu - 0.5) - hints.lattice[x] + 1e-9) + hints.lattice[x]
            q, doubt = p + 1.0, 4.0 * (1.0 + abs(p)) * (1.0 + abs(p) + abs(hints.lattice[x]))
        a, c = sign * (p + q), -sign * p * q - ULP * (abs(p * q) + doubt)
    else:
        curve = terms.curves[terms.right[w]]
        if hints.alpha and curve.ratio != 0.0 and -INF < xl < 0.0 < xu < INF:
            a, c = alpha_line(curve, xl, xu, sign, min(max(point, xl), xu))
        else:
            a, c = envelope_line(curve, xl, xu, sign, point)
    if hints.switches[w, 0] < 0.0:
        return w, x, y, a, 0.0, c
    b, c = lift_line(hints.switches[w], sign, a, c)
    return w, x, int(hints.switches[w, 0]), a, b, c


@helper
def _write_fraction(
    terms: Terms, w: int, sign: float, fall: float, box: Box, column: Ints, value: Floats
) -> float:
    """Returns the row's lower limit. It is in the numerator's units, as the quotient's other rows are."""
    by_x, by_y, xl, xu, yl, yu = turned(terms, w, sign, box)
    column[0], column[1], column[2] = w, terms.left[w], terms.right[w]
    if not has_envelope(xl, xu, yl, yu):
        return -INF
    (slope, intercept), unit = fraction_plane(xl, xu, yl, yu, fall), math.sqrt(yl * yu)
    value[0], value[1], value[2] = sign * unit, -by_x * slope * unit, by_y * fall * unit
    return intercept * unit


@kernel
def write_rows(
    terms: Terms,
    pool: Rows,
    candidates: Candidates,
    recipes: Recipes,
    box: Box,
    x: Floats,
    hints: Hints,
    out: Written,
) -> int:
    """Write one row for each recipe; an estimator that does not exist on this box gives an empty row.

    If x is not empty, only the rows that it violates are kept.
    Returns the number of rows, or -1 if `out` is too small.
    """
    start, column, value = out.rows.matrix
    count = 0
    for position in range(len(recipes)):
        if count == len(out.recipes):
            return -1
        out.recipes[count] = recipes[position]
        recipe = out.recipes[count]
        kind, target, sign = recipe.kind, int(recipe.target), 1.0 if recipe.side == UNDER else -1.0
        first = end = start[count]
        source = candidates.row[target] if kind == RLT else target if kind == POOLED else -1
        length = pool.matrix.start[source + 1] - pool.matrix.start[source] if source >= 0 else 1
        if end + 2 * length + 2 > len(value):
            return -1
        high = INF
        if kind == POOLED:
            for k in range(pool.matrix.start[source], pool.matrix.start[source + 1]):
                column[end], value[end] = pool.matrix.column[k], pool.matrix.value[k]
                end += 1
            low, high = pool.lower[source], pool.upper[source]
        elif kind == RLT:
            end, low, recipe.choice = write_rlt(
                pool, candidates, target, sign, recipe.choice, box, x, column, value, end
            )
        elif kind == TRILINEAR:
            p, q, r = factors(terms, target, recipe.choice)
            a, b, c, low = trilinear_plane(p, q, r, sign, recipe.choice, box)
            column[end], column[end + 1], column[end + 2], column[end + 3] = target, p, q, r
            value[end], value[end + 1], value[end + 2], value[end + 3] = sign, -a, -b, -c
            end += 4
        elif kind == FRACTION:
            low = _write_fraction(terms, target, sign, recipe.point, box, column[end:], value[end:])
            end += 3
        else:
            w, p, q, a, b, low = _estimator(terms, target, sign, recipe.choice, recipe.point, box, hints)
            column[end], column[end + 1], column[end + 2] = w, p, q
            value[end], value[end + 1], value[end + 2] = sign, -a, -b
            end += 3
        activity = size = norm = 0.0
        for k in range(first, end):
            part = value[k] * x[column[k]] if len(x) else 0.0
            activity, size, norm = activity + part, size + abs(part), norm + value[k] * value[k]
        if not (norm < INF and low < INF) or (low == -INF and high == INF):
            end, low, high = first, -INF, INF
        if len(x):
            excess = max(low - activity, activity - high)
            if not excess > _LEAST_VIOLATION * (size + min(math.sqrt(norm), 1.0)):
                continue
            out.efficacy[count] = excess / math.sqrt(norm)
        out.rows.lower[count], out.rows.upper[count], start[count + 1] = low, high, end
        count += 1
    return count


def for_root(terms: Terms, recipes: Recipes, box: Box, root: Box) -> Recipes:
    """Change the recipes, in place, to those whose rows on the root's box come nearest to theirs on `box`."""
    _pin(terms, recipes, box, root)
    return recipes


@kernel
def _pin(terms: Terms, recipes: Recipes, box: Box, root: Box) -> None:
    for i in range(len(recipes)):
        recipe = recipes[i]
        if recipe.kind == ENVELOPE:
            x = terms.left[recipe.target]
            low, high = finite_ends(box.lower[x], box.upper[x])
            recipe.point = min(
                max((low + high) / 2.0 if math.isnan(recipe.point) else recipe.point, low), high
            )
        elif recipe.kind == MCCORMICK and terms.op[recipe.target] == PRODUCT:
            # With a factor fixed, the row is that of the corner where the factor has this value.
            x, y = terms.left[recipe.target], terms.right[recipe.target]
            if box.lower[x] == box.upper[x]:
                recipe.choice = box.lower[x] == root.upper[x]
            elif box.lower[y] == box.upper[y]:
                recipe.choice = (box.lower[y] == root.upper[y]) == (recipe.side == UNDER)
