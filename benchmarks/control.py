"""Time the first point on a discretised control problem, beside plain Ipopt, and check the time limit.

Run as `python -m benchmarks.control`. Plain Ipopt is CasADi's, which must be installed.
"""

import argparse
import math
import multiprocessing
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import psutil
import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401 (registers the solver)
from benchmarks.report import _table

_HORIZON, _START, _LEAST_VELOCITY = 10.0, (1.0, 0.0), -0.25
_SAME = 1e-4  # a relative difference in the objective that does not count
_SAMPLING = 0.02  # seconds between looks at the memory


def _acceleration(position: Any, velocity: Any, force: Any) -> Any:
    return (1 - position**2) * velocity - position + force


def oscillator(variables: int) -> pyo.ConcreteModel:
    """Bring a Van der Pol oscillator to rest, by backward Euler steps."""
    m, steps = pyo.ConcreteModel(), variables // 3
    times, h = range(1, steps + 1), _HORIZON / steps
    m.position, m.velocity = pyo.Var(times, bounds=(-5, 5)), pyo.Var(times, bounds=(_LEAST_VELOCITY, 5))
    m.force = pyo.Var(times, bounds=(-1, 1))
    x, v, u = {0: _START[0], **m.position}, {0: _START[1], **m.velocity}, m.force
    m.moves = pyo.Constraint(times, rule=lambda m, t: x[t] == x[t - 1] + h * v[t])
    m.speeds = pyo.Constraint(times, rule=lambda m, t: v[t] == v[t - 1] + h * _acceleration(x[t], v[t], u[t]))
    m.effort = pyo.Objective(expr=h * sum(x[t] ** 2 + v[t] ** 2 + u[t] ** 2 for t in times))
    return m


def _plain_ipopt(variables: int) -> tuple[float, float]:
    """The seconds of the solve alone, and its objective."""
    import casadi

    steps = variables // 3
    h, (x, v, u) = _HORIZON / steps, (casadi.SX.sym(name, steps) for name in "xvu")
    moves = x - casadi.vertcat(_START[0], x[:-1]) - h * v
    speeds = v - casadi.vertcat(_START[1], v[:-1]) - h * _acceleration(x, v, u)
    z = casadi.vertcat(x, v, u)
    problem = {"x": z, "f": h * casadi.sumsqr(z), "g": casadi.vertcat(moves, speeds)}
    solver = casadi.nlpsol(
        "plain", "ipopt", problem, {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False}
    )
    lower, upper = [-5] * steps + [_LEAST_VELOCITY] * steps + [-1] * steps, [5] * 2 * steps + [1] * steps
    start = time.perf_counter()
    found = solver(x0=0, lbx=lower, ubx=upper, lbg=0, ubg=0)
    return time.perf_counter() - start, float(found["f"])


def _sbb(variables: int, time_limit: float) -> tuple[list[tuple[float, float]], float, float]:
    """Each point's seconds without translation and its objective, all seconds, and the MB added."""
    solver, process, done = pyo.SolverFactory("sbb"), psutil.Process(), threading.Event()
    solver.solve(oscillator(3000), options={"node_limit": 0})  # loads the libraries
    model = oscillator(variables)
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(_SAMPLING):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    results = solver.solve(model, options={"time_limit": time_limit}, load_solutions=False).solver
    total = time.perf_counter() - start
    done.set()
    points = [(seconds - results.phases["translation"], value) for seconds, value, _ in results.incumbents]
    return points or [(math.nan, math.nan)], total, (max(sizes) - sizes[0]) / 1e6


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(function, *arguments).result()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.control", description=__doc__)
    parser.add_argument("--variables", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--time-limit", type=float, default=30, help="seconds (default: 30)")
    arguments, rows = parser.parse_args(argv), []
    for variables in arguments.variables:
        plain, plain_objective = _in_new_process(_plain_ipopt, variables)
        points, total, megabytes = _in_new_process(_sbb, variables, arguments.time_limit)
        as_good = [seconds for seconds, value in points if value <= plain_objective * (1 + _SAME)]
        times = (plain, points[0][0], min(as_good, default=math.nan), total)
        rows.append([variables, *(f"{seconds:.2f}" for seconds in times), f"{megabytes:.0f}"])
    header = ["variables", "plain Ipopt, s", "first point, s", "one as good, s", "whole solve, s", "MB added"]
    print(_table(header, rows))


if __name__ == "__main__":
    main()
