"""Random models with the structure that cuts, probing, mixing and decomposition look for.

    python -m benchmarks.fuzz_structured --count 1000 --seed 0

These are too large to sample. The reference is enumeration where all variables are whole, and else a
solve without those techniques. Its point is the `debug_point` of a solve with them.
"""

import argparse
import dataclasses
import itertools
import math
import random
import re
import sys
import traceback
from collections import Counter

import numpy as np
import pyomo.environ as pyo

from benchmarks import fuzz, fuzz_applied, fuzz_certificates, fuzz_cut, fuzz_reformulated
from benchmarks.fuzz import Verdict
from benchmarks.fuzz_models import Case, evaluate, weighted

INF = math.inf
PLAIN = dict.fromkeys(fuzz.BY_STRUCTURE, "off")
_MOST_ENUMERATED = 2**15


def semicontinuous(pick, case, linear=False):
    """Units that are off or run between limits, with fixed costs, loose big Ms and a demand to meet."""
    flows, switches, costs, digits = [], [], [], pick.choice([0, 2])
    for _ in range(pick.randint(8, 12)):
        most, big = pick.randint(3, 9), pick.choice([1, 1, 3, 100, 1e4])
        x, b = case.variable(0, pick.choice([most, most, INF])), case.variable(0, 1, True)
        on = pick.choice([b, b, f"(1 - {b})"])
        case.rows.append((-INF, f"{x} - {most * big}*{on}", 0))
        if pick.random() < 0.5:
            case.rows.append((0, f"{x} - {round(pick.uniform(0.5, 2), digits)}*{on}", INF))
        shapes = [f"{x}**2", f"({x} - 1)**2", f"exp({x}/3)", f"sqrt({x})", f"(-log(1 + {x}))", f"{x}**1.5"]
        costs += [weighted(pick, [x if linear else pick.choice(shapes)], 0.2, 2, 2)]
        costs += [weighted(pick, [on], 1, 12, digits)]
        flows.append(x)
        switches.append(on)
    demand = round(pick.uniform(5, 35), digits)
    case.rows.append((demand, weighted(pick, flows, 1, 2, digits), pick.choice([demand, INF])))
    case.rows.append((-INF, " + ".join(flows), 40))
    for _ in range(pick.randint(0, 3)):
        case.rows.append((-INF, weighted(pick, pick.sample(switches, 4), 1, 6), pick.randint(4, 9)))
    return " + ".join(costs)


def fixed_charge(pick, case):
    return semicontinuous(pick, case, linear=True)


def binary_quadratic(pick, case):
    """A maximum cut with signed weights, and sometimes a knapsack."""
    x = [case.variable(0, 1, True) for _ in range(pick.randint(8, 13))]
    edges = [f"({a} + {b} - 2*{a}*{b})" for a, b in itertools.combinations(x, 2) if pick.random() < 0.6]
    if pick.random() < 0.4:
        case.rows.append((-INF, weighted(pick, x, 1, 9), 2 * len(x)))
    return weighted(pick, edges, -9, 3, pick.choice([0, 1]))


def knapsacks(pick, case, linear=False):
    """Small integers, with bounds that need not be whole, under rows of either sign."""
    x = [case.variable(0, 1, True) for _ in range(pick.randint(4, 7))]
    x += [case.variable(pick.choice([-2, -1.5, 0]), pick.choice([2, 2.7, 3]), True) for _ in range(3)]
    digits = pick.choice([0, 0, 1])
    for _ in range(pick.randint(2, 4)):
        # Limits lie between the values that a row can take, so no tolerance decides a point.
        limit = pick.randint(0, 14) + 0.05
        low = pick.choice([-INF, -INF, limit - 4])
        case.rows.append((low, weighted(pick, pick.sample(x, 6), -4, 9, digits), limit))
    squares = [f"({weighted(pick, pick.sample(x, 2), -2, 2)} - {pick.random():.2f})**2" for _ in range(3)]
    return weighted(pick, x, -9, 3, digits) + ("" if linear else " + " + " + ".join(squares))


def linear_knapsacks(pick, case):
    return knapsacks(pick, case, linear=True)


def open_milp(pick, case):
    """A linear model with equalities, whose variables may lack bounds or have vast ones."""
    for _ in range(pick.randint(3, 7)):
        low, high = pick.choice([0, 0, -3.5, -INF, -1e9]), pick.choice([1, 4.5, 20, 1e5, 1e12, INF])
        case.variable(low, high, pick.random() < 0.6)
    x, digits = [f"x[{j}]" for j in range(len(case.known))], pick.choice([0, 0, 1])
    for _ in range(len(x) + pick.randint(-1, 2)):
        limit = pick.randint(-3, 20)
        low = pick.choice([-INF, limit - 30, limit - 30, limit - 2, limit])
        case.rows.append((low, weighted(pick, pick.sample(x, 3), -6, 9, digits), limit))
    return weighted(pick, x, -9, 9, digits)


def least_squares(pick, case):
    x = [case.variable(-3, 3, pick.random() < 0.8) for _ in range(pick.randint(2, 4))]
    residuals = [f"({weighted(pick, x, -3, 3, 1)} - {pick.uniform(-5, 5):.2f})**2" for _ in range(9)]
    return weighted(pick, residuals, 0.5, 2, 1)


def pooling(pick, case):
    """A p-formulation, whose qualities' bounds may be missing, loose, or cut into the inflows' range."""
    outputs, costs = [[] for _ in range(pick.randint(2, 3))], []
    for _ in range(pick.randint(1, 2)):
        inflows = [case.variable(pick.choice([0] * 9 + [1]), 20) for _ in range(pick.randint(1, 3))]
        outflows = [case.variable(0, pick.choice([10, 20, INF])) for _ in outputs]
        q = case.variable(*pick.choice([(0, 5), (1, 4), (-INF, INF), (0, INF), (2, 3), (0, 1.5), (4.5, 6)]))
        total, loss = " + ".join(outflows), pick.choice([1, 1, 0.5])
        case.rows.append((0, f"{loss}*({' + '.join(inflows)}) - ({total})", 0))
        mixed = pick.choice([f"{q}*({total})", " + ".join(f"{q}*{y}" for y in outflows)])
        mixed = pick.choice([mixed, mixed, f"{loss}*{q}*({' + '.join(inflows)})"])
        case.rows.append((0, f"{mixed} - {loss}*({weighted(pick, inflows, 1, 4, 1)})", 0))
        costs += [weighted(pick, inflows, 1, 8), weighted(pick, outflows, -16, -4)]
        if pick.random() < 0.15 and case.upper[-1] < INF:  # the quality matters where nothing flows
            costs.append(weighted(pick, [q], -9, 9))
        for streams, y in zip(outputs, outflows, strict=True):
            streams.append((q, y))
    for streams in outputs:
        bypass, limit = case.variable(0, 10), round(pick.uniform(1.5, 3.5), 1)
        excess = " + ".join(f"{q}*{y} - {limit}*{y}" for q, y in streams)
        case.rows.append((-INF, f"{excess} + ({pick.uniform(1, 4):.1f} - {limit})*{bypass}", 0))
        case.rows.append((-INF, " + ".join([bypass, *(y for _, y in streams)]), pick.randint(8, 25)))
        costs.append(weighted(pick, [bypass], -5, 3))
    return " + ".join(costs)


def multimodal(pick, case):
    x, y = case.variable(-3, 4), case.variable(-2, 3, pick.random() < 0.3)
    case.rows.append((-INF, f"{x}*{y} + {x}", round(pick.uniform(-2, 3), 1)))
    return weighted(pick, [f"{x}*sin(3*{x})", f"cos(2*{y} + {x})", f"{x}*{y}"], -3, 3, 1)


def blocks(pick, case):
    parts = [pick.choice([multimodal, multimodal, pooling]) for _ in range(pick.randint(3, 4))]
    return " + ".join(part(pick, case) for part in parts) + f" + {pick.randint(-50, 200)}"


FAMILIES = (
    *(semicontinuous, fixed_charge, binary_quadratic, knapsacks),
    *(linear_knapsacks, least_squares, pooling, blocks, open_milp),
    *fuzz_cut.FAMILIES,
    *fuzz_reformulated.FAMILIES,
    *fuzz_applied.FAMILIES,
)


def generate(seed, family=None):
    pick, case = random.Random(seed), Case()
    objective = (family or FAMILIES[seed % len(FAMILIES)])(pick, case)
    case.maximize = pick.random() < 0.3
    case.objective = f"-({objective})" if case.maximize else objective
    return case


def distort(case, seed):
    """The same model in other units and far from the origin, and the map of points into it."""
    pick = random.Random(f"units {seed}")
    scales = [1 if whole else 2.0 ** pick.choice([0, 0, -10, 7, 14]) for whole in case.integer]
    shifts = [pick.choice([0, 0, 0, -1, 7, -1000]) * scale for scale in scales]

    def rewritten(text):
        return re.sub(r"x\[(\d+)\]", lambda x: f"(({x[0]} - {shifts[int(x[1])]})/{scales[int(x[1])]})", text)

    def moved(point):
        return [x * scale + shift for x, scale, shift in zip(point, scales, shifts, strict=True)]

    rows = [(low, rewritten(body), high) for low, body, high in case.rows]
    changes = {"lower": moved(case.lower), "upper": moved(case.upper), "objective": rewritten(case.objective)}
    return dataclasses.replace(case, rows=rows, **changes), moved


def enumerated(case):
    """All feasible points, one in each column; None unless the variables are whole and the points few."""
    if not all(case.integer) or np.isinf(case.lower + case.upper).any():
        return None
    axes = [range(math.ceil(a), math.floor(b) + 1) for a, b in zip(case.lower, case.upper, strict=True)]
    if math.prod(map(len, axes)) > _MOST_ENUMERATED:
        return None
    points = np.reshape(np.meshgrid(*axes), (len(axes), -1)).astype(float)
    return points[:, fuzz.feasible(case, points)]


def _solve(case, point=None, **options):
    """The condition, the bound and the value as if minimizing, and the point."""
    model = case.build()
    if point is not None:
        options["debug_point"] = pyo.ComponentMap(zip(model.x.values(), point, strict=True))
    results = pyo.SolverFactory("sbb").solve(model, options={"node_limit": fuzz.NODE_LIMIT} | options)
    bound, value = results.problem.lower_bound, results.problem.upper_bound
    bound, value = (-value, -bound) if case.maximize else (bound, value)
    unused = np.clip(0.0, case.lower, case.upper).tolist()  # these get no value
    values = [x if v.value is None else v.value for v, x in zip(model.x.values(), unused, strict=True)]
    found = values if value < INF else None
    return str(results.solver.termination_condition), bound, value, found


def reference(case):
    """A bound on the optimum as a minimum, the best value known, and its point."""
    if (points := enumerated(case)) is None:
        return _solve(case, **PLAIN)[1:]
    if not points.size:
        return INF, INF, None
    values = evaluate(case.objective, points) * (-1 if case.maximize else 1)
    return values.min(), values.min(), points[:, values.argmin()].tolist()


def judge(case, debug=True, units=None, **options):
    """HiGHS's own search runs only without `debug`. `units` is a seed for `distort`."""
    try:
        least, best, witness = reference(case)
        if units is not None:
            # Other units would magnify what the point owes to the tolerance.
            debug = debug and witness and fuzz.confirm(case, case.build(), witness, 1e-11) is not None
            case, moved = distort(case, units)
            witness = witness and moved(witness)
        status, bound, value, point = _solve(case, witness if debug else None, **options)
    except Exception:
        return Verdict("crashed", traceback.format_exc(limit=-4))
    summary = f"{status} in [{bound:.10g}, {value:.10g}], the reference in [{least:.10g}, {best:.10g}]"
    if point is not None:
        actual = fuzz.confirm(case, case.build(), point, 1.001e-6)
        if actual is None or not math.isclose(-actual if case.maximize else actual, value, abs_tol=1e-9):
            return Verdict("wrong", f"{summary}, but Pyomo finds {actual} at {point}")
    if status == "unbounded":
        return Verdict("right" if least == -INF else "wrong", summary)
    # Either point may gain from the feasibility tolerance.
    if any(low > high + 1e-5 * max(1, abs(high)) for low, high in ((bound, best), (least, value))):
        return Verdict("wrong", summary)
    return Verdict("right" if status in ("optimal", "infeasible") else "open", summary)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-certificates", action="store_true", help="skip those of the closed models")
    args = parser.parse_args(arguments)
    tally = Counter()
    for seed in range(args.seed, args.seed + args.count):
        case, options = generate(seed), fuzz.options_for(seed)
        verdict = judge(case, debug=seed % 4 > 1, units=seed if seed % 5 < 2 else None, **options)
        tally[verdict.kind] += 1
        if verdict.kind == "right" and not args.no_certificates:
            judged = fuzz_certificates.judge_certificate(case.build(), node_limit=fuzz.NODE_LIMIT, **options)
            fuzz_certificates.count(tally, seed, judged)
        if verdict.kind != "right":
            print(f"seed {seed}, options {options}: {verdict.kind}: {verdict.detail}", flush=True)
    print(", ".join(f"{kind} {tally[kind]}" for kind in ("right", "open", "wrong", "crashed")))
    return int(tally["wrong"] + tally["crashed"] + fuzz_certificates.summarize(tally) > 0)


if __name__ == "__main__":
    sys.exit(main())
