"""Bound the current region by LPs, and tighten its box by them."""

import math
from collections.abc import Iterable

import numpy as np

from pyomo_sbb.certify.layout import FAR, Layout
from pyomo_sbb.certify.propagation import Propagation
from pyomo_sbb.certify.relaxation import Relaxation, Solution, Start
from pyomo_sbb.certify.scribe import Scribe
from pyomo_sbb.certify.structure import Structure
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.clock import Clock
from pyomo_sbb.jit import Floats, Ints

# The most rounds of estimators, which are all taken only where nothing but tangents is missing.
MOST_ROUNDS = 100
# The most for an LP that is unbounded, or whose duals do not prove what it finds.
_FRUITLESS_ROUNDS = 8
# An LP stops this far beyond the cutoff, relatively, so that its bound survives rounding.
_BEYOND = 1e-7
# Tightening by an LP must gain this share of a column's range.
_LEAST_GAIN = 0.01
_LEAST_REDUCED_COST, _WHOLE = 1e-9, 1e-6


class Bounding:
    def __init__(self, scribe: Scribe, structure: Structure, guess: Floats, clock: Clock) -> None:
        self.scribe, self.clock = scribe, clock
        self.layout = Layout(scribe.model, sorted({j for j, _ in structure.needs}))
        self.propagation = Propagation(scribe, self.layout, structure.rows, clock)
        self.relaxation = Relaxation(scribe, self.layout, structure, guess, clock)

    @property
    def cutoff(self) -> float:
        return self.scribe.region.upper[self.scribe.model.objective]

    @property
    def is_over(self) -> bool:
        return self.scribe.is_closed or self.clock.expired()

    def has_gained(self, before: float, after: float, share: float) -> bool:
        """Whether the bound has risen by this share of the gap that is left."""
        gap = self.cutoff - after if self.cutoff < math.inf else 1 + abs(after)
        return after - before > share * gap

    def fractional(self, z: Floats) -> Ints:
        integers = self.layout.integer_variables
        return integers[abs(z[integers] - np.rint(z[integers])) > _WHOLE]

    def bound(self, start: Start, rounds: int, progress: float) -> Solution:
        """Solve the LP, with rounds of estimators while one gains the share `progress`.

        It closes the region if the duals prove that, and takes no other step.
        """
        relaxation, before = self.relaxation, -math.inf
        relaxation.load(start, self.scribe.box())
        for turn in range(MOST_ROUNDS + 1):
            solution = self._solve()
            if self.is_over or (z := solution.z) is None or turn == MOST_ROUNDS:
                break
            if not -math.inf < solution.value < self.cutoff and turn >= _FRUITLESS_ROUNDS:
                break
            goes_on = turn < rounds and (
                before == -math.inf or self.has_gained(before, solution.value, progress)
            )
            if not (
                goes_on or (solution.value > -math.inf and self._is_convex_at(z))
            ) or not relaxation.separate(z):
                break
            before = solution.value
        return solution

    def _solve(self) -> Solution:
        relaxation, cutoff = self.relaxation, self.cutoff
        for careful, limit in ((False, cutoff + _BEYOND * (1e-2 + abs(cutoff))), (True, math.inf)):
            solution = relaxation.solve(limit, careful=careful)
            if solution.value >= cutoff:
                relaxation.prove(solution)
            if self.scribe.is_closed or -math.inf < solution.value < cutoff:
                break
        return solution if solution.value > -math.inf else Solution(-math.inf, relaxation.fenced_point())

    def _is_convex_at(self, z: Floats) -> bool:
        """Whether tangents could mend all that is wrong with z."""
        if len(self.fractional(z)):
            return False
        _, errors, convex = self.relaxation.estimators.errors(self.relaxation.box, z)
        return not errors[~convex].any()

    def by_reduced_costs(self, solution: Solution) -> list[tuple[int, int]]:
        """The columns and sides that the LP's duals would move by enough."""
        if solution.duals is None or solution.z is None or not solution.value < self.cutoff < math.inf:
            return []
        costs, layout = self.relaxation.reduced_costs(solution.duals), self.layout
        columns = np.flatnonzero((abs(costs) > _LEAST_REDUCED_COST) & (layout.is_operand | layout.integer))
        columns = columns[columns != self.scribe.model.objective]
        sides = np.where(costs[columns] > 0, UPPER, LOWER)
        limits = solution.z[columns] + (self.cutoff - solution.value) / costs[columns]
        bounds = zip(columns.tolist(), sides.tolist(), limits.tolist(), strict=True)
        return [(j, side) for j, side, limit in bounds if self.propagation.is_worth(j, side, limit)]

    def tighten(self, start: Start, z: Floats | None, columns: Iterable[int]) -> bool:
        """Minimize and maximize those of the columns that are operands or lack a bound. Whether any moved."""
        scribe, relaxation, layout = self.scribe, self.relaxation, self.layout
        relaxation.load(start, box := scribe.box(), with_cutoff=True)
        widths, ends = box.widths, {LOWER: box.lower, UPPER: box.upper}
        is_choice = layout.is_operand & (widths > layout.integer)
        wanted = {side: is_choice | (abs(end) > FAR) for side, end in ends.items()}
        moved = False
        for j, side in ((j, side) for j in columns if j != scribe.model.objective for side in ends):
            if z is not None:  # a bound that a solution reaches cannot move
                for other, end in ends.items():
                    wanted[other] &= ~(abs(z - end) < _LEAST_GAIN * np.minimum(widths, 1 + abs(z)))
                z = None
            if self.is_over:
                break
            if wanted[side][j]:
                relaxation.aim(j, side)
                solution, old = relaxation.solve(), side * scribe.region.bound(j, side)
                if solution.value - old >= _LEAST_GAIN * min(widths[j], 1 + abs(old)):
                    moved |= relaxation.prove(solution)
                z = solution.z
        return moved
