"""A geometric program in logarithms has the same points and values, and other models are left alone."""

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

POSITIVE = "x.bounds = y.bounds = z.bounds = 0.5, 4; "


def is_rewritten(model, **options):
    problem = reformulate(translate(model, Clock()).literal, Options(**options), Clock())
    return len(problem.standardized.logarithms.of) > 0


def test_feasible_points_keep_their_objective_and_come_back():
    count = 0
    for seed in range(60):
        case = structured.generate(seed, families.geometric_program)
        translation, options = translate(case.build(), Clock()), Options(presolve=False, symmetry=False)
        literal, problem = translation.literal, reformulate(translation.literal, options, Clock())
        if not len(problem.standardized.logarithms.of):
            continue
        with np.errstate(all="ignore"):
            points = fuzz.sample(case, [np.ones(len(case.known))], np.random.default_rng(seed))[:, ::10]
            points = points[:, fuzz.feasible(case, points)][:, ::10]
        for x in points[[variable.index() for variable in translation.variables]].T:
            form, point = problem.form, problem.standardized.extend(x)
            z, expected = lifted(form, point[:, None]), lifted(literal, x[:, None])[literal.objective]
            assert excess(form.rows, z).max(initial=0) < 1e-12
            assert ((form.lower <= z.T) & (z.T <= form.upper)).all()
            assert z[form.objective] == pytest.approx(expected, rel=1e-11, abs=1e-11)
            point[problem.standardized.logarithms.variables] = 1.0
            assert Incumbent(problem, options).restored(point) == pytest.approx(x, rel=1e-12)
            count += 1
    assert count > 100


def test_the_optimum_survives(monkeypatch):
    monkeypatch.setattr(structured, "PLAIN", {"logarithms": "off"})
    for seed in range(8):
        verdict = structured.judge(structured.generate(seed, families.geometric_program))
        assert verdict.kind == "right", (seed, verdict)


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("x.bounds = y.bounds = z.bounds = 0, None; least(1/(x*y*z) + x + y + z)", 4),
        ("x.bounds = y.bounds = z.bounds = 0, None; least(x/y + y/x + 1/z + z)", 4),
        (POSITIVE + "require(x*y >= 16); least(x + y + z)", 8.5),
        (POSITIVE + "require(x + y + z <= 6); most(x*y*z)", 8),
        (POSITIVE + "require(x*y == 0.1*3*z); require(x*y == 0.3*z); least(x + y + 1/z)", 2.0082989),
        (POSITIVE + "require(x**0.1*y*x**0.2 <= x**0.3*z); least(x*z + 2/y)", 2),
        (POSITIVE + "x.domain = Integers; x.setlb(0); least(x*y + 7*z/x + 1/(y*z))", 5.7387935),
        (POSITIVE + "z.bounds = 1, None; require(z <= x*y); require(z <= 8/x); most(z)", 32**0.5),
        (
            "x.bounds = y.bounds = z.bounds = 1, 1e12\n"
            "require(x*y == 1e9*z); require(z*z >= x); least(x + y + z)",
            1890675.19,
        ),
    ],
)
def test_a_geometric_program_is_solved_in_logarithms(text, optimum):
    assert is_rewritten(model_of(text)) and not is_rewritten(model_of(text), logarithms=False)
    assert_optimum(model_of(text), optimum, node_limit=20)


@pytest.mark.parametrize(
    "text",
    [
        "x.setlb(0); least(x*y + 1/y)",
        "x.setlb(-1); least(y/x**2 + 1/y)",
        "x.setlb(0); least(y/(x + z) + 1/y)",
        "least(x*y - z/x)",
        "z.setlb(-1); least(x*y + 1/y + z**0.5 - z**0.5)",
        "require(x*y + z >= 3); least(x*y + 1/z)",
        "least(x*y + 1/z + sqrt(x - 2) - sqrt(x - 2))",
    ],
)
def test_other_models_keep_their_variables(text):
    assert not is_rewritten(model_of(POSITIVE + text))


def test_an_infeasible_program_is_found_infeasible():
    assert condition(solve(model_of(POSITIVE + "require(x*y >= 17); least(x + y + z)"))) == "infeasible"


def test_a_program_with_a_ray_is_found_unbounded():
    m = model_of(POSITIVE + "x.bounds = 1, None; require(y*z <= x); require(y/z <= x); most(x)")
    assert condition(solve(m, node_limit=20)) == "unbounded"
