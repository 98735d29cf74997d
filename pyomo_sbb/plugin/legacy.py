"""The solver behind `pyomo.environ.SolverFactory`.

Pyomo's own wrapper keeps one call's options for the next, refuses `logfile` and `warmstart`, and raises
where there is no solution to load, so this one builds its results itself.
"""

import math
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import legacy_termination_condition_map
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core import SymbolMap, maximize, minimize
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus

from pyomo_sbb.plugin.assignments import read_assignments
from pyomo_sbb.plugin.loader import Loader
from pyomo_sbb.plugin.outcome import Outcome
from pyomo_sbb.plugin.solver import CONDITIONS, Sbb, details

_STOPPED = ("time limit", "node limit", "memory limit", "interrupted")


class LegacySbb(LegacySolverWrapper, Sbb):
    options: Any = None  # the wrapper makes this an alias of `config.solver_options`
    records_solution = False  # whether loading goes through `model.solutions`, which keeps a copy

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: Any) -> None:
        if isinstance(options, str):
            options = read_assignments(options.split())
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
        if settings["load_solutions"] and self.records_solution and hasattr(model, "solutions"):
            if outcome.values is not None:
                _attach_solution(results, outcome, loader)
                model.solutions.load_from(results)
        elif settings["load_solutions"]:
            if outcome.values is not None:
                loader.load_vars()
            loader.load_import_suffixes()
        elif outcome.values is not None:
            _attach_solution(results, outcome, loader)
        if settings["report_timing"]:
            for phase, seconds in outcome.phases.items():
                print(f"{seconds:10.3f} seconds required for {phase}")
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


def _attach_solution(results: SolverResults, outcome: Outcome, loader: Loader) -> None:
    """Store the solution for `model.solutions.load_from(results)`."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal if outcome.status.value == "optimal" else SolutionStatus.feasible
    solution.gap = abs(outcome.incumbent - outcome.bound) if outcome.incumbent is not None else None
    solution.symbol_map, solution._cuid = symbols, False
    imported = {suffix.local_name for suffix in outcome.suffixes}
    costs = loader.suffix_values("rc") if "rc" in imported else ComponentMap()
    for number, (variable, value) in enumerate(outcome.values.items()):
        symbols.addSymbol(variable, f"x{number}")
        solution.variable[f"x{number}"] = {"Value": value} | (
            {"Rc": costs[variable]} if variable in costs else {}
        )
    for number, (constraint, dual) in enumerate(
        loader.suffix_values("dual").items() if "dual" in imported else ()
    ):
        symbols.addSymbol(constraint, f"c{number}")
        solution.constraint[f"c{number}"] = {"Dual": dual}
    results.solution.insert(solution)
    results._smap_id, results._smap = id(symbols), symbols
