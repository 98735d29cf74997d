"""Round a relaxed point's integers, propagating each choice so that the rest can follow it."""

import math

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.tighten.fbbt import Propagator


class Rounding:
    """`work` is in the units of `LinearProgram.work`."""

    def __init__(self, propagator: Propagator, integers: Ints, clock: Clock) -> None:
        self._propagator, self._integers, self._clock = propagator, integers, clock
        self.work = 0.0

    def fix(self, x: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
        """A part of the box in which all integers are fixed, the nearest first. None if none is found."""
        integers = self._integers
        if not len(integers):
            return lower, upper
        lower, upper = lower.copy(), upper.copy()
        values = x[integers].round().clip(lower[integers], upper[integers])
        distance = abs(x[integers] - values)
        whole = distance <= 1e-6
        lower[integers[whole]] = upper[integers[whole]] = values[whole]
        self.work += 50 + 0.3 * len(lower)
        if not self._propagator.tighten(lower, upper):
            return None
        for j in integers[np.argsort(distance, kind="stable")][whole.sum() :].tolist():
            if lower[j] == upper[j]:
                continue
            self.work += 15
            nearest = min(max(np.round(x[j]), lower[j]), upper[j])
            for value in (nearest, nearest + math.copysign(1, x[j] - nearest)):
                trial = lower.copy(), upper.copy()
                trial[0][j] = trial[1][j] = value
                if lower[j] <= value <= upper[j] and self._propagator.tighten(*trial, j):
                    lower, upper = trial
                    break
            if lower[j] < upper[j] or self._clock.expired():
                return None
        return lower, upper
