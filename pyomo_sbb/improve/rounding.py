"""Round a relaxed point's integers, propagating each choice so that the rest can follow it."""

import math

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.radius import INTEGER_SLACK
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.tighten.fbbt import Propagator

# The work of the first propagation, in all and for each variable, and of each later one.
_FIRST_WORK, _WORK_PER_VARIABLE, _STEP_WORK = 50, 0.3, 15


class Rounding:
    """`work` is in the units of `LinearProgram.work`."""

    def __init__(self, propagator: Propagator, integers: Ints, clock: Clock) -> None:
        self._propagator, self._integers, self._clock = propagator, integers, clock
        self.work = 0.0

    def fix(self, x: Floats, box: Box) -> Box | None:
        """A part of the box in which all integers are fixed, the nearest first. None if none is found."""
        integers = self._integers
        if not len(integers):
            return box
        box = box.copy()
        values = x[integers].round().clip(box.lower[integers], box.upper[integers])
        distance = abs(x[integers] - values)
        whole = distance <= INTEGER_SLACK
        box.lower[integers[whole]] = box.upper[integers[whole]] = values[whole]
        self.work += _FIRST_WORK + _WORK_PER_VARIABLE * len(x)
        if not self._propagator.tighten(box):
            return None
        for j in integers[np.argsort(distance, kind="stable")][whole.sum() :].tolist():
            if box.lower[j] < box.upper[j]:
                if not (rounded := self.round(j, float(x[j]), box)) or self._clock.expired():
                    return None
                box = rounded
        return box

    def round(self, j: int, value: float, box: Box) -> Box | None:
        """Fix one integer to its nearest value, or else to the one on its other side."""
        self.work += _STEP_WORK
        nearest = min(max(round(value, 0), box.lower[j]), box.upper[j])
        for whole in (nearest, nearest + math.copysign(1, value - nearest)):
            trial = box.copy()
            if self._propagator.restrict(trial, j, whole, whole):
                return trial
        return None
