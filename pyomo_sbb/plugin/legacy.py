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
                _record_solution(model.solutions, outcome, loader)
        elif outcome.values is not None:
            _attach_solution(results, outcome, loader)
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


def _entries(outcome: Outcome, loader: Loader) -> Iterator[tuple[str, Any, dict[str, float]]]:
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


def _describe(solution: Any, outcome: Outcome) -> None:
    solution.status = SolutionStatus.optimal if outcome.status.value == "optimal" else SolutionStatus.feasible
    solution.gap = abs(outcome.incumbent - outcome.bound) if outcome.incumbent is not None else None


def _record_solution(solutions: ModelSolutions, outcome: Outcome, loader: Loader) -> None:
    """For `model.solutions.store_to(results)`. `load_from` would do it, but slowly, and warn at a limit."""
    solutions.clear(clear_symbol_maps=False)
    if outcome.values is not None:
        solution = ModelSolution()
        _describe(solution, outcome)
        for kind, component, entry in _entries(outcome, loader):
            solution._entry[kind][id(component)] = component, entry
        solutions.solutions.append(solution)
        solutions.index = 0


def _attach_solution(results: SolverResults, outcome: Outcome, loader: Loader) -> None:
    """Store the solution for `model.solutions.load_from(results)`."""
    solution, symbols = Solution(), SymbolMap()
    _describe(solution, outcome)
    solution.symbol_map, solution._cuid = symbols, False
    for kind, component, entry in _entries(outcome, loader):
        entries = getattr(solution, kind)
        symbol = f"{'x' if kind == 'variable' else 'c'}{len(entries)}"
        symbols.addSymbol(component, symbol)
        entries[symbol] = entry
    results.solution.insert(solution)
    results._smap_id, results._smap = id(symbols), symbols
