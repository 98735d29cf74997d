"""Measure the parallel search. Run as `python -m benchmarks.parallel COMMAND`; each prints Markdown.

speed-up     one process against several, on the instances of some folders that take 3 to 60 s alone
memory       the memory per open region, and its growth with the length of the search
coordinator  the coordinator's cost per task, and the number of workers at which it would be the limit
"""

import argparse
import contextlib
import gc
import itertools
import multiprocessing
import statistics
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
import pyomo.environ as pyo

from benchmarks.judge import FAILED, SOLVED, WRONG, Known, read_solu, verdict
from benchmarks.report import _table
from benchmarks.worker import Worker
from pyomo_sbb.ampl.complements import build_solvable_model
from pyomo_sbb.ampl.parse import parse_nl


def packing(n: int) -> pyo.ConcreteModel:
    """Spread n points in the unit square. The greatest squared distance is 1/2 for 5 and 13/36 for 6."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.d = pyo.Var(range(n), bounds=(0, 1)), pyo.Var(range(n), bounds=(0, 1)), pyo.Var(bounds=(0, 2))
    m.order = pyo.Constraint(range(n - 1), rule=lambda m, i: m.x[i] <= m.x[i + 1])
    m.apart = pyo.Constraint(
        list(itertools.combinations(range(n), 2)),
        rule=lambda m, i, j: (m.x[i] - m.x[j]) ** 2 + (m.y[i] - m.y[j]) ** 2 >= m.d,
    )
    m.spread = pyo.Objective(expr=m.d, sense=pyo.maximize)
    return m


def _model(path: Path | None) -> pyo.ConcreteModel:
    if path is None:
        return packing(12)
    model = build_solvable_model(parse_nl(path))
    model.del_component("dual")
    return model


def _name(path: Path | None) -> str:
    return path.stem if path else "12 points in a square"


def speed_up(arguments: argparse.Namespace) -> int:
    files = {path.stem: path for folder in arguments.folders for path in sorted(folder.glob("*.nl"))}
    known: dict[str, Known] = {}
    for path in itertools.chain.from_iterable(folder.glob("*.solu") for folder in arguments.folders):
        known |= read_solu(path)
    if missing := set(arguments.names or ()) - files.keys():
        sys.exit(f"No such instance: {', '.join(sorted(missing))}")
    rows, ratios, faults, (shortest, longest) = [], [], [], arguments.between
    with Worker("sbb") as worker:

        def measure(name: str, threads: int) -> tuple[bool, Any]:
            run = worker.solve(files[name], longest, {"threads": threads}).run
            word, reason = verdict(
                run, known.get(name, Known()), parse_nl(files[name]).maximize.get(0, False)
            )
            print(
                f"{name:<28} {threads} {word:<6} {run.seconds:8.3f} s {run.nodes:8d} nodes", file=sys.stderr
            )
            if word in (WRONG, FAILED):
                faults.append(f"{word}: {name} with threads={threads}: {reason}")
            return word == SOLVED, run

        for name in arguments.names or files:
            solved, alone = measure(name, 1)
            if solved and alone.seconds >= shortest:
                runs = [measure(name, arguments.threads)[1] for _ in range(arguments.repeat)]
                seconds = statistics.geometric_mean(run.seconds for run in runs)
                nodes = round(statistics.mean(run.nodes for run in runs))
                ratios.append(alone.seconds / seconds)
                rows.append(
                    [name, f"{alone.seconds:.1f}", f"{seconds:.1f}", f"{ratios[-1]:.2f}", alone.nodes, nodes]
                )
    several = f"threads={arguments.threads}"
    print(_table(["instance", "seconds alone", several, "speed-up", "nodes alone", several], rows))
    if ratios:
        print(
            f"\nGeometric mean speed-up on {len(ratios)} instances: {statistics.geometric_mean(ratios):.2f}."
        )
        print(f"\nTo repeat: `--names {' '.join(row[0] for row in rows)}`")
    print("", *faults or ["No answer contradicts the known values."], sep="\n")
    return int(bool(faults))


def _grow(path: Path | None, nodes: int, threads: int) -> tuple[int, int, float]:
    """The nodes, the open regions and the bytes added since the root, at the end of a search."""
    from pyomo_sbb.drive import attempt

    process, seen = psutil.Process(), []

    @contextlib.contextmanager
    def measured(problem: Any, search: Any, monitor: Any, driver: Any = attempt._driver) -> Iterator[Any]:
        def watch() -> bool:
            if not seen:
                gc.collect()
                seen.append(process.memory_info().rss)
            return proceed()

        with driver(problem, search, monitor) as proceed:
            yield watch
            seen.append((search.nodes, search.open_nodes, process.memory_info().rss - seen[0]))

    pyo.SolverFactory("sbb").solve(packing(4), options={"local_solves": "always"})  # loads the libraries
    with mock.patch.object(attempt, "_driver", measured):
        pyo.SolverFactory("sbb").solve(_model(path), options={"node_limit": nodes, "threads": threads})
    return seen[-1]


def memory(arguments: argparse.Namespace) -> int:
    rows = []
    for path in arguments.files or [None]:
        runs = []
        for limit in (arguments.nodes, 10 * arguments.nodes):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                runs.append(fresh.submit(_grow, path, limit, arguments.threads).result())
            nodes, regions, added = runs[-1]
            each = f"{added / regions / 1e3:.1f}" if regions else "-"
            growth = f"{added / max(runs[0][2], 1):.1f}" if len(runs) > 1 else ""
            rows.append([_name(path), nodes, regions, f"{added / 1e6:.1f}", each, growth])
    print(_table(["model", "nodes", "open regions", "MB added", "kB per open region", "growth"], rows))
    return 0


def _overhead(path: Path | None, options: dict[str, Any]) -> list[str]:
    """The cost is all the processor time of this process, its threads included, but for its own nodes."""
    from pyomo_sbb.parallel.coordinator import Coordinator

    reports, own, first = [], 0.0, None
    merge, proceed, left = Coordinator._merge, Coordinator.proceed, time.thread_time()

    def merging(self: Coordinator, future: Any, report: Any) -> None:
        reports.append((report.seconds, report.nodes))
        merge(self, future, report)

    def proceeding(self: Coordinator) -> bool:
        nonlocal own, left, first, last
        if reports:
            own += time.thread_time() - left
            last = time.process_time() - own
            first = first or last
        answer = proceed(self)
        left = time.thread_time()
        return answer

    last = 0.0
    with mock.patch.multiple(Coordinator, _merge=merging, proceed=proceeding):
        pyo.SolverFactory("sbb").solve(_model(path), options=options)
    if first is None or len(reports) < 10:
        return [str(len(reports)), *"----"]
    seconds, nodes = map(statistics.mean, zip(*reports, strict=True))
    cost = (last - first) / len(reports)
    return [
        str(len(reports)),
        f"{nodes:.0f}",
        f"{seconds * 1e3:.0f}",
        f"{cost * 1e3:.1f}",
        f"{seconds / cost:.0f}",
    ]


def coordinator(arguments: argparse.Namespace) -> int:
    with contextlib.ExitStack() as stack:
        modes: dict[str, dict[str, Any]] = {"threads=2": {"threads": 2}}
        if arguments.dask:
            from distributed import Client, LocalCluster

            cluster = LocalCluster(
                n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            )
            modes["Dask"] = {"executor": stack.enter_context(Client(stack.enter_context(cluster)))}
        rows = [
            [_name(path), mode, *_overhead(path, options | {"time_limit": arguments.time_limit})]
            for path in arguments.files or [None]
            for mode, options in modes.items()
        ]
    header = [
        "model",
        "workers",
        "tasks",
        "nodes per task",
        "worker's ms",
        "coordinator's ms",
        "workers at the limit",
    ]
    print(_table(header, rows))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.parallel", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command = commands.add_parser("speed-up")
    command.set_defaults(run=speed_up)
    command.add_argument("folders", nargs="+", type=Path, help="each with .nl files and a .solu file")
    command.add_argument("--names", nargs="+", help="try only these instances")
    command.add_argument("--between", nargs=2, type=float, default=(3, 60), help="seconds alone (3 60)")
    command.add_argument("--threads", type=int, default=2)
    command.add_argument("--repeat", type=int, default=1, help="parallel runs of each instance")
    command = commands.add_parser("memory")
    command.set_defaults(run=memory)
    command.add_argument("files", nargs="*", type=Path, help=".nl files; by default a model built here")
    command.add_argument("--nodes", type=int, default=2000, help="of the shorter search (2000)")
    command.add_argument("--threads", type=int, default=1)
    command = commands.add_parser("coordinator")
    command.set_defaults(run=coordinator)
    command.add_argument("files", nargs="*", type=Path, help=".nl files; by default a model built here")
    command.add_argument("--time-limit", type=float, default=15)
    command.add_argument("--dask", action="store_true", help="also on a local cluster, with its scheduler")
    arguments = parser.parse_args(argv)
    return arguments.run(arguments)


if __name__ == "__main__":
    sys.exit(main())
