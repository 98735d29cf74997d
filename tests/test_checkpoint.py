"""`checkpoint`: a resumed search proves what an unbroken one would, and no more."""

import json
import random
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from searches import BEST, Inline, assert_covers, assert_optimal, hurry, refuse_points, solve, start_script
from small_models import fence, hard, infeasible

from benchmarks.parallel import packing
from pyomo_sbb import OptionError
from pyomo_sbb.drive import checkpoint_file
from pyomo_sbb.drive.checkpoint_file import Unreadable, read, write

# Written by the first release for `packing(5)`. It must never be written anew.
VERSION_1 = Path(__file__).with_name("version_1.checkpoint")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.checkpoint"


def test_short_solves_add_up_to_a_whole_one(path):
    bound, whole = np.inf, solve(packing(5)).solver.nodes
    for count in range(30):
        results = solve(packing(5), checkpoint=path, node_limit=whole // 4 + 2)
        assert BEST[5] - 1e-7 <= results.problem.upper_bound <= bound + 1e-7
        bound = results.problem.upper_bound
        if results.solver.termination_condition == "optimal":
            assert count > 0
            break
    assert_optimal(results, 5)
    model = packing(5)
    assert solve(model, checkpoint=path).solver.nodes == 0
    assert model.d.value == pytest.approx(BEST[5], rel=2e-4)
    assert list(path.parent.iterdir()) == [path]


def test_regions_survive_any_number_of_workers_and_other_options(path, monkeypatch):
    refuse_points(monkeypatch)
    hurry(monkeypatch)
    for options in ({}, {"executor": Inline()}, {"preset": "smith"}, {}):
        solve(packing(5), checkpoint=path, node_limit=50, local_solves="off", **options)
        assert_covers(path, 5)


@pytest.mark.parametrize("first", [True, False])
def test_another_reformulation_takes_the_search_up(first, path):
    model, best = hard()
    solve(model, checkpoint=path, node_limit=9, mixing=first, local_solves="off", lp_heuristics=False)
    before = read(path)
    assert len(before.regions) > 1
    results = solve(hard()[0], checkpoint=path, mixing=not first, node_limit=300)
    assert read(path).form != before.form
    assert before.bound - 1e-6 <= results.problem.lower_bound <= best + 1e-4 * abs(best)
    assert results.problem.upper_bound == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize("limit", [{"time_limit": 0}, {"node_limit": 0}, {"node_limit": 1}])
def test_a_stop_at_the_start_loses_nothing(limit, path, monkeypatch):
    refuse_points(monkeypatch)
    solve(packing(5), checkpoint=path, node_limit=40, local_solves="off")
    before = read(path)
    solve(packing(5), checkpoint=path, local_solves="off", **limit)
    assert (len(read(path).regions), read(path).bound) == (len(before.regions), before.bound)


def test_a_failing_callback_saves_the_search(path):
    def callback(progress):
        if progress.nodes > 1:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        solve(packing(6), checkpoint=path, callback=callback, local_solves="off", lp_heuristics=False)
    assert len(read(path).nodes) > 1
    assert_optimal(solve(packing(6), checkpoint=path), 6)


def test_a_tighter_gap_searches_again_what_a_wide_one_discarded(path):
    wide = solve(packing(5), checkpoint=path, rel_gap=0.5)
    assert wide.solver.termination_condition == "optimal" and wide.problem.upper_bound > 0.51
    brief = solve(packing(5), checkpoint=path, node_limit=2)
    assert brief.solver.termination_condition != "optimal"
    assert brief.problem.upper_bound == wide.problem.upper_bound
    assert_optimal(solve(packing(5), checkpoint=path), 5)


def test_a_saved_point_that_the_model_refuses_proves_nothing(path):
    solve(packing(5), checkpoint=path)
    write(str(path), read(path)._replace(point=np.append(2.0, np.zeros(10))))
    assert_optimal(solve(packing(5), checkpoint=path), 5)


def test_infeasible_stays_infeasible(path):
    for _ in range(2):
        assert solve(infeasible(), checkpoint=path).solver.termination_condition == "infeasible"


def test_a_model_feasible_only_within_the_tolerance_resumes(path):
    def model():
        m = packing(6)
        m.t = pyo.Var()
        m.third, m.whole = pyo.Constraint(expr=m.t == 0.3333333), pyo.Constraint(expr=3 * m.t == 1)
        return m

    solve(model(), checkpoint=path, node_limit=210)
    saved = read(path)
    assert saved.slack > 0 and len(saved.regions) > 1
    results = solve(model(), checkpoint=path, node_limit=5)
    assert read(path).slack == saved.slack and results.problem.upper_bound <= -saved.bound


def test_highs_resumes_from_the_point_or_leaves_saved_regions_to_the_search(path):
    def knapsack():
        draw, m = random.Random(1).randint, pyo.ConcreteModel()
        m.x = pyo.Var(range(30), domain=pyo.Binary)
        m.fits = pyo.Constraint(
            range(4), rule=lambda m, _: sum(draw(10, 99) * x for x in m.x.values()) <= 700
        )
        m.value = pyo.Objective(expr=sum(draw(50, 99) * x for x in m.x.values()), sense=pyo.maximize)
        return m

    best = solve(knapsack(), checkpoint=path).problem.lower_bound
    assert solve(knapsack(), checkpoint=path, node_limit=0).problem.lower_bound == best
    path.unlink()
    solve(knapsack(), checkpoint=path, highs_mip=False, node_limit=5)
    assert len(read(path).regions) > 1
    results = solve(knapsack(), checkpoint=path)
    assert (results.solver.termination_condition, results.problem.lower_bound) == ("optimal", best)


def test_a_process_killed_outright_leaves_a_file_to_resume_from(path):
    code = f"""
import itertools, os, time
calls, sync = itertools.count(), os.fsync
def stall(file):  # in the middle of a save
    if next(calls) == 5:
        print("saving")
        time.sleep(200)
    sync(file)
os.fsync = stall
solve(6, checkpoint={str(path)!r}, checkpoint_interval=0)
"""
    with start_script(path.parent, code) as script:
        line = script.stdout.readline()
        script.kill()
    assert line == "saving\n" and len(read(path).regions) > 1
    assert_optimal(solve(packing(6), checkpoint=path, threads=2), 6)


def test_version_1_stays_readable(path):
    shutil.copy(VERSION_1, path)
    saved = read(path)
    results = solve(packing(5), checkpoint=path, node_limit=1)
    assert results.problem.upper_bound <= -saved.bound
    assert results.problem.lower_bound >= saved.point[0] - 1e-9
    assert_optimal(solve(packing(5), checkpoint=path), 5)
    write(str(path), saved._replace(form="numbered otherwise"))
    assert_optimal(solve(packing(5), checkpoint=path), 5)


def test_version_1_starts_a_search_for_several(path):
    shutil.copy(VERSION_1, path)
    results = solve(packing(5), checkpoint=path, node_limit=1, solutions=3)
    assert results.solver.solution_objectives[0] >= read(VERSION_1).point[0] - 1e-9
    assert not results.solver.solutions_complete and len(read(path).regions) > 1


def assert_refused(model, path, reason):
    content = path.read_bytes()
    with pytest.raises(OptionError, match=reason):
        solve(model, checkpoint=path)
    assert path.read_bytes() == content
    assert all(variable.value is None for variable in model.component_data_objects(pyo.Var))


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.x.setub(6),
        lambda m: setattr(m.y, "domain", pyo.Integers),
        lambda m: m.fence.set_value(m.x + 2 * m.y <= 4.0000001),
        lambda m: m.fence.set_value(m.x + 3 * m.y <= 4),
        lambda m: m.fence.deactivate(),
        lambda m: m.area.set_value(m.x / m.y),
        lambda m: m.area.set_sense(pyo.minimize),
    ],
)
def test_another_model_is_refused(change, path):
    solve(fence(), checkpoint=path)
    model = fence()
    change(model)
    assert_refused(model, path, "another model")


def test_damaged_and_foreign_files_are_refused(path):
    whole = VERSION_1.read_bytes()
    for content in (b"", b"my notes\n", whole[:-30], whole[:2000] + bytes(8) + whole[2008:]):
        path.write_bytes(content)
        assert_refused(packing(5), path, "damaged")
    saved = read(VERSION_1)
    write(str(path), saved._replace(nodes=saved.nodes[::-1]))
    assert_refused(packing(5), path, "contradict")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "pyomo_sbb checkpoint", "version": 2}))
    assert_refused(packing(5), path, "format version 2")


def test_no_changed_byte_changes_what_is_read(path):
    whole, saved, draw = VERSION_1.read_bytes(), read(VERSION_1), random.Random(0).randrange
    for place in [*range(60), *range(len(whole) - 400, len(whole)), *(draw(len(whole)) for _ in range(100))]:
        content = bytearray(whole)
        content[place] ^= 1 << draw(8)
        path.write_bytes(content)
        try:
            assert all(map(np.array_equal, read(path), saved))
        except Unreadable:
            continue


def test_a_wrong_path_is_refused_at_once_and_a_full_disk_costs_no_answer(path, monkeypatch, caplog):
    for wrong in (path / "nowhere", path.parent, ""):
        with pytest.raises(OptionError, match="cannot be used"):
            solve(fence(), checkpoint=wrong)
    solve(packing(5), checkpoint=path, node_limit=3)
    content = path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(checkpoint_file.os, "fsync", full)
    assert_optimal(solve(packing(5), checkpoint=path), 5)
    assert "could not be saved: No space left" in caplog.text
    assert path.read_bytes() == content and list(path.parent.iterdir()) == [path]
