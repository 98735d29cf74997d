"""Tables find the least vertex of a multilinear objective, and refuse any other model."""

import itertools

import numpy as np
import pytest
from answers import assert_optimum, condition, model_of, solve

from benchmarks import fuzz_reformulated as families
from benchmarks import fuzz_structured as structured
from benchmarks.fuzz_models import evaluate
from pyomo_sbb.clock import Clock
from pyomo_sbb.drive.dynamic_program import minimize_by_tables
from pyomo_sbb.form.values import lift
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.reformulate.multilinear import multilinear_objective
from pyomo_sbb.tree.problem import reformulate


def form_of(model, **options):
    return reformulate(translate(model, Clock()).literal, Options(**options), Clock()).form


def test_the_bound_lies_just_under_the_least_vertex():
    count = 0
    for seed in range(60):
        case = structured.generate(seed, families.multilinear)
        case = structured.distort(case, seed)[0] if seed % 3 == 0 else case
        form = form_of(case.build(), simplify=seed % 2 > 0, presolve=seed % 4 > 0)
        if (minimum := minimize_by_tables(form, form.box, Clock())) is None:
            continue
        ends = np.where(case.integer, [np.ceil(case.lower), np.floor(case.upper)], [case.lower, case.upper])
        values = evaluate(case.objective, np.array(list(itertools.product(*ends.T))).T)
        least = min(-values if case.maximize else values)
        assert minimum.bound <= least
        if seed % 3:  # far from the origin, the expansion cancels
            assert minimum.bound == pytest.approx(least, abs=1e-9)
            assert lift(form, minimum.point)[form.objective] == pytest.approx(least, abs=1e-9)
        count += 1
    assert count > 35


@pytest.mark.parametrize(
    "text",
    [
        "least(x*y + x*x)",
        "least((x + y)*(x + z))",
        "x.domain = Integers; x.bounds = -1, 1; least(x*y + x*x)",
        "least(x*y + exp(z))",
        "least(x*y + sqrt(z) - sqrt(z))",
        "require(x + y == z); least(x*y*z)",
        "require(x*y <= 1); least(x*y*z)",
        "x.setub(None); least(x*y*z)",
        "m.v = v = Var(range(26), bounds=(-1, 1)); least(sum(v[i]*v[j] for i in v for j in range(i)))",
    ],
)
def test_other_models_are_refused(text):
    form = form_of(model_of(text))
    assert minimize_by_tables(form, form.box, Clock()) is None


def test_a_product_too_long_for_any_table_is_not_multiplied_out():
    form = form_of(model_of("m.v = Var(range(30), bounds=(-1, 1)); least(prod(m.v.values()))"))
    assert multilinear_objective(form) is None


def test_a_binary_may_meet_itself():
    m = model_of("x.domain = Binary; least((x + y)*(x + z)*(x - 0.3))")
    form = form_of(m)
    assert minimize_by_tables(form, form.box, Clock()).bound == pytest.approx(-2.8)
    assert_optimum(m, -2.8)


def test_a_long_chain_needs_no_tree():
    text = (
        "m.v = v = Var(range(40), bounds=(-1, 2))\n"
        "most(sum(sin(k*k)*v[k]*v[k + 1]*v[k + 2]*v[k + 3] + cos(k)*v[k]*v[k + 2] for k in range(37)))"
    )
    assert condition(solve(model_of(text), node_limit=1)) == "optimal"


def test_the_time_limit_ends_the_tables_without_an_error():
    form = form_of(model_of("least(x*y*z)"))
    assert minimize_by_tables(form, form.box, Clock(0)) is None
