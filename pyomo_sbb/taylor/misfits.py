"""Keep a likelihood's misfit away from zero. Until it is, no bound holds as the variance shrinks."""

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, PRODUCT, Form
from pyomo_sbb.form.rounding import INF
from pyomo_sbb.jit import Ints
from pyomo_sbb.taylor.plan import find_plan
from pyomo_sbb.taylor.subdivision import Subdivision

_MOST_MISFITS = 5
# A misfit is refined in turns of this much work, until its bound is this share of a value that it takes.
_TURN, _MOST_TURNS, _ENOUGH = 2e3, 250, 0.5


def bound_misfits(form: Form, box: Box, clock: Clock) -> None:
    """Raise their lower bounds in place."""
    misfits = _misfits(form, box)
    if not 0 < len(misfits) <= _MOST_MISFITS or (plan := find_plan(form, box)) is None:
        return
    # An input without bounds, as the variance is, then counts as an interval.
    plan = plan._replace(inputs=plan.inputs[np.isfinite(box.widths[plan.inputs])])
    for j in misfits.tolist():
        if len(plan.inputs) and box.upper[j] < INF:
            subdivision, least = Subdivision(form, plan, box, j), box.upper[j]
            for _ in range(_MOST_TURNS):
                subdivision.refine(1 + int(_TURN / subdivision.split_work), INF)
                least = min(least, subdivision.guess[j])
                if subdivision.bound >= _ENOUGH * least or subdivision.is_stuck or clock.expired():
                    break
            box.lower[j] = min(max(box.lower[j], subdivision.bound), box.upper[j])


def _misfits(form: Form, box: Box) -> Ints:
    """The factors that may be zero beside an unbounded one with a logarithm, as `likelihoods.py` writes."""
    op, left, right = form.terms[:3]
    logged = [left[w] for w in np.flatnonzero(op == CURVED).tolist() if form.curves[right[w]].name == "log"]
    if not (weights := [j for j in logged if box.upper[j] == INF]):
        return np.zeros(0, np.int64)
    a, b = left[op == PRODUCT], right[op == PRODUCT]
    factors = np.union1d(a[np.isin(b, weights)], b[np.isin(a, weights)])
    return factors[(factors >= form.n_original) & (box.lower[factors] == 0)]
