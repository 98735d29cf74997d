"""A subexpression in one variable becomes one curve, whose ranges and estimators hold its graph."""

import random

import numpy as np
import pytest
from answers import assert_optimum, model_of
from sampling import excess, lifted

from benchmarks import fuzz_applied
from benchmarks.fuzz_models import evaluate
from pyomo_sbb.clock import Clock
from pyomo_sbb.form.curves import COMPOSITE, Curve, record
from pyomo_sbb.form.formula import Formula, can_compose
from pyomo_sbb.form.functions import FUNCTIONS
from pyomo_sbb.form.pieces import analyse
from pyomo_sbb.form.tape import STEP_FIELDS, Step
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.relax.recipes import join
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.problem import reformulate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if can_compose(Curve(name))])
def test_the_slopes_of_slopes_come_to_an_end(name):
    formula = Formula()
    for operand in (formula.variable, formula.variable.negated(), formula.variable.scaled(-2.0, 1.0)):
        operand.through(Curve(name, (2.5, 1.0, 3.0)))
    add = formula.add

    def add_few(step):
        assert len(formula.steps) < 100
        return add(step)

    formula.add = add_few
    assert formula.with_slopes()


def test_ranges_and_estimators_hold_the_graphs_of_random_formulas():
    composites = 0
    for seed in range(120):
        pick, generator = random.Random(seed), np.random.default_rng(seed)
        unit, top = 10.0 ** pick.choice([0, 0, -3, 4]), pick.choice([1, 3, 12])
        parts = [fuzz_applied.curve(pick, f"(x[0]/{unit})") for _ in range(2)]
        text = pick.choice(["{}", "{}", "{} - 0.7*{}", "{}*{}", "{}/(2 + {}**2)"]).format(*parts)
        model = model_of(f"x.bounds = 0, {top * unit}; x = [x]; least({text})")
        form = reformulate(translate(model, Clock()).literal, Options(logarithms=False), Clock()).form
        composites += any(curve.name == COMPOSITE for curve in form.curves)
        for width in (1.0, 0.2, 1e-3):
            box, low = form.box.copy(), generator.uniform(0, 1 - width) * (seed % 3 > 0)
            x = (low + width * np.append(generator.random(40) ** 3, [0, 1]))[None] * top * unit
            box.restrict(0, x.min(), x.max())
            z, true = lifted(form, x), evaluate(text, x)
            z, true = z[:, np.isfinite(true)], true[np.isfinite(true)]
            assert z[form.objective] == pytest.approx(true, rel=1e-9, abs=1e-11), seed
            assert Propagator(form).tighten(box), seed
            slack = 1e-13 * abs(z)
            assert (box.lower[:, None] <= z + slack).all() and (z - slack <= box.upper[:, None]).all(), seed
            relaxation = Relaxation(form, box)
            cuts = [relaxation.proposals(box.nearest(p * 0.9), box, 0.0, np.zeros(0, int)) for p in z.T[:4]]
            rows = relaxation.rows(join([relaxation.initial(), relaxation.tangents(z[:, 5]), *cuts]), box)
            assert excess(rows, z).max() < 1e-12, seed
    assert composites > 70


@pytest.mark.parametrize(
    "objective, least",
    [
        ("cos(3*x) + exp(log(sin(x)))", -0.770010),  # the logarithm is left as a guard
        ("z*(sin(x) + exp(x) + y) - 9*log(sin(x) + exp(x) + y + 5)", -76.515715),
    ],
)
def test_terms_that_something_else_reads_keep_their_values(objective, least):
    assert_optimum(model_of(f"least({objective})"), least)


def test_a_curves_steps_read_only_earlier_registers():
    """Its kernels have room for no others, and check no index."""
    formula = Formula()
    formula.variable.under("tanh").under("atan").under("sin")
    c = record(analyse(tuple(formula.steps), 0.0, 1.0).curve)[0]
    steps = [Step(*fields) for fields in c["tape"].reshape(-1, STEP_FIELDS)[: c["steps"]]]
    assert len(steps) == 3 and all(max(step.left, step.right) <= i for i, step in enumerate(steps))
