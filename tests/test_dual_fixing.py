"""Dual fixing keeps the optimum, and the rule for even and odd functions keeps every value."""

import numpy as np
import pytest
from answers import assert_optimum, condition, model_of, solve
from sampling import excess, lifted

from benchmarks import fuzz
from benchmarks import fuzz_reformulated as families
from benchmarks import fuzz_structured as structured
from pyomo_sbb.clock import Clock
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import reformulate


def prepared(model, **options):
    translation = translate(model, Clock())
    return reformulate(translation.literal, Options(**options), Clock()), translation.variables


def removed(text, **options):
    problem, variables = prepared(model_of(text), **options)
    return {variables[j].name for j in problem.standardized.solved}


def test_every_feasible_point_moves_to_one_as_good():
    count = 0
    for seed in range(40):
        case = structured.generate(seed, families.dominated)
        problem, variables = prepared(case.build())
        literal, incumbent = problem.literal, Incumbent(problem, Options())
        points = fuzz.sample(case, [case.known], np.random.default_rng(seed))
        is_whole = (points[case.integer] % 1 == 0).all(axis=0)
        points = points[:, fuzz.feasible(case, points) & is_whole][
            [variable.index() for variable in variables]
        ]
        for x in points.T[:: 1 + points.shape[1] // 8]:
            point = problem.standardized.extend(x)
            z, before = lifted(problem.form, point[:, None]), lifted(literal, x[:, None])
            after = lifted(literal, incumbent.restored(point)[:, None])
            assert excess(problem.form.rows, z).max(initial=0) < 1e-12
            assert excess(literal.rows, after).max() < 1e-12
            assert z[problem.form.objective] == pytest.approx(after[literal.objective], abs=1e-9)
            assert after[literal.objective] <= before[literal.objective] + 1e-9
            count += (after[literal.objective] < before[literal.objective] - 0.1).item()
    assert count > 50


def test_the_optimum_survives(monkeypatch):
    monkeypatch.setattr(structured, "PLAIN", {"dual_fixing": "off"})
    for seed in range(8):
        case = structured.generate(seed, families.dominated)
        verdict = structured.judge(case, units=seed if seed % 2 else None, debug=seed % 2 == 0)
        assert verdict.kind == "right", (seed, verdict)


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("require(x + y*z <= -3); least(x + y*y)", -2 + 1 / 9),
        ("require(x + y*z >= 4); most(x - y*y)", 3 - 1 / 9),
        ("require(x + y*z <= -3); least(y*y)", 1 / 9),
        ("x.domain = Integers; x.setlb(-1.5); require(x + y*z <= -2); least(x + y*y)", -1 + 1 / 9),
        ("require(0.1*x >= -0.1); require(x + y*z <= -2); least(x + y*y)", -1 + 1 / 9),
    ],
)
def test_a_variable_that_nothing_holds_back_goes_to_its_bound(text, optimum):
    assert removed(text) == {"x"} and not removed(text, dual_fixing=False)
    assert_optimum(model_of(text), optimum)


@pytest.mark.parametrize(
    "text",
    [
        "require(x + y*z <= 1); require(x - y >= 0); least(x + y*y)",
        "require((0, x + y*z, 1)); least(x + y*y)",
        "require(x + y*z <= 1); least(y*y - x)",
        "require(x + y*z <= 1); least(x + x*y)",
        "require(x + y*z <= 1); least(x + sqrt(x) - sqrt(x))",
        "x.setlb(None); require(x + y*z <= 1); require(x + y <= 1); least(y*y)",
    ],
)
def test_a_variable_that_is_held_or_has_no_bound_stays(text):
    assert not removed(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x.setlb(None); require(x + y*z <= 1); least(x + y*y)", "unbounded"),
        ("require(x + y*z <= -9); least(x)", "infeasible"),
        ("require(x + y <= -5); least(x + y + z*z)", "infeasible"),
        ("x.domain = Integers; x.bounds = 0.2, 0.8; require(x + y*z <= 1); least(x)", "infeasible"),
    ],
)
def test_a_model_without_an_optimum_gains_none(text, expected):
    assert condition(solve(model_of(text))) == expected


@pytest.mark.parametrize("function", ["cos", "sin", "abs", "cosh", "tanh"])
def test_a_function_of_opposite_arguments_is_one_term_with_the_same_values(function):
    text = f"least({function}(x - 0.3*y + 1) + 3*{function}(0.3*y - x - 1))"
    problem, x = prepared(model_of(text))[0], np.random.default_rng(0).uniform(-2, 3, (2, 20))
    literal, form = problem.literal, problem.form
    assert len(form.nonlinear) == 1
    assert lifted(form, x)[form.objective] == pytest.approx(lifted(literal, x)[literal.objective])


@pytest.mark.parametrize("factor", ["1 - x", "x - 1"])
@pytest.mark.parametrize("argument", ["1 - x", "x - 1"])
def test_a_signed_square_is_one_term_whichever_way_it_is_written(factor, argument):
    problem = prepared(model_of(f"least(({factor})*abs({argument}))"))[0]
    literal, form, x = problem.literal, problem.form, np.linspace(-2, 3, 11)[None]
    assert lifted(form, x)[form.objective] == pytest.approx(lifted(literal, x)[literal.objective])
    assert len(form.nonlinear) == 1
