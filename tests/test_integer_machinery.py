"""Cliques, covers, probing's product rows, conflicts and choices."""

import itertools
import math

import numpy as np
import pytest
from answers import condition, model_of, solve
from sampling import excess, lifted
from searches import Inline, hurry

from benchmarks import fuzz_cut
from benchmarks import fuzz_structured as structured
from pyomo_sbb.bound.bounding import Bounder
from pyomo_sbb.branch.choices import Choices
from pyomo_sbb.clock import Clock
from pyomo_sbb.form.form import Rows, Sparse
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.relax.cliques import Cliques
from pyomo_sbb.relax.mir import RoundingCuts
from pyomo_sbb.relax.product_cliques import ProductCliques
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten import conflicts
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tighten.probing import probe_binaries
from pyomo_sbb.tree.incumbent import Incumbent
from pyomo_sbb.tree.problem import reformulate
from pyomo_sbb.tree.witness import Witness

# These keep every feasible point, and leave the work to one tree.
LITERAL = dict.fromkeys(("presolve", "symmetry", "components", "highs_mip", "dynamic_program"), False)
NO_POINTS = {"local_solves": "off", "lp_heuristics": False, "point_searches": False}
NO_WEIGHTS = Sparse.from_rows([])


def relaxed(model):
    """The relaxation, its box, and the model's variables in its order."""
    translation = translate(model, Clock())
    form = reformulate(translation.literal, Options(**LITERAL), Clock()).form
    box = form.box.copy()
    assert Propagator(form).tighten(box)
    return Relaxation(form, box), box, translation.variables


def probed(relaxation, box):
    return probe_binaries(Propagator(relaxation.form), relaxation, box, Clock())


def lifted_case(form, variables, points):
    return lifted(form, points[[v.index() for v in variables]])


def test_cliques_keep_every_packing():
    count = 0
    for seed in range(8):
        case, rng = structured.generate(seed, fuzz_cut.set_packing), np.random.default_rng(seed)
        relaxation, box, variables = relaxed(case.build())
        z = lifted_case(relaxation.form, variables, structured.enumerated(case))
        cliques = Cliques.of(probed(relaxation, box).bounds, relaxation.binary)
        for point in rng.random((5, relaxation.form.size)):
            if rows := cliques.separate(point):
                assert excess(rows, z).max() <= 0 < excess(rows, point[:, None]).min()
                count += 1
    assert count > 20


@pytest.mark.parametrize("domain", ["Binary", "UnitInterval"])
def test_cliques_of_products_hold_in_the_unit_box(domain):
    m = model_of(
        f"v = m.v = Var(range(8), domain={domain})\n"
        "least(sum((1 + (i*j) % 3)*v[i]*v[j] for i in v for j in range(i) if i + j != 2))"
    )
    (relaxation, box, _), rng, count = relaxed(m), np.random.default_rng(0), 0
    form, cliques = relaxation.form, ProductCliques.of(relaxation, box)
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=8))).T
    z = lifted(form, np.hstack([corners, rng.random((8, 100))]))
    for point in z.T[-30:].copy():
        point[form.nonlinear] *= rng.uniform(0, 1.5, len(form.nonlinear))
        if rows := cliques.separate(point):
            assert excess(rows, z).max() <= 0 < excess(rows, point[:, None]).min()
            count += 1
    assert count > 20


def test_covers_keep_every_point_of_a_knapsack_with_a_slack():
    corners, deeper = np.array(list(itertools.product((0.0, 1.0), repeat=6))).T, 0
    m = model_of("v = m.v = Var(range(6), domain=Binary); x.bounds = 0, 1e3; least(sum(v.values()) + x)")
    relaxation, box, _ = relaxed(m)
    form, rng = relaxation.form, np.random.default_rng(0)
    columns = np.argsort(~form.integer[:7], kind="stable")
    separators = [RoundingCuts(form, None, 20, covers) for covers in (False, True)]
    for _ in range(250):
        weights = rng.uniform(1, 9, 6).round(rng.integers(3)) * rng.choice([1, 1, 1, -1], 6)
        point, unit = np.zeros(form.size), 10.0 ** rng.integers(-3, 5)
        point[columns[:6]] = rng.uniform(-1, 2, 6).clip(0, 1)
        limit = weights @ point[columns[:6]]
        matrix = Sparse(np.array([0, 7]), columns, unit * np.append(weights, -1.0))
        row = Rows(matrix, np.array([-np.inf]), np.array([unit * limit]))
        z = np.zeros((form.size, 64))
        z[columns] = np.vstack([corners, np.maximum(weights @ corners - limit, 0)])
        depths = []
        for separator in separators:
            cuts = separator.separate(row, np.zeros(1, bool), NO_WEIGHTS, point, box)
            assert not cuts or excess(cuts, z).max() <= 0
            depths.append((cuts.matrix.times(point) - cuts.upper).max() if cuts else 0)
        deeper += depths[1] > depths[0] + 1e-3
    assert deeper > 10


def test_rows_of_products_by_cases_keep_every_point():
    count = 0
    for seed in range(10):
        case, rng = structured.generate(seed, fuzz_cut.switched_products), np.random.default_rng(seed)
        case.rows.pop()  # so that each unit is on its own
        case.objective += "".join(
            f" + ({k - 1} + {(-2) ** k}*x[{2 * k}])*x[{2 * k + 1}]" for k in range(len(case.rows))
        )
        relaxation, box, variables = relaxed(case.build())
        points = np.zeros((len(case.known), 60))
        for k, (_, body, limit) in enumerate(case.rows):
            points[2 * k] = rng.integers(2, size=60)
            low, high = case.lower[2 * k + 1], limit - structured.evaluate(body, points)
            high = np.minimum(high, case.upper[2 * k + 1])
            points[2 * k + 1] = low + (high - low) * rng.uniform(-1, 2, 60).clip(0, 1)
        rows = probed(relaxation, box).products
        assert excess(rows, lifted_case(relaxation.form, variables, points)).max(initial=0) < 1e-14
        assert np.isin(rows.matrix.column, relaxation.columns).all()
        count += len(rows.lower)
    assert count > 10


def curved_knapsacks(pick, case):
    """Its estimators change from region to region."""
    objective = structured.knapsacks(pick, case)
    a, b, c = (f"x[{len(case.known) - k}]" for k in (1, 2, 3))
    return f"{objective} + 0.7*({a} - 0.5)*{b}*{c} + 3*({a} + 3)/({b} + 2.5) + 2*x[0]*{c} + 3*sin(2*{c})"


def holds(box, z):
    return ((box.lower[:, None] <= z) & (z <= box.upper[:, None])).all(0)


def proof(learner, k):
    proofs, first = learner._proofs, k * conflicts._LONGEST
    part = slice(first, first + proofs.length[k])
    row = dict(zip(proofs.variable[part].tolist(), proofs.value[part].tolist(), strict=True))
    return Rows(Sparse.from_rows([row]), proofs.limit[[k]], np.array([np.inf]))


@pytest.fixture
def learnt(monkeypatch):
    """Each proof that a search learns, with the box in which it must hold."""
    found, learn = [], conflicts.Conflicts.learn

    def learning(self, *arguments):
        k = self.count
        learn(self, *arguments)
        if self.count > k:
            found.append((proof(self, k), self.root.copy()))

    monkeypatch.setattr(conflicts.Conflicts, "learn", learning)
    return found


@pytest.mark.parametrize("way", ["alone", "workers", "checkpoint"])
def test_what_a_region_learns_holds_in_the_whole_root(learnt, monkeypatch, tmp_path, way):
    reports, count = hurry(monkeypatch), 0
    for seed in range(8):
        case = structured.generate(seed, fuzz_cut.set_packing)
        points = structured.enumerated(case)
        options = LITERAL | NO_POINTS | dict.fromkeys(("integer_cuts", "probing", "cutoff"), False)
        if way == "workers":
            options["executor"] = Inline()
        elif way == "checkpoint":
            options["checkpoint"] = str(tmp_path / str(seed))
            solve(case.build(), node_limit=4, **options)
        results, values = solve(case.build(), **options), structured.evaluate(case.objective, points)
        best = pytest.approx(values.max() if case.maximize else values.min(), rel=2e-4)
        assert condition(results) == "optimal"
        assert results.problem.lower_bound == best and results.problem.upper_bound == best
        relaxation, _, variables = relaxed(case.build())
        z = lifted_case(relaxation.form, variables, points[:, :: 1 + points.shape[1] // 1000])
        for rows, root in learnt:
            inside = z[:, holds(root, z)]
            assert excess(rows, inside).max(initial=0) < 1e-14
            count += bool(inside.size)
        learnt.clear()
    assert count >= 3 and bool(reports) == (way == "workers")


def test_proofs_from_any_region_keep_every_point():
    options, proofs, narrowed = Options(**LITERAL), 0, 0
    for seed in (0, 1, 2, 4, 5):
        case, rng = structured.generate(seed, curved_knapsacks), np.random.default_rng(seed)
        points, case.maximize = structured.enumerated(case), False
        if seed % 2:  # only the regions bound this one
            case.upper[-1], case.rows = (
                math.inf,
                [row for row in case.rows if f"x[{len(points) - 1}]" not in row[1]],
            )
        translation = translate(case.build(), Clock())
        problem = reformulate(translation.literal, options, Clock())
        form, propagator, root = problem.form, Propagator(problem.form), problem.form.box.copy()
        assert propagator.tighten(root)
        z = lifted_case(form, translation.variables, points[:, :: 1 + points.shape[1] // 500])
        relaxation = Relaxation(form, root, rlt=True, envelopes=True)
        bounder = Bounder(relaxation, Witness(problem, Incumbent(problem, options), None), options, Clock())
        bounder.conflicts = learner = conflicts.Conflicts(relaxation, root)
        for _ in range(25):
            box, ends = root.copy(), z[:, rng.integers(z.shape[1], size=3)]
            for j in range(form.n_original):
                box.restrict(j, ends[j].min(), ends[j].max())
            assert propagator.tighten(box)
            bounder.load(bounder.first, box)
            solution = bounder.solve(box, math.inf)
            bounder.learn(solution, box, solution.bound - 0.1)
            box.upper[form.objective] = solution.bound + rng.uniform(-1, 3)
            before = box.copy()
            moved = learner.propagate(box)
            assert not holds(before, z).any() if moved is None else (holds(box, z) == holds(before, z)).all()
            narrowed += moved is not None and len(moved) > 0
        assert all(excess(proof(learner, k), z).max() <= 0 for k in range(learner.count))
        proofs += learner.count
    assert min(proofs, narrowed) > 10


@pytest.mark.parametrize(("starts", "whole"), [((0, 5), 1), ((5, 0), 0), ((1, 2), None)])
def test_a_disjunction_that_the_point_meets_is_not_fractional(starts, whole):
    m = model_of(
        "x.bounds = y.bounds = 0, 9; z.bounds = 0, 1; z.domain = Binary\n"
        "require(x + 3 <= y + 12*(1 - z)); require(y + 3 <= x + 12*z); least((x - 1)**2 + (y - 2)**2)"
    )
    relaxation, box, variables = relaxed(m)
    values = dict(zip("xyz", (*starts, 0.5), strict=True))
    point = lifted(relaxation.form, np.array([[values[v.name]] for v in variables], float))[:, 0].copy()
    (b,), distances = relaxation.integers, np.full((2, len(point)), math.nan)
    Choices.of(relaxation, box).settle(point, box, distances)
    assert point[b] == (0.5 if whole is None else whole)
    assert whole is not None or distances[:, b] == pytest.approx([4 / 12, 2 / 12])
