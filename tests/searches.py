"""What the tests of the parallel search and of checkpoints share."""

import itertools
import math
import pickle
import subprocess
import sys
import time
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.parallel import packing
from pyomo_sbb.clock import Clock
from pyomo_sbb.drive.checkpoint_file import read
from pyomo_sbb.parallel import coordinator, executors, processes
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.tree.incumbent import Incumbent

ROOT = Path(__file__).parents[1]
BEST = {5: 1 / 2, 6: 13 / 36}
ENDLESS = 14  # points that no test will see packed to optimality


def solve(model, **options):
    return pyo.SolverFactory("sbb").solve(model, options=options)


def assert_optimal(results, points):
    assert results.solver.termination_condition == "optimal"
    assert results.problem.lower_bound == pytest.approx(BEST[points], rel=2e-4)
    assert all(bound >= BEST[points] - 1e-7 for *_, bound in results.solver.history)


def hurry(monkeypatch):
    """Involve the workers from the first node on, in short tasks. Returns the list of merged reports."""
    reports, merge, look = [], coordinator.Coordinator._merge, coordinator.Coordinator._look

    def merging(self, future, report):
        merge(self, future, report)
        reports.append(report)

    def looking(self):
        first, deadline = self._root is None, time.monotonic() + 120
        look(self)
        while first and self._crew and not self._workers and time.monotonic() < deadline:
            time.sleep(0.01)
            look(self)

    monkeypatch.setattr(coordinator, "DELAY", 0.0)
    monkeypatch.setattr(coordinator.Coordinator, "_merge", merging)
    monkeypatch.setattr(coordinator.Coordinator, "_look", looking)
    for crew in (processes.ProcessCrew, executors.ExecutorCrew, executors.DaskCrew):
        monkeypatch.setattr(crew, "task_seconds", 0.005)
    return reports


class Inline(Executor):
    """Runs a pickled copy of each task at once. `fates` says in turn which are run, lost or left hanging."""

    _max_workers = 2

    def __init__(self, *fates):
        self._fates, self.workshops = itertools.cycle(fates or ["run"]), 0

    def submit(self, function, solve, workshop, task):
        future, fate = Future(), next(self._fates) if task else "run"
        self.workshops += workshop is not None
        if fate == "run":
            answer = function(*pickle.loads(pickle.dumps((solve, workshop, task))))
            future.set_result(pickle.loads(pickle.dumps(answer)))
        elif fate == "lose":
            future.set_exception(ConnectionError("lost"))
        return future


def refuse_points(monkeypatch):
    """Without an incumbent nothing feasible may be discarded, so any lost region shows."""
    monkeypatch.setattr(Incumbent, "offer", lambda *_, **__: math.inf)


def assert_covers(path, points):
    """Each of many feasible packings lies in a saved region whose bound it respects."""
    model, saved, random = packing(points), read(path), np.random.default_rng(0)
    variables = translate(model, Clock()).variables
    x, y = np.sort(random.random((2000, points))), random.random((2000, points))
    pairs = itertools.combinations(range(points), 2)
    d = np.min([(x[:, i] - x[:, j]) ** 2 + (y[:, i] - y[:, j]) ** 2 for i, j in pairs], axis=0)
    values = {"d": d} | {f"{name}[{i}]": v[:, i] for name, v in (("x", x), ("y", y)) for i in range(points)}
    z, inside, end = np.array([values[variable.name] for variable in variables]), [], 0
    for parent, count in saved.nodes.astype(int):
        inside.append(inside[parent].copy() if parent >= 0 else np.ones(len(d), bool))
        for j, low, high in saved.changes[end : end + count]:
            if j < len(z):
                inside[-1] &= (low - 1e-9 <= z[int(j)]) & (z[int(j)] <= high + 1e-9)
        end += count
    holders = np.sum([inside[int(k)] & (bound <= -d + 1e-9) for k, bound in saved.regions], axis=0)
    assert len(saved.regions) > 10
    assert holders.min() >= 1


def start_script(folder, code):
    """A script without a `__main__` guard, in which `solve` packs points."""
    script = folder / "script.py"
    script.write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r})\n"
        "import pyomo.environ as pyo\nfrom benchmarks.parallel import packing\n"
        f"def solve(points={ENDLESS}, **options):\n"
        "    return pyo.SolverFactory('sbb').solve(packing(points), options={'time_limit': 200} | options)\n"
        + code
    )
    return subprocess.Popen(
        [sys.executable, "-u", script], stdout=subprocess.PIPE, text=True, cwd=folder, start_new_session=True
    )
