"""What shares a process or a machine with sbb: HiGHS, Ipopt, a console and limits on memory."""

import io
import itertools
import multiprocessing
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import highspy
import pyomo.environ as pyo
import pytest
from small_models import fence, hard, market_split

from pyomo_sbb import memory
from pyomo_sbb.api import LocalProblem
from pyomo_sbb.engines import ipopt
from pyomo_sbb.search.search import Search

LINUX = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")


def solve(model, **options):
    return pyo.SolverFactory("sbb").solve(model, **options)


def condition_of_split(seed):
    return str(solve(market_split(seed, 1, 10)).solver.termination_condition)


def highs_runs(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    return highs.run() == highspy.HighsStatus.kOk


def with_a_fresh_scheduler(function):
    """HiGHS keeps one for each thread."""

    def call():
        try:
            return function()
        finally:
            highspy.Highs.resetGlobalScheduler(True)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def test_highs_takes_any_number_of_threads_after_a_solve():
    def use():
        solve(fence())
        return condition_of_split(0), highs_runs(3)

    assert with_a_fresh_scheduler(use) == ("optimal", True)


def test_the_users_scheduler_stays_as_it_is():
    def use():
        assert highs_runs(3)
        solve(fence())
        return condition_of_split(0), highs_runs(2), highs_runs(3)

    assert with_a_fresh_scheduler(use) == ("optimal", False, True)


def test_highs_starts_no_workers_of_its_own():
    """It would start one for every other core. A scheduler without any accepts a run with one thread."""
    serial = []

    def use():
        solve(
            hard()[0], node_limit=1, callback=lambda progress: serial.append(progress.nodes and highs_runs(1))
        )

    with_a_fresh_scheduler(use)
    assert serial[-1] is True


@LINUX
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_pool_after_a_threaded_run_of_highs():
    def use():
        solve(fence())
        assert highs_runs(4)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.map_async(condition_of_split, range(2)).get(120)

    assert with_a_fresh_scheduler(use) == ["optimal"] * 2


def test_an_exception_leaves_a_mip_that_runs_beside_the_users_scheduler():
    def use():
        assert highs_runs(3)
        solve(market_split(0, 1, 10), callback=lambda _: 1 / 0)

    with pytest.raises(ZeroDivisionError):
        with_a_fresh_scheduler(use)


@pytest.mark.parametrize("limit", [0, 1, 5])
def test_the_node_limit_holds_for_highs(limit):
    results = solve(market_split(limit, 3, 18), node_limit=limit)
    assert results.solver.termination_condition == "maxIterations"
    assert results.solver.nodes == limit


@pytest.mark.parametrize("method", ["objective", "gradient", "constraints", "jacobian", "hessian"])
def test_an_exception_leaves_ipopt(method, monkeypatch):
    class Alarm(BaseException):
        pass

    def ring(*_):
        raise Alarm

    monkeypatch.setattr(LocalProblem, method, ring)
    m = fence()
    m.area.expr += pyo.sin(3 * m.x)
    with pytest.raises(Alarm):
        solve(m, local_solves="always")


def test_a_console_without_greek_costs_no_solution():
    m, console = pyo.ConcreteModel(), io.TextIOWrapper(io.BytesIO(), "cp1252")
    m.θ = pyo.Var(range(8), bounds=(-3, 3), initialize=0.5)
    m.Δ = pyo.Objective(expr=sum(pyo.sin(3 * m.θ[i] * m.θ[(i + 1) % 8] + i) for i in range(8)))
    results = solve(m, tee=console, node_limit=1, local_solves="off", lp_heuristics=False)
    assert m.Δ() == pytest.approx(results.problem.upper_bound)
    assert rb"\u03b8[" in console.buffer.getvalue()


@LINUX
@pytest.mark.parametrize(("kind", "counted"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_search_stops_short_of_ulimit(kind, counted, monkeypatch, caplog):
    import resource

    limit, growth, sizes = 100_000_000, itertools.count(0, 2_000_000), []

    def usage():
        sizes.append(next(growth))
        return types.SimpleNamespace(**{"rss": 0, counted: sizes[-1]})

    def limits(asked):
        return limit if asked == getattr(resource, kind) else resource.RLIM_INFINITY, resource.RLIM_INFINITY

    monkeypatch.setattr(resource, "getrlimit", limits)
    monkeypatch.setattr(memory, "_usage", usage)
    monkeypatch.setattr("pyomo_sbb.search.monitor._MEASURE_EVERY", 0.0)
    monkeypatch.setattr(ipopt, "_has_started", False)
    ipopt._warn_of_ulimit.cache_clear()
    results = solve(hard()[0], preset="smith")
    assert "memory limit" in results.solver.message and results.problem.upper_bound <= 0
    assert sizes[-1] < limit and "no room for Ipopt" in caplog.text


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [("0::/job/step", "job", memory._VERSION_2), ("3:cpu:/\n2:memory:/outside", "memory", memory._VERSION_1)],
    ids=["a batch job", "a container"],
)
def test_the_room_in_a_control_group(membership, folder, names, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / folder).mkdir()
    files = {names.limit: "9000", names.usage: "5000", "memory.stat": f"anon 7\n{names.cached[0]} 300"}
    for name, text in files.items():
        (tmp_path / folder / name).write_text(text)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_limited_cgroups", memory._limited_cgroups.__wrapped__)
    limit = memory.MemoryLimit(1e6)
    assert memory.enforced_room() == 4300 and not limit.is_reached()
    (tmp_path / folder / names.usage).write_text("8500")
    assert limit.is_reached()


def test_a_failed_allocation_returns_what_was_reported(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(Search, "_split", fail)
    m, optimum = hard()
    results = solve(m)
    assert "memory limit" in results.solver.message
    assert results.problem.lower_bound <= optimum <= results.problem.upper_bound + 1e-2 < 1
