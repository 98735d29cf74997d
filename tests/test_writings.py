"""Equal models solve equally well, however they are written."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import assert_optimum, condition, model_of, solve
from pyomo.contrib.solver.common.util import IncompatibleModelError
from user_models import CASES

from benchmarks import fuzz_applied
from benchmarks import fuzz_structured as structured

# Each list writes one model. The numbers a, b and c are drawn, and `m.w` is a variable without bounds.
BUDGET = "x.bounds = y.bounds = 0, None; require(x + y <= 3e4*c); "
FLOW = (
    "v = m.v = Var(range(3), bounds=(0.9, 1.1)); t = m.t = Var(range(3), bounds=(-1, 1)); t[0].fix(0)\n"
    "p = [{} for i in range(3)]\n"
    "require(p[2] <= -c); require(p[0] >= 0); require(p[1] >= 0); least(p[0] + 1.1*p[1])"
)
OTHERS = "for k in range(3) if k != i"
PARTS = (
    "m.e, m.f = (Var(range(3), bounds=(-1.1, 1.1)) for _ in 'ef'); e, f = m.e, m.f\n"
    "for i in range(3): require((0.81, e[i]**2 + f[i]**2, 1.21))\n"
    "re = [sum(a*(e[i] - e[k]) + 5*b*(f[i] - f[k]) for k in range(3)) for i in range(3)]\n"
    "im = [sum(a*(f[i] - f[k]) - 5*b*(e[i] - e[k]) for k in range(3)) for i in range(3)]\n"
    "{}\nrequire(p[2] <= -c); require(p[0] >= 0); require(p[1] >= 0); least(p[0] + 1.1*p[1])"
)
SAMPLE = "x.bounds = None, None; y.bounds = 0, None; y.value = 1; data = [a, b, c, 3]; "
WRITINGS = {
    "quadratic": [
        "require(x + y >= 5); least((x - a)**2 + (x - a)*(y - b) + c*(y - b)**2)",
        "require(x + y >= 5); least(x*x - 2*a*x + a*a + x*y - b*x - a*y + a*b + c*y*y - 2*b*c*y + b*b*c)",
        "require(x + y >= 5); least((x - a)*(x - a + y - b) + (c*y - c*b)*(y - b))",
        "require(x + y >= 5); least((a - x)*(a - x) + (0.1*x - 0.1*a)*(10*y - 10*b) + c*(b - y)**2)",
    ],
    "demand": [
        "most(x*(a - b*x) + y*(c - y))",
        "require(m.w == a - b*x); most(x*m.w + y*(c - y))",
        "require(0.3*m.w + 0.3*b*x == 0.3*a); most(m.w*x + c*y - y**2)",
    ],
    "saturation": [
        BUDGET + "most(x/(1e4*a + x) + y/(1e4*b + y))",
        BUDGET + "most(2 - 1e4*a/(1e4*a + x) - 1e4*b/(y + 1e4*b))",
        BUDGET + "most(1e-4*x/(a + 1e-4*x) + y*(1e4*b + y)**-1)",
    ],
    "sigmoid": [
        "require(x + y == a); least(1/(1 + exp(-3*x)) + b/(1 + exp(y)) + 0.1*x)",
        "require(x + y == a); least(exp(3*x)/(1 + exp(3*x)) + b*exp(-y)/(exp(-y) + 1) + 0.1*x)",
        "require(x + y == a); least((1 + tanh(1.5*x))/2 + b*(1 - tanh(y/2))/2 + 0.1*x)",
    ],
    "softplus": [
        "least(log(1 + exp(a*x + y)) + log(1 + exp(-x)) - 0.4*y + y*y)",
        "least(a*x + y + log(1 + exp(-a*x - y)) - log(1/(1 + exp(-x))) - 0.4*y + y*y)",
        "least(log(1 + exp(a*x)*exp(y)) + log(exp(x) + 1) - x - 0.4*y + y*y)",
    ],
    "revenue": [
        "require(x + y <= 1); most(x*exp(-0.3*a*x) + y*exp(b - 0.4*y))",
        "require(x + y <= 1); most(x/exp(0.3*a*x) + exp(b)*y*exp(-y)**0.4)",
    ],
    "binary squares": [
        "x.domain = y.domain = z.domain = Binary; most(a*(x - y)**2 + b*(y - z)**2 - c*x - y)",
        "x.domain = y.domain = z.domain = Binary; most(a*(x + y - 2*x*y) + b*(y - z)*(y - z) - c*x*x - y)",
    ],
    "likelihood": [
        SAMPLE + "least(4*log(y) + sum((d - x)**2 for d in data)/(2*y**2))",
        SAMPLE + "least(sum(log(y) + 0.5*((d - x)/y)**2 for d in data))",
        SAMPLE + "least(2*log(y**2) + sum((d - x)**2/y/y for d in data)/2)",
        SAMPLE + "least(-sum(log(exp(-(d - x)**2/(2*y**2))/y) for d in data))",
    ],
    "log mean": [
        "x.bounds = y.bounds = 1, 50; require(x + a*y <= 40); most((x - y)/log(x/y))",
        "x.bounds = y.bounds = 1, 50; require(x + a*y <= 40); most((y - x)/(log(y) - log(x)))",
    ],
    "polar power flow": [
        FLOW.format(
            f"sum(a*v[i]**2 - a*v[i]*v[k]*cos(t[i] - t[k]) + 5*b*v[i]*v[k]*sin(t[i] - t[k]) {OTHERS})"
        ),
        FLOW.format(f"v[i]*sum(a*v[i] + v[k]*(5*b*sin(t[i] - t[k]) - a*cos(t[k] - t[i])) {OTHERS})"),
        FLOW.format(
            f"2*a*v[i]*v[i] - sum(cos(t[i] - t[k] + atan(5*b/a))*v[k]*v[i]*(a*a + 25*b*b)**0.5 {OTHERS})"
        ),
    ],
    "rectangular power flow": [
        PARTS.format(
            "p = [sum(a*(e[i]**2 + f[i]**2 - e[i]*e[k] - f[i]*f[k]) + 5*b*(f[i]*e[k] - e[i]*f[k]) "
            f"{OTHERS}) for i in range(3)]"
        ),
        PARTS.format("p = [e[i]*re[i] + f[i]*im[i] for i in range(3)]"),
        PARTS.format(
            "m.i = Var(range(6))\nfor i, current in enumerate(re + im): require(m.i[i] == current)\n"
            "p = [e[i]*m.i[i] + f[i]*m.i[i + 3] for i in range(3)]"
        ),
    ],
}


def written(text, seed):
    pick = random.Random(seed)
    numbers = "; ".join(f"{name} = {pick.uniform(0.6, 1.9):.2f}" for name in "abc")
    return model_of(f"m.w = Var(); {numbers}\n{text}")


@pytest.mark.parametrize("name", WRITINGS)
@pytest.mark.parametrize("seed", range(2))
def test_equal_writings_have_about_the_same_root_bound(name, seed):
    """The subdivision of the inputs is off, since it would close all of these whatever their terms."""
    model = written(WRITINGS[name][0], seed)
    assert condition(solve(model)) == "optimal"
    for text in WRITINGS[name]:
        problem = solve(written(text, seed), node_limit=1, taylor_models=False).problem
        bound = problem.lower_bound if model.goal.is_minimizing() else problem.upper_bound
        assert bound == pytest.approx(model.goal(), rel=0.02), text


@pytest.mark.parametrize(("build", "optimum"), CASES, ids=[build.__name__ for build, _ in CASES])
def test_user_models(build, optimum):
    results = solve(build(), node_limit=10_000)
    assert condition(results) == "optimal"
    assert [results.problem.lower_bound, results.problem.upper_bound] == pytest.approx(
        [optimum] * 2, rel=2e-4
    )


@pytest.mark.parametrize("family", fuzz_applied.FAMILIES)
def test_applications_agree_with_a_plain_search(family):
    for seed in range(3):
        verdict = structured.judge(structured.generate(seed, family), units=seed if seed == 1 else None)
        assert verdict.kind == "right", (seed, verdict)


def test_the_log_mean_closes_with_its_optimum_on_the_diagonal():
    """The model is undefined there, so the answer is a point beside it."""
    model = model_of("x.bounds = y.bounds = 1, 50; require(x + y <= 40); most((x - y)/log(x/y))")
    assert_optimum(model, 20)


def test_a_likelihood_around_a_nonlinear_model():
    data = [(0.5, 0.58), (1, 0.41), (2, 0.11), (3, 0.07)]
    errors = f"sum((seen - exp(-x*t))**2 for t, seen in {data})"
    model = model_of(f"x.bounds = 0, 5; y.bounds = 0, None; least(4*log(y) + {errors}/(2*y**2))")
    least = min(sum((seen - math.exp(-k * t)) ** 2 for t, seen in data) for k in np.linspace(0.9, 1.1, 2001))
    assert_optimum(model, 2 * math.log(least / 4) + 2)


def test_an_array_with_one_element_is_a_number_wherever_a_parameter_stands():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(mutable=True, initialize=0.0, within=pyo.Any)
    m.x, m.y = pyo.Var(bounds=(0, 2 * m.p)), pyo.Var(bounds=(0, 20))
    m.c = pyo.Constraint(expr=m.y**m.p <= pyo.exp(m.p))
    m.goal = pyo.Objective(expr=m.x * m.y / m.p, sense=pyo.maximize)
    m.p = np.array([[2.0]])
    assert_optimum(m, 2 * math.e, evaluate=False)
    m.p = np.array([2.0, 3.0])
    with pytest.raises(IncompatibleModelError, match="'p'"):
        solve(m)


def test_the_advice_names_a_pole_and_no_bound_that_would_not_help():
    text = "x.bounds = 0, None; y.bounds = -1, 1; least(x + y*log(x) + 1/(x + y*y))"
    results = solve(model_of(text), node_limit=200)
    assert "away from where a term becomes infinite: x" in results.solver.termination_message
    assert condition(solve(model_of(text.replace("0, None", "0.1, None")))) == "optimal"


def test_the_advice_blames_no_term_that_the_search_sees_through():
    text = "m.w = Var(range(6), bounds=(-3, 3)); w = m.w\n"
    text += "least(50*(x*x + x*y + y*y - x) + sum(sin(3*w[i]*w[(i + 1) % 6] + i) + w[i] for i in range(6)))"
    diagnosis = solve(model_of(text), node_limit=1, taylor_models=False).solver.diagnosis
    assert diagnosis["gap_variables"] and all(name[0] == "w" for name, _ in diagnosis["gap_variables"])
