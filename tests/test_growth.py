"""Bounds from growth hold every point below the cutoff."""

import itertools
import random

import numpy as np
import pytest
from answers import assert_optimum, model_of, solve
from sampling import INF, lifted

from benchmarks import fuzz_reformulated as families
from benchmarks import fuzz_structured as structured
from pyomo_sbb.clock import Clock
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.tighten.growth import bound_by_growth
from pyomo_sbb.tree.problem import reformulate

FREE = "x.bounds = y.bounds = None, None; "


def form_of(model, **options):
    options = Options(presolve=False, symmetry=False, **options)
    return reformulate(translate(model, Clock()).literal, options, Clock()).form


def bounded(form, cutoff):
    box = form.box.copy()
    box.upper[form.objective] = cutoff
    return box if bound_by_growth(form, box, Clock()) else None


def kept_count(form, seed):
    """Makes points beyond each possible bound the cutoff, and counts the boxes that were found."""
    generator, n, count = np.random.default_rng(seed), form.n_original, 0
    for size in (11.0, 101.0):
        x = generator.choice([-1, 1], (n, 40)) * size ** generator.choice([1, 1, 0.7, 0.5, 0, -1], (n, 40))
        x = x.clip(form.lower[:n, None], form.upper[:n, None])
        with np.errstate(all="ignore"):
            z = lifted(form, x[:, abs(x).max(axis=0) == size])
        matrix, low, high = form.conditions
        points = [p for p in z.T if ((low <= matrix.times(p)) & (matrix.times(p) <= high)).all()]
        best = min((p for p in points if np.isfinite(p).all()), key=lambda p: p[form.objective], default=None)
        if best is not None and (box := bounded(form, best[form.objective])):
            assert ((box.lower <= best) & (best <= box.upper)).all(), seed
            count += 1
    return count


def test_a_distant_point_at_the_cutoff_of_a_polynomial_is_kept():
    cases = [structured.generate(seed, families.free_polynomial) for seed in range(12)]
    forms = [form_of(case.build(), simplify=seed % 2 > 0) for seed, case in enumerate(cases)]
    assert sum(map(kept_count, forms, itertools.count())) > 10


@pytest.mark.parametrize("other", ["z", "(1 - z)", "y"])
def test_a_product_that_is_zero_leaves_its_free_factor_free(other):
    form = form_of(model_of(f"{FREE}require(x*{other} == 0); least(y**4 - x**2)"))
    assert bounded(form, 0.0) is None


def mixed_model(seed):
    pick = random.Random(seed)
    terms = ["x*y", "x**2*y", "x/y", "y/(1 + x**2)", "x**3", "x**1.5", "y**2", "(x - y)**2", "(x*y - 1)**2"]
    terms += ["x*z", "y**4", "x**4", "sqrt(y)", "sin(x)*y", "x", "y", "(x**2 + y**2)**0.7"]

    def total(low):
        return " + ".join(f"({pick.uniform(low, 3):.1f})*{term}" for term in pick.sample(terms, 3))

    row = f"require({total(-3)} <= {pick.randint(-5, 50)}); " * (pick.random() < 0.6)
    return model_of(f"{FREE}{row}least({pick.choice(['x**2 + y**2', 'x**4 + y**2', '0'])} + {total(-1)})")


def test_a_distant_point_at_the_cutoff_of_quotients_and_roots_is_kept():
    assert sum(kept_count(form_of(mixed_model(seed)), seed) for seed in range(25)) > 10


@pytest.mark.parametrize(
    "objective",
    [
        "(x - y)**2",
        "x**2 + y**2 - 2*x*y",
        "(x*y - 1)**2 + x**2",
        "(y - x**2)**2",
        "x**4 + y**4 - 2*x**2*y**2",
        "0.1*x**4 + 0.2*x**4 + 0.3*y**4 - 0.6*x**2*y**2",
        "x**4 + y**3",
        "x**2 + y**2 + z*x*y",
    ],
)
@pytest.mark.parametrize("simplify", [False, True])
def test_an_endless_valley_gets_no_bounds(objective, simplify):
    assert bounded(form_of(model_of(f"{FREE}least({objective})"), simplify=simplify), 2.0) is None


def test_an_optimum_far_from_the_origin_is_kept():
    box = bounded(form_of(model_of(FREE + "least(1e-6*x**4 + 1e-6*y**4 - 4*x*y)")), 0.0)
    assert 2e6**0.5 < box.upper[0] < INF


def test_free_variables_get_the_bounds_that_close_the_gap():
    text = FREE + "least(4*x**2 - 2.1*x**4 + x**6/3 + x*y - 4*y**2 + 4*y**4)"
    assert_optimum(model_of(text), -1.0316285)
    assert solve(model_of(text), growth_bounds=False, node_limit=5).problem.lower_bound == -INF
