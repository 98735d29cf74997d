"""The solver behind `pyomo.contrib.solver`'s factory."""

import contextlib
import datetime
import functools
import os
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig, TextIO_or_Logger
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_sbb.options import DECLARED, OptionError, Options, nearest, parse_options
from pyomo_sbb.plugin.loader import Loader
from pyomo_sbb.plugin.outcome import Outcome
from pyomo_sbb.version import __version__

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
# Keywords that Pyomo's tools pass to any solver, and that have nothing to change here.
_WITHOUT_EFFECT = {
    "warmstart",
    "symbolic_solver_labels",
    "keepfiles",
    "working_dir",
    "solnfile",
    "solver_io",
    "suffixes",
}


def _checked(name: str, value: Any) -> Any:
    return getattr(parse_options({name: value}), name)


def _config() -> Any:
    config = BranchAndBoundConfig()
    for name, option in DECLARED.items():
        if name in config:
            del config[name]
        domain = functools.partial(_checked, name)
        config.declare(name, ConfigValue(option.default, domain, option.metadata["help"]))
    config.declare("logfile", ConfigValue(None, description="A file that gets what `tee` shows."))
    return config


def details(outcome: Outcome) -> dict[str, Any]:
    """What both interfaces report beyond Pyomo's own fields. Plain data, so that results can be pickled."""
    return {
        "message": outcome.message,
        "nodes": outcome.nodes,
        "phases": outcome.phases,
        "history": [[p.seconds, p.nodes, p.incumbent, p.bound] for p in outcome.history],
        "incumbents": [[p.seconds, p.incumbent, p.method] for p in outcome.history if p.method],
        "unbounded_variables": outcome.unbounded_variables,
        "diagnosis": outcome.diagnosis,
        **({"certificate": outcome.certificate} if outcome.certificate else {}),
    }


class Sbb(SolverBase):
    """Global optimization by spatial branch-and-bound."""

    CONFIG = _config()

    def __init__(self, **keywords: Any) -> None:
        options = keywords.pop("options", None)
        for name in keywords.keys() - {"name", *self.CONFIG}:
            parse_options({name: None})
        super().__init__(**keywords)
        self.config.solver_options.set_value(options or self.config.solver_options.value())

    @property
    def options(self) -> Any:
        return self.config.solver_options

    @options.setter
    def options(self, values: Mapping[str, Any]) -> None:
        self.config.solver_options.set_value(dict(values))

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split(".") if part.isdigit())

    def _settings(self, keywords: dict[str, Any], own: Mapping[str, Any]) -> tuple[dict[str, Any], Options]:
        """The interface's `own` settings, and the options. Later sources win, and none outlives the call."""
        stored = {
            value.name(): value.value()
            for value in self.config.user_values()
            if isinstance(value, ConfigValue)
        }
        sources = [{name: stored[name] for name in stored.keys() & self.config.keys()}, self.options]
        sources += [keywords.pop(name, None) or {} for name in ("solver_options", "options")]
        settings, given = dict(own), dict[str, Any]()
        for source in (*sources, keywords):
            if not hasattr(source, "items"):
                raise OptionError(f"Options must be a mapping from names to values, not {source!r}.")
            for name, value in source.items():
                name = "time_limit" if name == "timelimit" else name
                if name in settings:
                    settings[name] = value
                elif name in DECLARED:
                    given[name] = given.get(name) if value is None and source is keywords else value
                elif name not in _WITHOUT_EFFECT:
                    hint = nearest(name, [*DECLARED, *own])
                    raise OptionError(f"Unknown option '{name}'. The nearest valid one is '{hint}'.")
        return settings, parse_options(given)

    def _run(self, model: Any, settings: Mapping[str, Any], options: Options) -> Outcome:
        # Imported here so that registering the solver loads neither HiGHS nor Ipopt.
        from pyomo_sbb.plugin.run import run

        streams = TextIO_or_Logger(settings["tee"] or False)
        with contextlib.ExitStack() as files:
            if settings["logfile"] is not None:
                streams.append(
                    files.enter_context(open(os.fspath(settings["logfile"]), "w", encoding="utf-8"))
                )
            outcome = run(model, options, streams)
        StaleFlagManager.mark_all_as_stale()
        return outcome

    def solve(self, model: Any, **keywords: Any) -> Results:
        started = datetime.datetime.now(datetime.timezone.utc)
        own = {
            "tee": False,
            "logfile": None,
            "load_solutions": True,
            "raise_exception_on_nonoptimal_result": True,
            "timer": None,
        }
        settings, options = self._settings(keywords, own)
        outcome = self._run(model, settings, options)

        results = Results()
        results.termination_condition = CONDITIONS[outcome.status.value]
        optimal = results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
        if outcome.values is not None:
            results.solution_status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
        results.incumbent_objective, results.objective_bound = outcome.incumbent, outcome.bound
        results.solution_loader = Loader(model, outcome)
        results.solver_name, results.solver_version, results.solver_log = (
            self.name,
            self.version(),
            outcome.log,
        )
        results.solver_config = self.config(
            value=settings | {name: getattr(options, name) for name in DECLARED}, preserve_implicit=True
        )
        results.timing_info.start_timestamp, results.timing_info.wall_time = started, outcome.seconds
        results.timing_info.timer = settings["timer"]
        for name, value in details(outcome).items():
            results.extra_info.declare(name, ConfigValue(value))

        if settings["raise_exception_on_nonoptimal_result"] and not optimal:
            raise NoOptimalSolutionError(f"{outcome.message} {NoOptimalSolutionError.default_message}")
        if settings["load_solutions"]:
            if outcome.values is None:
                raise NoFeasibleSolutionError
            results.solution_loader.load_solution()
        return results
