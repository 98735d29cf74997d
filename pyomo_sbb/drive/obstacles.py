"""What leaves terms without estimators in the regions that hold a gap open: missing bounds, and poles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Bools
from pyomo_sbb.tighten.fbbt import Propagator


class Obstacles(NamedTuple):
    """Original variables."""

    unbounded: list[int]
    at_poles: list[int]  # those that can make a term infinite, whatever bounds the others get


def find_obstacles(propagator: Propagator, boxes: Sequence[Box], has_bound: bool) -> Obstacles:
    """Without a bound on the objective, even a variable outside all terms may be to blame."""
    form, n = propagator.form, propagator.form.n_original
    free, poles = np.zeros(n, np.bool_), np.zeros(form.size, np.bool_)
    for box in map(Box.copy, boxes):
        if propagator.tighten(box):
            free |= np.isinf(box.widths[:n])
            poles |= _poles(propagator, box)
    terms = form.nonlinear
    unbounded = np.flatnonzero(free & form.under(np.append(form.terms.left[terms], form.second[terms])))
    if not (has_bound or len(unbounded) or poles.any()):
        unbounded = np.flatnonzero(free)
    at_poles = np.flatnonzero(form.under(form.second[poles]))
    return Obstacles(unbounded.tolist(), at_poles.tolist())


def _poles(propagator: Propagator, box: Box) -> Bools:
    """The terms that stay unbounded on bounded operands, once every variable has some bounds."""
    form, n = propagator.form, propagator.form.n_original
    centre, trial = box.nearest(0.0)[:n], box.copy()
    trial.lower[:n] = np.where(np.isinf(box.lower[:n]), centre - form.units[:n], box.lower[:n])
    trial.upper[:n] = np.where(np.isinf(box.upper[:n]), centre + form.units[:n], box.upper[:n])
    is_open, terms = np.isinf(propagator.ranges(trial, within=True).widths), form.nonlinear
    poles = np.zeros(form.size, np.bool_)
    poles[terms] = is_open[terms] & ~is_open[form.terms.left[terms]] & ~is_open[form.second[terms]]
    return poles
