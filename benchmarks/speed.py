"""Measure what a node and a start cost. Run as `python -m benchmarks.speed COMMAND`; each prints Markdown.

nodes     nodes per second, and the share of the time outside the LP solver, with local solves off
set-up    the time of translation, reformulation and set-up on the instances of some folders
start-up  the time of the README's example in a new process, with the kernels compiled and without

To compare two versions, run the same command from a checkout of each, in turn.
"""

import argparse
import contextlib
import functools
import gc
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import pyomo.environ as pyo

import pyomo_sbb
from benchmarks.report import _table
from pyomo_sbb.engines.highs import Highs

_CHECKOUT = Path(__file__).parents[1]
_LP_METHODS = ("load", "add_rows", "set_bounds", "set_cost", "solve", "basis", "tableau_rows")
_PREPARING = ("translation", "reformulation", "set-up")


def _solve(path: Path, options: dict[str, Any]) -> tuple[Any, float]:
    model = pyomo_sbb.read_nl(path)
    model.del_component("dual")
    gc.collect()
    start = time.perf_counter()
    results = pyo.SolverFactory("sbb").solve(model, options=options, load_solutions=False)
    return results.solver, time.perf_counter() - start


@contextlib.contextmanager
def _timed_lp_solver() -> Iterator[Counter[str]]:
    """Yields the seconds spent in the methods of the LP solver's adapter, and the number of solves."""
    totals: Counter[str] = Counter()

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            answer = method(*arguments)
            totals["seconds"] += time.perf_counter() - start
            totals[method.__name__] += 1
            return answer

        return call

    with mock.patch.multiple(Highs, **{name: timed(getattr(Highs, name)) for name in _LP_METHODS}):
        yield totals


def nodes(arguments: argparse.Namespace) -> None:
    options = {"node_limit": arguments.nodes, "local_solves": "off"} | arguments.options
    _solve(arguments.files[0], {"node_limit": 50})  # links the kernels
    rows = []
    for path in arguments.files:
        runs = []
        for _ in range(arguments.repeat):
            with _timed_lp_solver() as lp:
                solver, seconds = _solve(path, options)
            runs.append((solver.nodes / seconds, 1 - lp["seconds"] / seconds, lp["solve"] / solver.nodes))
        rate, outside, solves = map(statistics.median, zip(*runs, strict=True))
        rows.append([path.stem, solver.nodes, f"{rate:.0f}", f"{solves:.2f}", f"{outside:.0%}"])
    print(_table(["instance", "nodes", "nodes per second", "LPs per node", "outside the LP solver"], rows))


def set_up(arguments: argparse.Namespace) -> None:
    rows = []
    for folder in arguments.folders:
        fastest: dict[str, list[float]] = {phase: [] for phase in _PREPARING}
        for path in sorted(folder.glob("*.nl")):
            runs = [_solve(path, {"node_limit": 0})[0].phases for _ in range(arguments.repeat)]
            for phase, times in fastest.items():
                times.append(min(run[phase] for run in runs))
        means = [1e3 * statistics.geometric_mean(times) for times in fastest.values()]
        rows.append([folder.name, *(f"{mean:.2f}" for mean in (*means, sum(means)))])
    print(_table(["set", *(f"{phase}, ms" for phase in _PREPARING), "sum"], rows))


def start_up(arguments: argparse.Namespace) -> None:
    example = re.findall(r"```python\n(.*?)```", (_CHECKOUT / "README.md").read_text("utf-8"), re.DOTALL)[0]

    def seconds(script: str, folder: str) -> float:
        environment = os.environ | {"XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": ""}
        start = time.perf_counter()
        command = [arguments.python, "-c", script]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start

    def median(script: str, folder: str) -> float:
        return statistics.median(seconds(script, folder) for _ in range(arguments.repeat))

    with tempfile.TemporaryDirectory() as folder:
        rows = [
            ("the first run", seconds(example, folder)),
            ("later runs", median(example, folder)),
            ("importing Pyomo alone", median("import pyomo.environ", folder)),
        ]
        without_kernels = shutil.ignore_patterns("compiled")
        shutil.copytree(_CHECKOUT / "pyomo_sbb", Path(folder, "pyomo_sbb"), ignore=without_kernels)
        rows.append(("a first run that must compile", seconds(example, folder)))
    print(_table(["", "seconds"], [(name, f"{value:.2f}") for name, value in rows]))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.speed", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--repeat", type=int, default=3, help="runs of each measurement (3)")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser("nodes")
    command.set_defaults(run=nodes)
    command.add_argument("files", nargs="+", type=Path, help=".nl files")
    command.add_argument("--nodes", type=int, default=1500, help="the most to bound (1500)")
    command.add_argument(
        "--options", type=json.loads, default={}, metavar="JSON", help="more options for sbb"
    )
    command = commands.add_parser("set-up")
    command.set_defaults(run=set_up)
    command.add_argument("folders", nargs="+", type=Path, help="each with .nl files")
    command = commands.add_parser("start-up")
    command.set_defaults(run=start_up)
    command.add_argument("--python", default=sys.executable, help="of the environment to try")
    arguments = parser.parse_args(argv)
    arguments.run(arguments)


if __name__ == "__main__":
    main()
