"""`threads` and `executor`: the same answers, whatever happens to the workers."""

import itertools
import os
import random
import signal
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import psutil
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from searches import ENDLESS, Inline, assert_covers, assert_optimal, hurry, refuse_points, solve, start_script
from small_models import fence, hard

from benchmarks import parallel as benchmark
from benchmarks.parallel import packing
from pyomo_sbb import OptionError
from pyomo_sbb.api import LocalAnswer
from pyomo_sbb.parallel import coordinator, executors, processes, worker


@pytest.fixture
def reports(monkeypatch):
    return hurry(monkeypatch)


def workers(parent=None):
    found = []
    for child in psutil.Process(parent).children(recursive=True):
        try:
            found += [child] * any(word.endswith("serve.py") for word in child.cmdline())
        except psutil.Error:  # it has just ended
            continue
    return found


def after_report(monkeypatch, number, action):
    merge, count = coordinator.Coordinator._merge, iter(range(1, 10**9))

    def merging(self, future, report):
        merge(self, future, report)
        if next(count) == number:
            action()

    monkeypatch.setattr(coordinator.Coordinator, "_merge", merging)


def test_threads_reach_the_optimum_and_leave_nothing_running(reports):
    threads = set(threading.enumerate())
    assert_optimal(solve(packing(6), threads=3), 6)
    assert sum(report.nodes for report in reports)
    assert not workers() and set(threading.enumerate()) <= threads


def test_a_short_solve_starts_no_process(monkeypatch):
    started = []
    monkeypatch.setattr(coordinator, "DELAY", 600.0)
    monkeypatch.setattr(processes, "_Process", started.append)
    assert solve(hard()[0], threads=4).solver.nodes == solve(hard()[0]).solver.nodes
    assert not started


def test_a_killed_worker_is_replaced(reports, monkeypatch, caplog):
    killed, submit = [], processes.ProcessCrew.submit

    def killing(self, task):  # as it gets a task, since an idle worker's death loses nothing
        if len(reports) >= 3 and not killed:
            killed.extend(workers())
            killed[0].kill()
        return submit(self, task)

    monkeypatch.setattr(processes.ProcessCrew, "submit", killing)
    results = solve(packing(ENDLESS), threads=2, time_limit=120, callback=lambda _: len(reports) > 20)
    assert killed and len(reports) > 20 and "A worker failed" in caplog.text
    assert results.solver.termination_message == "Interrupted."
    assert not workers()


def test_workers_that_cannot_start_leave_the_search_to_the_coordinator(
    reports, monkeypatch, tmp_path, caplog
):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    assert_optimal(solve(packing(5), threads=2), 5)
    assert "goes on without them" in caplog.text


def test_a_failing_callback_ends_the_workers(reports):
    def callback(_):
        if reports:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        solve(packing(ENDLESS), threads=2, time_limit=120, callback=callback)
    assert not workers()


def test_a_local_solver_defined_on_the_spot_runs_in_the_workers(reports, tmp_path):
    def idle(problem, iteration_limit, clock):
        (tmp_path / str(os.getpid())).touch()
        return LocalAnswer(None)

    solve(packing(ENDLESS), threads=2, node_limit=60, local_solver=idle, local_solves="always")
    assert len(list(tmp_path.iterdir())) == 2


def test_what_cannot_serve_is_refused():
    lock = threading.Lock()
    with pytest.raises(OptionError, match="'local_solver' cannot be sent"):
        solve(fence(), threads=2, local_solver=lambda *_: lock)
    with pytest.raises(OptionError, match="'executor' must be"):
        solve(fence(), executor="cluster")


_REPORTING = """
from pyomo_sbb.parallel.coordinator import Coordinator
merge = Coordinator._merge
def first(*arguments):
    Coordinator._merge = merge
    merge(*arguments)
    print("working")
Coordinator._merge = first
print(solve(threads=2).solver.termination_message)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends signals to a process group")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_no_worker_outlives_a_script(stop, tmp_path):
    with start_script(tmp_path, _REPORTING) as script:
        try:
            assert script.stdout.readline() == "working\n"
            (child,) = workers(script.pid)
            os.killpg(script.pid, getattr(signal, stop))
            assert script.stdout.read() == ("Interrupted.\n" if stop == "SIGINT" else "")
        finally:
            script.kill()
    for _ in range(600):
        try:
            if child.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.1)
    child.kill()
    pytest.fail("the worker is still running")


def test_a_thread_pool_serves_both_interfaces_and_stays_open(reports):
    with ThreadPoolExecutor(2) as pool:
        assert_optimal(solve(packing(5), executor=pool), 5)
        results = SolverFactory("sbb").solve(packing(5), executor=pool)
        assert results.incumbent_objective == pytest.approx(0.5, rel=2e-4)
        assert pool.submit(int).result() == 0
    assert reports


def test_an_executor_that_was_shut_down_costs_no_answer(reports, caplog):
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    assert_optimal(solve(packing(5), executor=pool), 5)
    assert "goes on without them" in caplog.text


def test_the_form_travels_once_to_each_worker_and_again_to_a_new_one(reports, monkeypatch):
    executor = Inline()
    solve(packing(ENDLESS), executor=executor, node_limit=200)
    assert executor.workshops == 2 < len(reports)
    assert not worker._kept
    executor, earlier = Inline(), len(reports)
    after_report(monkeypatch, 2, worker._kept.clear)
    solve(packing(ENDLESS), executor=executor, node_limit=200)
    assert 2 < executor.workshops <= 6 < len(reports) - earlier


@pytest.mark.parametrize("fates", [["run"], ["run", "lose"], ["lose"], ["run", "run", "hang"]], ids=" ".join)
def test_no_region_is_lost_and_the_node_limit_is_exact(fates, reports, monkeypatch, tmp_path):
    refuse_points(monkeypatch)
    monkeypatch.setattr(coordinator, "_PATIENCE", 0.05)
    options = {"executor": Inline(*fates), "local_solves": "off", "lp_heuristics": False}
    results = solve(packing(5), node_limit=200, checkpoint=tmp_path / "file", **options)
    assert results.solver.nodes == 200
    assert bool(reports) == ("run" in fates)
    assert_covers(tmp_path / "file", 5)


def test_regions_of_a_silent_worker_hold_the_bound_until_they_are_recalled(reports, monkeypatch):
    monkeypatch.setattr(coordinator, "_PATIENCE", 1e9)
    results = solve(packing(5), executor=Inline("hang"), time_limit=1)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert results.problem.upper_bound > 0.51
    monkeypatch.setattr(coordinator, "_PATIENCE", 0.1)
    assert_optimal(solve(packing(5), executor=Inline("hang")), 5)


def test_the_memory_limit_holds(reports):
    results = solve(packing(ENDLESS), executor=Inline(), memory_limit=1e-3, time_limit=120)
    assert "memory limit" in results.solver.termination_message


def sites(seed):
    """Facility location with a norm, for probing, perspective cuts, and gradient cuts within the tree."""
    draw, m = random.Random(seed).uniform, pyo.ConcreteModel()
    m.x, m.on = pyo.Var(range(12), bounds=(0, 10)), pyo.Var(range(12), domain=pyo.Binary)
    m.switch = pyo.Constraint(range(12), rule=lambda m, i: m.x[i] <= 100 * m.on[i])
    m.demand = pyo.Constraint(range(3), rule=lambda m, _: sum(draw(0.2, 2) * x for x in m.x.values()) >= 20)
    m.budget = pyo.Constraint(expr=sum(draw(1, 3) * on for on in m.on.values()) <= 9)
    risk = pyo.sqrt(1 + sum((draw(1, 3) * x) ** 2 for x in m.x.values()))
    m.cost = pyo.Objective(expr=risk + sum(draw(1, 2) * m.on[i] + 0.02 * m.x[i] ** 2 for i in range(12)))
    return m


def test_cuts_that_travel_keep_the_optimum(reports, monkeypatch):
    monkeypatch.setattr(executors.ExecutorCrew, "task_seconds", 1e-9)
    for seed in range(3):
        model = sites(seed)
        best = solve(model).problem.upper_bound
        fresh = sites(seed)
        point = pyo.ComponentMap(
            (fresh.find_component(v), v.value) for v in model.component_data_objects(pyo.Var)
        )
        results = solve(fresh, executor=Inline(), debug_point=point, local_solves="off", lp_heuristics=False)
        assert results.solver.termination_condition == "optimal"
        assert results.problem.upper_bound == pytest.approx(best, rel=2e-4)
    assert any(report.parcel.cuts for report in reports)


def test_a_dask_worker_is_killed_in_mid_search(reports, monkeypatch):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        client.run(exec, "import pyomo_sbb.drive.solve", {})
        victim = psutil.Process(min(client.run(os.getpid).values()))
        after_report(monkeypatch, 2, victim.kill)
        assert_optimal(solve(packing(6), executor=client), 6)
        assert len(reports) > 2
        victim.wait(60)
        assert client.submit(abs, -1).result() == 1


def test_the_benchmark_commands_print_tables(tmp_path, capsys):
    packing(4).write(str(tmp_path / "four.nl"))
    (tmp_path / "known.solu").write_text("=opt= four 1.0\n")
    assert benchmark.main(["speed-up", str(tmp_path), "--names", "four", "--between", "0", "60"]) == 0
    assert "speed-up on 1 instances" in capsys.readouterr().out
    assert benchmark.main(["coordinator", "--time-limit", "0.1"]) == 0
    assert "| 12 points in a square | threads=2 | 0 |" in capsys.readouterr().out
    assert benchmark._grow(None, 20, 1)[0] == 20


@pytest.mark.parametrize("has_next", [False, True])
def test_a_worker_goes_on_while_no_task_waits(reports, monkeypatch, has_next):
    run = worker.Worker.run

    def briefly(self, task, _):
        return run(self, task._replace(seconds=1e-3), lambda: has_next)

    ticks = itertools.count()
    monkeypatch.setattr(worker, "time", types.SimpleNamespace(perf_counter=lambda: 1e-3 * next(ticks)))
    monkeypatch.setattr(worker.Worker, "run", briefly)
    solve(packing(ENDLESS), executor=Inline(), node_limit=600)
    assert (max(report.nodes for report in reports) <= 3) == has_next
