"""Solve a folder of .nl files, beside SCIP where pyscipopt is installed, and judge the answers.

Run as `python -m benchmarks.run FOLDER`. Each run is reported on standard error, and the tables, in
Markdown, on standard output. The exit code is 1 if sbb fails or contradicts the folder's .solu file.
"""

import argparse
import contextlib
import dataclasses
import importlib.util
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks import report, scip
from benchmarks.judge import FAILED, SOLVED, WRONG, Known, gaps, read_solu, verdict
from benchmarks.worker import SOLVERS, Worker
from pyomo_sbb.ampl.parse import parse_nl
from pyomo_sbb.ampl.tokens import NlError
from pyomo_sbb.options import DECLARED, SWITCH, parse_options

# By its label: a solver and its options.
Entries = dict[str, tuple[str, dict[str, Any]]]


def ablations() -> dict[str, dict[str, Any]]:
    """For each technique, the options that turn it off, or that take each other way if it has no off."""
    settings = {}
    for name, option in DECLARED.items():
        kind = option.metadata["kind"]
        others = ["off"] if kind is SWITCH or "off" in kind.choices else kind.choices
        for value in others:
            if kind.convert(value) != option.default:
                settings[f"{name}={value}"] = {name: value}
    return settings


def measure(
    files: list[Path], known: dict[str, Known], entries: Entries, time_limit: float
) -> report.Records:
    """One run at a time, and all entries on one instance in turn, so that they meet the same load."""
    records: report.Records = {label: [] for label in entries}
    with contextlib.ExitStack() as stack:
        workers = {solver: stack.enter_context(Worker(solver)) for solver in SOLVERS}
        for path in files:
            maximize = False
            with contextlib.suppress(NlError):  # the solvers will report it
                maximize = parse_nl(path).maximize.get(0, False)
            for label, (solver, options) in entries.items():
                measurement = workers[solver].solve(path, time_limit, options)
                run, gap = measurement.run, parse_options(options).rel_gap
                word, reason = verdict(run, known.get(path.stem, Known()), maximize, gap)
                seconds = min(run.seconds, time_limit) if word == SOLVED else time_limit
                distances = None
                if (value := known.get(path.stem, Known())).value is not None:
                    distances = (1.0, 1.0) if word in (WRONG, FAILED) else gaps(run, value, maximize)
                records[label].append(report.Record(path.stem, word, reason, seconds, measurement, distances))
                objective, bound = ("-" if v is None else f"{v:.8g}" for v in (run.objective, run.bound))
                print(
                    f"{path.stem:<28} {label:<{max(map(len, entries))}} {word:<6} {run.seconds:8.3f} s "
                    f"{run.nodes:8d} nodes {objective:>15} {bound:>15} {reason}".rstrip(),
                    file=sys.stderr,
                )
    return records


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the .nl files and one or more .solu files")
    parser.add_argument(
        "--solvers", nargs="+", choices=SOLVERS, help="ratios are to the first (default: scip sbb)"
    )
    parser.add_argument("--time-limit", type=float, default=10, help="seconds for each run (default: 10)")
    parser.add_argument(
        "--shift", type=float, default=0.1, help="of the mean time, in seconds (default: 0.1)"
    )
    parser.add_argument("--options", type=json.loads, default={}, metavar="JSON", help="options for sbb")
    parser.add_argument("--only", default="*", metavar="GLOB", help="only instances whose name matches")
    parser.add_argument(
        "--ablation",
        nargs="*",
        metavar="OPTION",
        help="run sbb with each technique off, or each of those named",
    )
    parser.add_argument("--profile", type=Path, metavar="PNG", help="draw a performance profile")
    parser.add_argument("--save", type=Path, metavar="JSON", help="write every run's figures")
    return parser


def _entries(arguments: argparse.Namespace) -> Entries:
    if not isinstance(arguments.options, dict):
        raise ValueError('--options takes a JSON object, such as {"obbt": "off"}')
    parse_options(arguments.options)
    if arguments.ablation is None:
        solvers = arguments.solvers or ["scip"] * scip.available() + ["sbb"]
        if "scip" in solvers and not scip.available():
            raise ValueError("SCIP needs the package pyscipopt")
        return {solver: (solver, arguments.options if solver == "sbb" else {}) for solver in solvers}
    parse_options(dict.fromkeys(arguments.ablation))
    return {"default": ("sbb", arguments.options)} | {
        label: ("sbb", arguments.options | change)
        for label, change in ablations().items()
        if not arguments.ablation or change.keys() & arguments.ablation
    }


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    files, known = sorted(arguments.folder.glob(f"{arguments.only}.nl")), {}
    try:
        entries = _entries(arguments)
        for path in sorted(arguments.folder.glob("*.solu")):
            known |= read_solu(path)
    except ValueError as error:
        parser.error(str(error))
    if not files or not known:
        parser.error(f"{arguments.folder} needs files that match {arguments.only}.nl, and a .solu file")
    if arguments.profile and not importlib.util.find_spec("matplotlib"):
        parser.error("--profile needs the package matplotlib")

    records = measure(files, known, entries, arguments.time_limit)
    title = f"{arguments.folder.resolve().name}: {len(files)} instances, {arguments.time_limit:g} s each"
    print(f"{title}. Means are geometric, shifted by {arguments.shift:g} s and {report.NODE_SHIFT} nodes.")
    print("An unsolved run counts as the time limit, and nodes are over the instances that all solved.")
    if unknown := [path.stem for path in files if path.stem not in known]:
        print(f"No known value to judge by: {', '.join(unknown)}.")
    print(f"\n{report.summary(records, arguments.shift)}")
    print(f"\n{report.gaps(records)}")
    if "sbb" in records:
        print(f"\n{report.phases(records['sbb'])}")
    faults = [(label, r) for label, runs in records.items() for r in runs if r.verdict in (WRONG, FAILED)]
    for label, record in faults:
        print(f"\n{record.verdict}: {label} on {record.instance}: {record.reason}")
    if arguments.save:
        arguments.save.write_text(json.dumps(records, default=dataclasses.asdict, indent=1), encoding="utf-8")
    if arguments.profile:
        report.draw_profile(records, title, arguments.profile)
    return int(any(entries[label][0] == "sbb" for label, _ in faults))


if __name__ == "__main__":
    sys.exit(main())
