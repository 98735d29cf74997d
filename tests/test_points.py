"""Each way of finding points, alone on a model that suits it, and when the scheduler lets them run."""

import itertools
import math
import random
import types

import numpy as np
import pyomo.environ as pyo
import pytest
from answers import assert_feasible, condition, model_of, solve

from benchmarks import fuzz_structured as structured
from benchmarks.control import oscillator
from benchmarks.parallel import packing
from pyomo_sbb.clock import Clock
from pyomo_sbb.drive import first_point
from pyomo_sbb.drive import solve as solving
from pyomo_sbb.engines.fill import factorization_flops
from pyomo_sbb.engines.ipopt import LocalAnswer, Style, _Callbacks, ipopt
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.improve import scheduler
from pyomo_sbb.improve.annealing import Annealing
from pyomo_sbb.improve.by_local_solver import FromRelaxedPoint, FromStartAsWritten
from pyomo_sbb.improve.by_mip import OuterApproximation, Pump, Undercover
from pyomo_sbb.improve.diving import Dive
from pyomo_sbb.improve.multistart import BasinHopping, Multistart
from pyomo_sbb.improve.neighbourhoods import Neighbourhoods
from pyomo_sbb.improve.screening import Screening
from pyomo_sbb.improve.twins import Twins
from pyomo_sbb.improve.walk import BROKEN, keep, move_to, shift, undo, walk_on
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.tree.problem import reformulate


def assignment(size=6):
    """A quadratic assignment problem, which starts from the identity, and its optimum by enumeration."""
    pick, places, m = random.Random(1), range(size), pyo.ConcreteModel()
    flow, distance = ({(i, j): pick.randint(0, 9) for i in places for j in places} for _ in range(2))
    m.x = pyo.Var(places, places, within=pyo.Binary, initialize=lambda m, i, k: int(i == k))
    m.placed = pyo.Constraint(places, rule=lambda m, i: sum(m.x[i, :]) == 1)
    m.filled = pyo.Constraint(places, rule=lambda m, k: sum(m.x[:, k]) == 1)
    pairs = list(itertools.permutations(places, 2))
    m.cost = pyo.Objective(
        expr=sum(flow[i, j] * distance[k, n] * m.x[i, k] * m.x[j, n] for i, j in pairs for k, n in pairs)
    )
    return m, min(
        sum(flow[i, j] * distance[p[i], p[j]] for i, j in pairs) for p in itertools.permutations(places)
    )


def plant(started=False):
    """Units that are switched on to meet a demand. Each makes a product of its rate and its yield."""
    pick, units, m = random.Random(2), range(10), pyo.ConcreteModel()
    m.on = pyo.Var(units, within=pyo.Binary, initialize=1 if started else None)
    m.rate = pyo.Var(units, bounds=(0, 10), initialize=4 if started else None)
    m.share = pyo.Var(units, bounds=(0.2, 0.9), initialize=0.5 if started else None)
    m.switched = pyo.Constraint(units, rule=lambda m, i: m.rate[i] <= 10 * m.on[i])
    m.demand = pyo.Constraint(expr=sum(m.rate[i] * m.share[i] for i in units) == 20)
    m.cost = pyo.Objective(
        expr=sum(
            pick.randint(5, 15) * m.on[i] + m.rate[i] + pick.randint(5, 30) * m.share[i] ** 2 for i in units
        )
    )
    return m


@pytest.fixture
def only(monkeypatch):
    """Let these searches alone find points, from the first node on."""

    def choose(*searches):
        monkeypatch.setattr(scheduler, "AT_NODES", ())
        monkeypatch.setattr(scheduler, "SEARCHES", searches)
        monkeypatch.setattr(scheduler, "_WAIT", 0.0)
        monkeypatch.setattr(scheduler, "_MOST_SHARE", 30.0)
        monkeypatch.setattr(scheduler, "_LEAST_SHARE", 30.0)
        monkeypatch.setattr(scheduler, "_WIDE_GAP_SHARE", 30.0)
        monkeypatch.setattr(scheduler, "_SHARE_WITHOUT_POINT", 30.0)

    return choose


def methods(results):
    return [method for *_, method in results.solver.incumbents]


def test_annealing_finds_the_best_assignment(only):
    only(Annealing)
    model, best = assignment()
    results = solve(model, node_limit=1)
    assert methods(results)[:2] == ["start", "annealing"] and model.cost() == best


def test_annealing_mends_an_infeasible_start(only):
    only(Annealing)
    model, best = assignment()
    model.x.set_values(dict.fromkeys(model.x))
    solve(model, node_limit=1)
    assert model.cost() == best


@pytest.mark.parametrize("search", [OuterApproximation, Undercover, Pump, Dive, Multistart])
def test_each_search_finds_a_first_point(only, search):
    only(search)
    model = plant()
    assert methods(solve(model, node_limit=3))[0] == search.name
    assert_feasible(model)


def test_neighbourhoods_reach_the_optimum_from_a_poor_start(only):
    best = solve(plant()).problem.upper_bound
    only(Neighbourhoods)
    results = solve(plant(started=True), node_limit=5)
    assert {"RINS", "nearby variables", "released choices", "local branching"} & set(methods(results))
    assert results.problem.upper_bound == pytest.approx(best, rel=0.01)


def test_basin_hopping_leaves_a_poor_packing(only):
    only(BasinHopping)
    model = packing(6)
    for i in range(6):
        model.x[i], model.y[i], model.d = i / 5, 0, 0.039
    assert "basin hopping" in methods(solve(model, node_limit=3)) and model.d.value > 0.3


def test_a_small_model_gets_plain_ipopt_once_the_search_has_run_a_while(only):
    only(FromStartAsWritten)
    model = packing(6)
    for i in range(6):
        model.x[i], model.y[i], model.d = i / 5, i % 2 * 0.7, 1
    assert methods(solve(model, node_limit=3))[0] == "Ipopt from the start"


def test_a_tiny_model_does_not_pay_for_plain_ipopt():
    styles = []

    def local(problem, *arguments):
        styles.append(problem.style)
        return ipopt(problem, *arguments)

    model = model_of("x.value = y.value = 1; least(x * y + sin(3 * x))")
    assert condition(solve(model, local_solver=local)) == "optimal" and styles and Style.USUAL not in styles


def test_a_large_model_has_ipopts_point_before_it_is_reformulated(monkeypatch, capsys):
    reformulated, seen = [], []
    monkeypatch.setattr(solving, "reformulate", lambda *given: reformulated.append(1) or reformulate(*given))
    model = oscillator(1500)
    options = {"callback": lambda progress: seen.append((progress.method, len(reformulated))) or True}
    results = pyo.SolverFactory("sbb").solve(model, tee=True, options=options)
    assert set(seen) == {("Ipopt from the start", 0)} and condition(results) == "resourceInterrupt"
    assert "* Ipopt from the start" in capsys.readouterr().out
    assert results.solver.incumbents[-1][1] == results.problem.upper_bound == pytest.approx(model.effort())
    assert_feasible(model)


def test_the_first_point_is_kept_and_reported_once(monkeypatch):
    monkeypatch.setattr(first_point, "_LARGE", 0)
    results = solve(model_of("x.value = 2; least((x - 1) ** 2 + exp(x))"))
    values = [value for _, value, _ in results.solver.incumbents]
    assert methods(results)[:2] == ["start", "Ipopt from the start"] and len(set(values)) == len(values)
    assert condition(results) == "optimal" and results.problem.upper_bound == values[-1]


def test_screening_spares_local_solves_and_loses_no_optimum(monkeypatch):
    refused, screen = [], Screening.start_within

    def screened(self, *arguments):
        start = screen(self, *arguments)
        refused.append(start is None)
        return start

    monkeypatch.setattr(scheduler, "_EAGER", 1.0)
    monkeypatch.setattr(FromRelaxedPoint, "budget", lambda *_: math.inf)
    monkeypatch.setattr(Screening, "start_within", lambda self, x, *_: x)
    plain = solve(plant()).problem.upper_bound
    monkeypatch.setattr(Screening, "start_within", screened)
    results = solve(plant())
    assert condition(results) == "optimal" and results.problem.upper_bound == pytest.approx(plain, rel=2e-4)
    assert any(refused) and not all(refused)


def test_ipopt_starts_no_iteration_that_would_overrun():
    moments = iter([0.0, 0.1, 3.0])
    clock = types.SimpleNamespace(elapsed=lambda: next(moments), remaining=lambda: 2.0, expired=lambda: False)
    callbacks = _Callbacks(None, clock)
    assert [callbacks.intermediate(0, k, 0.0, 1.0) for k in range(2)] == [True, False]


def test_a_chain_is_cheaper_to_factorize_than_a_tangle():
    def flops(partner):
        m, found = pyo.ConcreteModel(), []
        m.x = pyo.Var(range(4000), bounds=(1, 2), initialize=1.5)
        m.c = pyo.Constraint(range(3999), rule=lambda m, i: m.x[i] * m.x[i + 1] + m.x[partner(i)] == 3)
        solve(
            m,
            node_limit=0,
            local_solver=lambda p, *_: found.append(factorization_flops(p)) or LocalAnswer(None),
        )
        return found[0]

    assert flops(lambda i: max(i - 1, 0)) < 1e6 and flops(lambda i: i * 2_654_435 % 3989) > 1e9


def test_a_time_limit_leaves_time_to_polish(monkeypatch):
    left = []
    monkeypatch.setattr(scheduler.Scheduler, "polish", lambda self: left.append(self.tools.clock.remaining()))
    ticks = itertools.count()
    monkeypatch.setattr(
        "pyomo_sbb.clock.time", types.SimpleNamespace(perf_counter=lambda: next(ticks) / 1000)
    )
    results = solve(packing(14), time_limit=2, node_limit=None, point_searches=False)
    assert condition(results) == "maxTimeLimit" and left[0] > 0


def test_a_part_of_the_time_limit_ends_with_its_block():
    clock = Clock(1000)
    with clock.limited_to(0.25):
        assert 200 < clock.remaining() <= 250
    with clock.holding_back(0.25):
        assert 700 < clock.remaining() <= 750
    assert clock.remaining() > 900
    with (endless := Clock()).limited_to(0.25):
        assert endless.remaining() == math.inf


@pytest.mark.parametrize("seed", range(8))
def test_a_walk_agrees_with_a_full_evaluation(seed):
    case = structured.generate(seed, (structured.knapsacks, structured.binary_quadratic)[seed % 2])
    form = reformulate(translate(case.build(), Clock()).literal, Options(), Clock()).form
    walk, pick, x = walk_on(form), random.Random(seed), np.ones(form.n_original)
    move_to(walk, form, x)
    for _ in range(30):
        j, step = pick.randrange(len(x)), pick.choice([-1.0, 1.0])
        with np.errstate(all="ignore"):
            defined = shift(walk, j, step)
        if defined and pick.random() < 0.7:
            x[j] += step
            keep(walk)
        else:
            undo(walk)
        z = lift(form, x)
        assert walk.value[: form.size] == pytest.approx(z)
        assert bool(walk.counts[BROKEN]) == (violation(form.conditions, z) > 1e-7)


@pytest.mark.parametrize("seed", range(24))
def test_eager_searches_change_no_answer(monkeypatch, seed):
    monkeypatch.setattr(scheduler, "_WAIT", 0.0)
    monkeypatch.setattr(scheduler, "_SLOW_ROOT", 0.0 if seed % 2 else math.inf)
    verdict = structured.judge(structured.generate(seed))
    assert verdict.kind in ("right", "open"), verdict


def test_the_halves_of_an_equation_under_a_big_m_become_one_row():
    text = "z.domain = Binary; require(x*y - 2 <= 9*(1 - z)); require(1e3*(2 - x*y) <= 7e3*(1 - z))\n"
    text += "least(x + y - z)"
    form = reformulate(translate(model_of(text), Clock()).literal, Options(), Clock()).form
    twins, (z,) = Twins(form.rows, form.integer), np.flatnonzero(form.integer)
    for value, limits in ((1, [2, 2]), (0, [-5, 11])):
        box, active = form.box.copy(), np.ones(2, bool)
        box.restrict(z, value, value)
        low, high = twins.merge(active, box)
        assert active.tolist() == [True, False]
        assert [low[0] - 9 * value, high[0] - 9 * value] == pytest.approx(limits)
