"""The solver as Pyomo's two factories present it."""

import gc
import io
import math
import pickle
import signal

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.gdp import Disjunction
from small_models import fence, hard, infeasible, unbounded

import pyomo_sbb

FACTORIES = pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory], ids=["legacy", "new"])
LENIENT = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}


def extra(results):
    return results.extra_info if hasattr(results, "extra_info") else results.solver


def nodes(solver, **keywords):
    return extra(solver.solve(hard()[0], **LENIENT, **keywords)).nodes


def text(model):
    stream = io.StringIO()
    model.pprint(stream)
    return stream.getvalue()


def test_legacy_results():
    m, solver = fence(), pyo.SolverFactory("sbb")
    results = solver.solve(m)
    assert solver.available() and solver.version()[0] == int(pyomo_sbb.__version__.split(".")[0])
    assert pyo.check_optimal_termination(results)
    assert results.problem.lower_bound == m.area() == pytest.approx(2, rel=1e-4)
    assert m.area() <= results.problem.upper_bound <= m.area() * (1 + 1e-4)
    assert results.solver.statistics.branch_and_bound.number_of_bounded_subproblems == results.solver.nodes
    assert sum(results.solver.phases.values()) == pytest.approx(results.solver.wallclock_time, abs=0.1)
    assert not m.x.stale
    assert pickle.loads(pickle.dumps(results)).solver.history == results.solver.history


def test_new_results():
    m = fence()
    results = NewFactory("sbb").solve(m, rel_gap=1e-5)
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective == m.area() <= results.objective_bound <= 2 * (1 + 2e-5)
    assert results.solver_config.rel_gap == 1e-5
    assert "Optimal" in results.solver_log


@FACTORIES
def test_every_way_to_give_an_option(factory):
    assert nodes(factory("sbb"), node_limit=1) == 1
    assert nodes(factory("sbb"), options={"node_limit": 2}) == 2
    assert nodes(factory("sbb"), solver_options={"node_limit": "2"}) == 2
    assert nodes(factory("sbb", options={"node_limit": 2})) == 2
    assert nodes(factory("sbb", node_limit=2)) == 2
    assert nodes(factory("sbb"), timelimit=0) == 0
    solver = factory("sbb")
    solver.config.node_limit = 1
    assert nodes(solver) == 1
    solver.options["node_limit"] = 2
    assert nodes(solver) == 2
    solver.options.node_limit = 3
    assert nodes(solver) == 3
    solver.options = {"node_limit": 4}
    assert nodes(solver) == 4
    assert nodes(solver, options={"node_limit": 2}) == 2
    assert nodes(solver, options={"node_limit": 2}, node_limit=1) == 1


@FACTORIES
def test_nothing_outlasts_a_solve(factory, capfd, tmp_path):
    solver, log, seen = factory("sbb"), tmp_path / "log", []
    nodes(solver, options={"node_limit": 0}, timelimit=0, tee=True, logfile=log, callback=seen.append)
    log.unlink(), seen.clear(), capfd.readouterr()
    m = fence()
    assert extra(solver.solve(m)).message.startswith("Optimal")
    assert m.x.value is not None and not seen and not log.exists()
    assert capfd.readouterr() == ("", "")
    assert not dict(solver.options) and not dict(factory("sbb").options)


@FACTORIES
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"relgap": 0.1}, "'relgap'.*'rel_gap'"),
        ({"time_limt": 1}, "'time_limt'.*'time_limit'"),
        ({"rel_gap": "small"}, "'rel_gap' must be"),
        ({"node_limit": 1.5}, "'node_limit' must be a whole number"),
        ({"time_limit": math.nan}, "'time_limit' must be"),
        ({"preset": "smit"}, "'preset'.*nearest valid value is 'smith'"),
        ({"MIPGap": 0.1}, "'MIPGap'.*nearest valid one is 'rel_gap'.*pass None"),
        ({"callback": 3}, "'callback' must be a callable"),
    ],
)
def test_a_wrong_option_is_named(factory, options, words):
    m, stored = fence(), factory("sbb")
    stored.options = options
    for solver, keywords in ((factory("sbb"), options), (factory("sbb"), {"options": options}), (stored, {})):
        with pytest.raises(pyomo_sbb.OptionError, match=words):
            solver.solve(m, **keywords)
    assert m.x.value is None


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_bounds_enclose_the_optimum_after_a_limit(sense):
    m, optimum = hard(sense)
    results = pyo.SolverFactory("sbb").solve(m, node_limit=2)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    assert -math.inf < lower <= optimum + 1e-2 and optimum - 1e-2 <= upper < math.inf
    assert (upper if sense == pyo.minimize else lower) == next(m.component_data_objects(pyo.Objective))()


@pytest.mark.parametrize("load", [True, False])
@pytest.mark.parametrize(
    ("build", "keywords", "condition", "bounds"),
    [
        (infeasible, {}, "infeasible", (-math.inf, -math.inf)),
        (fence, {"time_limit": 0}, "maxTimeLimit", (-math.inf, math.inf)),
    ],
)
def test_no_solution_is_a_result(build, keywords, condition, bounds, load):
    m = build()
    results = pyo.SolverFactory("sbb").solve(m, load_solutions=load, **keywords)
    assert str(results.solver.termination_condition) == condition
    assert (results.problem.lower_bound, results.problem.upper_bound) == bounds
    m.solutions.load_from(results)
    assert m.x.value is None


def test_unbounded():
    results = pyo.SolverFactory("sbb").solve(unbounded())
    assert (str(results.solver.termination_condition), results.problem.upper_bound) == ("unbounded", math.inf)


def test_the_new_interface_raises_unless_told_not_to():
    solver = NewFactory("sbb")
    with pytest.raises(util.NoOptimalSolutionError, match="Infeasible"):
        solver.solve(infeasible())
    with pytest.raises(util.NoFeasibleSolutionError):
        solver.solve(infeasible(), raise_exception_on_nonoptimal_result=False)
    results = solver.solve(infeasible(), **LENIENT)
    assert results.termination_condition is TerminationCondition.provenInfeasible
    with pytest.raises(util.NoSolutionError):
        results.solution_loader.get_vars()


@FACTORIES
def test_a_solve_changes_only_values(factory):
    m = fence()
    before = text(m)
    results = factory("sbb").solve(m, load_solutions=False)
    assert text(m) == before
    if factory is NewFactory:
        results.solution_loader.load_solution()
    else:
        m.solutions.load_from(results)
    assert m.area() == pytest.approx(2, rel=1e-4)
    m.x.value = m.y.value = None
    assert text(m) == before


def test_load_from_after_a_limit():
    m = hard()[0]
    results = pyo.SolverFactory("sbb").solve(m, node_limit=3, load_solutions=False)
    m.solutions.load_from(results)
    assert next(m.component_data_objects(pyo.Objective))() == results.problem.upper_bound


@FACTORIES
def test_tee_and_logfile_show_the_same(factory, capfd, tmp_path):
    factory("sbb").solve(fence(), logfile=tmp_path / "quiet.log")
    assert capfd.readouterr() == ("", "")
    assert "Optimal" in (tmp_path / "quiet.log").read_text()
    results = factory("sbb").solve(fence(), tee=True, logfile=str(tmp_path / "run.log"))
    lines = capfd.readouterr().out.splitlines()
    assert lines == (tmp_path / "run.log").read_text().splitlines()
    assert lines[1].startswith("2 variables (0 integer), 1 constraint")
    assert lines[3].split() == ["time", "nodes", "open", "incumbent", "bound", "gap"]
    assert float(lines[-5].split()[3]) == pytest.approx(extra(results).history[-1][2], rel=1e-8)


def test_the_same_input_gives_the_same_tree():
    def trace():
        seen = []
        results = pyo.SolverFactory("sbb").solve(hard()[0], node_limit=40, callback=seen.append)
        found = [(p.nodes, p.incumbent, p.bound, list(p.values.values())) for p in seen if p.values]
        return found, list(results.solver.history[-1][1:])

    assert trace() == trace()


def test_a_callback_sees_each_incumbent_and_can_stop():
    (m, optimum), seen = hard(pyo.maximize), []

    def stop(progress):
        seen.append(progress)
        return (progress.incumbent or 0) > 1

    results = pyo.SolverFactory("sbb").solve(m, callback=stop)
    assert results.solver.termination_condition == pyo.TerminationCondition.resourceInterrupt
    found = [p for p in seen if p.values is not None]
    assert [p.incumbent for p in found] == sorted({p.incumbent for p in found})
    assert all(p.bound >= optimum - 1e-2 for p in seen)
    assert results.problem.lower_bound == found[-1].incumbent
    assert all(variable.value == value for variable, value in found[-1].values.items())


@pytest.mark.parametrize("error", [ZeroDivisionError, ValueError, KeyboardInterrupt])
def test_an_exception_in_a_callback_passes_through(error):
    m, solver, handler = hard()[0], pyo.SolverFactory("sbb"), signal.getsignal(signal.SIGINT)
    before = text(m)

    def fail(progress):
        if progress.nodes:
            raise error("mine")

    with pytest.raises(error, match="mine"):
        solver.solve(m, callback=fail)
    assert text(m) == before
    assert gc.isenabled() and signal.getsignal(signal.SIGINT) is handler
    assert pyo.check_optimal_termination(solver.solve(fence()))


def test_ctrl_c_returns_what_was_found():
    previous, sent = signal.signal(signal.SIGINT, signal.default_int_handler), []

    def press(progress):
        if progress.nodes and not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    try:
        results = pyo.SolverFactory("sbb").solve(hard()[0], callback=press)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert results.solver.termination_condition == pyo.TerminationCondition.resourceInterrupt
    assert results.problem.upper_bound <= 0


@pytest.mark.parametrize("algorithm", ["loa", "ric", "lbb", "enumerate"])
def test_gdpopt(algorithm):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10))
    discs = [[(m.x - a) ** 2 + (m.y - b) ** 2 <= 1] for a, b in ((1, 1), (4, 1), (2, 6), (20, 20))]
    m.disc = Disjunction(expr=discs)
    m.distance = pyo.Objective(expr=(m.x - 5) ** 2 + (m.y - 5) ** 2)
    solvers = dict.fromkeys(["minlp_solver", "local_minlp_solver", "nlp_solver", "mip_solver"], "sbb")
    results = pyo.SolverFactory(f"gdpopt.{algorithm}").solve(m, **solvers)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert m.distance() == pytest.approx((math.sqrt(10) - 1) ** 2, rel=2e-4)
