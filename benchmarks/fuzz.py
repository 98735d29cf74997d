"""Solve random small models and look for points that refute the answers.

    python -m benchmarks.fuzz --count 5000 --seed 0

Model k of a run is the one model of `--seed S+k --count 1`. Points come from a grid, from sampling and
from SCIP where it is installed; one counts as evidence only once Pyomo confirms it.
"""

import argparse
import math
import random
import sys
import textwrap
import traceback
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_sbb  # noqa: F401
from benchmarks import fuzz_certificates
from benchmarks.fuzz_models import evaluate, generate
from benchmarks.fuzz_scip import Scip

INF = math.inf
NODE_LIMIT = 300
_SAMPLES = 3000
# A witness may miss an equality by rounding alone. The solver's point has its stated tolerance.
_ROUNDING, _TOLERANCE = 4e-16, 1e-6
# The techniques that a model reaches only if it has their structure.
BY_STRUCTURE = (
    *("mixing", "components", "probing", "integer_cuts", "highs_mip", "rlt_cuts", "convexity", "symmetry"),
    *("dual_fixing", "logarithms", "dynamic_program", "growth_bounds", "cones", "envelopes", "cliques"),
    *(
        "eigenvector_cuts",
        "covers",
        "conflicts",
        "disjunctions",
        "composites",
        "newton",
        "shaving",
        "taylor_models",
    ),
)
_SWITCHES = (
    *("presolve", "simplify", "one_sided", "separation", "fbbt", "reduced_cost", "diving", "lp_heuristics"),
    *("obbt", "local_solves", "reduction_constraints", "cutoff", *BY_STRUCTURE),
)


class Verdict(NamedTuple):
    kind: str  # right, open, wrong or crashed
    detail: str = ""


def options_for(seed):
    """The defaults for most models. The rest go without some techniques, which could mask others' faults."""
    pick = random.Random(f"options {seed}")
    if pick.random() < 0.7:
        return {}
    options = {name: "off" for name in _SWITCHES if pick.random() < 0.2}
    return options | pick.choice([{}, {}, {}, {"odd_power": "bilinear"}, {"odd_power": "alpha"}])


def sample(case, centres, generator):
    """Points in the box, one in each column: a grid, random ones of every size, and some near the centres."""
    n = len(case.known)
    lower, upper, known = (np.array(values)[:, None] for values in (case.lower, case.upper, case.known))
    reach = 10 * np.maximum(1, abs(known))
    low, high = np.maximum(lower, known - reach), np.minimum(upper, known + reach)
    axis = np.linspace(0, 1, max(2, int(_SAMPLES ** (1 / n))))
    shares = np.hstack([np.reshape(np.meshgrid(*[axis] * n), (n, -1)), generator.random((n, _SAMPLES // 2))])
    parts = [low + shares * (high - low)]
    for centre in centres:
        steps = generator.normal(size=(n, _SAMPLES // 4)) * 10 ** generator.uniform(-9, 9, _SAMPLES // 4)
        parts += [np.array(centre)[:, None] + steps * (generator.random(steps.shape) < 0.7)]
    points = np.hstack(parts)
    points = np.where(generator.random(points.shape) < 0.05, points.round(), points)
    points = np.hstack([np.transpose(centres), points])
    points[case.integer] = points[case.integer].round()
    points[case.fixed] = known[case.fixed]
    for level, members in case.sets:
        first = generator.integers(0, len(members) - level + 1, points.shape[1])
        for k, j in enumerate(members):
            points[j, len(centres) :] *= ((first <= k) & (k < first + level))[len(centres) :]
    return points.clip(lower, upper)


def project(case, points):
    """Move the points onto the equalities by Gauss-Newton steps, as far as that works."""
    equalities = [(body, low) for low, body, high in case.rows if low == high]
    free = [j for j, whole in enumerate(case.integer) if not whole and j not in case.fixed]
    if not equalities or not free:
        return points
    lower, upper = np.array(case.lower)[:, None], np.array(case.upper)[:, None]
    points = points[:, :: max(1, points.shape[1] // 600)].copy()
    for _ in range(10):
        widths = 1e-7 * np.maximum(abs(points[free]), 1e-3)
        moved = np.repeat(points[:, None], len(free) + 1, axis=1)
        moved[free, range(1, len(free) + 1)] += widths
        residuals = np.array([evaluate(body, moved) - limit for body, limit in equalities])
        inside = (points > lower) & (points < upper)
        jacobians = np.nan_to_num((residuals[:, 1:] - residuals[:, :1]) / widths * inside[free]).transpose(
            2, 0, 1
        )
        steps = np.linalg.pinv(jacobians, 1e-10) @ np.nan_to_num(residuals[:, 0]).T[:, :, None]
        points[free] -= np.nan_to_num(steps[:, :, 0].T)
        points = points.clip(lower, upper)
    return points


def feasible(case, points):
    """Which columns satisfy the model, with no tolerance beyond rounding in the equalities."""
    good = np.isfinite(evaluate(case.objective, points))
    for low, body, high in case.rows:
        values, slack = evaluate(body, points), _ROUNDING * abs(low) if low == high else 0.0
        good &= (values >= low - slack) & (values <= high + slack)
    for j in case.fixed:
        good &= points[j] == case.known[j]
    return good & _ordered(case, points, 0.0)


def _ordered(case, points, tolerance):
    good = np.ones(points.shape[1], bool)
    for level, members in case.sets:
        nonzero = abs(points[members]) > tolerance
        for k in range(len(members) - level):
            good &= ~(nonzero[k] & nonzero[k + level :].any(axis=0))
    return good


def confirm(case, model, point, tolerance):
    """Pyomo's value of the objective at the point, or None if the model does not accept the point."""
    for variable, x in zip(model.x.values(), point, strict=True):
        if not variable.fixed:
            variable.set_value(float(x), skip_validation=True)
    try:
        ranges = [(c.lb, c.body(), c.ub) for c in model.c.values()]
        ranges += [(v.lb, v.value, v.ub) for v in model.x.values()]
        for low, value, high in ranges:
            nearest = min(max(value, -INF if low is None else low), INF if high is None else high)
            if not abs(value - nearest) <= tolerance * max(1, abs(nearest)):
                return None
        whole = all(v.value % 1 == 0 for v in model.x.values() if v.is_integer())
        objective = float(model.objective())
    except (ArithmeticError, ValueError, TypeError):
        return None
    return objective if whole and _ordered(case, np.array(point)[:, None], tolerance)[0] else None


def best_witness(case, model, centres, seed):
    """The least confirmed value of the objective as one to minimize, and its point."""
    sign, generator = -1 if case.maximize else 1, np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        points = sample(case, centres, generator)
        points = np.hstack([points, project(case, points)])
    points = points[:, feasible(case, points)]
    for k in np.argsort(sign * evaluate(case.objective, points))[:5]:
        if (value := confirm(case, model, points[:, k], 1e-12)) is not None:
            return sign * value, points[:, k].tolist()
    return INF, None


def judge(case, seed=0, scip=None, **options):
    model, sign = case.build(), -1 if case.maximize else 1
    if seed % 3 == 0 and not case.sets and feasible(case, np.array(case.known)[:, None])[0]:
        options["debug_point"] = pyo.ComponentMap(zip(model.x.values(), case.known, strict=True))
    try:
        results = pyo.SolverFactory("sbb").solve(model, options={"node_limit": NODE_LIMIT} | options)
    except Exception:
        return Verdict("crashed", traceback.format_exc(limit=-4))
    status, problem = str(results.solver.termination_condition), results.problem
    bound, value = problem.lower_bound, problem.upper_bound
    bound, value = (-value, -bound) if case.maximize else (bound, value)
    summary = f"{status}, value {sign * value:.10g}, bound {sign * bound:.10g}"
    centres = [case.known]
    if value < INF:
        point = [
            known if v.value is None else v.value
            for v, known in zip(model.x.values(), case.known, strict=True)
        ]
        actual = confirm(case, model, point, _TOLERANCE * 1.001)
        # Where cancellation blurs the objective beyond the gap, the solver reports the worst that it may be.
        blurred = actual is not None and value - sign * actual > 1e-4 * abs(value)
        if actual is None or (abs(sign * actual - value) > 1e-9 * max(1, abs(value)) and not blurred):
            return Verdict("wrong", f"{summary}, but Pyomo finds {actual} at the point {point}")
        centres.append(point)
    if status == "optimal" and not value - bound <= max(1e-6, 1e-4 * abs(value)):
        return Verdict("wrong", f"{summary}: the gap is open")
    if (status == "infeasible") != (bound == INF):
        return Verdict("wrong", f"{summary}: the bound and the condition disagree")
    if status == "unbounded":
        return _judge_unbounded(case, value, summary)
    if scip and (point := scip.point(case)):
        centres.append(point)
    best, witness = best_witness(case, model, centres, seed)
    if best < INF and bound > best + 1e-6 * max(1, abs(best)):
        return Verdict("wrong", f"{summary}, but {witness} is feasible with value {sign * best:.10g}")
    if status in ("optimal", "infeasible"):
        return Verdict("right", summary)
    return Verdict("open", f"{summary}, best sample {sign * best:.10g}")


def _judge_unbounded(case, value, summary):
    """An unbounded model has a point far better than the one returned."""
    model, sign = case.build(), -1 if case.maximize else 1
    model.far = pyo.Constraint(expr=sign * model.objective.expr <= value - 1e3 * max(1, abs(value)))
    results = pyo.SolverFactory("sbb").solve(model, options={"node_limit": 20})
    if str(results.solver.termination_condition) in ("optimal", "infeasible"):
        return Verdict("wrong", f"{summary}, but with a limit on the objective it has a finite bound")
    return Verdict("right", summary)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--node-limit", type=int, default=NODE_LIMIT)
    parser.add_argument("--no-scip", action="store_true", help="look for points by sampling alone")
    parser.add_argument("--show-open", action="store_true", help="print the models that stay open too")
    parser.add_argument("--no-certificates", action="store_true", help="skip those of the closed models")
    args = parser.parse_args(arguments)
    tally = Counter()
    with Scip() as scip:
        for seed in range(args.seed, args.seed + args.count):
            case, options = generate(seed), options_for(seed)
            verdict = judge(case, seed, None if args.no_scip else scip, node_limit=args.node_limit, **options)
            tally[verdict.kind] += 1
            if verdict.kind == "right" and not args.no_certificates:
                judged = fuzz_certificates.judge_certificate(
                    case.build(), node_limit=args.node_limit, **options
                )
                fuzz_certificates.count(tally, seed, judged)
            if verdict.kind in ("wrong", "crashed") or (verdict.kind == "open" and args.show_open):
                print(f"seed {seed}, options {options}: {verdict.kind}: {verdict.detail}")
                print(textwrap.indent(case.source(), "    "), flush=True)
    print(", ".join(f"{kind} {tally[kind]}" for kind in ("right", "open", "wrong", "crashed")))
    return int(tally["wrong"] + tally["crashed"] + fuzz_certificates.summarize(tally) > 0)


if __name__ == "__main__":
    sys.exit(main())
