"""Propose the recipes of rows that a point may violate."""

import math

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, FLOOR, PRODUCT, QUOTIENT, SQUARE, Rows, Terms
from pyomo_sbb.form.rounding import INF
from pyomo_sbb.jit import Floats, Ints, helper, kernel
from pyomo_sbb.relax.fraction import best_fall, fraction_plane, has_envelope, turned
from pyomo_sbb.relax.perspective import touch_point
from pyomo_sbb.relax.recipes import (
    BOTH,
    ENVELOPE,
    FRACTION,
    MCCORMICK,
    OVER,
    POOLED,
    RLT,
    TRILINEAR,
    UNDER,
    Recipes,
)
from pyomo_sbb.relax.rlt import Candidates
from pyomo_sbb.relax.rows import Hints
from pyomo_sbb.relax.trilinear import best_facet, is_trilinear

_BROKEN = 1e-8  # by how much a row of the pool must be missed
_ENVELOPE_GAIN = 0.3  # the share of a term's error that an envelope's plane must remove
_SMALL_PRODUCT = 1e-3  # below this, a product's error is judged in absolute terms


@helper
def _note(out: Recipes, count: int, kind: int, target: int, side: int, choice: int, point: float) -> int:
    recipe = out[count]
    recipe.kind, recipe.target, recipe.side, recipe.choice, recipe.point = kind, target, side, choice, point
    recipe.age = 0
    return count + 1


@helper
def _propose_envelope(
    terms: Terms, w: int, true: float, sides: Ints, x: Floats, box: Box, out: Recipes, count: int
) -> int:
    side, sign = (UNDER, 1.0) if true > x[w] else (OVER, -1.0)
    worthwhile = sign * (x[w] + _ENVELOPE_GAIN * (true - x[w]))
    if terms.op[w] == PRODUCT and is_trilinear(terms, w, sides, box):
        choice, height = best_facet(terms, w, sign, x, box)
        return _note(out, count, TRILINEAR, w, side, choice, 0.0) if height > worthwhile else count
    if terms.op[w] == QUOTIENT:
        by_x, by_y, xl, xu, yl, yu = turned(terms, w, sign, box)
        if has_envelope(xl, xu, yl, yu):
            top, bottom = by_x * x[terms.left[w]], min(max(by_y * x[terms.right[w]], yl), yu)
            fall = best_fall(xl, xu, yl, yu, top, bottom)
            slope, intercept = fraction_plane(xl, xu, yl, yu, fall)
            if slope * top - fall * bottom + intercept > worthwhile:
                return _note(out, count, FRACTION, w, side, 0, fall)
    return count


@helper
def _has_wrong_product(candidates: Candidates, target: int, pool: Rows, x: Floats, tolerance: float) -> bool:
    i, y = candidates.row[target], candidates.multiplier[target]
    for k, j in enumerate(pool.matrix.column[pool.matrix.start[i] : pool.matrix.start[i + 1]]):
        w = candidates.product[candidates.start[target] + k]
        if w >= 0 and abs(x[w] - x[y] * x[j]) > tolerance * (_SMALL_PRODUCT + abs(x[w])):
            return True
    return False


@kernel
def propose(
    terms: Terms,
    which: Ints,
    sides: Ints,
    x: Floats,
    true: Floats,
    box: Box,
    tolerance: float,
    hints: Hints,
    candidates: Candidates,
    pool: Rows,
    pooled: Ints,
    out: Recipes,
) -> int:
    """Recipes for the terms whose value in x is not their `true` one, and the `pooled` rows that x breaks."""
    count, switches = 0, hints.switches
    for w in which:
        side, op = UNDER if true[w] > x[w] else OVER, terms.op[w]
        if switches[w, 0] >= 0.0 and sides[w] != BOTH:
            count = _note(
                out, count, ENVELOPE, w, sides[w], 0, touch_point(switches[w], x, terms.left[w], box)
            )
            continue
        scale = max(abs(x[w]), min(1.0, max(-box.lower[w], box.upper[w])))
        if abs(true[w] - x[w]) <= tolerance * scale or not (sides[w] & side or math.isnan(true[w])):
            continue
        if op == CURVED or op == SQUARE:
            count = _note(out, count, ENVELOPE, w, side, 0, x[terms.left[w]])
        elif op != FLOOR:
            if hints.envelopes:
                count = _propose_envelope(terms, w, true[w], sides, x, box, out, count)
            # A quotient's rows are on the side of its numerator.
            side = UNDER + OVER - side if op == QUOTIENT and x[terms.right[w]] >= 0.0 else side
            for choice in range(2):
                count = _note(out, count, MCCORMICK, w, side, choice, 0.0)
    for target in range(len(candidates.row)):
        i = candidates.row[target]
        for choice in range(4 if _has_wrong_product(candidates, target, pool, x, tolerance) else 0):
            if abs(pool.lower[i] if choice < 2 else pool.upper[i]) < INF:
                count = _note(out, count, RLT, target, UNDER + choice // 2, choice % 2, 0.0)
    return propose_broken(pool, pooled, x, out, count)


@kernel
def propose_broken(pool: Rows, pooled: Ints, x: Floats, out: Recipes, count: int) -> int:
    """Add the `pooled` rows that x breaks to the `count` recipes in `out`. Returns the new count."""
    for i in pooled:
        activity = 0.0
        for k in range(pool.matrix.start[i], pool.matrix.start[i + 1]):
            activity += pool.matrix.value[k] * x[pool.matrix.column[k]]
        if max(pool.lower[i] - activity, activity - pool.upper[i]) > _BROKEN:
            count = _note(out, count, POOLED, i, 0, 0, 0.0)
    return count
