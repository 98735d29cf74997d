"""What the `sbb` command is asked to do: its flags, AMPL's keywords and the solver's options."""

import argparse
import enum
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_sbb.options import DECLARED, SWITCH, OptionError, Options, nearest, parse_options
from pyomo_sbb.plugin.assignments import read_assignments, read_words
from pyomo_sbb.version import __version__


class Exit(enum.IntEnum):
    OPTIMAL = 0
    ERROR = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    FEASIBLE = 5
    UNKNOWN = 6
    ABORTED = 130


class Want(enum.IntFlag):
    """The bits of AMPL's keyword `wantsol`."""

    SOL_FILE = 1
    PRIMALS = 2
    DUALS = 4
    NO_SUMMARY = 8


class Request(NamedTuple):
    model: Path
    sol: Path
    options: Options
    objective: int | None  # counted from 1, with 0 for none; None for the first, if there is one
    want: Want
    shows_progress: bool
    shows_timing: bool
    shows_version: bool


_EXIT_CODES = {
    Exit.OPTIMAL: "optimal, or a .sol file was written",
    Exit.ERROR: "an internal error",
    Exit.BAD_INPUT: "a wrong option, an unreadable file or an unsupported model",
    Exit.INFEASIBLE: "infeasible",
    Exit.UNBOUNDED: "unbounded",
    Exit.FEASIBLE: "stopped with a solution and an open gap",
    Exit.UNKNOWN: "stopped without a solution",
    Exit.ABORTED: "aborted by Ctrl-C outside the search, or by a second one",
}
# Those that AMPL's solvers have in common. Each takes a whole number.
_KEYWORDS = {
    "objno": "The objective to optimize, counted from 1; 0 looks for any feasible point. Default: 1.",
    "outlev": "0 leaves out the progress table. Default: 1.",
    "timing": "1 prints the seconds of each phase.",
    "version": "Prints the version; it needs no value.",
    "wantsol": "Without -AMPL, the sum of: 1 write a .sol file, 2 print the solution, 4 print the duals, "
    "8 leave out the summary.",
}
_SYNONYMS = {"timelimit": "time_limit", "timelim": "time_limit"}
_KNOWN, _BARE = {*DECLARED, *_KEYWORDS, *_SYNONYMS}, {"version"}


def _option_help() -> dict[str, str]:
    texts = {}
    for name, option in DECLARED.items():
        if (kind := option.metadata["kind"]).textual:
            default = ("on" if option.default else "off") if kind is SWITCH else option.default
            texts[name] = option.metadata["help"] + ("" if default is None else f" Default: {default}.")
    return texts


class _ListKeywords(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:  # type: ignore[override]
        texts = _option_help() | _KEYWORDS
        width = max(map(len, texts))
        print("\n".join(f"{name:<{width}}  {texts[name]}" for name in sorted(texts)))
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sbb",
        usage="sbb [flags] model.nl [-AMPL] [name=value ...]",
        description="Find a global optimum of the model in an AMPL .nl file.\n"
        "Solver options also come as name=value, here or in $sbb_options.",
        epilog="exit codes:\n" + "\n".join(f"  {code:<4d}{text}" for code, text in _EXIT_CODES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,
    )
    parser.add_argument("model", help="the .nl file; names come from .col and .row files beside it")
    parser.add_argument("assignments", nargs="*", default=[], help=argparse.SUPPRESS)
    parser.add_argument("-h", "-?", "--help", action="help", help="show this message")
    parser.add_argument("-=", action=_ListKeywords, nargs=0, help="list the names that name=value takes")
    parser.add_argument("-v", "--version", action="version", version=f"sbb {__version__}")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    output.add_argument("-AMPL", action="store_true", help="write the answer to a .sol file beside the model")
    parser.add_argument("-s", dest="sol", action="store_true", help="write that file, and print the summary")
    parser.add_argument("-o", dest="sol_path", metavar="FILE", help="write it to FILE instead")
    parser.add_argument("-e", action="store_true", help="no effect: sbb never echoes its options")
    parser.add_argument("--duals", action="store_true", help="report the constraints' duals too")
    parser.add_argument("-q", "--quiet", action="store_true", help="leave out the progress table")
    group = parser.add_argument_group("solver options")
    for name, text in _option_help().items():
        kind = DECLARED[name].metadata["kind"]
        group.add_argument(
            f"--{name.replace('_', '-')}",
            dest=name,
            metavar="on|off" if kind is SWITCH else "|".join(kind.choices) or "VALUE",
            help=text.replace("%", "%%"),
        )
    return parser


def read_flags(argv: Sequence[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """The flags, and the words that are left. AMPL may add letters to -AMPL, about echoing options."""
    words = [
        "-AMPL" if word.startswith("-AMPL") else word for word in (sys.argv[1:] if argv is None else argv)
    ]
    return _parser().parse_known_intermixed_args(words)


def read_request(flags: argparse.Namespace, unknown: list[str]) -> Request:
    given = _given(flags, unknown)
    keywords = {name: _whole(name, given.pop(name)) for name in _KEYWORDS if name in given}
    model = Path(flags.model)
    if model.suffix != ".nl" and (flags.AMPL or not model.exists()):  # AMPL passes a stub
        model = Path(f"{model}.nl")
    if flags.AMPL:
        want = Want.SOL_FILE | Want.NO_SUMMARY  # the caller shows the file's message
    else:
        wants_file = Want.SOL_FILE if flags.sol or flags.sol_path else Want(0)
        want = Want(keywords.get("wantsol", wants_file or Want.PRIMALS) & sum(Want)) | wants_file
        want |= Want.DUALS if flags.duals else 0
    usual_level = 0 if Want.NO_SUMMARY in want and not flags.AMPL else 1  # the table ends with a summary
    return Request(
        model=model,
        sol=Path(flags.sol_path) if flags.sol_path else model.with_suffix(".sol"),
        options=parse_options(given),
        objective=keywords.get("objno"),
        want=want,
        shows_progress=not (flags.json or flags.quiet) and keywords.get("outlev", usual_level) > 0,
        shows_timing=bool(keywords.get("timing")),
        shows_version=bool(keywords.get("version")),
    )


def _given(flags: argparse.Namespace, unknown: list[str]) -> dict[str, Any]:
    """The environment, then the words, then the flags. An unknown flag is an unknown option."""
    for flag in unknown:
        if flag.startswith("-"):
            _canonical(flag.lstrip("-").split("=")[0].replace("-", "_"))
    words = [*flags.assignments, *(word.removeprefix("--") for word in unknown)]
    sources = [
        read_assignments(os.environ.get("sbb_options", ""), _BARE),
        read_words(words, _KNOWN, _BARE),
        {name: value for name in DECLARED if (value := getattr(flags, name, None)) is not None},
    ]
    return {_canonical(name): value for source in sources for name, value in source.items()}


def _canonical(name: str) -> str:
    """AMPL's solvers ignore the case of a name."""
    if (lower := name.lower()) not in _KNOWN:
        hint = nearest(name, [*DECLARED, *_KEYWORDS])
        raise OptionError(f"Unknown option '{name}'. The nearest valid one is '{hint}'.")
    return _SYNONYMS.get(lower, lower)


def _whole(name: str, value: str) -> int:
    if not value.isdecimal():
        raise OptionError(f"Option '{name}' must be a whole number, at least 0, not {value!r}.")
    return int(value)
