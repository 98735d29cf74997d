"""The solver behind `pyomo.environ.SolverFactory`.

Pyomo's own wrapper keeps one call's options for the next, refuses `logfile` and `warmstart`, and raises
where there is no solution to load, so this one builds its results itself.
"""

import math
from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core import SymbolMap, maximize, minimize
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus
from pyomo.opt.results.solution import SolutionSet

from pyomo_sbb.plugin.assignments import read_assignments
from pyomo_sbb.plugin.loader import DUAL_SUFFIXES, Loader
from pyomo_sbb.plugin.log import timing
from pyomo_sbb.plugin.outcome import Outcome
from pyomo_sbb.plugin.results import CONDITIONS, details
from pyomo_sbb.plugin.solver import Sbb

_STOPPED = ("time limit", "node limit", "memory limit", "interrupted")
_CAPABILITIES = ("linear", "integer", "quadratic_objective", "quadratic_constraint", "sos1", "sos2")


class LegacySbb(LegacySolverWrapper, Sbb):
    options: Any = None  # the wrapper makes this an alias of `config.solver_options`
    type = "sbb"

    def __init__(self, solver_io: str | None = None, **keywords: Any) -> None:
        self._capabilities = Bunch(**dict.fromkeys(_CAPABILITIES, True))
        super().__init__(**keywords)

    def has_capability(self, name: str) -> bool:
        return bool(self._capabilities.get(name))

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: Any) -> None:
        if isinstance(options, str):
            options = read_assignments(options)
        self.options.update(options.value() if hasattr(options, "value") else options)

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        own = {
            "tee": False,
            "logfile": None,
            "load_solutions": True,
            "raise_exception_on_nonoptimal_result": False,
        }
        settings, options = self._settings(keywords, own | {"report_timing": False, "timer": None})
        outcome = self._run(model, settings, options)
        if settings["raise_exception_on_nonoptimal_result"] and outcome.status.value != "optimal":
            raise NoOptimalSolutionError(outcome.message)
        results, loader = _results(model, outcome), Loader(model, outcome)
        if settings["load_solutions"]:
            if outcome.values is not None:
                loader.load_vars()
            loader.load_import_suffixes()
            if isinstance(getattr(model, "solutions", None), ModelSolutions):
                _record_solutions(model, outcome)
        if options.solutions > 1 or not settings["load_solutions"]:
            _attach_solutions(results, model, outcome)
        if settings["report_timing"]:
            print("\n".join(timing(outcome)))
        return results


def _results(model: Any, outcome: Outcome) -> SolverResults:
    results, status = SolverResults(), outcome.status.value
    solver, problem = results.solver, results.problem
    solver.name, solver.termination_message = "sbb", outcome.message
    solver.termination_condition = legacy_termination_condition_map[CONDITIONS[status]]
    # `load_from` raises on `error`, and on `aborted` without a solution.
    aborted = status in _STOPPED and outcome.values is not None
    solver.status = (
        SolverStatus.ok if status == "optimal" else SolverStatus.aborted if aborted else SolverStatus.warning
    )
    solver.time = solver.wallclock_time = outcome.seconds
    solver.statistics.branch_and_bound.number_of_bounded_subproblems = outcome.nodes
    for name, value in details(outcome).items():
        setattr(solver, name, value)
    missing = -math.inf if outcome.maximize else math.inf
    bounds = outcome.bound, missing if outcome.incumbent is None else outcome.incumbent
    problem.lower_bound, problem.upper_bound = bounds[::-1] if outcome.maximize else bounds
    problem.name, problem.sense = model.name, maximize if outcome.maximize else minimize
    if outcome.translation:
        problem.number_of_variables = len(outcome.translation.variables)
        problem.number_of_constraints = len(outcome.translation.constraints)
        problem.number_of_objectives = int(outcome.translation.objective is not None)
    results._smap_id = None
    return results


def _entries(outcome: Outcome, loader: Loader) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """What a legacy solution says of each variable and constraint. A suffix goes by its capitalized name."""
    imported = {
        name[0].upper() + name[1:]: loader.suffix_values(name)
        for name in {suffix.local_name for suffix in outcome.suffixes}.intersection(DUAL_SUFFIXES)
    }
    for constraint, dual in imported.pop("Dual", {}).items():
        yield "constraint", constraint, {"Dual": dual}
    for variable, value in outcome.values.items():
        entry = {"Value": value}
        for name, values in imported.items():
            if variable in values:
                entry[name] = values[variable]
        yield "variable", variable, entry


def _describe(solution: Any, outcome: Outcome, is_best: bool) -> None:
    is_optimal = is_best and outcome.status.value == "optimal"
    solution.status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
    solution.gap = abs(outcome.incumbent - outcome.bound) if outcome.incumbent is not None else None


def _record_solutions(model: Any, outcome: Outcome) -> None:
    """For `select` and `store_to` of `model.solutions`. `load_from` would be slow, and warn at a limit."""
    model.solutions.clear(clear_symbol_maps=False)
    for each in outcome.solutions:
        solution = ModelSolution()
        _describe(solution, each, each is outcome)
        for kind, component, entry in _entries(each, Loader(model, each)):
            solution._entry[kind][id(component)] = component, entry
        model.solutions.solutions.append(solution)
        model.solutions.index = 0


class _CountedFromZero(SolutionSet):
    """Pyomo's own counts from 1 when called, but `load_from` calls it from 0, and would load the worst."""

    def __call__(self, i: int = 0) -> Any:
        return self[i]


def _attach_solutions(results: SolverResults, model: Any, outcome: Outcome) -> None:
    """For `model.solutions.load_from(results)`. Names are slow to make, so only a list has them."""
    symbols, is_list = SymbolMap(), outcome.is_complete is not None
    if outcome.others:
        results.solution = _CountedFromZero()
    for each in outcome.solutions:
        solution, found = Solution(), list(_entries(each, Loader(model, each)))
        _describe(solution, each, each is outcome)
        solution.symbol_map, solution._cuid = symbols, False
        if is_list and outcome.translation and outcome.translation.objective is not None:
            found.append(("objective", outcome.translation.objective, {"Value": each.incumbent}))
        for kind, component, entry in found:
            entries = getattr(solution, kind)
            if id(component) not in symbols.byObject:
                number = f"{'x' if kind == 'variable' else 'c'}{len(entries)}"
                symbols.addSymbol(component, component.name if is_list else number)
            entries[symbols.byObject[id(component)]] = entry
        results.solution.insert(solution)
        results._smap_id, results._smap = id(symbols), symbols
