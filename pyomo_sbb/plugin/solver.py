"""The solver behind `pyomo.contrib.solver`'s factory."""

import contextlib
import datetime
import functools
import os
import sys
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import TextIO_or_Logger
from pyomo.contrib.solver.common.results import Results
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.core.staleflag import StaleFlagManager

from pyomo_sbb.options import DECLARED, OptionError, Options, nearest, parse_options
from pyomo_sbb.plugin.assignments import read_assignments
from pyomo_sbb.plugin.config import CONFIG
from pyomo_sbb.plugin.outcome import Outcome
from pyomo_sbb.plugin.results import results_of
from pyomo_sbb.version import __version__

# Keywords for other solvers' files, processes and licences, which have nothing to change here.
_WITHOUT_EFFECT = {
    "executable",
    "export_nonlinear_variables",
    "file_determinism",
    "io_options",
    "keepfiles",
    "manage_env",
    "output_fixed_variable_bounds",
    "save_results",
    "skip_trivial_constraints",
    "solnfile",
    "solver_io",
    "suffixes",
    "symbolic_solver_labels",
    "use_signal_handling",
    "validate",
    "warmstart",
    "warmstart_file",
    "working_dir",
    "writer_config",
}
# Other solvers' options, with the one here that is closest in meaning.
_FOREIGN = {
    **dict.fromkeys(("max_cpu_time", "max_wall_time", "maxtime", "tmlim", "reslim", "seconds"), "time_limit"),
    **dict.fromkeys(("mipgap", "mip_gap", "ratiogap", "optcr", "epsr"), "rel_gap"),
    **dict.fromkeys(("tol", "constr_viol_tol"), "feasibility_tol"),
    "max_iter": "node_limit",
}


class Sbb(SolverBase):
    """Global optimization by spatial branch-and-bound."""

    CONFIG = CONFIG

    def __init__(self, **keywords: Any) -> None:
        options = keywords.pop("options", None)
        for name in keywords.keys() - {"name", *self.CONFIG}:
            if name not in _WITHOUT_EFFECT:
                parse_options({name: None})
            del keywords[name]
        super().__init__(**keywords)
        self.config.solver_options.set_value(options or self.config.solver_options.value())

    def __reduce__(self) -> tuple:
        """Pyomo's `ConfigDict` cannot be pickled or copied, so a twin is made from what was set in it."""
        stored = self._stored()
        if stored.get("tee") == [sys.stdout]:
            stored["tee"] = True
        own = {name: value for name, value in vars(self).items() if name not in ("config", "options")}
        return functools.partial(type(self), options=dict(self.options), **stored), (), own

    def _stored(self) -> dict[str, Any]:
        given = {value.name(True) for value in self.config.user_values() if isinstance(value, ConfigValue)}
        return {name: self.config[name] for name in given.intersection(self.config)}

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
        sources = [self._stored(), self.options]
        sources += [keywords.pop(name, None) or {} for name in ("solver_options", "options")]
        sources.append(read_assignments(keywords.pop("options_string", None) or ""))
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
                elif closest := _FOREIGN.get(str(name).lower()):
                    if value is not None:
                        raise OptionError(
                            f"Unknown option '{name}'. The nearest valid one is '{closest}'. "
                            f"If a tool passes '{name}' for you, have it pass None."
                        )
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

        results = results_of(model, outcome)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config = self.config(
            value=settings | {name: getattr(options, name) for name in DECLARED}, preserve_implicit=True
        )
        results.timing_info.start_timestamp, results.timing_info.timer = started, settings["timer"]

        if settings["raise_exception_on_nonoptimal_result"] and outcome.status.value != "optimal":
            raise NoOptimalSolutionError(f"{outcome.message} {NoOptimalSolutionError.default_message}")
        if settings["load_solutions"]:
            if outcome.values is None:
                raise NoFeasibleSolutionError
            results.solution_loader.load_solution()
        return results
