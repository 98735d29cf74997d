"""Print our figures beside those of Liberti's thesis (2004), as Markdown tables.

Run as `python -m benchmarks.thesis [SECTION ...]`. The exit code is 1 if a solve contradicts an optimum.
"""

import argparse
import json
import math
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from benchmarks import scip
from benchmarks import thesis_figures as thesis
from benchmarks.blending import PROBLEMS, p_formulation
from benchmarks.pooling import verdict
from benchmarks.scip import Run
from benchmarks.thesis_models import detailed_example, odd_power, semi_separable, two_squares
from pyomo_sbb.form.curves import tangent_ratio

Table = Iterator[Sequence[Any]]  # the first row is the heading


def transform(name: str, model: pyo.ConcreteModel, **options: Any) -> Any:
    return pyo.TransformationFactory(name).apply_to(model, **options)


def solve(model: pyo.ConcreteModel, **options: Any) -> Run:
    results = pyo.SolverFactory("sbb").solve(model, options=options)
    nodes = results.solver.statistics.branch_and_bound.number_of_bounded_subproblems
    status = str(results.solver.termination_condition)
    return Run(status, results.problem.upper_bound, results.problem.lower_bound, nodes, 0.0)


def nodes(run: Run, optimum: float) -> str:
    """For a run that met its limit, also how far its bound is from the known optimum."""
    gap = math.inf if run.bound is None else (optimum - run.bound) / abs(optimum)
    return {"ok": str(run.nodes), "open": f"> {run.nodes} ({gap:.1%})", "WRONG": "WRONG"}[
        verdict(run, optimum)
    ]


def statistics(model: pyo.ConcreteModel) -> tuple[int, ...]:
    """A row of Table 3.1, counted on the transformed Pyomo models."""
    standard = pyo.TransformationFactory("smith_standard_form").create_using(model)
    degrees = [
        c.body.polynomial_degree() for c in standard.component_data_objects(pyo.Constraint, active=True)
    ]
    sizes = (
        model.nvariables(),
        model.nconstraints(),
        standard.nvariables(),
        degrees.count(1),
        degrees.count(2),
    )
    report = transform("reduction_constraints", model)
    return *sizes, report.constraints, report.new_products


def root_bound(model: pyo.ConcreteModel, **options: Any) -> float:
    transform("convex_relaxation", model, **options)
    results = pyo.SolverFactory("highs").solve(model)
    pyo.assert_optimal_termination(results)
    return results.problem.lower_bound


def odd_power_optimum(k: int) -> float:
    x = -((2 * k + 1) ** (-1 / (2 * k)))
    return x - x ** (2 * k + 1)


def table_3_1(_: argparse.Namespace) -> Table:
    """Table 3.1: problem statistics"""
    yield "problem", "n org", "m org", "n std", "m std", "BT", "RC", "NB", "thesis"
    for problem, printed in zip(PROBLEMS, thesis.TABLE_3_1, strict=True):
        ours = statistics(p_formulation(problem))
        yield problem.name, *ours, "the same" if ours == printed else printed


def table_3_2(arguments: argparse.Namespace) -> Table:
    """Table 3.2: nodes without and with reduction constraints"""
    yield "problem", "thesis, without", "thesis, with", "ours, without", "ours, with"
    options = {"preset": "smith", "time_limit": arguments.time_limit}
    for problem, printed in zip(PROBLEMS, thesis.TABLE_3_2, strict=True):
        runs = [
            solve(p_formulation(problem), reduction_constraints=r, **options) for r in ("off", "per_variable")
        ]
        yield problem.name, *printed, *(nodes(run, problem.optimum) for run in runs)


def section_3_4(_: argparse.Namespace) -> Table:
    """Section 3.4: the detailed example"""
    yield "", "thesis", "ours"
    model = detailed_example()
    report = transform("reduction_constraints", model)
    for j, printed in enumerate(thesis.SECTION_3_4, 1):
        ours = sorted(c.name for c, multiplier in report.multiplications if multiplier is model.z[j])
        yield f"z[{j}] multiplies", " ".join(f"c[{i}]" for i in printed), " ".join(ours)
    yield "reduction constraints", 21, report.constraints
    yield "new products", 3, report.new_products
    yield "products left", 2, report.products_after


def problem_3_34(arguments: argparse.Namespace) -> Table:
    """Problem (3.34): the unified graph"""
    yield "method", "constraints, thesis", "ours", "new products, thesis", "ours", "nodes, thesis", "ours"
    for method, printed in (("per_variable", (0, 0, 255)), ("unified", (2, 1, 1))):
        report = transform("reduction_constraints", two_squares(), method=method)
        run = solve(
            two_squares(), preset="smith", reduction_constraints=method, time_limit=arguments.time_limit
        )
        yield (
            method,
            printed[0],
            report.constraints,
            printed[1],
            report.new_products,
            printed[2],
            nodes(run, 0.5),
        )


def table_4_1(_: argparse.Namespace) -> Table:
    """Table 4.1: the roots r_k"""
    yield "k", "thesis", "ours"
    for k, printed in enumerate(thesis.TABLE_4_1, 1):
        yield k, printed, f"{tangent_ratio(k):.10f}"


def table_4_3(arguments: argparse.Namespace) -> Table:
    """Table 4.3: nodes for problem (4.24)"""
    kinds = ("envelope", "bilinear", "alpha")
    ours = [f"ours, {kind}" for kind in kinds]
    yield "k", "thesis, envelope", "thesis, bilinear", *ours
    for k, printed in enumerate(zip(*thesis.TABLE_4_3, strict=True), 1):
        runs = [
            solve(odd_power(k), preset="smith", odd_power=kind, time_limit=arguments.time_limit)
            for kind in kinds
        ]
        yield k, *printed, *(nodes(run, odd_power_optimum(k)) for run in runs)


def example_2_1_1(arguments: argparse.Namespace) -> Table:
    """Example 2.1.1: a semi-separable problem"""
    yield "", "objective", "x1 x2", "x3", "x4", "nodes"
    yield "thesis", "-1056.6875", "-1.0000", "7.5000", "1.1447", ""
    for preset in ("smith", "default"):
        model = semi_separable()
        run, x = solve(model, preset=preset, rel_gap=1e-8, time_limit=arguments.time_limit), model.x
        values = (f"{pyo.value(v):.4f}" for v in (model.objective, x[1] * x[2], x[3], x[4]))
        yield f"preset {preset}", *values, nodes(run, -1056.6875)


def root_bounds(_: argparse.Namespace) -> Table:
    """Root bounds, by HiGHS on the transformed models"""
    yield "problem", "McCormick", "reduction, products kept", "reduction, eliminated", "full RLT", "optimum"
    for problem in PROBLEMS:
        plain, kept, eliminated, full = (p_formulation(problem) for _ in range(4))
        transform("reduction_constraints", kept, eliminate=False)
        transform("reduction_constraints", eliminated)
        bounds = [f"{root_bound(model):.2f}" for model in (plain, kept, eliminated)]
        # With 100 variables and more, that LP has tens of thousands of rows.
        rlt = f"{root_bound(full, rlt=True):.2f}" if full.nvariables() < 100 else "not run"
        yield problem.name, *bounds, rlt, f"{problem.optimum:.2f}"


def with_scip(arguments: argparse.Namespace) -> Table:
    """SCIP before and after reduction_constraints"""
    yield (
        "problem",
        "nodes, before",
        "seconds",
        "nodes, products kept",
        "seconds",
        "nodes, eliminated",
        "seconds",
    )
    for problem in PROBLEMS:
        before, kept, eliminated = (p_formulation(problem) for _ in range(3))
        transform("reduction_constraints", kept, eliminate=False)
        transform("reduction_constraints", eliminated)
        runs = [scip.solve_model(model, arguments.time_limit) for model in (before, kept, eliminated)]
        yield problem.name, *(c for run in runs for c in (nodes(run, problem.optimum), f"{run.seconds:.2f}"))


def scale(arguments: argparse.Namespace) -> Table:
    """Scale: reduction_constraints on a sparse network"""
    yield "method", "products", "constraints", "products after", "seconds", "megabytes"
    for method in ("per_variable", "unified"):
        runs = []
        for products in (arguments.products // 10, arguments.products):
            command = [sys.executable, "-m", "benchmarks.thesis_scale", str(products), method]
            runs.append(run := json.loads(subprocess.check_output(command, cwd=Path(__file__).parent.parent)))
            costs = f"{run['seconds']:.2f}", f"{run['megabytes']:.0f}"
            yield method, products, run["constraints"], run["products_after"], *costs
        ratios = (f"{runs[1][key] / max(runs[0][key], 1e-3):.1f}" for key in ("seconds", "megabytes"))
        yield method, "ratio", "", "", *ratios


SECTIONS = {
    "3.1": table_3_1,
    "3.2": table_3_2,
    "3.4": section_3_4,
    "3.34": problem_3_34,
    "4.1": table_4_1,
    "4.3": table_4_3,
    "2.1.1": example_2_1_1,
    "root": root_bounds,
    "scip": with_scip,
    "scale": scale,
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.thesis", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)} (default: all)"
    )
    parser.add_argument("--time-limit", type=float, default=8, help="seconds for each solve (default: 8)")
    parser.add_argument("--products", type=int, default=100_000, help="in 'scale' (default: 100000)")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    if arguments.products < 200:
        parser.error("--products must be at least 200")
    wrong = False
    for name in arguments.sections or SECTIONS:
        print(f"## {SECTIONS[name].__doc__}\n")
        if name == "scip" and not scip.available():
            print("This needs pyscipopt.\n")
            continue
        for k, row in enumerate(SECTIONS[name](arguments)):
            print(f"| {' | '.join(map(str, row))} |", flush=True)
            if not k:
                print("|---" + "|--:" * (len(row) - 1) + "|")
            wrong |= "WRONG" in row
        print()
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
