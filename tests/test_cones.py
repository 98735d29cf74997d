"""Conic rows, minors and eigenvector cuts: they take effect, and lose no feasible point."""

import numpy as np
import pytest
from answers import assert_optimum, condition, model_of, solve
from sampling import excess, lifted

from benchmarks import fuzz_cut
from benchmarks import fuzz_structured as structured
from pyomo_sbb.clock import Clock
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.relax.cones import ConeCuts
from pyomo_sbb.relax.conic_rows import find_conic_rows
from pyomo_sbb.relax.eigenvector_cuts import EigenvectorCuts
from pyomo_sbb.relax.minors import find_minors
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.problem import reformulate

FREE = "x.bounds = y.bounds = z.bounds = None, None; "


def standard(model):
    """Its form and its propagated box."""
    options = Options(presolve=False, symmetry=False)
    form = reformulate(translate(model, Clock()).literal, options, Clock()).form
    box = form.box.copy()
    assert Propagator(form).tighten(box)
    return form, box


def sampled(rng, form, box, count=100):
    """Lifted points of the box, many of them on its faces."""
    low, high = box.first(form.n_original)
    return lifted(form, (low + (high - low) * rng.uniform(-0.3, 1.3, (count, len(low))).clip(0, 1)).T)


@pytest.mark.parametrize(
    ("text", "boundary"),
    [
        ("z.setlb(0); require(x**2 + y**2 <= z**2)", lambda x, y: np.hypot(x, y)),
        (
            "z.setub(0); require(0.1*z**2 - 0.3*x**2 - 0.7*y**2 >= 0)",
            lambda x, y: -np.sqrt(3 * x**2 + 7 * y**2),
        ),
        (
            "z.setlb(0); require(1e6*x**2 + y**2 + 0.3 <= 1e-4*z**2)",
            lambda x, y: 100 * np.sqrt(1e6 * x**2 + y**2 + 0.3),
        ),
        ("z.setlb(-7); require((x - 0.3)**2 + y**2 <= (z + 7)**2)", lambda x, y: np.hypot(x - 0.3, y) - 7),
        (
            "y.setlb(0); z.setlb(0); require(0.3*x**2 <= y*z)",
            lambda x, y: 0.3 * x**2 / np.where(y > 0, y, np.nan),
        ),
        (
            "y.setub(0); z.setub(0); require(x**2 + 2 <= y*z)",
            lambda x, y: (x**2 + 2) / np.where(y < 0, y, np.nan),
        ),
        ("y.setlb(0); z.setlb(0); require(y*z >= 1.7)", lambda x, y: 1.7 / np.where(y > 0, y, np.nan)),
        ("require(z >= x); require(z >= -x); require(x**2 + y**2 <= z**2)", lambda x, y: np.hypot(x, y)),
    ],
)
def test_cuts_of_a_conic_row_keep_its_whole_boundary(text, boundary):
    model = model_of(f"{FREE}{text}; least(x + y + z)")
    order = ["xyz".index(v.name) for v in translate(model, Clock()).variables]
    (form, box), rng = standard(model), np.random.default_rng(0)
    cuts, count = ConeCuts(find_conic_rows(form, box).cones), 0
    x, y = rng.normal(size=(2, 300)) * 10 ** rng.uniform(-4, 4, (2, 300))
    points = np.array([x, y, boundary(x, y)])
    z = lifted(form, points[:, np.isfinite(points[2])][order])
    for k, tolerance in enumerate([1e-7, -np.inf] * 50):
        point = z[:, k] * (1 + rng.normal(size=form.size) * 10 ** rng.uniform(-9, 1))
        if rows := cuts.separate(point, tolerance):
            assert excess(rows, z).max() <= 0
            count += excess(rows, point[:, None]).max() > 0
    assert count > 10


@pytest.mark.parametrize(
    "text",
    [
        "require(x**2 + y**2 <= z**2)",
        "x.setlb(0); require(x**2 + y**2 <= z**2)",
        "require(z >= x); require(x**2 + y**2 <= z**2)",
        "z.setlb(0); require(x**2 + y**2 <= z**2 + 1)",
        "z.setlb(0); require(x**2 + y**2 >= z**2)",
        "y.setlb(0); require(x**2 <= y*z)",
        "y.setlb(0); z.setlb(0); require(y*z <= 1)",
    ],
)
def test_a_row_that_is_not_one_cone_stays(text):
    assert not find_conic_rows(*standard(model_of(f"{FREE}{text}; least(x + y + z)"))).cones


def test_a_cone_closes_at_the_root():
    text = "z.bounds = 0, 9; require(x**2 + y**2 <= z**2); require(3*x + 4*y >= 5); least(z)"
    plain, results = (
        solve(model_of(text), cones=on, obbt="off", taylor_models=False) for on in (False, True)
    )
    assert condition(results) == "optimal" and results.solver.nodes == 1 < plain.solver.nodes
    assert results.problem.lower_bound == pytest.approx(1, rel=2e-4)


@pytest.mark.parametrize("unit", [1, 1e2, 1e4, 1e-4])
@pytest.mark.parametrize("row", ["y*z >= 4", "x**2 <= y*z"])
def test_a_rotated_cone_closes_in_any_units(row, unit):
    m = model_of(
        f"x.bounds = 2, 3; y.bounds = 0, 9*{unit}; z.bounds = 0, 9/{unit}; require({row})\n"
        f"least(y/{unit} + 4*z*{unit} + x)"
    )
    assert_optimum(m, 10, node_limit=1, obbt="off")


def test_a_cone_closes_where_the_objective_is_small_beside_its_coordinates():
    m = model_of(
        "x.bounds = 100, 200; y.bounds = 0, 30; z.bounds = 0, 300; require(x**2 + y**2 <= z**2)\n"
        "least(z - x - y/10 + 1)"
    )
    assert_optimum(m, 200 * 0.99**0.5 - 199, node_limit=1)


@pytest.mark.parametrize("option", ["separation", "one_sided", "fbbt", "convexity", "presolve"])
def test_a_cone_holds_without_other_techniques(option):
    m = model_of("z.bounds = 0, 9; require(x**2 + y**2 <= z**2); require(3*x + 4*y >= 5); least(z)")
    assert_optimum(m, 1, **{option: False})


@pytest.mark.parametrize(
    ("family", "size"),
    [(fuzz_cut.power_flow, 4), (fuzz_cut.polar_power_flow, 4), (fuzz_cut.dense_quadratic, 3)],
)
def test_minors_hold_in_the_whole_box(family, size):
    count = 0
    for seed in range(6):
        case, rng = structured.generate(seed, family), np.random.default_rng(seed)
        form, box = standard(case.build())
        z = sampled(rng, form, box)
        if minors := find_minors(form, np.ones(form.size, bool)):
            for point in (z * rng.uniform(0.7, 1.3, z.shape)).T[:10]:
                if rows := ConeCuts(minors).separate(point.copy(), 1e-7):
                    assert excess(rows, z).max() <= 0 < excess(rows, point[:, None]).min()
                    count += len(minors[0].coordinates) == size
    assert count > 10


@pytest.mark.parametrize("family", [fuzz_cut.power_flow, fuzz_cut.polar_power_flow])
def test_minors_raise_the_bound_of_a_power_flow(family):
    case = structured.generate(0, family)
    plain, results = (solve(case.build(), cones=on, node_limit=1, obbt="off").problem for on in (False, True))
    assert results.lower_bound <= results.upper_bound == pytest.approx(plain.upper_bound, rel=2e-4)
    assert results.upper_bound - results.lower_bound < (plain.upper_bound - plain.lower_bound) / 2


def test_eigenvector_cuts_hold_in_the_whole_box():
    count = 0
    for seed in range(12):
        case, rng = structured.generate(seed, fuzz_cut.dense_quadratic), np.random.default_rng(seed)
        form, box = standard((structured.distort(case, seed)[0] if seed % 2 else case).build())
        z, relaxation = sampled(rng, form, box), Relaxation(form, box)
        separator = EigenvectorCuts.of(relaxation, box)
        for point in z.T[: 5 if separator else 0].copy():
            point[form.nonlinear] += 0.1 * box.widths[form.nonlinear] * rng.normal(size=len(form.nonlinear))
            if rows := separator.separate(point):
                assert excess(rows, z).max() <= 0 < excess(rows, point[:, None]).min()
                assert np.isin(rows.matrix.column, relaxation.columns).all()
                count += 1
    assert count > 20


def test_eigenvector_cuts_raise_the_bound_of_a_dense_quadratic():
    gained = 0
    for seed in range(6):
        case = structured.generate(seed, fuzz_cut.dense_quadratic)
        plain, results = (
            solve(case.build(), eigenvector_cuts=on, node_limit=1, obbt="off", cutoff=False).problem
            for on in (False, True)
        )
        assert (
            results.lower_bound <= plain.upper_bound + 1e-6
            and plain.lower_bound <= results.upper_bound + 1e-6
        )
        gained += results.upper_bound - results.lower_bound < 0.8 * (plain.upper_bound - plain.lower_bound)
    assert gained
