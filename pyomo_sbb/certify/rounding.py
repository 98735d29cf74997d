"""Mixed-integer rounding cuts at the root, from single rows and from rows of the simplex tableau."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.certify.relaxation import Relaxation
from pyomo_sbb.certify.scribe import NAMES, Scribe, approximate, pairs
from pyomo_sbb.checker.exact import UNIT, down, exact, up
from pyomo_sbb.checker.model import ONE, combine
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.checker.verdict import Invalid
from pyomo_sbb.clock import Clock
from pyomo_sbb.jit import Floats, Ints

_MOST_ROWS, _MOST_CUTS = 100, 30  # in a round: those that are tried, and those that are kept
# A cut is left out if its limit is this near to whole, it is this shallow, or its entries differ this much.
_LEAST_FRACTION, _LEAST_DEPTH, _MOST_SPREAD = 0.01, 1e-3, 1e6
# The most entries in a cut: this many, and this share of the columns.
_LONGEST, _LONGEST_SHARE = 15, 0.1
# Cuts at a smaller angle than this cosine's are the same.
_PARALLEL = 0.95
_NOISE = 1e-11


class _Plan(NamedTuple):
    depth: float
    direction: Floats  # the cut's coefficients, with a length of 1
    weights: Floats  # of the LP's rows
    whole: Floats
    shares: Floats  # of each column's bound row in the rest
    sides: Ints


def rounding_cuts(
    scribe: Scribe, relaxation: Relaxation, z: Floats, fractional: Ints, clock: Clock
) -> list[int]:
    """Add the best cuts to the proof, and return their rows."""
    if not len(fractional):
        return []
    chosen = fractional[np.argsort(abs(z[fractional] % 1 - 0.5), kind="stable")[:_MOST_ROWS]]
    integer = np.array(scribe.model.integer)
    bases = [*relaxation.tableau_rows(chosen), *_single_rows(relaxation, z, chosen)]
    plans = [_plan(relaxation, integer, z, weights) for weights in bases]
    kept: list[Floats] = []
    rows: list[int] = []
    for plan in sorted(filter(None, plans), key=lambda plan: -plan.depth):
        if len(rows) == _MOST_CUTS or clock.expired():
            break
        if all(plan.direction @ other < _PARALLEL for other in kept) and _take(scribe, relaxation, plan, z):
            kept.append(plan.direction)
            rows.append(len(scribe.model.rows) - 1)
    return rows


def _single_rows(relaxation: Relaxation, z: Floats, columns: Ints) -> Iterator[Floats]:
    """The weights of one tight row, under which one of the columns has the coefficient 1 or -1."""
    entries = relaxation.entries
    is_tight = abs(entries.at(z)) < 1e-7 * (1 + abs(entries.constant))
    for k in np.flatnonzero(np.isin(entries.column, columns) & is_tight[entries.row])[:_MOST_ROWS].tolist():
        weights = np.zeros(len(entries.constant))
        weights[entries.row[k]] = 1 / abs(entries.value[k])
        yield weights


def _plan(relaxation: Relaxation, integer: Any, z: Floats, weights: Floats) -> _Plan | None:
    """Shift each column to its nearest bound, and round the integers' coefficients the cheaper way."""
    entries, (lower, upper) = relaxation.entries, relaxation.box
    weights = np.where(abs(weights) > _NOISE * abs(weights).max(), weights, 0.0)
    weights[~np.isfinite(entries.constant)] = 0.0

    def total(parts: Floats) -> tuple[Floats, float]:
        return entries.combined(parts, len(z)), float(parts[parts != 0] @ entries.constant[parts != 0])

    row, constant = total(weights)
    row[abs(row) < _NOISE * 100] = 0.0
    sides = np.where(z - lower <= upper - z, LOWER, UPPER)
    ends = np.where(row != 0, np.where(sides == LOWER, lower, upper), 0.0)
    shifted, limit = sides * row, -constant - row @ ends
    if not (math.isfinite(limit) and _LEAST_FRACTION < (fraction := limit % 1) < 1 - _LEAST_FRACTION):
        return None
    floors = np.floor(shifted + 1e-9)
    whole = np.where(integer, floors + (shifted - floors >= fraction), 0.0)
    shares = np.where(shifted - whole > 1e-9, shifted - whole, 0.0)
    # Inequalities of negative weight are taken out of the row again, and their slacks go to the rest.
    slacks, slack_constant = total(np.where(relaxation.equalities, 0.0, np.maximum(-weights, 0.0)))
    moved = sides * (shares + fraction * whole)
    cut = slacks + moved
    depth = fraction * math.ceil(limit) + moved @ ends - slack_constant - cut @ z
    cut = np.where(lower < upper, cut * relaxation.scale, 0.0)
    sizes = abs(cut[abs(cut) > _NOISE * abs(cut).max()])
    if not 0 < len(sizes) <= _LONGEST + _LONGEST_SHARE * len(z) or sizes.max() > _MOST_SPREAD * sizes.min():
        return None
    length = float(np.linalg.norm(cut))
    return (
        _Plan(float(depth / length), cut / length, weights, sides * whole, shares, sides)
        if depth > _LEAST_DEPTH * length
        else None
    )


def _take(scribe: Scribe, relaxation: Relaxation, plan: _Plan, z: Floats) -> bool:
    region, is_slack = scribe.region, ~relaxation.equalities & (plan.weights < 0)
    reasons = relaxation.reasons(np.where(is_slack, 0.0, plan.weights))
    rest = relaxation.reasons(np.where(is_slack, -plan.weights, 0.0))
    rest += [[float(plan.shares[j]), [NAMES[plan.sides[j]], j]] for j in np.flatnonzero(plan.shares).tolist()]
    whole = {j: exact(float(plan.whole[j])) for j in np.flatnonzero(plan.whole).tolist()}
    try:
        cut = region.rounding_row(scribe.proof.derive(reasons), whole, scribe.proof.derive(rest)).linear
    except Invalid:
        return False
    # The cut is stated in floats, each rounded towards a bound that can absorb the difference.
    largest = max(
        (abs(approximate(a)) * relaxation.scale[j] for j, a in cut.items() if j != ONE), default=0.0
    )
    stated = {}
    for j, a in cut.items():
        has_lower, has_upper = math.isfinite(region.lower[j]), math.isfinite(region.upper[j])
        is_speck = abs(approximate(a)) * relaxation.scale[j] < _NOISE * largest and (
            has_upper if a > 0 else has_lower
        )
        if j != ONE and not is_speck and region.lower[j] < region.upper[j]:
            stated[j] = exact(up(a) if has_lower else down(a))
    if (least := region.least(combine([(UNIT, stated), (-UNIT, cut)]))) is None or abs(least) > 10**12:
        return False
    stated[ONE] = exact(up(-least))
    if not sum(approximate(a) * z[j] for j, a in stated.items()) < 0:
        return False
    return scribe.take("round", pairs(stated), reasons, pairs(whole), rest)
