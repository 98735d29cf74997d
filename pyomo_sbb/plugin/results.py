"""An outcome as the results of `pyomo.contrib.solver`."""

import pickle
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader

from pyomo_sbb.plugin.config import CONFIG
from pyomo_sbb.plugin.loader import Loader
from pyomo_sbb.plugin.outcome import Outcome

CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.provenInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "time limit": TerminationCondition.maxTimeLimit,
    "node limit": TerminationCondition.iterationLimit,
    "memory limit": TerminationCondition.interrupted,
    "interrupted": TerminationCondition.interrupted,
    "stalled": TerminationCondition.unknown,
}
_MODEL_LEFT_BEHIND = (
    "These results were pickled without their model, which cannot be. Load the solution before pickling."
)


def details(outcome: Outcome) -> dict[str, Any]:
    """What both interfaces report beyond Pyomo's own fields. Plain data, so that results can be pickled."""
    several = {
        "solution_objectives": [solution.incumbent for solution in outcome.solutions],
        "solutions_complete": outcome.is_complete,
    }
    return {
        "message": outcome.message,
        "nodes": outcome.nodes,
        "phases": outcome.phases,
        "history": [[p.seconds, p.nodes, p.incumbent, p.bound] for p in outcome.history],
        "incumbents": [[p.seconds, p.incumbent, p.method] for p in outcome.history if p.method],
        "unbounded_variables": outcome.unbounded_variables,
        "diagnosis": outcome.diagnosis,
        **({"certificate": outcome.certificate} if outcome.certificate else {}),
        **({} if outcome.is_complete is None else several),
    }


class SbbResults(Results):
    """Unlike Pyomo's own, these can be pickled. A stream, a lambda or the like stays behind."""

    def __reduce_ex__(self, protocol: Any) -> tuple:
        fields = {name: value for name, value in self.items() if name != "solution_loader"}
        for name in ("solver_config", "timing_info", "extra_info"):
            fields[name] = {key: part for key, part in self[name].value().items() if _can_pickle(part)}
        return _restored, (fields, self.solution_loader if _can_pickle(self.solution_loader) else None)


def _can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, RecursionError):
        return False
    return True


def _restored(fields: dict[str, Any], loader: Loader | None) -> SbbResults:
    results = SbbResults()
    results.solver_config = CONFIG(value=fields.pop("solver_config"))
    _add_details(results, fields.pop("extra_info"))
    results.set_value(fields)
    results.solution_loader = loader or NoSolutionSolutionLoader(None, _MODEL_LEFT_BEHIND)
    return results


def _add_details(results: SbbResults, values: dict[str, Any]) -> None:
    for name, value in values.items():
        results.extra_info.declare(name, ConfigValue(value))


def results_of(model: Any, outcome: Outcome) -> SbbResults:
    results = SbbResults()
    results.termination_condition = CONDITIONS[outcome.status.value]
    if outcome.values is not None:
        optimal = outcome.status.value == "optimal"
        results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    if outcome.translation is None or outcome.translation.objective is not None:
        results.incumbent_objective, results.objective_bound = outcome.incumbent, outcome.bound
    results.solution_loader, results.solver_log = Loader(model, outcome), outcome.log
    results.timing_info.wall_time = outcome.seconds
    _add_details(results, details(outcome))
    return results
