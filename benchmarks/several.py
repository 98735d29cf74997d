"""Time the option `solutions` on textbook problems: python -m benchmarks.several"""

import math
import statistics
import time

import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401 (registers the solver)

RUNS = 3


def model(bounds, objective=None, rows=None, integers=0):
    """The first variables are the integers."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)))
    for j, x in m.x.items():
        x.bounds, x.domain = bounds[j], pyo.Integers if j < integers else pyo.Reals
    if objective:
        m.f = pyo.Objective(expr=objective(*m.x.values()))
    m.rows = pyo.ConstraintList()
    for row in rows(*m.x.values()) if rows else ():
        m.rows.add(row)
    return m


def camel():
    return model(
        [(-3, 3), (-2, 2)], lambda x, y: 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
    )


def himmelblau(bound=5):
    """Its gradient is zero."""

    def rows(x, y):
        first, second = x**2 + y - 11, x + y**2 - 7
        return [4 * x * first + 2 * second == 0, 2 * first + 4 * y * second == 0]

    return model([(bound and -bound, bound)] * 2, rows=rows)


def shubert():
    def wave(x):
        return sum(j * pyo.cos((j + 1) * x + j) for j in range(1, 6))

    return model([(-10, 10)] * 2, lambda x, y: wave(x) * wave(y))


def brown(count=5):
    return model(
        [(-2, 2)] * count, rows=lambda *x: [v + sum(x) == count + 1 for v in x[:-1]] + [math.prod(x) == 1]
    )


def broyden(count=20):
    def rows(*x):
        padded = (0, *x, 0)
        return [(3 - 2 * v) * v - padded[j] - 2 * padded[j + 2] + 1 == 0 for j, v in enumerate(x)]

    return model([(-100, 100)] * count, rows=rows)


def styblinski_tang(count=4):
    return model([(-5, 5)] * count, lambda *x: sum(v**4 - 16 * v**2 + 5 * v for v in x))


CASES = {
    "Himmelblau's function, stationary points": (himmelblau, None),
    "Brown's almost linear system, 5 variables": (brown, None),
    "Broyden's tridiagonal system, 20 variables": (broyden, None),
    "Six-hump camel, global minima": (camel, 0),
    "Six-hump camel, local minima": (camel, None),
    "Shubert's function, global minima": (shubert, 0),
    "Styblinski and Tang's function, 4 variables, local minima": (styblinski_tang, None),
}


def timed(build, gap):
    """Processor time, which other work on the machine disturbs less."""
    m, start = build(), time.process_time()
    results = pyo.SolverFactory("sbb").solve(m, solutions=100, solution_gap=gap)
    return results.solver, time.process_time() - start


if __name__ == "__main__":
    print("| Problem | Solutions | Complete | Nodes | First run (s) | Median (s) |")
    print("|---|--:|---|--:|--:|--:|")
    for name, case in CASES.items():
        (first, *_), seconds = zip(*(timed(*case) for _ in range(RUNS)), strict=True)
        count, proven = len(first.solution_objectives), "yes" if first.solutions_complete else "no"
        median = statistics.median(seconds)
        print(f"| {name} | {count} | {proven} | {first.nodes} | {seconds[0]:.2f} | {median:.2f} |")
