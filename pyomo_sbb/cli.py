"""The `sbb` command: solve an `.nl` file for a person, for a script, or for AMPL, JuMP and Pyomo."""

import json
import math
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.util import IncompatibleModelError

from pyomo_sbb.ampl.complements import build_solvable_model
from pyomo_sbb.ampl.header import Refusal
from pyomo_sbb.ampl.parse import NlFile, Target, add_names, parse_nl
from pyomo_sbb.ampl.sol import ResultCode, verdict, write_sol
from pyomo_sbb.ampl.tokens import NlError
from pyomo_sbb.arguments import Exit, Request, Want, read_flags, read_request
from pyomo_sbb.options import OptionError
from pyomo_sbb.plugin.loader import BOUND_SUFFIXES, Loader
from pyomo_sbb.plugin.log import closing_summary, show, timing
from pyomo_sbb.plugin.outcome import Outcome
from pyomo_sbb.plugin.results import details
from pyomo_sbb.version import __version__

_TITLE = f"sbb {__version__}"
_PROVEN = {"optimal": Exit.OPTIMAL, "infeasible": Exit.INFEASIBLE, "unbounded": Exit.UNBOUNDED}


class _Answer(NamedTuple):
    outcome: Outcome
    primals: list[float] | None  # in the file's order, as are the duals
    duals: list[float] | None
    bound_duals: dict[tuple[str, Target], dict[int, float]]
    others: Sequence["_Answer"] = ()  # at the further solutions


def main(argv: Sequence[str] | None = None) -> int:
    flags, unknown = read_flags(argv)
    try:
        return int(_serve(read_request(flags, unknown), flags.json))
    except BrokenPipeError:  # as in `sbb model.nl | head`; Python would flush, and fail, again on leaving
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(Exit.ABORTED)
    except (OptionError, NlError, IncompatibleModelError, OSError) as error:
        _complain(error, flags.json)
        return int(Exit.BAD_INPUT)
    except KeyboardInterrupt:
        return int(Exit.ABORTED)


def _complain(error: Exception, as_json: bool) -> None:
    show(f"sbb: {error}", sys.stderr)
    if as_json:
        print(json.dumps({"status": "error", "message": str(error)}))


def _serve(request: Request, as_json: bool) -> Exit:
    if request.shows_version and not as_json:
        show(_TITLE, sys.stdout)
    try:
        nl = _read(request)
        answer = _solve(nl, request)
    except (Refusal, IncompatibleModelError) as error:
        if Want.SOL_FILE not in request.want:
            raise
        _complain(error, as_json)
        header = error.header if isinstance(error, Refusal) else nl.header
        write_sol(request.sol, header, f"{_TITLE}: {error}", ResultCode.FAILURE)
        return Exit.OPTIMAL
    if Want.SOL_FILE in request.want:
        _write_sol(nl, answer, request)
    if text := _as_json(nl, answer) if as_json else _as_text(nl, answer, request):
        show(text, sys.stdout)
    if Want.SOL_FILE in request.want:  # callers take any other code for a crash
        return Exit.OPTIMAL
    return _PROVEN.get(answer.outcome.status.value, Exit.UNKNOWN if answer.primals is None else Exit.FEASIBLE)


def _read(request: Request) -> NlFile:
    with PauseGC():
        nl = parse_nl(request.model, with_names=False)
    try:
        add_names(nl)
    except NlError as error:
        show(f"sbb: names are left out. {error}", sys.stderr)
    if (request.objective or 0) > max(nl.header.objectives, 1):
        raise OptionError(
            f"Option 'objno' is {request.objective}, and the file has {nl.header.objectives} objective(s)."
        )
    return nl


def _solve(nl: NlFile, request: Request) -> _Answer:
    # Imported here so that `-v`, `--help` and errors in the input do not wait for the kernels.
    from pyomo_sbb.plugin.run import run

    with PauseGC():
        model = build_solvable_model(nl)
    if request.objective is not None:
        for number, objective in enumerate(model.component_data_objects(pyo.Objective), 1):
            (objective.activate if number == request.objective else objective.deactivate)()
    model.del_component("dual")
    if with_duals := request.want & (Want.DUALS | Want.SOL_FILE):
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def name(component: Any) -> str:
        named = component.parent_block() is model and isinstance(component.index(), str)
        return component.index() if named else component.name

    streams = [sys.stdout] if request.shows_progress else []
    outcome = run(model, request.options, streams, name, lambda x: x.parent_component() is not model.x)
    best, *others = (_answer(model, each, bool(with_duals)) for each in (outcome, *outcome.others))
    return best._replace(others=others)


def _answer(model: Any, outcome: Outcome, with_duals: bool) -> _Answer:
    if outcome.values is None:
        return _Answer(outcome, None, None, {})
    primals = [outcome.values[x] if x in outcome.values else _idle_value(x) for x in model.x.values()]
    if not with_duals:
        return _Answer(outcome, primals, None, {})
    loader, bound_duals = Loader(model, outcome), {}
    for suffix in BOUND_SUFFIXES:
        found = loader.suffix_values(suffix)
        bound_duals[suffix, Target.COLUMN] = {
            j: found[x] for j, x in enumerate(model.x.values()) if x in found
        }
    found = loader.suffix_values("dual")
    return _Answer(outcome, primals, [found[row] for row in model.c.values()] if found else None, bound_duals)


def _idle_value(variable: Any) -> float:
    """A value in its domain for a variable that the model does not use."""
    if variable.value is not None:
        return variable.value
    low, high = variable.lb, variable.ub
    if variable.is_integer():
        low, high = low and math.ceil(low), high and math.floor(high)
    return float(low if low is not None and low > 0 else high if high is not None and high < 0 else 0)


def _write_sol(nl: NlFile, answer: _Answer, request: Request) -> None:
    outcome, primals, duals, bound_duals, _ = answer
    code, words = verdict(outcome.status.value, primals is not None)
    message = "\n".join([f"{_TITLE}: {words}", *closing_summary(outcome)])
    objective = 0 if request.objective is None else request.objective - 1
    write_sol(request.sol, nl.header, message, code, primals, duals, bound_duals, objective)


def _by_name(keys: list[Any], values: list[float] | None, letter: str) -> dict[str, float] | None:
    names = (key if isinstance(key, str) else f"{letter}[{key}]" for key in keys)
    return None if values is None else dict(zip(names, values, strict=True))


def _as_text(nl: NlFile, answer: _Answer, request: Request) -> str:
    has_summary = request.shows_progress or Want.NO_SUMMARY in request.want  # the table ends with one
    lines = [] if has_summary else closing_summary(answer.outcome)
    lines += timing(answer.outcome) if request.shows_timing else []
    for number, each in enumerate((answer, *answer.others), 1):
        which = "" if answer.outcome.is_complete is None else f" {number}"
        has_value = which and nl.header.objectives and each.primals is not None
        value = f", objective {each.outcome.incumbent:.10g}" if has_value else ""
        for part, title, values in (
            (Want.PRIMALS, f"Solution{which}{value}", _by_name(nl.column_keys, each.primals, "x")),
            (Want.DUALS, f"Duals{which}", _by_name(nl.row_keys, each.duals, "c")),
        ):
            if values and part in request.want:
                width = max(map(len, values))
                lines += ["", f"{title}:", *(f"  {name:<{width}}  {v:.10g}" for name, v in values.items())]
    return "\n".join(lines)


def _as_json(nl: NlFile, answer: _Answer) -> str:
    outcome = answer.outcome
    report = {
        "status": outcome.status.value,
        "objective": outcome.incumbent,
        "bound": outcome.bound if math.isfinite(outcome.bound) else None,
        "seconds": outcome.seconds,
        **{key: value for key, value in details(outcome).items() if key != "history"},
        **_point(nl, answer),
    }
    if outcome.is_complete is not None:
        listed = () if answer.primals is None else (answer, *answer.others)
        report["solutions"] = [{"objective": each.outcome.incumbent, **_point(nl, each)} for each in listed]
    return json.dumps(report, indent=2, allow_nan=False)


def _point(nl: NlFile, answer: _Answer) -> dict[str, Any]:
    return {
        "variables": _by_name(nl.column_keys, answer.primals, "x"),
        "duals": _by_name(nl.row_keys, answer.duals, "c"),
    }
