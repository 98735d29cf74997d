"""Verdicts on what the solver and the transformations make of a model whose answer is known."""

import traceback

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import InfeasibleConstraintException

import pyomo_sbb  # noqa: F401 (registers the solver and the transformations)
from benchmarks.disguise_points import (
    INF,
    blurred,
    limits,
    move_to_known,
    objective_noise,
    refusal,
    true_objective,
)
from benchmarks.fuzz import NODE_LIMIT, Verdict

# Shares of the objective's size: the solver's default gap, and how far a bound may pass the optimum.
REL_GAP, BOUND_TOL = 1e-4, 1e-6
# A transformed model may miss the known point by this share of the terms involved.
TERM_TOL = 1e-9
TRANSFORMATIONS = (
    ("bounds_tightening", {"method": "feasibility"}),
    ("bounds_tightening", {"method": "optimization"}),
    ("smith_standard_form", {}),
    ("reduction_constraints", {}),
    ("convex_relaxation", {}),
)


def objective_size(model):
    """What the gap is relative to: the optimum, or the objective's unit if that is zero."""
    return float(abs(model.optimum or model.unit))


def judge_solver(model, **options):
    built, sign = model.build(), -1 if model.maximize else 1
    try:
        results = pyo.SolverFactory("sbb").solve(built, options={"node_limit": NODE_LIMIT} | options)
    except Exception:
        return Verdict("crashed", traceback.format_exc(limit=-4))
    status, problem = str(results.solver.termination_condition), results.problem
    bound, value = problem.lower_bound, problem.upper_bound
    bound, value = (-value, -bound) if model.maximize else (bound, value)
    answer = f"{float(model.optimum):.10g}" if model.status == "optimal" else model.status
    summary = f"{status}, value {sign * value:.10g}, bound {sign * bound:.10g}; the answer is {answer}"
    if fault := _fault(model, built, status, bound, value):
        return Verdict("wrong", f"{summary}: {fault}")
    return Verdict("right" if status in ("optimal", "infeasible", "unbounded") else "open", summary)


def _fault(model, built, status, bound, value):
    """What is wrong with a result, whose bound and value are given as if minimizing."""
    if status in ("infeasible", "unbounded") and status != model.status:
        return f"falsely {status}"
    if status in ("optimal", "unbounded") and value == INF:
        return "there is no point"
    if value < INF:
        for name, v in model.variables.items():
            if built.component(name).value is None:  # it appears nowhere, so any value will do
                low, high = limits(built.component(name))
                built.component(name).set_value(min(max(float(v.known), low), high))
        if reason := refusal(built):
            return f"Pyomo refuses the point, as {reason}"
    if model.status == "infeasible":  # rows in small units can let a point within the tolerance
        return None
    if model.status == "unbounded":
        return "an unbounded model has a bound" if bound > -INF or status == "optimal" else None

    true = true_objective(model, built) if value < INF else INF
    move_to_known(model, built)
    noise, size = objective_noise(model, built), objective_size(model)
    optimum = float(-model.optimum if model.maximize else model.optimum)
    if bound > optimum + BOUND_TOL * size + noise:
        return "the bound cuts off the optimum"
    if value == INF:
        return None
    slack = REL_GAP * max(size, abs(value)) + BOUND_TOL * size + noise
    # A point that uses the tolerance may truly beat the optimum.
    if value < min(optimum, true) - slack:
        return f"the value is due to cancellation, and is truly {-true if model.maximize else true:.10g}"
    if status == "optimal" and max(value, true) > optimum + slack:
        return f"not optimal, at a true value of {-true if model.maximize else true:.10g}"
    if status == "optimal" and value - bound > slack:
        return "the gap is open"
    return None


def judge_transformations(model):
    for name, options in TRANSFORMATIONS:
        built, label = model.build(), " ".join([name, *options.values()])
        try:
            pyo.TransformationFactory(name).apply_to(built, **options)
        except InfeasibleConstraintException:
            if model.status != "infeasible":
                return Verdict("wrong", f"{label}: falsely infeasible")
        except Exception:
            return Verdict("crashed", f"{label}: {traceback.format_exc(limit=-4)}")
        if model.status != "infeasible" and (fault := _exclusion(model, built)):
            return Verdict("wrong", f"{label}: {fault}")
    return Verdict("right")


def _exclusion(model, built):
    """How a transformed model fails to hold the known point at its value; None if it holds it."""
    # A variable at zero is still the difference of amounts as large as the others.
    amount = max(1, *(abs(v.known) / v.unit for v in model.variables.values()))
    point = ComponentMap()
    for name, v in model.variables.items():
        point[built.component(name)] = float(v.known), 0 if v.integer else TERM_TOL * amount * v.unit
    for block in built.component_data_objects(pyo.Block):
        for w in block.w.values():
            point[w] = blurred(block.stands_for(w), TERM_TOL, point)
    rows = built.component_data_objects(pyo.Constraint, active=True)
    for item, (value, radius) in [*point.items(), *((c, blurred(c.body, TERM_TOL, point)) for c in rows)]:
        low, high = limits(item)
        if not low - radius <= value <= high + radius:
            return f"{item.name} is {value!r} at the known point, outside [{low!r}, {high!r}]"
    (objective,) = built.component_data_objects(pyo.Objective, active=True)
    value, radius = blurred(objective.expr, TERM_TOL, point)
    if objective.sense != built.objective.sense:
        return "the sense has changed"
    if not abs(value - model.optimum) <= radius + TERM_TOL * objective_size(model):
        return f"the objective is {value!r} at the known point, not {float(model.optimum)!r}"
    return None
