"""Taylor models, Newton's steps and shaving enclose every feasible point."""

import numpy as np
import pytest
from answers import condition, model_of, solve
from sampling import INF, interval, lifted, sampled_model, within
from test_functions import CURVES, reference
from test_soundness import inner

from benchmarks import fuzz, fuzz_applied
from benchmarks import fuzz_structured as structured
from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Draft
from pyomo_sbb.form.equations import find_structure
from pyomo_sbb.form.form import CURVED
from pyomo_sbb.form.values import lift
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.taylor.plan import find_plan
from pyomo_sbb.taylor.subdivision import Subdivision
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tighten.newton import Newton, newton_step
from pyomo_sbb.tighten.shaving import shave
from pyomo_sbb.tree.problem import propagated_box, reformulate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def searched(literal, **options):
    options = Options(symmetry=False, dual_fixing=False, logarithms=False, mixing=False, **options)
    return reformulate(literal, options, Clock()).form


def assert_keeps(form, z):
    """Whether there was a subdivision to check. The median point's objective is its cutoff."""
    box = propagated_box(form)
    plan = box and find_plan(form, box)
    if not plan or not z.size or np.isinf(box.widths[plan.inputs]).any():
        return False
    values = z[form.objective]
    subdivision, cutoff = Subdivision(form, plan, box, form.objective), np.median(values) + 1e-6
    for splits in (1, 10, 200):
        subdivision.refine(splits, cutoff)
        for point in z.T[values < cutoff - 1e-7 * (1 + abs(cutoff))]:
            slack = 1e-9 * (1 + abs(point))
            assert subdivision.bound_at(point, slack) <= point[form.objective] + 10 * slack[form.objective]
    return True


def test_a_subdivision_keeps_the_points_of_random_models():
    checked = 0
    for seed in range(200):
        literal, points = sampled_model(seed)
        form = searched(literal, presolve=False)
        checked += assert_keeps(form, inner(form, points))
    assert checked > 30


@pytest.mark.parametrize(
    "family", [fuzz_applied.response_curves, fuzz_applied.polar_flow, fuzz_applied.exchangers]
)
def test_a_subdivision_keeps_the_points_of_applications_in_odd_units(family):
    checked = 0
    for seed in range(10):
        case = structured.distort(structured.generate(seed, family), seed)[0]
        points = fuzz.sample(case, [np.add(case.lower, case.upper) / 2], np.random.default_rng(seed))
        translation = translate(case.build(), Clock())
        points = points[:, fuzz.feasible(case, points)][[v.index() for v in translation.variables], :150]
        form = searched(translation.literal, presolve=False)
        checked += assert_keeps(form, inner(form, points))
    assert checked > 2


def reactor_chain(seed, order):
    """Implicit steps of a' = -k a**order + 0.3 u sin(a), a form for them, and points that solve them."""
    generator, unit = np.random.default_rng(seed), 10.0 ** (seed % 3 * 2 - 2)
    text = "x.bounds = 0.5, 1.5; y.bounds = 0, 1\n"
    text += f"m.a = Var(range(12), bounds={(0, 2 * unit) if order > 1 else None})\n"
    text += f"a = [1] + [m.a[i] / {unit} for i in range(12)]\n"
    text += f"for i in range(12): require(a[i + 1] - a[i] == 0.1*(0.3*y*sin(a[i]) - x*a[i + 1]**{order}))\n"
    model = model_of(text + "least((a[-1] - 0.4)**2 + a[5]*y)")
    translation = translate(model, Clock())
    values = {"x": generator.uniform(0.5, 1.5, 60), "y": generator.random(60)}
    a = np.ones(60)
    for i in range(12):
        given, k = a + 0.03 * values["y"] * np.sin(a), 0.1 * values["x"]
        a = given / (1 + k) if order == 1 else 2 * given / (1 + np.sqrt(1 + 4 * k * given))
        values[f"a[{i}]"] = a * unit
    form = searched(translation.literal, presolve=False, composites=False)
    points = np.array([values[variable.name] for variable in translation.variables])
    return form, np.array([lift(form, x) for x in points.T]).T


@pytest.mark.parametrize("order", [1, 2])
def test_a_subdivision_keeps_the_solutions_of_implicit_steps(order):
    for seed in range(3):
        form, z = reactor_chain(seed, order)
        assert len(find_plan(form, propagated_box(form)).inputs) == 2
        assert assert_keeps(form, z)


@pytest.mark.parametrize("order", [1, 2])
def test_newton_bounds_the_states_and_keeps_their_values(order):
    for seed in range(6):
        form, z = reactor_chain(seed, order)
        box, point = form.box.copy(), z[:, seed]
        blocks, parameters = find_structure(form, propagated_box(form))
        box.lower[parameters], box.upper[parameters] = point[parameters] - 0.01, point[parameters] + 0.02
        newton, propagator = Newton.of(form, box, 10), Propagator(form)
        for block in blocks * 3:
            assert propagator.tighten(box) and newton_step(newton, *block, box)
        assert box.holds(point)
        assert (box.widths < 0.2 * abs(point) + 0.05)[: form.n_original].all()


@pytest.mark.parametrize("curve", CURVES, ids=str)
def test_a_curve_stays_within_its_model(curve):
    """Tilted by the slope at a point, the curve has its minimum where the model's errors show."""
    generator, checked = np.random.default_rng(0), 0
    for trial in range(40):
        low, high = interval(generator, finite=True) if trial % 2 else np.sort(generator.normal(size=2) * 2)
        x, sign = within(generator, low, high), generator.choice([-1.0, 1.0])
        x = x[abs(reference(curve, x)) < 1e100]
        if len(x) and abs(slope := curve.at(generator.choice(x))[1]) < 1e100:
            draft = Draft()
            w = draft.add_term(CURVED, draft.add_variable(low, high, False), draft.curve_index(curve))
            form = draft.freeze(draft.add_sum([w, 0], [sign, -sign * slope], 0.0))[0]
            if plan := find_plan(form, form.box):
                subdivision, values = (
                    Subdivision(form, plan, form.box, form.objective),
                    sign * (reference(curve, x) - slope * x),
                )
                for splits in (1, 3, 10):
                    subdivision.refine(splits, INF)
                    for point, value in zip(x[:, None], values, strict=True):
                        assert subdivision.bound_at(point, np.zeros(1)) <= value, (low, high)
                checked += subdivision.bound > -INF
    assert checked


def test_a_subdivision_solves_for_a_root_and_for_a_factor():
    """The chain has too many equations to be left over as constraints."""
    text = "x.bounds = y.bounds = 0.1, 1; a = m.a = Var(range(10), bounds=(0, 9))\n"
    text += (
        "for i in range(10): require((a[i]**2 if i % 2 else a[i]*(1 + x)) == y + (a[i - 1] if i else 0))\n"
    )
    model = model_of(text + "least(sin(9*a[9]) + x*y)")
    translation = translate(model, Clock())
    x, y = np.random.default_rng(0).uniform(0.1, 1, (2, 60))
    values, a = {"x": x, "y": y}, 0
    for i in range(10):
        a = values[f"a[{i}]"] = np.sqrt(y + a) if i % 2 else (y + a) / (1 + x)
    form = searched(translation.literal, presolve=False)
    assert assert_keeps(
        form, lifted(form, np.array([values[variable.name] for variable in translation.variables]))
    )


def test_a_network_with_two_inputs_closes_without_a_tree():
    text = "h = [tanh(0.7*i*x - (3 - i)*y + i - 2) for i in range(8)]\n"
    text += "least(sum((-1)**i*h[i]*h[i - 1] for i in range(8)))"
    results = solve(model_of(text), node_limit=3)
    assert condition(results) == "optimal"
    assert condition(solve(model_of(text), node_limit=3, taylor_models=False)) != "optimal"


@pytest.mark.parametrize("order", [1, 2])
def test_shaving_keeps_every_solution(order):
    for seed in range(3):
        form, z = reactor_chain(seed, order)
        box = propagated_box(form)
        before, variables = box.copy(), np.flatnonzero(np.isfinite(box.widths[: form.n_original]))
        kept = z[form.objective] <= (cutoff := np.quantile(z[form.objective], 0.3))
        propagator = Propagator(form)
        assert propagator.restrict(box, form.objective, -INF, cutoff + 1e-9)
        assert shave(propagator, variables, box, Clock())
        assert all(map(box.holds, z.T[kept])) and (box.widths < 0.9 * before.widths)[variables].any()
