"""Solve the thirteen blending problems in both formulations, beside SCIP where pyscipopt is installed.

Run as `python -m benchmarks.pooling`. The exit code is 1 if sbb contradicts a published optimum.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable, Sequence

import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401 (registers the solver)
from benchmarks import scip
from benchmarks.blending import PROBLEMS, p_formulation, pq_formulation
from benchmarks.scip import Run

FORMULATIONS = {"p": p_formulation, "pq": pq_formulation}


def solve_with_sbb(model: pyo.ConcreteModel, time_limit: float) -> Run:
    """The time covers the whole call, with the translation of the Pyomo model."""
    solver = pyo.SolverFactory("sbb")
    start = time.perf_counter()
    results = solver.solve(model, options={"time_limit": time_limit})
    seconds = time.perf_counter() - start
    objective, bound = (
        value if value is not None and math.isfinite(value) else None
        for value in (results.problem.upper_bound, results.problem.lower_bound)
    )
    nodes = results.solver.statistics.branch_and_bound.number_of_bounded_subproblems
    return Run(str(results.solver.termination_condition), objective, bound, nodes, seconds)


def verdict(run: Run, optimum: float) -> str:
    """Judge a run against the published optimum: "ok", "open" after a limit, or "WRONG"."""
    slack = 2 * scip.REL_GAP * abs(optimum)
    too_good = run.objective is not None and run.objective < optimum - slack
    cut_off = run.bound is not None and run.bound > optimum + slack
    if too_good or cut_off or run.status in ("infeasible", "unbounded"):
        return "WRONG"
    if run.status != "optimal":
        return "open"
    return "ok" if run.objective is not None and run.objective <= optimum + slack else "WRONG"


def _cells(run: Run, optimum: float) -> str:
    objective = "-" if run.objective is None else f"{run.objective:.4f}"
    return f" | {objective:>12} {run.nodes:>7} {run.seconds:>8.3f} {verdict(run, optimum):<5}"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pooling", description=__doc__)
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve (default: 60)")
    parser.add_argument("--only", default="", metavar="TEXT", help="only problems with this in their name")
    parser.add_argument("--no-scip", action="store_true", help="run sbb alone")
    arguments = parser.parse_args(argv)
    problems = [problem for problem in PROBLEMS if arguments.only.lower() in problem.name.lower()]
    if not problems:
        parser.error(f"no problem has {arguments.only!r} in its name")

    solvers: dict[str, Callable[[pyo.ConcreteModel, float], Run]] = {"sbb": solve_with_sbb}
    if scip.available() and not arguments.no_scip:
        solvers["SCIP"] = scip.solve_model
    for solve in solvers.values():  # keeps compiling and loading libraries out of the first row
        solve(p_formulation(PROBLEMS[0]), arguments.time_limit)

    titles = "".join(f" | {name + ' optimum':>12} {'nodes':>7} {'seconds':>8} {'':<5}" for name in solvers)
    print(f"{'problem':<10} {'form':<4} {'published':>10}{titles}".rstrip())
    runs: dict[str, list[tuple[Run, str]]] = {name: [] for name in solvers}
    for label, formulation in FORMULATIONS.items():
        for problem in problems:
            line = f"{problem.name:<10} {label:<4} {problem.optimum:>10.4f}"
            for name, solve in solvers.items():
                # A fresh model each time, so that no solver starts from another's solution.
                run = solve(formulation(problem), arguments.time_limit)
                runs[name].append((run, verdict(run, problem.optimum)))
                line += _cells(run, problem.optimum)
            print(line.rstrip(), flush=True)
    for name, judged in runs.items():
        solved = sum(word == "ok" for _, word in judged)
        nodes, seconds = sum(run.nodes for run, _ in judged), sum(run.seconds for run, _ in judged)
        print(f"{name}: {solved} of {len(judged)} solved, {nodes} nodes, {seconds:.2f} s")
    return int(any(word == "WRONG" for _, word in runs["sbb"]))


if __name__ == "__main__":
    sys.exit(main())
