"""No rewrite, tightening or cut loses a sampled feasible point of a random model."""

import functools
import itertools
from fractions import Fraction

import numpy as np
import pytest
from sampling import INF, excess, lifted, sampled_model

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.highs import Highs, LpAnswer, Status
from pyomo_sbb.engines.lp import LinearProgram
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.derivatives import Derivatives
from pyomo_sbb.form.form import FLOOR, POWER, Rows, Sparse
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.reformulate.reduction import multiplied, per_variable
from pyomo_sbb.reformulate.standardize import Rules, standardize
from pyomo_sbb.relax.recipes import POOLED, RLT, join
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tighten.obbt import tighten_by_optimization
from pyomo_sbb.tighten.reduced_cost import tighten_by_reduced_costs

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SEEDS = range(300)
EVERY_RULE = Rules(presolve=True, simplify=True, convexity=True)
model = functools.cache(sampled_model)


def inner(form, points):
    """All variables at the points where rounding decides nothing: off steps, poles and edges."""
    z = lifted(form, points)
    steady = (abs(z) < 1e6).all(axis=0)
    for direction in (-1, 1):
        shift = 1e-13 * (1 + abs(points)) * np.cos(np.arange(len(points)))[:, None] * direction
        steady &= (abs(lifted(form, points + shift) - z) <= 1e-8 * (1 + abs(z))).all(axis=0)
    return z[:, steady]


@functools.cache
def standard(seed):
    """The form that the search would get, and its variables at feasible points."""
    literal, points = model(seed)
    form = standardize(literal, EVERY_RULE, Clock()).form
    form = multiplied(form, list(per_variable(form, Clock())))
    z = inner(form, points)
    return form, z[:, ((form.lower[:, None] <= z) & (z <= form.upper[:, None])).all(axis=0)]


def assert_inside(z, lower, upper, seed):
    slack = 1e-8 * (1 + abs(z))
    assert (z + slack >= lower[:, None]).all() and (z - slack <= upper[:, None]).all(), seed


def assert_hold(rows, z, seed):
    padded = rows._replace(lower=rows.lower - 1e-8, upper=rows.upper + 1e-8)
    assert excess(padded, z).max(initial=0) < 1e-11, seed


@pytest.mark.parametrize(
    "rules",
    [Rules(), Rules(simplify=True, convexity=True), Rules(simplify=True, split_odd_powers=True)],
    ids=["plain", "simplified", "split"],
)
def test_identities_keep_values_and_domains(rules):
    compared = undefined = 0
    for seed in SEEDS:
        literal, feasible = model(seed)
        form, n = standardize(literal, rules, Clock()).form, literal.n_original
        points = np.random.default_rng(seed).normal(size=(n, 8)).round(seed % 3) * 2
        points[literal.integer[:n]] = points[literal.integer[:n]].round()
        points = np.hstack([points.clip(literal.lower[:n, None], literal.upper[:n, None]), feasible[:, ::4]])
        equalities = literal.rows.take(np.flatnonzero(literal.rows.lower == literal.rows.upper))
        for before in inner(literal, points).T:
            # A quadratic is factored with the help of the equalities, and keeps its value where they hold.
            if rules.convexity and violation(equalities, before) > 1e-9:
                continue
            after = lift(form, before[:n])
            size = 1e-7 * (1 + abs(before).max())
            assert after[form.objective] == pytest.approx(before[literal.objective], abs=size), seed
            for side in ("lower", "upper"):
                slack = [
                    f.rows.matrix.times(z) - getattr(f.rows, side)
                    for f, z in ((literal, before), (form, after))
                ]
                assert np.allclose(*slack, rtol=1e-12, atol=size), seed
            compared += 1
        for x in points.T:
            values = lift(literal, x)
            # Undefined for want of a domain rather than by overflow, and not just by a rounding error.
            if (
                np.isnan(values).any()
                and ((abs(values) > 1e-9) & (abs(values) < 1e9) | np.isnan(values) | (values == 0)).all()
            ):
                assert not np.isfinite(lift(form, x)).all(), seed
                undefined += 1
    assert compared > 1000 and undefined > 50


def test_presolve_keeps_feasible_points_and_restores_them_no_worse():
    restored = 0
    for seed in SEEDS:
        literal, points = model(seed)
        standardized = standardize(literal, EVERY_RULE, Clock())
        form, n = standardized.form, literal.n_original
        for before in inner(literal, points).T[::3]:
            z, size = lift(form, before[:n]), 1e-7 * (1 + abs(before).max())
            assert violation(form.rows, z) <= size, seed
            assert (z >= form.lower - size).all() and (z <= form.upper + size).all(), seed
            standardized.restore(z)
            after = lift(literal, z)
            assert violation(literal.rows, after) <= size, seed
            assert (z[:n] >= literal.lower[:n] - size).all() and (z[:n] <= literal.upper[:n] + size).all(), (
                seed
            )
            assert after[literal.objective] == pytest.approx(z[form.objective], abs=size), seed
            assert after[literal.objective] <= before[literal.objective] + size, seed
            restored += len(standardized.solved) > 0
    assert restored > 50


def boxes(seed):
    """The root's box and a few within it, each tightened, with the points that it held before."""
    form, z = standard(seed)
    generator, propagator = np.random.default_rng(seed), Propagator(form)
    lower, upper, moved = form.lower.copy(), form.upper.copy(), []
    for _ in range(4 if z.size else 0):
        assert propagator.tighten(Box(lower, upper), np.array(moved, int)), seed
        yield lower.copy(), upper.copy(), z
        changed = int(generator.integers(form.size))
        cut, sign = generator.choice(z[changed]), generator.choice([-1, 1])
        z = z[:, sign * z[changed] >= sign * cut]
        cut -= sign * 1e-7 * (1 + abs(cut)) * (not form.integer[changed])
        cut = min(max(cut, lower[changed]), upper[changed])
        (lower if sign > 0 else upper)[changed], moved = cut, [changed]


def test_propagation_loses_no_point():
    checked = 0
    for seed in SEEDS:
        propagator = Propagator(standard(seed)[0])
        for lower, upper, z in boxes(seed):
            assert_inside(z, lower, upper, seed)
            assert_inside(z, *propagator.ranges(Box(lower, upper)), seed)
            checked += z.shape[1]
    assert checked > 3000


def relaxations(seed):
    """For each box: the relaxation, and the recipes of its first rows and of cuts at random points."""
    form, generator, relaxation = standard(seed)[0], np.random.default_rng(seed), None
    for lower, upper, z in boxes(seed):
        if relaxation is None:
            ranges = Propagator(form).ranges(Box(lower, upper)) if seed % 2 else None
            relaxation = Relaxation(form, Box(lower, upper), ranges, convexity=True, rlt=True)
        parts = [relaxation.initial(), relaxation.tangents(z[:, 0].copy())]
        for k in generator.integers(z.shape[1], size=2):
            x = (z[:, k] + generator.normal(size=form.size) * (1 + abs(z[:, k]))).clip(lower, upper)
            proposed = relaxation.proposals(x, Box(lower, upper), 1e-9, np.zeros(0, np.int64)).copy()
            _, count = relaxation.write(proposed, Box(lower, upper), x)
            parts += [proposed, relaxation.written.recipes[:count].copy()]
        yield relaxation, join(parts), lower, upper, z


def test_estimators_and_cuts_lose_no_point():
    planes = products = 0
    for seed in SEEDS:
        for relaxation, chosen, lower, upper, z in relaxations(seed):
            assert_hold(relaxation.rows(chosen, Box(lower, upper)), z, seed)
            planes += (
                (chosen["kind"] == POOLED) & (chosen["target"] >= len(relaxation.form.linear.lower))
            ).sum()
            products += (chosen["kind"] == RLT).sum()
    assert planes > 50 and products > 200


def test_lp_bounds_and_tightening_lose_no_point():
    moved = 0
    for seed in SEEDS:
        for relaxation, chosen, lower, upper, z in itertools.islice(relaxations(seed), 0, None, 2):
            form, rows = relaxation.form, relaxation.rows(chosen, Box(lower, upper))
            lp = LinearProgram(relaxation.columns, form.units, Clock())
            lp.load(relaxation.cost, relaxation.offset, rows, len(chosen), Box(lower, upper))
            solution, values = lp.solve(), z[form.objective]
            assert solution.bound <= values.min() + 1e-7 * (1 + abs(z).max()), seed
            if solution.bound > -INF:
                a, b, limit = lower.copy(), upper.copy(), np.median(values)
                room = limit - solution.bound + 1e-7 * (1 + abs(z).max())
                moved += tighten_by_reduced_costs(
                    solution.reduced, room, form.integer, Box(a, b), np.zeros(form.size, int)
                )
                assert_inside(z[:, values <= limit], a, b, seed)
            assert tighten_by_optimization(
                lp, relaxation.columns, form.integer, Box(lower, upper), Clock()
            ), seed
            assert_inside(z, lower, upper, seed)
    assert moved > 100


def test_any_multipliers_give_a_valid_bound():
    """Checked in exact arithmetic at a feasible point, with duals that are exact, disturbed or garbage."""
    generator = np.random.default_rng(0)

    class Unreliable(Highs):
        def solve(self, *arguments):
            answer = super().solve(*arguments)
            noise = generator.normal(size=4) * generator.choice([0, 1e-12, 1e-6, 1, 1e12, INF, np.nan])
            duals = noise if answer.duals is None else answer.duals + noise
            return LpAnswer(generator.choice([Status.OPTIMAL, Status.INFEASIBLE]), answer.x, duals)

    finite = 0
    for _ in range(400):
        matrix = generator.integers(-9, 10, (4, 3)) * 2.0 ** generator.integers(-8, 8, (4, 3))
        point, multipliers = generator.integers(-99, 99, 3) / 8, generator.integers(0, 9, 4)
        cost = multipliers @ matrix  # which makes the point optimal
        lower, upper = (point + sign * generator.choice([0, 1, 1e9, INF], 3) for sign in (-1, 1))
        rows = Rows(
            Sparse.from_rows([dict(enumerate(row)) for row in matrix]), matrix @ point, np.full(4, INF)
        )
        lp = LinearProgram(np.arange(3), np.ones(3), Clock(), Unreliable)
        lp.load(cost, 0.0, rows, 4, Box(lower, upper))
        bound = lp.solve().bound
        optimum = sum(Fraction(c) * Fraction(x) for c, x in zip(cost, point, strict=True))
        # Without a bound on a variable, a reduced cost within rounding of zero has to count as zero.
        assert bound <= optimum + (0 if np.ptp([lower, upper]) < 1e3 else 1e-10 * abs(cost) @ abs(point))
        finite += bound > -INF
    assert finite > 100


def test_sparse_derivatives_match_differences():
    checked = 0
    for seed in SEEDS:
        form, z = standard(seed)
        n, step = form.n_original, 1e-6
        outputs = Sparse.stack([form.rows.matrix, Sparse.from_rows([{form.objective: 1.0}])])
        derivatives, generator = Derivatives(form, outputs), np.random.default_rng(seed)
        weights = generator.normal(size=outputs.height)

        def jacobian(x, d=derivatives, shape=(outputs.height, n)):
            values, dense = d.move_to(x), np.zeros(shape)
            dense[d.jacobian_rows, d.jacobian_columns] = d.jacobian()
            return values, dense

        for x in z[:n].T[:: max(1, z.shape[1] // 2)] + generator.uniform(0.01, 0.02, n):
            hessian, here, values = np.zeros((n, n)), jacobian(x)[1], lift(form, x)
            hessian[derivatives.hessian_rows, derivatives.hessian_columns] = derivatives.hessian(weights)
            if not (
                abs(values).max() < 1e3
                and abs(hessian).max(initial=0) < 1e4
                and abs(here).max(initial=0) < 1e3
            ):
                continue
            for j, shift in enumerate(np.eye(n) * step):
                (f, df), (g, dg) = jacobian(x + shift), jacobian(x - shift)
                if np.isfinite(f + g).all() and not (
                    np.isin(form.terms.op, (FLOOR, POWER)).any() and abs(f - g).max() > 0.01
                ):
                    assert np.allclose(here[:, j], (f - g) / (2 * step), rtol=1e-4, atol=1e-5), seed
                    assert np.allclose(hessian[j:, j], (weights @ (df - dg))[j:] / (2 * step), 1e-4, 1e-4), (
                        seed
                    )
                    checked += 1
    assert checked > 500
