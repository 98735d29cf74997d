"""Hand a solution back to the model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoSolutionError
from pyomo.core.kernel.block import IBlock

if TYPE_CHECKING:
    from pyomo_sbb.plugin.run import Outcome


class Loader(SolutionLoader):
    def __init__(self, model: Any, outcome: "Outcome") -> None:
        self._pyomo_model, self._outcome = model, outcome

    def get_number_of_solutions(self) -> int:
        return int(self._outcome.values is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        values = self._outcome.values
        if values is None:
            raise NoSolutionError(f"There is no solution to load. {self._outcome.message}")
        if vars_to_load is None:
            return ComponentMap(values)
        return ComponentMap((variable, values[variable]) for variable in vars_to_load if variable in values)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return {}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        return ComponentMap()

    def load_import_suffixes(self) -> None:
        if not isinstance(self._pyomo_model, IBlock):
            super().load_import_suffixes()
