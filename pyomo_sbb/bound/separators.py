"""Cuts that hold throughout the search, and the list of their kinds."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_sbb.bound.bounding import Bounder
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Rows
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.relax.cliques import Cliques
from pyomo_sbb.relax.eigenvector_cuts import EigenvectorCuts
from pyomo_sbb.relax.mir import RoundingCuts
from pyomo_sbb.relax.odd_cycles import OddCycles
from pyomo_sbb.relax.product_cliques import ProductCliques

_MOST_TABLEAU_ROWS = 50
# A variable nearer than this to an integer gives no useful tableau row.
_LEAST_FRACTION = 0.02
_SHORTEST_CYCLE = 3
# A rounding cut may have so many entries, and this share of the variables more, up to the last number.
_ENTRIES, _ENTRY_SHARE, _MOST_ENTRIES = 20, 0.25, 1000


class Separator(Protocol):
    def separate(self, x: Floats) -> Rows | None:
        """Rows that x, the loaded LP's solution, violates; None if it finds none."""


class RootFacts(NamedTuple):
    bounder: Bounder
    options: Options
    box: Box
    variable_bounds: Rows | None  # those that probing has found binaries to imply


def _odd_cycles(facts: RootFacts) -> Separator | None:
    relaxation = facts.bounder.relaxation
    if not facts.options.integer_cuts or len(relaxation.terms) < _SHORTEST_CYCLE:
        return None
    return OddCycles.of(relaxation, facts.box, dense=not len(relaxation.integers))


def _product_cliques(facts: RootFacts) -> Separator | None:
    return ProductCliques.of(facts.bounder.relaxation, facts.box) if facts.options.cliques else None


def _eigenvectors(facts: RootFacts) -> Separator | None:
    return EigenvectorCuts.of(facts.bounder.relaxation, facts.box) if facts.options.eigenvector_cuts else None


def _cliques(facts: RootFacts) -> Separator | None:
    if not facts.options.cliques or facts.variable_bounds is None:
        return None
    return Cliques.of(facts.variable_bounds, facts.bounder.relaxation.binary)


class _Rounding:
    def __init__(self, facts: RootFacts) -> None:
        self._bounder, self._box, form = facts.bounder, facts.box, facts.bounder.relaxation.form
        longest = min(_ENTRIES + int(_ENTRY_SHARE * form.size), _MOST_ENTRIES)
        self._cuts = RoundingCuts(form, facts.variable_bounds, longest, facts.options.covers)

    @staticmethod
    def of(facts: RootFacts) -> Separator | None:
        has_integers = len(facts.bounder.relaxation.integers) > 0
        return _Rounding(facts) if facts.options.integer_cuts and has_integers else None

    def separate(self, x: Floats) -> Rows | None:
        bounder, relaxation = self._bounder, self._bounder.relaxation
        distance = np.where(relaxation.form.integer, abs(x - x.round()), 0.0)
        count = min(_MOST_TABLEAU_ROWS, (distance > _LEAST_FRACTION).sum())
        tableau = bounder.lp.tableau_rows(np.argsort(-distance, kind="stable")[:count])
        rows = relaxation.rows(bounder.recipes, self._box)
        return self._cuts.separate(rows, bounder.is_cut(), tableau, x, self._box)


# Each makes a separator if the model suits it. A round takes the cuts of the first group that finds any.
SEPARATORS: tuple[tuple[Callable[[RootFacts], Separator | None], ...], ...] = (
    (_odd_cycles, _product_cliques, _eigenvectors),
    (_cliques, _Rounding.of),
)


class Separators:
    """Those of the list that suit a model."""

    def __init__(self, facts: RootFacts) -> None:
        self._groups = [[made for make in group if (made := make(facts))] for group in SEPARATORS]

    def separate(self, x: Floats) -> Rows | None:
        for group in self._groups:
            if found := [cuts for separator in group if (cuts := separator.separate(x))]:
                return Rows.stack(found)
        return None
