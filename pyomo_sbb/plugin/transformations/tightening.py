"""The transformation `bounds_tightening` (5.2.4)."""

import dataclasses
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import InfeasibleConstraintException

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.form import Form
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.transformations.expressions import tidy
from pyomo_sbb.plugin.transformations.reading import LARGEST_BOUND, Box, Reading
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tighten.obbt import tighten_by_optimization

# A round is the last if it takes no more than this share off any interval.
_SETTLED = 1e-3


def tighten(model: Any, method: str, rounds: int, time_limit: float | None) -> Any:
    reading, clock, slack = Reading(model), Clock(time_limit), Options().feasibility_tol
    form, rows, optimize = reading.form, reading.form.rows, method == "optimization"
    with np.errstate(all="ignore"):
        if (box := _tightened(form, optimize, rounds, clock)) is None:
            # A model that solvers accept within their tolerance is not to be called infeasible.
            form = dataclasses.replace(
                form, rows=rows._replace(lower=rows.lower - slack, upper=rows.upper + slack)
            )
            if (box := _tightened(form, optimize, rounds, clock)) is None:
                raise InfeasibleConstraintException(
                    f"'{model.name}' is infeasible: {_reason(reading, form)}."
                )
    former = ComponentMap()
    for variable, low, high in zip(reading.variables, box[0].tolist(), box[1].tolist(), strict=False):
        old_low, old_high = old = variable.bounds
        if abs(low) < LARGEST_BOUND and (old_low is None or low > old_low):
            variable.lower, former[variable] = tidy(low), old
        if abs(high) < LARGEST_BOUND and (old_high is None or high < old_high):
            variable.upper, former[variable] = tidy(high), old
    return former


def _empty(form: Form) -> Any:
    return (form.lower > form.upper) | (form.lower == np.inf) | (form.upper == -np.inf)


def _tightened(form: Form, optimize: bool, rounds: int, clock: Clock) -> Box | None:
    """None if no point is feasible."""
    propagator, box = Propagator(form), form.box.copy()
    lower, upper = box
    if _empty(form).any() or not propagator.tighten(box):
        return None
    for _ in range(rounds):
        before = lower.copy(), upper.copy()
        if (optimize and not _optimize(form, box, clock)) or not propagator.tighten(box):
            return None
        moved = np.fmax(lower - before[0], before[1] - upper)
        if not (moved > _SETTLED * np.nan_to_num(upper - lower, posinf=1.0)).any():
            break
    return box


def _optimize(form: Form, box: Box, clock: Clock) -> bool:
    relaxation = Relaxation(form, box)
    rows = relaxation.rows(relaxation.initial(), box)
    lp = LinearProgram(relaxation.columns, form.units, clock)
    lp.load(np.zeros(len(relaxation.columns)), 0.0, rows, rows.matrix.height, box)
    # The operands' bounds shape the next round's relaxation.
    operands = np.append(form.terms.left[form.nonlinear], form.second[form.nonlinear])
    candidates = np.intersect1d(np.append(np.arange(form.n_original), operands), relaxation.columns)
    return tighten_by_optimization(lp, candidates, form.integer, box, clock, close=1e-9)


def _reason(reading: Reading, form: Form) -> str:
    if len(empty := np.flatnonzero(_empty(form))):
        return f"the bounds of '{reading.variables[empty[0]].name}' leave it no value"
    steps, sources = Propagator(form).trace(form.box), reading.translation.sources
    if steps is None:
        return "its linear relaxation has no point"
    last = next((i for i, _ in reversed(steps) if i < len(sources)), None)
    if last is None:
        return "an expression is undefined everywhere within the bounds"
    return f"propagating bounds through '{sources[last].name}' leaves no point"
