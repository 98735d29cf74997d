"""Squares that were multiplied out around a nonlinear term are restored, and keep every value."""

import random

import numpy as np
import pytest
from answers import assert_optimum, model_of
from sampling import lifted

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.form import PRODUCT
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.reformulate.standardize import Rules, standardize


def expanded_square(pick):
    """Of y + a*t + b*z + c, in odd units. One coefficient may be off, so that it is no square."""
    t = pick.choice(["(x**2)", "(x**3)", "exp(x/2)", "sin(x)", "(x*z)"])
    a, b, c, weight = (round(pick.uniform(-3, 3), 2) or 1 for _ in range(4))
    parts = [(1, "y"), (a, t), (c, "1"), *[(b, "z")] * (pick.random() < 0.4)]
    weight *= pick.choice([1, 1e-6, 86400])
    flaws = [pick.choice([1] * 30 + [0, 0.9, 1.1, -1]) for _ in range(len(parts) ** 2)]
    pairs = [(p * q, f"{u}*{v}") for p, u in parts for q, v in parts]
    return " + ".join(f"({weight * flaw * k})*({text})" for flaw, (k, text) in zip(flaws, pairs, strict=True))


def test_every_value_is_kept():
    restored = 0
    for seed in range(150):
        model = model_of(f"least({expanded_square(random.Random(seed))})")
        literal = translate(model, Clock()).literal
        form = standardize(literal, Rules(simplify=True, convexity=True), Clock()).form
        points = np.random.default_rng(seed).uniform(-2, 3, (literal.n_original, 20))
        before, after = lifted(literal, points)[literal.objective], lifted(form, points)[form.objective]
        assert after == pytest.approx(before, abs=1e-11 * abs(before).max()), seed
        restored += PRODUCT not in form.terms.op
    assert restored > 30


def test_an_expanded_valley_closes_in_a_few_nodes():
    valley = "y**2 - 2*x**2*y + 10.5*y + x**4 - 9.5*x**2 - 5*x + 33.8125"
    assert_optimum(model_of(f"least({valley})"), 0, node_limit=25)
