"""The option `solutions`: what is listed, what is called complete, and how the list arrives."""

import json
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from searches import Inline, solve
from small_models import fence, hard, infeasible, unbounded

from pyomo_sbb import OptionError
from pyomo_sbb.cli import main
from pyomo_sbb.drive.checkpoint_file import read
from pyomo_sbb.parallel import coordinator, executors
from pyomo_sbb.several import search, workers


def model(bounds, objective=None, rows=None, integers=0):
    """The first variables are the integers."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(bounds)))
    for j, x in m.x.items():
        x.bounds, x.domain = bounds[j], pyo.Integers if j < integers else pyo.Reals
    if objective:
        m.f = pyo.Objective(expr=objective(*m.x.values()))
    m.rows = pyo.ConstraintList()
    for row in rows(*m.x.values()) if rows else ():
        m.rows.add(row)
    return m


def camel():
    return model(
        [(-3, 3), (-2, 2)], lambda x, y: 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
    )


def himmelblau(bound=5):
    """Its gradient is zero."""

    def rows(x, y):
        first, second = x**2 + y - 11, x + y**2 - 7
        return [4 * x * first + 2 * second == 0, 2 * first + 4 * y * second == 0]

    return model([(bound and -bound, bound)] * 2, rows=rows)


def plants(second_cost):
    """Two plants, each open or shut, meet a demand of 4."""
    return model(
        [(0, 1), (0, 1), (0, 9), (0, 9)],
        lambda a, b, x, y: 3 * a + 2 * b + x + second_cost * y,
        lambda a, b, x, y: [x <= 5 * a, y <= 5 * b, x + y >= 4],
        integers=2,
    )


def points(m):
    found = []
    for k in range(len(m.solutions)):
        m.solutions.select(k)
        found.append([x.value for x in m.x.values()])
    return np.array(found)


def assert_lists(m, expected, is_complete=True, **options):
    results = solve(m, **{"solutions": 10} | options)
    assert points(m) == pytest.approx(np.array(expected), abs=2e-4)
    assert results.solver.solutions_complete is is_complete
    return results


HIMMELBLAU = [
    *([-3.7793, -3.2832], [-3.0730, -0.0814], [-2.8051, 3.1313], [-0.2708, -0.9230], [-0.1280, -1.9537]),
    *([0.0867, 2.8843], [3.0, 2.0], [3.3852, 0.0739], [3.5844, -1.8481]),
]


@pytest.mark.parametrize("wanted", [9, 20])
def test_the_nine_stationary_points_of_himmelblau(wanted):
    results = assert_lists(himmelblau(), HIMMELBLAU, solutions=wanted)
    assert "9 solutions, proven complete" in results.solver.message and results.solver.nodes < 60


@pytest.mark.parametrize("options", [{"solution_gap": 0}, {"solution_gap": 0.5}, {"solutions": 2}], ids=str)
def test_both_global_minima_of_the_camel(options):
    results = solve(m := camel(), **{"solutions": 10} | options)
    assert np.array(sorted(points(m).tolist())) == pytest.approx(
        np.array([[-0.0898, 0.7127], [0.0898, -0.7127]]), abs=1e-4
    )
    assert results.solver.solutions_complete and results.solver.nodes < 250
    assert pyo.check_optimal_termination(results)


def test_a_maximum_and_a_saddle_on_a_constraint_are_no_solutions():
    m = model([(-2, 2)] * 2, lambda x, y: x + y, lambda x, y: [x**2 + y**2 == 1])
    assert_lists(m, [[-math.sqrt(0.5)] * 2])
    m = model([(-2, 2)] * 2, lambda x, y: x * y + 0.01 * x, lambda x, y: [x**2 + y**2 <= 1])
    assert_lists(m, [[-0.7096, 0.7046], [0.7046, -0.7096]])


@pytest.mark.parametrize(
    ("objective", "expected"),
    [(lambda x: 1 + (x - 0.3) ** 4, [0.3]), (lambda x: -(x**2), [2, -1.5])],
    ids=["flat", "at the bounds"],
)
def test_near_copies_do_not_fill_the_list(objective, expected):
    assert_lists(model([(-1.5, 2)], objective), [[x] for x in expected])


def test_a_minimum_at_a_kink():
    solve(m := model([(-2, 2)], lambda x: abs(x**2 - 1) + 0.1 * x), solutions=2)
    assert points(m).ravel() == pytest.approx([-1, 1], abs=1e-6)


@pytest.mark.parametrize(
    ("body", "bounds", "roots"),
    [
        (lambda x: x**3 - 3 * x + 2, (-5, 5), [-2, 1]),
        (lambda x: x**4 - 2 * x**3 + 2 * x - 1, (-5, 5), [-1, 1]),
        (lambda x: 1e-9 * (x**3 - x), (-1, 1), [-1, 0, 1]),
        (lambda x: pyo.tan(x) - x, (1, 9), [4.4934, 7.7253]),
        (lambda x: pyo.sqrt(x) * (x - 1), (-1, 2), [0, 1]),
        (lambda x: x**3 - x, (None, None), [-1, 0, 1]),
        (lambda x: (x - 1) * (x - 2), (-1e9, 1e9), [1, 2]),
    ],
    ids=["double", "triple", "small units", "poles", "a domain's edge", "no bounds", "vast bounds"],
)
def test_awkward_roots(body, bounds, roots):
    assert_lists(model([bounds], rows=lambda x: [body(x) == 0]), [[x] for x in roots])


@pytest.mark.parametrize(("distance", "count"), [(0.5, 3), (1, 2), (math.inf, 1)])
def test_solution_distance(distance, count):
    m = model([(-5, 5)], rows=lambda x: [x * (x - 1) * (x - 4) == 0])
    results = solve(m, solutions=9, solution_distance=distance)
    assert len(m.solutions) == count and results.solver.solutions_complete


@pytest.mark.parametrize(
    ("m", "words"),
    [
        (himmelblau, "there are more"),
        (lambda: model([(-2, 2)] * 2, rows=lambda x, y: [x**2 + y**2 == 1]), "form a continuum"),
        (lambda: model([(-2, 2)] * 2, rows=lambda x, y: [x**2 + y**2 <= 1]), "form a continuum"),
        (lambda: model([(-2, 2)] * 2, lambda x, y: (x + y - 1) ** 2), "form a continuum"),
    ],
    ids=["nine roots", "a circle", "a disc", "a valley"],
)
def test_a_list_that_ends_at_k_says_why(m, words):
    results = solve(m := m(), solutions=4)
    assert len(np.unique(points(m).round(3), axis=0)) == 4
    assert words in results.solver.message and not results.solver.solutions_complete


def test_what_cannot_be_proven_is_not_called_complete(monkeypatch):
    monkeypatch.setattr(search, "_PATIENCE", 30)
    results = solve(himmelblau(None), solutions=20)
    assert not results.solver.solutions_complete and results.solver.unbounded_variables == ["x[0]", "x[1]"]


def test_the_best_designs():
    assert_lists(plants(2), [[1, 0, 4, 0], [1, 1, 4, 0], [0, 1, 0, 4]])


def test_a_flat_design_is_listed_once():
    results = solve(plants(1), solutions=5)
    assert results.solver.solution_objectives == pytest.approx([6, 7, 9])
    assert "continuum" in results.solver.message and not results.solver.solutions_complete
    assert solve(plants(1), solutions=5, solution_distance=math.inf).solver.solutions_complete


def test_a_design_with_two_local_optima():
    m = model([(1, 2), (-3, 3)], lambda n, x: (x**2 - n) ** 2 + 0.3 * x + 0.5 * n, integers=1)
    assert_lists(m, [[1, -1.0356], [2, -1.4326], [1, 0.9601]], solutions=3)


def test_only_the_users_variables_tell_solutions_apart():
    m = model([(0, 1)] * 3, rows=lambda *x: [sum(x) <= 1], integers=3)
    m.one, m.unused = pyo.SOSConstraint(var=m.x, sos=1), pyo.Var(bounds=(0, 1), initialize=7)
    assert_lists(m, [[0, 0, 0], [0, 0, 1], [0, 1, 0], [1, 0, 0]])


def test_models_without_an_optimum():
    results = solve(infeasible(), solutions=3)
    assert results.solver.termination_condition == "infeasible" and results.solver.solutions_complete
    results = solve(unbounded(), solutions=3)
    assert results.solver.termination_condition == "unbounded" and not results.solver.solutions_complete


@pytest.mark.parametrize(
    "options",
    [{"solutions": k} for k in (0, -1, 2.5, "all", True, math.inf)]
    + [{"solution_distance": d} for d in (0, -1, math.nan, "far")]
    + [{"solution_gap": g} for g in (-1, math.nan)],
    ids=str,
)
def test_a_bad_value_is_refused(options):
    with pytest.raises(OptionError, match=f"'{next(iter(options))}' must be"):
        solve(fence(), **options)


def test_one_solution_changes_nothing():
    plain, one = (
        solve(hard()[0], node_limit=5, **more) for more in ({}, {"solutions": 1, "solution_gap": 9})
    )
    assert [row[1:] for row in plain.solver.history] == [row[1:] for row in one.solver.history]
    assert plain.solver.message == one.solver.message and "solutions_complete" not in one.solver.keys()
    assert NewFactory("sbb").solve(fence()).solution_loader.get_solution_ids() == [None]


def test_the_solution_loader():
    m = plants(2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = NewFactory("sbb").solve(m, solutions=5)
    loader = results.solution_loader
    assert (loader.get_number_of_solutions(), loader.get_solution_ids(), m.f()) == (3, [0, 1, 2], 7)
    assert results.extra_info.solution_objectives == [7, 9, 10] and results.extra_info.solutions_complete
    loader.solution(2).load_solution()
    assert (m.f(), m.dual[m.rows[3]]) == pytest.approx((10, 2))
    with loader.solution(1) as second:
        assert second.get_vars()[m.x[1]] == 1
    assert loader.get_vars()[m.x[1]] == 0
    assert pickle.loads(pickle.dumps(results)).solution_loader.get_number_of_solutions() == 3
    with pytest.raises(ValueError, match="no solution 3"):
        loader.solution(3).get_vars()


@pytest.mark.parametrize("load", [True, False])
def test_the_classic_interface(load):
    m = plants(2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory("sbb").solve(m, solutions=5, load_solutions=load)
    assert [results.solution(k).objective["f"]["Value"] for k in range(3)] == [7, 9, 10]
    assert results.solution(2).variable["x[3]"]["Value"] == 4 and (m.x[2].value == 4) == load
    if not load:
        m.solutions.load_from(results)
    assert m.f() == 7 and len(pickle.loads(pickle.dumps(results)).solution) == 3
    m.solutions.select(2)
    assert (m.f(), m.dual[m.rows[3]]) == pytest.approx((10, 2))


def test_the_command_line(tmp_path, capsys):
    path = str(tmp_path / "model.nl")
    plants(2).write(path, io_options={"symbolic_solver_labels": True})
    assert main([path, "solutions=2"]) == 0
    printed = capsys.readouterr().out
    assert "2 solutions, proven complete" in printed and "Solution 2, objective 9:" in printed
    assert main([path, "--solutions", "5", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert [(each["objective"], each["variables"]["x[3]"]) for each in report["solutions"]] == [
        (7, 0),
        (9, 0),
        (10, 4),
    ]
    assert report["solutions_complete"] and report["variables"] == report["solutions"][0]["variables"]


def test_a_limit_returns_what_was_found():
    results = solve(himmelblau(), solutions=20, node_limit=12)
    assert results.solver.termination_condition == "maxIterations" and results.solver.nodes == 12
    assert 1 < len(results.solution) < 9 and not results.solver.solutions_complete
    results = solve(fence(), solutions=3, time_limit=0)
    assert results.solver.termination_condition == "maxTimeLimit" and not results.solver.solutions_complete


def test_a_callback_stops_the_list():
    results = solve(plants(2), solutions=5, callback=lambda progress: progress.values is not None)
    assert (
        results.solver.termination_condition == "resourceInterrupt" and not results.solver.solutions_complete
    )


@pytest.mark.parametrize(("build", "limit", "count"), [(himmelblau, 9, 9), (lambda: plants(2), 2, 3)])
def test_a_checkpoint_carries_the_list(build, limit, count, tmp_path):
    options = {"solutions": 20, "node_limit": limit, "checkpoint": tmp_path / "saved"}
    assert not solve(build(), **options).solver.solutions_complete
    resumed = (solve(build(), **options) for _ in range(9))
    assert len(next(results for results in resumed if results.solver.solutions_complete).solution) == count
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]
    assert solve(build(), **options).solver.nodes == 0
    assert pyo.check_optimal_termination(solve(build(), checkpoint=tmp_path / "saved"))


def test_a_resumed_search_may_ask_for_more(tmp_path):
    def wells():
        return model([(-2, 2)], lambda x: (x**2 - 1) ** 2 * (x**2 + 0.01) + 0.01 * x)

    path = tmp_path / "saved"
    assert len(solve(wells(), solutions=5, solution_gap=0, checkpoint=path).solution) == 1
    assert len(solve(wells(), solutions=5, solution_distance=1.5, checkpoint=path).solution) == 2
    assert len(solve(wells(), solutions=5, solution_gap=0, checkpoint=path).solution) == 1
    results = solve(wells(), solutions=5, checkpoint=path)
    assert len(results.solution) == 3 and results.solver.solutions_complete and read(path).several


@pytest.mark.parametrize("fates", [["run"], ["run", "lose"], ["hang", "run"], ["lose"]], ids="-".join)
def test_workers_lose_no_root(fates, monkeypatch):
    reports, run = [], workers._search
    monkeypatch.setattr(workers, "_search", lambda *arguments: reports.append(run(*arguments)) or reports[-1])
    monkeypatch.setattr(coordinator, "DELAY", 0.0)
    monkeypatch.setattr(workers, "_PATIENCE", 0.02)
    monkeypatch.setattr(executors.ExecutorCrew, "task_seconds", 0.002)
    assert_lists(himmelblau(), HIMMELBLAU, executor=Inline(*fates))
    assert bool(reports) == ("run" in fates)
