"""The envelopes of quotients and of products of three factors."""

import itertools

import numpy as np
import pytest
from answers import condition, model_of, solve
from sampling import excess, interval, lifted, within

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.values import lift
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.relax.recipes import FRACTION, OVER, TRILINEAR, UNDER, join, recipes
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.problem import reformulate

NO_ROWS = np.zeros(0, np.int64)


def relaxed(text):
    options = Options(presolve=False, logarithms=False)
    form = reformulate(translate(model_of(text), Clock()).literal, options, Clock()).form
    box, propagator = form.box.copy(), Propagator(form)
    assert propagator.tighten(box)
    return Relaxation(form, box, propagator.ranges(box), convexity=True, envelopes=True), box


def box_of(form, intervals):
    box = form.box.copy()
    box.lower[: len(intervals)], box.upper[: len(intervals)] = np.transpose(intervals)
    return box


def points_in(rng, form, intervals):
    """Lifted: the finite corners, and others of every size."""
    corners = np.array(list(itertools.product(*intervals))).T
    points = np.hstack([corners, [rng.choice(within(rng, *ends), 40) for ends in intervals]])
    with np.errstate(all="ignore"):
        z = lifted(form, points)
    return z[:, (abs(z) < 1e100).all(0) & ((z == 0) | (abs(z) > 1e-100)).all(0)]


def test_facets_of_a_triple_product_hold_on_any_box():
    """A facet that a small region has chosen is also written for the root's box, which may be unbounded."""
    relaxation, _ = relaxed("least(x*y*z)")
    form, rng, written = relaxation.form, np.random.default_rng(0), 0
    facets = join(
        [recipes(TRILINEAR, form.nonlinear[-1:], side, k) for side in (UNDER, OVER) for k in range(48)]
    )
    usual = [(0, np.inf), (-np.inf, 0), (0, 2), (-1.5, 0), (0.3, 4), (-3, 0.7), (1, np.inf)]
    for _ in range(200):
        intervals = [usual[rng.integers(7)] if rng.random() < 0.7 else interval(rng) for _ in range(3)]
        rows = relaxation.rows(facets, box_of(form, intervals))
        assert excess(rows, points_in(rng, form, intervals)).max(initial=0) <= 0, intervals
        written += np.isfinite(rows.lower).all()
    assert written > 30


def test_planes_of_a_quotient_hold_on_any_box_with_any_slope():
    relaxation, _ = relaxed("y.bounds = 1, 2; least(x/y)")
    form, rng, written = relaxation.form, np.random.default_rng(0), 0
    for _ in range(200):
        signed = [np.sort(rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 4, 2)) for _ in range(2)]
        intervals = [ends if rng.random() < 0.7 else interval(rng) for ends in signed]
        falls = np.append(0.0, 10 ** rng.uniform(-8, 8, 20))
        targets = form.nonlinear.repeat(len(falls))
        planes = join([recipes(FRACTION, targets, side, point=falls) for side in (UNDER, OVER)])
        rows = relaxation.rows(planes, box_of(form, intervals))
        assert excess(rows, points_in(rng, form, intervals)).max(initial=0) <= 0, intervals
        written += np.isfinite(rows.lower).any()
    assert written > 80


@pytest.mark.parametrize(("x", "y"), [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_the_proposed_plane_is_the_envelope_of_a_quotient(x, y):
    relaxation, box = relaxed(
        f"x.bounds = sorted([{x}, {4 * x}]); y.bounds = sorted([{y}, {5 * y}]); least({x * y}*x/y)"
    )
    (w,), point = relaxation.form.nonlinear, np.zeros(relaxation.form.size)
    point[:2] = 2.5 * x, 3 * y
    proposed = relaxation.proposals(point, box, 1e-7, NO_ROWS)
    rows = relaxation.rows(proposed[proposed["kind"] == FRACTION], box)
    # Halfway between (1, 2) and (4, 4).
    assert (rows.lower - rows.matrix.times(point)) / abs(rows.matrix.row(0)[w]) == pytest.approx([0.75])


@pytest.mark.parametrize("inner", ["x*log(x/y)", "x*exp(y/x)", "sqrt(x)*sqrt(y)", "x*y"])
@pytest.mark.parametrize("goal", ["least", "most"])
def test_facets_name_only_variables_with_a_column(inner, goal):
    relaxation, box = relaxed(f"x.bounds = y.bounds = z.bounds = 0.5, 3; {goal}(({inner})*z)")
    form = relaxation.form
    for shift in (-1, 1):
        point = lift(form, np.array([1.0, 2.0, 1.5]))
        point[form.nonlinear[-1]] += shift
        rows = relaxation.rows(relaxation.proposals(point, box, 1e-7, NO_ROWS), box)
        assert np.isin(rows.matrix.column, relaxation.columns).all()


@pytest.mark.parametrize(
    "text",
    [
        "x.bounds = 1, 4; y.bounds = 1, 5; require(y - x <= 0.5); least(x/y + 0.1*y)",
        "x.bounds = y.bounds = z.bounds = 1, 3; require(x + y + z == 6.5)\n"
        "require(x + 2*y == 6.2); least(x*y*z)",
    ],
)
def test_envelopes_raise_the_first_bound_and_keep_the_optimum(text):
    bare = dict.fromkeys(("presolve", "cutoff", "rlt_cuts", "reduced_cost", "obbt", "convexity"), "off")
    bare["reduction_constraints"] = bare["taylor_models"] = "off"
    first = [solve(model_of(text), node_limit=1, envelopes=on, **bare) for on in (False, True)]
    assert first[1].problem.lower_bound > first[0].problem.lower_bound + 1e-3
    plain, results = (solve(model_of(text), envelopes=on) for on in (False, True))
    assert condition(results) == "optimal" and first[1].problem.lower_bound <= plain.problem.upper_bound
    assert results.problem.upper_bound == pytest.approx(plain.problem.upper_bound, rel=2e-4)
