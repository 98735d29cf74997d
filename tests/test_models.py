"""Models of every kind get the right answer."""

import math

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from answers import assert_optimum, condition, model_of, solve
from awkward_models import CASES
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from benchmarks import fuzz
from benchmarks.fuzz_models import FUNCTIONS, generate
from benchmarks.fuzz_scip import Scip
from pyomo_sbb.cli import main

REFUSED = ("if_then_else", "stepped_domain")
OPTIMA = {
    # Presolve
    "x.domain = Integers; require(2*x >= 1); require(2*x <= 5); least((x - 0.9)**2 + y*x)": -2.79,
    "x.domain = Integers; x.setub(9); require(2*x >= 1); least(sin(5*x) + x/9)": math.sin(5) + 1 / 9,
    "z.setlb(None); z.setub(1); require(z >= x**2); least(z - 4*x)": -3,
    "z.setlb(None); require((1, z - x**2, 2)); least(z)": 1,
    "require(x == 2*y + 1); require(y == 1 - z); least(x*z)": -5,
    "require(x == 0.3333333); require(3*x == 1); least(y*y + x)": 1 / 3,
    "x.domain = y.domain = Integers; require(x + y == 1); require(2*y <= 3); least(-3*y + z*z + x/9)": -3,
    "x.domain = y.domain = Integers; require(x - y == 2); require(2*x + z <= 2.5); most(x + y/2 - z*z/9)": 2
    - 0.25,
    # Rounding that a step or a root would magnify
    "require(x + 0.1 >= 1.1); least(ceil(x))": 1,
    "x.bounds = 0.7, 1; x.value = 0.7; least(((x - 0.7)/7)**0.1)": 0,
    "x.bounds = 0.1, 0.6; x.value = 0.1; least(((x - 0.1)*(0.7 - x))**0.1)": 0,
    "x.bounds = 1000.1, 1000.2; x.value = 1000.1; least(((x - 1000.1)*(1000.3 - x))**0.1)": 0,
    "x.domain = Binary; least(floor(3**x) + x)": 1,
    "least(ceil(exp(10*x - 30)))": 1,
    # Identities keep the domains of what they replace
    "least(sqrt(x)**2)": 0,
    "least(x + 0*log(x - 1) + sqrt(x - 2)**0)": 3,
    "x.domain = NonNegativeIntegers; least(x + x/x)": 2,
    "x.domain = NonNegativeIntegers; least(log(x) + 1/x)": 1,
    "least((x**2)**0.5 + x/2 + (y**2)**1.5)": 0,
    "x.fix(2); least(y*sqrt(x) + z*log(x))": -2 * math.sqrt(2) - 2 * math.log(2),
    # Powers
    "y.domain = Integers; x.setub(-1); least(x**y)": -8,
    "x.setub(-1); least(x**y)": -8,
    "x.setlb(0); y.setlb(0); x.setub(0); most(x**y)": 1,
    "most((x + 3)**y)": 216,
    "least(0.5**x + x)": (1 + math.log(math.log(2))) / math.log(2),
    # Coefficients whose products would overflow or vanish
    "x.bounds = 0, 1e-300; x.value = 1e-300; most(1e200*(1e100*x + 1e-200*y))": 4,
    "m.e = Expression(expr=1e-200*x + 1e-200*y); least(1e200*m.e + z**2)": -4,
    # Blocks and references
    "m.b = Block([1, 2]); m.b[1].c = Constraint(expr=x >= 1); m.r = Reference(m.b[:]); least(x)": 1,
    "m.b = Block(); m.b.up = Reference(m.c); require(x*y >= 4); least(abs(x) + abs(y))": 4,
    "m.p = Param(mutable=True, initialize=inf); require(x <= m.p); y.setub(m.p); least(y - x)": -5,
    "x.domain = Set(initialize=[2, 0, 1]); least((x - 1.4)**2)": 0.16,
    "least(7)": 7,
}
INFEASIBLE = [
    "x.bounds = 2, 1; least(x**2)",
    "z.bounds = 2, 1; least(x**2)",
    "x.domain = Integers; x.bounds = 0.2, 0.8; least(x)",
    "x.domain = Integers; require(10*x >= 2); require(10*x <= 8); least(x*y)",
    "m.p = Param(mutable=True, initialize=2); z.setlb(None); require((m.p, z - x**2, 1)); least(z)",
    "m.p = Param(mutable=True, initialize=inf); require(z - x**2 == m.p); least(z)",
    "x.fix(5); least(y)",
    "x.domain = Integers; x.fix(0.5); least(x*y)",
    "x.fix(0); least(y/x)",
    "x.fix(-1); least(y + sqrt(x))",
    "x.bounds = 0, 0; least(y + 0*log(x))",
    "x.bounds = y.bounds = 1e200, 1e200; least(x*y + z)",
    "m.never = Constraint(expr=Constraint.Infeasible); least(x)",
    "require(sin(x) + cos(x) >= 1.5)",
    "x.bounds = None, None; require(exp(x) + x**2 <= 0.5)",
]


@pytest.mark.parametrize(
    ("build", "status", "optimum"),
    [pytest.param(*case[1:], id=case[0]) for case in CASES if case[0] not in REFUSED],
)
def test_awkward_models(build, status, optimum):
    model = build()
    if status == "optimal":
        assert_optimum(model, optimum or 0)
    elif status == "infeasible":
        assert condition(solve(model)) == "infeasible"
    else:
        results = solve(model, node_limit=50)
        assert condition(results) not in ("optimal", "infeasible")
        assert math.isinf(results.problem.upper_bound - results.problem.lower_bound)


@pytest.mark.parametrize("text", OPTIMA)
def test_optima(text):
    assert_optimum(model_of(text), OPTIMA[text])


@pytest.mark.parametrize("text", INFEASIBLE)
def test_infeasible_models(text):
    assert condition(solve(model_of(text))) == "infeasible"


@pytest.fixture(scope="module")
def scip():
    with Scip() as solver:
        yield solver


@pytest.mark.parametrize("first", range(0, 250, 50))
def test_random_models(first, scip):
    kinds = []
    for seed in range(first, first + 50):
        case, options = generate(seed), fuzz.options_for(seed)
        verdict = fuzz.judge(case, seed, None if seed % 5 else scip, node_limit=30, **options)
        assert verdict.kind in ("right", "open"), f"{seed}: {verdict.detail}\n{case.source()}"
        kinds.append(verdict.kind)
    assert kinds.count("right") >= 40


def test_the_random_check_notices_a_wrong_answer(monkeypatch, capsys):
    monkeypatch.setattr("pyomo_sbb.tighten.fbbt.Propagator.tighten", lambda *_: False)
    assert fuzz.main(["--count", "3", "--no-scip"]) == 1
    assert "wrong: infeasible" in capsys.readouterr().out


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_directly_and_through_an_nl_file(name, tmp_path):
    model = model_of(f"x.bounds = 0.5, 1.5; least({name}(x) - 0.7*x); require(x*y == 1)")
    function, values = abs if name == "abs" else getattr(math, name), []
    for x in [0.5 + k / 4000 for k in range(4001)] + [1 - 1e-12]:
        try:
            values.append(function(x) - 0.7 * x)
        except ValueError:
            continue
    model.write(str(tmp_path / "model.nl"))
    assert_optimum(model, min(values))
    assert main([str(tmp_path / "model.nl"), "-AMPL"]) == 0
    *_, x, _, code = (tmp_path / "model.sol").read_text().splitlines()
    assert code == "objno 0 0"
    assert function(float(x)) - 0.7 * float(x) == pytest.approx(min(values), abs=3e-4)


def test_a_long_chain_of_scaled_equalities():
    for factor, start in ((0.5, 1), (1e3, 0)):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(1500))
        m.x[0].bounds = start, 2 * start
        m.c = pyo.Constraint(range(1499), rule=lambda m, i, a=factor: m.x[i + 1] == a * m.x[i])
        m.goal = pyo.Objective(expr=m.x[0] ** 2 + m.x[1499])
        assert_optimum(m, start)


def test_rounding_in_a_limit_does_not_cut_off_a_step():
    assert solve(model_of("require(x + 0.9 <= 1.9); most(floor(x))"), node_limit=20).problem.upper_bound >= 1


def test_a_missing_bound_is_named():
    results = solve(model_of("x.setub(None); y.setlb(1); least(-x*y)"), node_limit=20)
    assert condition(results) != "optimal" and results.solver.unbounded_variables == ["x"]


def test_the_users_values_are_tried():
    model = model_of("require(sin(1e6*x) >= 0.999999); x.value = acos(0)/1e6; least(x)")
    results = pyo.SolverFactory("sbb").solve(model, warmstart=True, options={"node_limit": 0})
    assert results.problem.upper_bound <= math.pi / 2e6


def test_solving_again_sees_each_change():
    m = model_of("m.p = Param(mutable=True, initialize=1); m.e = Expression(expr=x*y); least(m.p*m.e)")
    solver = pyo.SolverFactory("sbb")
    for change, optimum in [
        (lambda: None, -6),
        (lambda: m.p.set_value(-1), -9),
        (lambda: m.x.fix(1), -3),
        (lambda: m.c.add(m.y <= 2), -2),
        (lambda: m.e.set_value(m.x * m.y**2), -4),
        (m.c.deactivate, -9),
        (m.x.unfix, -27),
        (lambda: m.y.setub(1), -12),
        (lambda: m.goal.set_sense(pyo.maximize), 8),
    ]:
        change()
        assert condition(solver.solve(m)) == "optimal"
        assert m.goal() == pytest.approx(optimum, rel=2e-4)


def test_a_block_is_solved_without_its_parent():
    m = model_of("require(x >= 1); m.b = Block(); m.b.goal = Objective(expr=x**3)")
    assert_optimum(m.b, -8)


@pytest.mark.parametrize(("level", "optimum"), [(1, 14), (2, 5), (3, 1)])
@pytest.mark.parametrize("bounds", [(-5, 5), (None, None)])
def test_sos_follows_the_weights(level, optimum, bounds):
    m, targets = pyo.ConcreteModel(), {"a": 4, "b": 1, "c": -3, "d": 2}
    m.x = pyo.Var(list(targets), bounds=bounds)
    m.s = pyo.SOSConstraint(var=m.x, sos=level, weights={"b": 1, "c": 2, "a": 3, "d": 4})
    m.goal = pyo.Objective(expr=sum((m.x[k] - target) ** 2 for k, target in targets.items()))
    assert_optimum(m, optimum)


@pytest.mark.parametrize("representation", ["SOS2", "CC", "DCC", "INC", "MC", "LOG"])
def test_piecewise(representation):
    m = model_of("least(y + (x - 1)**2/4)")
    m.f = pyo.Piecewise(
        m.y,
        m.x,
        pw_pts=[-2, -1, 0, 2, 3],
        f_rule=[1, -1, 2, -1, 0],
        pw_constr_type="EQ",
        pw_repn=representation,
    )
    assert_optimum(m, -0.75)


def test_kernel_models():
    m = pmo.block()
    m.x = pmo.variable_list(pmo.variable(lb=-2, ub=3) for _ in range(3))
    m.n, m.p = pmo.variable(domain=pmo.Integers, lb=0), pmo.parameter(2.5)
    m.e = pmo.expression(m.x[0] * m.x[1])
    m.inner = pmo.block_list([pmo.block(), pmo.block()])
    m.inner[0].c = pmo.linear_constraint([m.n, m.x[0]], [1, 1], ub=m.p)
    m.inner[1].c = pmo.constraint(m.x[0] >= 9)
    m.inner[1].deactivate()
    m.goal = pmo.objective(m.e - m.n**2)
    assert_optimum(m, -22, evaluate=False)
    assert (m.x[0].value, m.n.value) == (pytest.approx(-2, abs=1e-3), 4)
    m.s = pmo.sos1(m.x)
    assert_optimum(m, -16, evaluate=False)
    m.r, m.y = pmo.variable(lb=0, ub=1), pmo.variable()
    m.cone = pmo.conic.quadratic(m.r, [m.x[0]])
    assert_optimum(m, -9, evaluate=False)
    m.f = pmo.piecewise([-2, 0, 3], [5, 1, 7], input=m.x[0], output=m.y)
    m.goal.expr += m.y
    assert_optimum(m, -7, evaluate=False)


@pytest.mark.parametrize("steps", [["mpec.simple_nonlinear"], ["mpec.simple_disjunction", "gdp.bigm"]])
def test_complementarity(steps):
    m = model_of("least((x - 1)**2 + (y - 2)**2)")
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    for step in steps:
        pyo.TransformationFactory(step).apply_to(m, **({"bigM": 10} if step == "gdp.bigm" else {}))
    assert_optimum(m, 1)


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_disjunctions_with_logic(transformation):
    m = model_of("least(x + y)")
    m.disc = Disjunction(expr=[[m.x**2 + m.y**2 <= 2], [pyo.exp(m.x) <= 1, m.y >= 1]])
    m.rule = pyo.LogicalConstraint(expr=~m.disc.disjuncts[0].indicator_var)
    pyo.TransformationFactory("contrib.logical_to_disjunctive").apply_to(m)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert_optimum(m, -1)


@pytest.mark.parametrize("scheme", ["dae.finite_difference", "dae.collocation"])
def test_discretized_dynamics(scheme):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.rate = pyo.Var(m.t, bounds=(0, 2)), pyo.Var(bounds=(0, 1))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.rate**2)
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    m.x[0].fix(1)
    m.goal = pyo.Objective(expr=m.area - m.rate / 2)
    pyo.TransformationFactory(scheme).apply_to(m, nfe=3)
    assert_optimum(m, 1 - 1 / 8)
