"""Bad input is refused clearly, and failing engines, limits and huge models leave the answers right."""

import io
import itertools
import math
import types

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from answers import assert_feasible, assert_optimum, condition, model_of, solve
from pyomo.contrib.solver.common.util import IncompatibleModelError

from benchmarks import fuzz
from benchmarks.fuzz_models import generate
from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.engines.highs import Highs, LpAnswer, Status
from pyomo_sbb.engines.ipopt import LocalAnswer, Style, ipopt
from pyomo_sbb.improve import local
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.reformulate.standardize import Rules, standardize

PARAMETER = "m.p = Param(mutable=True, initialize=1); "
DAE = "from pyomo.dae import *; m.t = ContinuousSet(bounds=(0, 1)); m.v = Var(m.t); "
MPEC = "from pyomo.mpec import *; m.pair = Complementarity(expr=complements(x >= 0, y >= 0)); "
# What the message must hold: the component, and a word of the advice.
REFUSALS = {
    "m.f = ExternalFunction(lambda a: a); require(m.f(x) <= 1)": (
        "'c[1]'",
        "external function",
        "algebraically",
    ),
    "least(Expr_if(x <= 1, x, y))": ("'goal'", "Expr_if", "Disjunction"),
    PARAMETER + "least(Expr_if(m.p <= 1, x, y))": ("'goal'", "Expr_if"),
    "from pyomo.gdp import *; m.d = Disjunction(expr=[[x <= 0], [x >= 1]])": ("'d", "gdp.bigm"),
    "from pyomo.gdp import *; m.d = Disjunct(); m.d.c = Constraint(expr=x <= 0)": ("'d'", "gdp.bigm"),
    "m.b = BooleanVar(); m.rule = LogicalConstraint(expr=m.b)": ("'rule'", "logical_to_linear"),
    DAE + "m.dv = DerivativeVar(m.v)": ("'dv'", "dae.collocation"),
    DAE + "m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.v[t]); least(m.area)": (
        "'area'",
        "Discretize",
    ),
    MPEC: ("'pair'", "mpec.simple_nonlinear"),
    MPEC + "TransformationFactory('mpec.nl').apply_to(m)": ("'pair.c'", "mpec.simple_nonlinear"),
    "from pyomo.network import *; m.a, m.b = Port(), Port(); m.pipe = Arc(ports=(m.a, m.b))": (
        "'pipe'",
        "expand_arcs",
    ),
    "m.sosno = Suffix(direction=Suffix.EXPORT); m.sosno[x] = m.sosno[y] = 1": ("'sosno'", "SOSConstraint"),
    "least(x); m.other = Objective(expr=y)": ("'goal'", "'other'", "Deactivate"),
    "least(x); m.deactivate()": ("'unknown'", "Activate"),
    "least(nan*x)": ("'goal'", "nan"),
    "require(inf*x + y <= 1)": ("'c[1]'", "inf"),
    "least(x**nan)": ("'goal'", "nan"),
    "least(10**400*x)": ("'goal'", "not a real number"),
    PARAMETER + "least(m.p*x); m.p = nan": ("'goal'", "'p'", "nan"),
    PARAMETER + "require(x <= m.p); m.p = nan": ("'c[1]'", "limit", "nan"),
    PARAMETER + "least(x); x.setub(m.p); m.p = nan": ("'x'", "nan"),
    PARAMETER + "least(x/m.p); m.p = 0": ("'goal'", "Correct the data"),
    PARAMETER + "least((x + y)/m.p); m.p = 0": ("'goal'", "zero"),
    PARAMETER + "least(x*log(m.p)); m.p = -1": ("'goal'", "log(-1)"),
    PARAMETER + "least(x*m.p**0.5); m.p = -1": ("'goal'", "pow(-1, 0.5)"),
    "m.p = Param(mutable=True, within=Any, initialize='{a}'); least(m.p*x)": ("'p'", "not a real number"),
    "m.p = Param(mutable=True); least(m.p*x)": ("'goal'", "'p'", "Give it one"),
    "m.p = Param(mutable=True); require(x <= m.p)": ("'c[1]'", "without a value"),
    "m.p = Param(mutable=True); least(x); x.setlb(m.p)": ("'x'", "without a value"),
    "x.fix(); least(x*y)": ("'goal'", "'x'", "unfix"),
    "m.e = Expression(); least(m.e + x)": ("'goal'", "'e'", "empty"),
    "require(inequality(x, y, z))": ("'c[1]'", "two constraints"),
    "x.domain = RangeSet(-2, 2, 2); least(x)": ("'x'", "domain"),
    "x.domain = Set(initialize=[0.5, 1.5]); least(x)": ("'x'", "domain"),
    "x.domain = RangeSet(-2, -1, 0) | RangeSet(1, 2, 0); least(x**2)": ("'x'", "domain"),
}


def picture(model):
    """Every component with its state, but without evaluating anything."""
    variables = [(v.name, v.value, v.fixed, v.stale) for v in model.component_data_objects(pyo.Var)]
    return variables, [(c.name, c.active) for c in model.component_objects()]


@pytest.mark.parametrize("text", REFUSALS)
def test_refusals_name_the_component_and_leave_the_model(text):
    model = model_of(text)
    model.y.value = 1
    before = picture(model)
    with pytest.raises(IncompatibleModelError) as refusal:
        solve(model)
    assert all(words in str(refusal.value) for words in REFUSALS[text]), refusal.value
    assert picture(model) == before


def test_what_is_not_a_concrete_model_is_refused():
    kernel = pmo.block()
    kernel.x = pmo.variable()
    kernel.c = pmo.constraint(kernel.x * pmo.parameter() <= 1)
    for given, words in ((pyo.AbstractModel(), "create_instance"), ("a.nl", "not a str"), (kernel, "'c'")):
        with pytest.raises(IncompatibleModelError, match=words):
            solve(given)


def test_deactivated_components_are_not_refused():
    text = "m.b = Block(); m.b.c = Constraint(expr=Expr_if(x <= 1, x, y) <= nan*z); m.b.deactivate(); "
    assert_optimum(model_of(MPEC + "m.pair.deactivate(); " + text + "least(x*y)"), -6)


def failing_engines(seed, rate):
    """Solvers that fail, lie or return garbage at the given rate."""
    generator = np.random.default_rng(seed)

    def garbage(values):
        if values is None or generator.random() < 0.3:
            return None
        return values + generator.normal(size=len(values)) * generator.choice([1e-6, 1, 1e30, np.inf, np.nan])

    class Lp(Highs):
        def solve(self, *arguments):
            answer = super().solve(*arguments)
            if generator.random() >= rate:
                return answer
            x, duals = (garbage(v) if generator.random() < 0.6 else v for v in (answer.x, answer.duals))
            return LpAnswer(generator.choice(list(Status)), x, duals, answer.iterations)

    def local(problem, *arguments):
        if generator.random() >= rate:
            return ipopt(problem, *arguments)
        return LocalAnswer(garbage(problem.start), 1, garbage(problem.row_lower))

    return {"lp_solver": Lp, "local_solver": local}


@pytest.mark.parametrize(("rate", "least_right"), [(0.3, 25), (1.0, 0)])
def test_failing_engines_leave_random_answers_right(rate, least_right):
    kinds = []
    for seed in range(300, 340):
        verdict = fuzz.judge(generate(seed), seed, node_limit=25, **failing_engines(seed, rate))
        assert verdict.kind in ("right", "open"), f"{seed}: {verdict.detail}"
        kinds.append(verdict.kind)
    assert kinds.count("right") >= least_right


@pytest.mark.parametrize("seed", range(5))
def test_the_gap_closes_in_spite_of_failing_engines(seed):
    model = model_of("z.domain = Integers; require(x*y + z <= 1.5); require(x + y >= 1); least(x**3 - y*z)")
    assert_optimum(model, -17, **failing_engines(seed, 0.3))


def hard_model():
    """Far too hard to finish, with an optimum of at most zero."""
    m, generator = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x = pyo.Var(range(14), bounds=(-3, 3), initialize=0)
    pairs = itertools.combinations(m.x.values(), 2)
    m.goal = pyo.Objective(expr=sum(generator.normal() * pyo.sin(a * b) for a, b in pairs))
    return m


@pytest.fixture
def ticks(monkeypatch):
    """A clock that advances by a millisecond whenever it is read."""
    counter = itertools.count()
    fake = types.SimpleNamespace(perf_counter=lambda: next(counter) / 1000)
    monkeypatch.setattr("pyomo_sbb.clock.time", fake)
    return fake


@pytest.mark.parametrize("limit", [0, 0.003, 0.05, 0.25, 0.4])
def test_the_time_limit_stops_each_phase(ticks, limit):
    model = hard_model()
    results = solve(model, time_limit=limit, node_limit=None)
    assert condition(results) == "maxTimeLimit"
    assert ticks.perf_counter() < 1.1 * limit + 1
    assert results.problem.lower_bound < min(results.problem.upper_bound, -10)
    assert_feasible(model)


def test_the_memory_limit_returns_the_best_point(ticks, monkeypatch):
    growth = itertools.count(0, 1_000_000)
    monkeypatch.setattr(
        "psutil.Process.memory_info", lambda _: types.SimpleNamespace(rss=next(growth), vms=0)
    )
    model = hard_model()
    results = solve(model, memory_limit=1.5)
    assert condition(results) == "resourceInterrupt" and "memory" in results.solver.termination_message
    assert -math.inf < results.problem.lower_bound < results.problem.upper_bound
    assert model.goal() == pytest.approx(results.problem.upper_bound)


class Countdown(Clock):
    def __init__(self, checks=math.inf):
        super().__init__()
        self.checks, self.allowed = 0, checks

    def expired(self):
        self.checks += 1
        return self.checks > self.allowed


@pytest.mark.parametrize("rule", [lambda x, i: x[i] <= 1, lambda x, i: x[i] == 2 * x[i + 1]])
def test_translation_and_reformulation_keep_looking_at_the_clock(rule):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10_001))
    m.c = pyo.Constraint(range(10_000), rule=lambda m, i: rule(m.x, i))
    literal = translate(m, clock := Countdown()).literal
    assert clock.checks >= 5
    for rules in (Rules(), Rules(presolve=True)):
        with pytest.raises(Stopped):
            standardize(literal, rules, Countdown(30))


@pytest.mark.parametrize(
    ("step", "optimum"),
    [(lambda e: abs(e), 0), (lambda e: 1 - e, -2), (lambda e: 2 * (0.5 * e + 0.5), 49_998)],
)
def test_an_expression_nested_50000_deep(step, optimum, monkeypatch):
    monkeypatch.setitem(local._ITERATIONS, Style.USUAL, 20)  # Ipopt would circle the kink 3,000 times
    m = model_of("")
    expression = m.x
    for _ in range(50_000):
        expression = step(expression)
    m.goal = pyo.Objective(expr=expression)
    assert_optimum(m, optimum, evaluate=False)


def test_a_long_sum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(100), bounds=(1, 2))
    m.goal = pyo.Objective(expr=sum(m.x[i % 100] * (1 + i % 2) for i in range(100_000)) + m.x[0] * m.x[1])
    assert_optimum(m, 150_001)


@pytest.mark.parametrize(
    ("step", "optimum"),
    [(lambda e: (e + e) / 2, -2), (lambda e: (abs(e) + e) / 2, 0), (lambda e: e * e / 3, 0)],
)
def test_named_expressions_shared_at_40_levels_are_not_expanded(step, optimum):
    m = model_of("m.e = Expression(range(41)); m.e[0] = x")
    for level in range(40):
        m.e[level + 1] = step(m.e[level])
    m.goal = pyo.Objective(expr=m.e[40])
    m.c.add(m.e[40] <= m.y)
    assert_optimum(m, optimum, evaluate=False)
    pyo.SolverFactory("sbb").solve(m, tee=io.StringIO())
    m.c.add(m.e[40] <= -5)
    assert condition(solve(m)) == "infeasible"
    m.c.add(pyo.Expr_if(m.e[40] <= 1, m.e[40], 0) <= 1)
    with pytest.raises(IncompatibleModelError, match="Expr_if"):
        solve(m)


def test_a_refusal_does_not_write_out_shared_constants():
    m = model_of(PARAMETER)
    constant = m.p
    for _ in range(40):
        constant = constant * constant
    m.goal = pyo.Objective(expr=m.x + pyo.log(constant - 1))
    with pytest.raises(IncompatibleModelError, match=r"log\(0\)"):
        solve(m)
