"""All that comes before the first split: new columns and rows, tightening by LPs, and cuts."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.certify.bounding import MOST_ROUNDS, Bounding
from pyomo_sbb.certify.fixed_rows import FixedRows
from pyomo_sbb.certify.layout import FAR, Layout
from pyomo_sbb.certify.odd_cycles import odd_cycle_cuts
from pyomo_sbb.certify.propagation import Propagation
from pyomo_sbb.certify.relaxation import Solution, Start
from pyomo_sbb.certify.rounding import rounding_cuts
from pyomo_sbb.certify.scribe import NAMES, Scribe, approximate
from pyomo_sbb.certify.structure import find_structure
from pyomo_sbb.clock import Clock
from pyomo_sbb.jit import Floats

_PROPAGATION_PASSES = 30
# Progress is the share of the gap that a round or a pass must close for another to follow.
_ESTIMATOR_PROGRESS = 0.002
_TIGHTENING_PASSES, _TIGHTENING_PROGRESS = 20, 0.05
_CUT_PASSES, _CUT_PROGRESS, _PATIENCE = 40, 0.01, 3
# Cuts slow every later LP, so all are dropped unless together they make this much progress.
_LEAST_FOR_CUTS = 0.05
# The share of the time limit for one pass of tightening, and for all cuts.
_TIME_SHARE = 0.15
_BROKEN = 1e-6  # a product of rows, relative to its terms


class Root(NamedTuple):
    bounding: Bounding
    start: Start


def open_root(scribe: Scribe, point: Floats | None, clock: Clock) -> Root | None:
    """None if the root is closed, or the time is up. `point` has a value for each of the model's columns."""
    model, size = scribe.model, len(scribe.model.terms)
    _propagate_all(scribe, clock)
    for j in [j for j, term in enumerate(model.terms) if term.kind == "pow"]:
        scribe.take("logarithm", j)
    if len(model.terms) > size:
        _propagate_all(scribe, clock)
    if scribe.is_closed or clock.expired():
        return None
    structure, guess = find_structure(scribe, clock), _guess(scribe, point)
    bounding = Bounding(scribe, structure, guess, clock)
    bounding.propagation.run(_PROPAGATION_PASSES)
    if bounding.is_over:
        return None
    start = _tighten(
        bounding, Start(bounding.relaxation.estimators.initial(scribe.box(), guess)), structure.multiples
    )
    if not bounding.is_over:
        start = _cut(bounding, start)
    return None if bounding.is_over else Root(bounding, start)


def _propagate_all(scribe: Scribe, clock: Clock) -> None:
    model = scribe.model
    layout = Layout(model, range(len(model.terms)))
    Propagation(scribe, layout, range(len(model.rows)), clock).run(_PROPAGATION_PASSES)


def _guess(scribe: Scribe, point: Floats | None) -> Floats:
    """A value for each column, near which tangents are worth having."""
    z = scribe.box().nearest(0.0)
    if point is not None:
        z[: len(point)] = point
        for j, term in enumerate(scribe.model.terms[len(point) :], len(point)):
            if term.kind == "sum":
                z[j] = sum(approximate(a) * z[k] for k, a in term.data.items())
            elif term.kind == "product":
                z[j] = z[term.operands[0]] * z[term.operands[1]]
    return np.nan_to_num(z, posinf=0.0, neginf=0.0).clip(-FAR, FAR)


def _bound(bounding: Bounding, start: Start) -> Solution:
    return bounding.bound(start, MOST_ROUNDS, _ESTIMATOR_PROGRESS)


def _prove(bounding: Bounding, solution: Solution) -> None:
    if not bounding.scribe.is_closed:
        bounding.relaxation.prove(solution, bounding.by_reduced_costs(solution))


def _tighten(bounding: Bounding, start: Start, multiples: list[tuple[int, int]]) -> Start:
    relaxation, before = bounding.relaxation, -math.inf
    for turn in range(_TIGHTENING_PASSES):
        solution = _multiply_rows(bounding, _bound(bounding, start), multiples)
        _prove(bounding, solution)
        columns, start = np.unique(relaxation.entries.column).tolist(), relaxation.start(solution)
        if bounding.is_over or (
            turn > 1 and not bounding.has_gained(before, solution.value, _TIGHTENING_PROGRESS)
        ):
            break
        before = solution.value
        with bounding.clock.limited_to(_TIME_SHARE):
            moved = bounding.tighten(start, solution.z, columns)
        bounding.propagation.run(_PROPAGATION_PASSES)
        if bounding.is_over or not moved:
            break
    return start


def _multiply_rows(bounding: Bounding, solution: Solution, multiples: list[tuple[int, int]]) -> Solution:
    """Add the products of inequalities and bounds that the LP's solutions break."""
    scribe, relaxation = bounding.scribe, bounding.relaxation
    if bounding.is_over:
        return solution
    known = {repr(reason) for reason in relaxation.fixed.reasons}
    reasons = [
        ["times", i, [name, k]]
        for i, k in multiples
        for side, name in NAMES.items()
        if not scribe.model.rows[i].equality and abs(scribe.region.bound(k, side)) < FAR
    ]
    pool = FixedRows.of(scribe, [reason for reason in reasons if repr(reason) not in known])
    while not bounding.is_over and (z := solution.z) is not None:
        rows = pool.rows(relaxation.box)
        broken = rows.at(z) < -_BROKEN * (1 + rows.sums(abs(rows.value * z[rows.column])))
        if not broken.any():
            break
        relaxation.fixed, pool = relaxation.fixed.above(pool.take(broken)), pool.take(~broken)
        solution = _bound(bounding, Start(relaxation.recipes))
    return solution


def _cut(bounding: Bounding, start: Start) -> Start:
    """Add cuts for the integers while they raise the bound, and keep those that bind."""
    scribe, relaxation, clock = bounding.scribe, bounding.relaxation, bounding.clock
    solution, uncut, idle = _bound(bounding, start), relaxation.fixed, 0
    first = solution.value

    def binding() -> FixedRows:
        if solution.duals is None:
            return uncut
        places = np.arange(len(relaxation.fixed.reasons))
        return relaxation.fixed.take((places < len(uncut.reasons)) | (solution.duals[places] > 0))

    deadline = clock.elapsed() + _TIME_SHARE * (clock.elapsed() + clock.remaining())
    for _ in range(_CUT_PASSES):
        z, before = solution.z, solution.value
        if (
            bounding.is_over
            or z is None
            or before == -math.inf
            or idle == _PATIENCE
            or clock.elapsed() > deadline
        ):
            break
        cuts = odd_cycle_cuts(scribe, bounding.layout, z, clock)
        if not (cuts := cuts or rounding_cuts(scribe, relaxation, z, bounding.fractional(z), clock)):
            break
        relaxation.fixed = binding().above(FixedRows.of(scribe, cuts))
        solution = _bound(bounding, Start(relaxation.recipes))
        idle = 0 if bounding.has_gained(before, solution.value, _CUT_PROGRESS) else idle + 1
    _prove(bounding, solution)
    relaxation.fixed = binding() if bounding.has_gained(first, solution.value, _LEAST_FOR_CUTS) else uncut
    return Start(relaxation.recipes)
