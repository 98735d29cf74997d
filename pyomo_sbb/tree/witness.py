"""The option `debug_point`: fail at the first step that wrongly excludes a known feasible point."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form, Rows
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import OptionError
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import Problem

# The point is itself feasible only to within a tolerance, so only a clear miss is a fault.
_SLACK = 1e-6


class ExcludedPoint(AssertionError):
    """A step of the search has cut off the feasible point given as `debug_point`."""


def _objective_at(literal: Form, point: Floats) -> float:
    """Raises unless the point is feasible."""
    z = lift(literal, point)
    inside = (literal.lower <= z) & (z <= literal.upper) & ~(literal.integer & (z % 1 != 0))
    if not (inside.all() and np.isfinite(z).all() and violation(literal.rows, z) <= _SLACK):
        raise OptionError("Option 'debug_point' must give every variable a value, and be feasible.")
    return float(z[literal.objective])


def check_answer(literal: Form, point: Floats, bound: float) -> None:
    """For the steps that no `Witness` sees: those before the search, and parts solved apart."""
    value = _objective_at(literal, point)
    if bound > value + 10 * _SLACK * (1 + abs(value)):
        raise ExcludedPoint(f"The solve ends with the bound {bound}, above the point's {value}.")


class Witness:
    """Every check is free when there is no point."""

    def __init__(self, problem: Problem, incumbent: Incumbent, point: Floats | None) -> None:
        self._form, self._incumbent, self._z = problem.form, incumbent, None
        if point is None:
            return
        _objective_at(problem.literal, point)
        self._z = lift(problem.form, problem.standardized.extend(point))
        self._slack = _SLACK * (1 + abs(self._z))
        self.check_box("Presolve", Box(self._z, self._z), problem.form.box)

    @property
    def active(self) -> bool:
        return self._z is not None

    def _matters(self, box: Box) -> bool:
        """Whether the point is in the box, and good enough that the search must not lose it."""
        z = self._z
        return (
            z is not None
            and z[self._form.objective] < self._incumbent.cutoff
            and bool(((box.lower <= z) & (z <= box.upper)).all())
        )

    def check_box(self, step: str, before: Box, box: Box, kept: bool = True) -> None:
        if self._z is not None and self._matters(before):
            lost = np.flatnonzero((self._z < box.lower - self._slack) | (self._z > box.upper + self._slack))
            if not kept:
                raise ExcludedPoint(f"{step} calls a box empty that holds the point.")
            if len(lost):
                j = lost[0]
                raise ExcludedPoint(
                    f"{step} bounds z[{j}] = {self._z[j]} to [{box.lower[j]}, {box.upper[j]}]."
                )

    def check_rows(self, rows: Rows, count: int, names: Iterable[object], box: Box) -> None:
        if self._z is not None and self._matters(box):
            matrix, low, high = rows.take(np.arange(count))
            excess = np.maximum(low - matrix.times(self._z), matrix.times(self._z) - high)
            slack = matrix._replace(value=abs(matrix.value)).times(self._slack) + _SLACK
            for name, miss, allowed in zip(names, excess, slack, strict=True):
                if miss > allowed:
                    raise ExcludedPoint(f"The row with the recipe {name} cuts the point off by {miss}.")

    def check_bound(self, bound: float, box: Box) -> None:
        if self._z is not None and self._matters(box):
            j = self._form.objective
            if bound > self._z[j] + 10 * self._slack[j]:
                raise ExcludedPoint(f"An LP bounds the objective by {bound}, above the point's {self._z[j]}.")

    def check_cover(self, box: Box, bound_at: Callable[[Floats, Floats], float]) -> None:
        """`bound_at` takes a point and its slack, and gives the bound of the part that holds it."""
        if self._z is not None and self._matters(box):
            j, bound = self._form.objective, bound_at(self._z, self._slack)
            if min(bound, self._incumbent.cutoff) > self._z[j] + 10 * self._slack[j]:
                raise ExcludedPoint(f"Taylor models give the bound {bound}, above the point's {self._z[j]}.")

    def check_split(self, box: Box, sides: Sequence[tuple[int, float, float]]) -> None:
        if self._z is not None and self._matters(box):
            z, slack = self._z, self._slack
            if not any(low - slack[j] <= z[j] <= high + slack[j] for j, low, high in sides):
                raise ExcludedPoint(f"Branching keeps only {sides}, as (variable, lower, upper).")
