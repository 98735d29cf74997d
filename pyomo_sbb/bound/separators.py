"""Cuts that hold throughout the search, and the list of their kinds."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_sbb.bound.bounding import Bounder
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows
from pyomo_sbb.jit import Floats
from pyomo_sbb.relax.mir import RoundingCuts
from pyomo_sbb.relax.odd_cycles import OddCycles

_MOST_TABLEAU_ROWS = 50
# A variable nearer than this to an integer gives no useful tableau row.
_LEAST_FRACTION = 0.02
_SHORTEST_CYCLE = 3


class Separator(Protocol):
    def separate(self, x: Floats) -> Rows | None:
        """Rows that x, the loaded LP's solution, violates; None if it finds none."""


class RootFacts(NamedTuple):
    bounder: Bounder
    box: Box
    variable_bounds: Rows | None  # those that probing has found binaries to imply


def _odd_cycles(facts: RootFacts) -> Separator | None:
    relaxation = facts.bounder.relaxation
    if len(relaxation.integers):
        return OddCycles.of(relaxation, facts.box)
    return (
        OddCycles.of(relaxation, facts.box, dense=True) if len(relaxation.terms) >= _SHORTEST_CYCLE else None
    )


class _Rounding:
    def __init__(self, facts: RootFacts) -> None:
        self._bounder, self._box = facts.bounder, facts.box
        self._cuts = RoundingCuts(facts.bounder.relaxation.form, facts.variable_bounds)

    @staticmethod
    def of(facts: RootFacts) -> Separator | None:
        return _Rounding(facts) if len(facts.bounder.relaxation.integers) else None

    def separate(self, x: Floats) -> Rows | None:
        bounder, relaxation = self._bounder, self._bounder.relaxation
        distance = np.where(relaxation.form.integer, abs(x - x.round()), 0.0)
        count = min(_MOST_TABLEAU_ROWS, (distance > _LEAST_FRACTION).sum())
        tableau = bounder.lp.tableau_rows(np.argsort(-distance, kind="stable")[:count])
        rows = relaxation.rows(bounder.recipes, self._box)
        return self._cuts.separate(rows, bounder.is_cut(), tableau, x, self._box)


# Each makes a separator if the model suits it. A round takes the cuts of the first that finds any.
SEPARATORS: tuple[Callable[[RootFacts], Separator | None], ...] = (_odd_cycles, _Rounding.of)
