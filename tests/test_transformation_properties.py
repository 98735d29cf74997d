"""Exact transformations keep the feasible set, and the others exclude no point of it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from transformed import (
    active,
    apply,
    determined_values,
    global_optimum,
    is_linear,
    move_to,
    objective,
    random_model,
    violation,
)

EXACT = [
    ("smith_standard_form", {}),
    ("reduction_constraints", {"eliminate": False}),
    ("reduction_constraints", {"method": "unified", "eliminate": False}),
]


def assert_keeps(model, points):
    for point in points:
        move_to(model, point)
        assert violation(model) < 1e-7
        assert objective(model) == pytest.approx(pyo.value(model.goal), abs=1e-8)


@pytest.mark.parametrize(("name", "options"), EXACT)
@pytest.mark.parametrize("seed", range(12))
def test_the_added_variables_are_functions_of_the_original_ones(seed, name, options):
    model, points = random_model(seed, functions=True)
    original = model.clone()
    apply(name, model, **options)
    assert_keeps(model, points)
    # On the equalities' plane, a point is feasible in both models or in neither.
    for weights in np.random.default_rng(seed).dirichlet(np.full(len(points), 0.5), 3):
        move_to(original, weights @ points)
        assert determined_values_at(model, weights @ points)
        assert violation(model) == pytest.approx(violation(original), abs=1e-6)
        assert objective(model) == pytest.approx(objective(original), rel=1e-6, abs=1e-6)


def determined_values_at(model, point):
    model.x.set_values(dict(enumerate(point.tolist())), skip_validation=True)
    return determined_values(model, active(model, pyo.Block)[0])


def assert_determined(model, block, point):
    assert determined_values_at(model, point)
    for w in block.w.values():
        assert w.value == pytest.approx(pyo.value(block.stands_for(w)), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("method", ["per_variable", "unified"])
def test_eliminated_products_follow_from_what_is_left(method):
    eliminated = 0
    for seed in range(40):
        model, points = random_model(seed, functions=seed % 4 == 0)
        report = apply("reduction_constraints", model, method=method)
        eliminated += report.products_before + report.new_products - report.products_after
        assert_keeps(model, points)
        assert_determined(model, report.block, points[0])
    assert eliminated > 100


def test_a_product_may_be_eliminated_through_an_equality_that_holds_it():
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var([0, 1], bounds=(0, 2))
    m.c = pyo.Constraint(expr=3 * x[0] + x[0] * x[1] == 1)
    m.goal = pyo.Objective(expr=x[0] * x[1] * x[1] - x[1] / 4)
    expected = global_optimum(m.clone(), reduction_constraints="off")
    report = apply("reduction_constraints", m)
    assert [str(report.block.stands_for(report.block.w[k])) for k in report.block.definitions] == [
        "x[1]*(x[0]*x[1])"
    ]
    assert global_optimum(m, reduction_constraints="off") == pytest.approx(expected, abs=1e-4)
    assert pyo.value(m.c.body) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"odd_power": "bilinear"}, {"odd_power": "alpha"}],
)
@pytest.mark.parametrize("seed", range(20))
def test_a_relaxation_is_linear_and_excludes_no_feasible_point(seed, options):
    model, points = random_model(seed, functions=True)
    apply("convex_relaxation", model, **options)
    assert is_linear(model)
    assert_keeps(model, points)


@pytest.mark.parametrize("seed", range(6))
def test_rlt_excludes_no_feasible_point(seed):
    model, points = random_model(seed, functions=seed > 2)
    assert len(apply("convex_relaxation", model, rlt=True).rlt)
    assert is_linear(model)
    assert_keeps(model, points[:2])


@pytest.mark.parametrize("odd_power", ["envelope", "bilinear", "alpha"])
@pytest.mark.parametrize("seed", range(15))
def test_a_nonlinear_relaxation_starts_from_the_feasible_point_it_is_given(seed, odd_power):
    model, points = random_model(seed, functions=True)
    move_to(model, points[0])
    apply("convex_relaxation", model, nonlinear=True, odd_power=odd_power)
    assert violation(model) < 1e-7


@pytest.mark.parametrize("method", ["feasibility", "optimization"])
@pytest.mark.parametrize("seed", range(20))
def test_tightening_excludes_no_feasible_point(seed, method):
    model, points = random_model(seed, functions=seed % 2)
    apply("bounds_tightening", model, method=method, rounds=3)
    assert_keeps(model, points)


@pytest.mark.parametrize("seed", range(20))
def test_any_sequence_of_transformations_keeps_the_feasible_points(seed):
    model, points = random_model(seed, functions=seed % 2)
    names = ["smith_standard_form", "reduction_constraints", "convex_relaxation", "bounds_tightening"]
    for name in np.random.default_rng(seed).choice(names, 4).tolist():
        model = pyo.TransformationFactory(name).create_using(model)
        assert_keeps(model, points[:2])
