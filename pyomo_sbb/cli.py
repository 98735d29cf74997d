"""The `sbb` command: solve an `.nl` file for a person, for a script, or for AMPL, JuMP and Pyomo."""

import argparse
import json
import math
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.util import IncompatibleModelError

from pyomo_sbb.ampl.complements import build_solvable_model
from pyomo_sbb.ampl.parse import NlFile, parse_nl
from pyomo_sbb.ampl.sol import ResultCode, write_sol
from pyomo_sbb.ampl.tokens import NlError
from pyomo_sbb.options import DECLARED, SWITCH, OptionError, Options, parse_options
from pyomo_sbb.plugin.assignments import read_assignments
from pyomo_sbb.plugin.loader import Loader
from pyomo_sbb.plugin.log import closing_summary
from pyomo_sbb.plugin.solver import details
from pyomo_sbb.version import __version__

if TYPE_CHECKING:
    from pyomo_sbb.plugin.outcome import Outcome

_OPTIMAL, _BAD_INPUT, _INFEASIBLE, _UNBOUNDED, _FEASIBLE, _UNKNOWN, _ABORTED = 0, 2, 3, 4, 5, 6, 130
_EXIT_CODES = {
    _OPTIMAL: "optimal; with -AMPL, whenever a .sol file was written",
    1: "an internal error",
    _BAD_INPUT: "a wrong option, an unreadable file or an unsupported model",
    _INFEASIBLE: "infeasible",
    _UNBOUNDED: "unbounded",
    _FEASIBLE: "stopped with a solution and an open gap",
    _UNKNOWN: "stopped without a solution",
    _ABORTED: "aborted by Ctrl-C outside the search, or by a second one",
}
_PROVEN = {
    "optimal": (_OPTIMAL, ResultCode.SOLVED),
    "infeasible": (_INFEASIBLE, ResultCode.INFEASIBLE),
    "unbounded": (_UNBOUNDED, ResultCode.UNBOUNDED),
}
# AMPL's range for limits: from 400 with a solution and from 470 without one.
_LIMITS = ("time limit", "node limit", "memory limit", "interrupted", "stalled")
_WITHOUT_SOLUTION = 70


class _Answer(NamedTuple):
    outcome: "Outcome"
    primals: list[float] | None  # in the file's order, as are the duals
    duals: list[float] | None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sbb",
        usage="sbb [flags] model.nl [name=value ...]",
        description="Find a global optimum of the model in an AMPL .nl file.\n"
        "Solver options also come as name=value, here or in $sbb_options.",
        epilog="exit codes:\n" + "\n".join(f"  {code:<4}{text}" for code, text in _EXIT_CODES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("model", help="the .nl file; names come from .col and .row files beside it")
    parser.add_argument("assignments", nargs="*", default=[], help=argparse.SUPPRESS)
    parser.add_argument("-v", "--version", action="version", version=f"sbb {__version__}")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    output.add_argument("-AMPL", action="store_true", help="write the answer to a .sol file beside the model")
    parser.add_argument("--duals", action="store_true", help="report the constraints' duals too")
    parser.add_argument("-q", "--quiet", action="store_true", help="leave out the progress table")
    group = parser.add_argument_group("solver options")
    for name, option in DECLARED.items():
        if (kind := option.metadata["kind"]).textual:
            default = ("on" if option.default else "off") if kind is SWITCH else option.default
            text = option.metadata["help"] + ("" if default is None else f" Default: {default}.")
            group.add_argument(
                f"--{name.replace('_', '-')}",
                dest=name,
                metavar="on|off" if kind is SWITCH else "|".join(kind.choices) or "VALUE",
                help=text.replace("%", "%%"),
            )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments, unknown = _parser().parse_known_intermixed_args(argv)
    try:
        options = _options(arguments, unknown)
        path = Path(arguments.model)
        if path.suffix != ".nl" and (arguments.AMPL or not path.exists()):  # AMPL passes a stub
            path = Path(f"{path}.nl")
        with PauseGC():
            nl = parse_nl(path)
        streams = [] if arguments.json or arguments.quiet else [sys.stdout]
        if arguments.AMPL:
            _answer_ampl(nl, options, streams)
            return _OPTIMAL
        answer = _solve(nl, options, streams, arguments.duals)
        print(_as_json(nl, answer) if arguments.json else _as_text(nl, answer, arguments.quiet), flush=True)
    except BrokenPipeError:  # as in `sbb model.nl | head`; Python would flush, and fail, again on leaving
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _ABORTED
    except (OptionError, NlError, IncompatibleModelError, OSError) as error:
        print(f"sbb: {error}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"status": "error", "message": str(error)}))
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _ABORTED
    status = answer.outcome.status.value
    return _PROVEN[status][0] if status in _PROVEN else _UNKNOWN if answer.primals is None else _FEASIBLE


def _options(arguments: argparse.Namespace, unknown: list[str]) -> Options:
    """The environment, then the words, then the flags. An unknown flag is an unknown option."""
    for flag in unknown:
        if flag.startswith("-"):
            parse_options({flag.lstrip("-").split("=")[0].replace("-", "_"): None})
    try:
        inherited = shlex.split(os.environ.get("sbb_options", ""))
    except ValueError as error:
        raise OptionError(f"$sbb_options cannot be read: {error}.") from None
    words = [*arguments.assignments, *(word.removeprefix("--") for word in unknown)]
    given = read_assignments(inherited) | read_assignments(words)
    given |= {name: value for name in DECLARED if (value := getattr(arguments, name, None)) is not None}
    return parse_options({"time_limit" if name == "timelimit" else name: v for name, v in given.items()})


def _solve(nl: NlFile, options: Options, streams: list[TextIO], duals: bool) -> _Answer:
    # Imported here so that `-v`, `--help` and errors in the input do not wait for the kernels.
    from pyomo_sbb.plugin.run import run

    with PauseGC():
        model = build_solvable_model(nl)
    model.del_component("dual")
    if duals:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def name(component: Any) -> str:
        named = component.parent_block() is model and isinstance(component.index(), str)
        return component.index() if named else component.name

    outcome = run(model, options, streams, name)
    if outcome.values is None:
        return _Answer(outcome, None, None)
    primals = [outcome.values[x] if x in outcome.values else _idle_value(x) for x in model.x.values()]
    found = Loader(model, outcome).suffix_values("dual") if duals else None
    return _Answer(outcome, primals, [found[row] for row in model.c.values()] if found else None)


def _idle_value(variable: Any) -> float:
    """A value in its domain for a variable that the model does not use."""
    if variable.value is not None:
        return variable.value
    low, high = variable.lb, variable.ub
    if variable.is_integer():
        low, high = low and math.ceil(low), high and math.floor(high)
    return float(low if low is not None and low > 0 else high if high is not None and high < 0 else 0)


def _answer_ampl(nl: NlFile, options: Options, streams: list[TextIO]) -> None:
    path, title = nl.path.with_suffix(".sol"), f"sbb {__version__}: "
    try:
        outcome, primals, duals = _solve(nl, options, streams, duals=True)
    except IncompatibleModelError as error:
        print(f"sbb: {error}", file=sys.stderr)
        write_sol(path, nl.header, f"{title}{error}", ResultCode.FAILURE)
        return
    status = outcome.status.value
    if status in _PROVEN:
        code = int(_PROVEN[status][1])
    else:
        code = ResultCode.LIMIT + _LIMITS.index(status) + (_WITHOUT_SOLUTION if primals is None else 0)
    write_sol(path, nl.header, title + "\n".join(closing_summary(outcome)), code, primals, duals)


def _by_name(keys: list[Any], values: list[float] | None, letter: str) -> dict[str, float] | None:
    names = (key if isinstance(key, str) else f"{letter}[{key}]" for key in keys)
    return None if values is None else dict(zip(names, values, strict=True))


def _as_text(nl: NlFile, answer: _Answer, with_summary: bool) -> str:
    lines = closing_summary(answer.outcome) if with_summary else []
    for title, values in (
        ("Solution", _by_name(nl.column_keys, answer.primals, "x")),
        ("Duals", _by_name(nl.row_keys, answer.duals, "c")),
    ):
        if values:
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
        "variables": _by_name(nl.column_keys, answer.primals, "x"),
        "duals": _by_name(nl.row_keys, answer.duals, "c"),
    }
    return json.dumps(report, indent=2, allow_nan=False)
