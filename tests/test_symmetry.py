"""Ordering rows keep one of each set of equivalent points, and no symmetry is invented."""

import random

import numpy as np
import pytest
from answers import assert_optimum, condition, model_of, solve
from sampling import excess, lifted

from benchmarks import fuzz_reformulated as families
from benchmarks import fuzz_structured as structured
from pyomo_sbb.clock import Clock
from pyomo_sbb.drive.checkpoint import _portable
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.tree.problem import reformulate


def prepared(model, **options):
    return reformulate(translate(model, Clock()).literal, Options(**options), Clock())


def assert_equivalent_and_ordered(problem, seed):
    """Any point of the box, feasible or not, keeps its objective and its misses of the rows."""
    literal, form, n = problem.literal, problem.form, problem.literal.n_original
    x = np.random.default_rng(seed).uniform(literal.lower[:n], literal.upper[:n], (12, n))
    x = np.where(literal.integer[:n], x.round(), x)
    ordered = np.array([problem.standardized.extend(point) for point in x])
    before, after = lifted(form, x.T), lifted(form, ordered.T)
    assert after[form.objective] == pytest.approx(before[form.objective], abs=1e-9)
    misses = [np.sort(excess(form.conditions, z).clip(1e-9, None), axis=0) for z in (before, after)]
    assert misses[0] == pytest.approx(misses[1])
    assert ((form.lower[:n] <= ordered) & (ordered <= form.upper[:n])).all()
    assert excess(form.rows, after)[form.n_stated :].max(initial=0) <= 0


@pytest.mark.parametrize("family", [families.symmetric_units, families.symmetric_graph])
def test_every_point_has_an_equivalent_that_is_in_order(family):
    count = 0
    for seed in range(30):
        model = structured.generate(seed, family).build()
        problem = prepared(model, presolve=False, simplify=seed % 2 > 0, reduction_constraints="off")
        assert_equivalent_and_ordered(problem, seed)
        count += bool(problem.standardized.orbits)
    assert count > 20


@pytest.mark.parametrize("seed", range(3))
def test_an_orbit_that_is_found_in_part_stays_in_order(seed):
    # Colours cannot tell a triangle's corners from a hexagon's.
    rings = [range(k, k + 3) for k in range(0, 12, 3)] + [range(12, 18)]
    edges = [f"m.v[{ring[k - 1]}]*m.v[{j}]" for ring in rings for k, j in enumerate(ring)]
    random.Random(seed).shuffle(edges)
    problem = prepared(model_of(f"m.v = Var(range(18), bounds=(-1, 1)); least({' + '.join(edges)})"))
    assert problem.standardized.orbits
    assert_equivalent_and_ordered(problem, seed)


@pytest.mark.parametrize(
    "text",
    [
        "least(x*y + x + 1.000000001*y)",
        "y.setub(2.999999999); least(x*y)",
        "y.domain = Integers; least(x*y)",
        "require(x + 2*y <= 1); least(x*y)",
        "require(x - y <= 1); least(x*y)",
        "least(x*y + sin(x - y))",
        "least(x*y + (x - y)**3)",
        "least(x*y - (x - y + 1)**2)",
        "least(exp(x) + cosh(y))",
        "x.setlb(1); y.setlb(1); least(x/y)",
        "x.setlb(1); y.setlb(1); least(x**y)",
        "least(x*y + sqrt(x) - sqrt(x))",
    ],
)
def test_variables_that_differ_in_one_respect_are_not_ordered(text):
    assert not prepared(model_of(text)).standardized.orbits


@pytest.mark.parametrize("term", ["x*y", "-(x - y)**2", "cos(x - y)", "-abs(y - x)", "sin(x + y)"])
def test_interchangeable_variables_are_ordered(term):
    model = model_of(f"require(0.1*x + 0.1*y <= 0.3); least({term})")
    assert prepared(model).standardized.orbits
    assert not prepared(model, symmetry=False).standardized.orbits


@pytest.mark.parametrize("family", [families.symmetric_units, families.symmetric_graph])
def test_the_optimum_survives(monkeypatch, family):
    monkeypatch.setattr(structured, "PLAIN", {"symmetry": "off"})
    for seed in range(5):
        verdict = structured.judge(structured.generate(seed, family), debug=seed % 2 > 0)
        assert verdict.kind == "right", (seed, verdict)


def test_the_order_of_a_special_ordered_set_is_respected():
    m = model_of(
        "m.v = v = Var(range(4), bounds=(0, 1)); m.s = SOSConstraint(var=v, sos=2)\n"
        "most(v[0]*v[3] + v[0]*v[2] + v[1]*v[3] + v[1]*v[2])"
    )
    assert_optimum(m, 1)


def test_a_symmetric_model_is_still_found_unbounded():
    m = model_of(
        "x.domain = y.domain = Integers; x.bounds = y.bounds = 0, None\n"
        "require((-1, x - y, 1)); require(x - y + z*z <= 5); require(y - x + z*z <= 5); most(x + y)"
    )
    assert condition(solve(m)) == "unbounded"


def test_a_checkpoint_carries_no_bound_of_a_variable_that_moves():
    problem = prepared(model_of("least(x*y + exp(z)*z)"))
    (orbit,) = problem.standardized.orbits
    assert set(_portable(problem).tolist()) == {0, 1, 2} - {orbit.leader, *orbit.steps}
