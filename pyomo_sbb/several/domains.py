"""What the rows leave of a box, on a reformulation that keeps every feasible point and every variable."""

import math
from dataclasses import replace

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.options import Options
from pyomo_sbb.several.convex import is_convex
from pyomo_sbb.several.goal import Goal
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.problem import Problem, reformulate

INF = math.inf
_HELD = 1e-12  # the relative width of an interval that the rows have fixed


def keeping_every_point(literal: Form, options: Options, clock: Clock) -> Problem:
    options = replace(
        options, presolve=False, dual_fixing=False, mixing=False, logarithms=False, symmetry=False
    )
    return reformulate(literal, options, clock)


class Domains:
    def __init__(self, goal: Goal, problem: Problem) -> None:
        self._goal, self._form = goal, problem.form
        self._n, self._propagator = goal.literal.n_original, Propagator(problem.form)
        self._moving: dict[bytes, Ints] = {}

    def propagated(self, box: Box, cutoff: float = INF) -> Box | None:
        """The box in all variables of the standard form, or None if it is empty."""
        whole, objective = self._form.box.copy(), self._form.objective
        whole.lower[: self._n], whole.upper[: self._n] = box
        whole.upper[objective] = min(whole.upper[objective], cutoff)
        return whole if (whole.lower <= whole.upper).all() and self._propagator.tighten(whole) else None

    def least_objective(self, box: Box) -> float:
        whole = self.propagated(box)
        return INF if whole is None else float(whole.lower[self._form.objective])

    def implied(self, box: Box) -> Box:
        """The propagated box of the original variables. An empty one may hold a point within tolerance."""
        return (self.propagated(box) or box).first(self._n)

    def moving(self, x: Floats) -> Ints:
        """The variables that neither the integers of x nor the rows then fix."""
        if (key := x[self._goal.integers].tobytes()) not in self._moving:
            implied = self.implied(self._goal.with_integers_of(x))
            self._moving[key] = np.flatnonzero(implied.widths > _HELD * abs(implied.nearest(0.0)))
        return self._moving[key]

    def around(self, x: Floats) -> Box:
        """The model's bounds for the moving variables, and x for the others."""
        box, moving, bounds = Box(x.copy(), x.copy()), self.moving(x), self._goal.bounds
        box.lower[moving], box.upper[moving] = bounds.lower[moving], bounds.upper[moving]
        return box

    def is_convex_at(self, x: Floats) -> bool:
        """Whether the model is convex once its integers are fixed at those of x."""
        whole = self.propagated(self._goal.with_integers_of(x))
        return whole is not None and is_convex(self._form, self._propagator.ranges(whole))
