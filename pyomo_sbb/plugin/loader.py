"""Hand a solution back to the model."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core import Suffix, TraversalStrategy
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import import_suffix_generator

from pyomo_sbb.plugin.outcome import Outcome

# The reduced costs by the bound that they belong to. Scripts for Ipopt, and JuMP, look for these names.
BOUND_SUFFIXES = ("ipopt_zL_out", "ipopt_zU_out")
DUAL_SUFFIXES = ("dual", "rc", *BOUND_SUFFIXES)


class Loader(SolutionLoader):
    def __init__(self, model: Any, outcome: Outcome) -> None:
        self._pyomo_model, self._best = model, outcome
        self._id: int | None = None

    @property
    def _outcome(self) -> Outcome:
        return self._best.others[self._id - 1] if self._id else self._best

    def get_number_of_solutions(self) -> int:
        return len(self._best.solutions)

    def get_solution_ids(self) -> list[Any]:
        """Pyomo's `None` stands for the best, and is the only id unless several solutions were asked for."""
        count = self.get_number_of_solutions()
        return [None] * count if self._best.is_complete is None else list(range(count))

    def _set_solution_id(self, solution_id: Any) -> Any:
        if solution_id is not None and solution_id not in self.get_solution_ids():
            raise ValueError(f"There is no solution {solution_id!r}: the ids are {self.get_solution_ids()}.")
        previous, self._id = self._id, solution_id if solution_id is None else int(solution_id)
        return previous

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        values = self._outcome.values
        if values is None:
            raise NoSolutionError(f"{self._outcome.message} {NoSolutionError.default_message}")
        if vars_to_load is None:
            return ComponentMap(values)
        return ComponentMap((variable, values[variable]) for variable in vars_to_load if variable in values)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return dict(self._select("dual", cons_to_load, NoDualsError))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return ComponentMap(self._select("rc", vars_to_load, NoReducedCostsError))

    def _select(self, suffix: str, wanted: Sequence[Any] | None, error: Any) -> list[tuple[Any, float]]:
        if self._outcome.multipliers() is None:
            raise error(f"{self._outcome.message} No multipliers were found. {error.default_message}")
        values = self.suffix_values(suffix)
        return [(part, values[part]) for part in (values if wanted is None else wanted) if part in values]

    def suffix_values(self, suffix: str) -> Any:
        """What goes into one of the `DUAL_SUFFIXES`: nothing, where there are no multipliers."""
        found, translation = self._outcome.multipliers(), self._outcome.translation
        if found is None or translation is None:
            return ComponentMap()
        if suffix in BOUND_SUFFIXES:
            side = BOUND_SUFFIXES.index(suffix)
            own = found.reduced.clip(max=0.0) if side else found.reduced.clip(min=0.0)
            pairs = zip(translation.variables, (translation.sign * own + 0.0).tolist(), strict=False)
            return ComponentMap(pair for pair in pairs if pair[0].bounds[side] is not None)
        parts, values = (
            (translation.constraints, found.duals)
            if suffix == "dual"
            else (translation.variables, found.reduced)
        )
        return ComponentMap(zip(parts, (translation.sign * values + 0.0).tolist(), strict=False))

    def load_import_suffixes(self) -> None:
        empty = set(DUAL_SUFFIXES)
        for suffix in self._outcome.suffixes:
            suffix.clear()
            if suffix.local_name in empty:
                empty.remove(suffix.local_name)
                suffix.update(self.suffix_values(suffix.local_name))


def import_suffixes(model: Any) -> list[Any]:
    """The active suffixes that take values from a solver, those of outer blocks first."""
    if isinstance(model, IBlock):
        return list(import_suffix_generator(model))
    found = model.component_objects(Suffix, active=True, descent_order=TraversalStrategy.BreadthFirstSearch)
    return [suffix for suffix in found if suffix.import_enabled()]
