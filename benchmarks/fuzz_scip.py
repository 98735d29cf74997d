"""Ask SCIP for a good point of a random model. It runs in a process of its own, as a few models crash it."""

import dataclasses
import multiprocessing
import os
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from benchmarks import scip

# SCIP's reader of .nl files lacks these.
_UNREADABLE = re.compile(r"floor|ceil|tan|asin|acos|sinh|cosh")


class Scip:
    def __init__(self):
        self._pool = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._pool:
            self._pool.shutdown()
        self._pool = None

    def point(self, case):
        """None where SCIP is not installed, cannot read the model, fails or finds no point."""
        if not scip.available() or _UNREADABLE.search(case.source()):
            return None
        self._pool = self._pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _silence)
        try:
            return self._pool.submit(_solve, case).result()
        except BrokenProcessPool:
            self.__exit__()
            return None


def _silence():
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def _solve(case):
    import pyscipopt

    model, solver = dataclasses.replace(case, sets=[]).build(), pyscipopt.Model()
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "model.nl")
        try:
            model.write(path, io_options={"symbolic_solver_labels": True})
            solver.readProblem(path)
            solver.setParams({"limits/totalnodes": 200, "limits/time": 1, "numerics/feastol": 1e-8})
            solver.optimize()
        except Exception:  # pyscipopt raises nothing more specific
            return None
    if not solver.getNSols():
        return None
    values = {variable.name: solver.getVal(variable) for variable in solver.getVars()}
    return [values.get(f"x[{j}]", known) for j, known in enumerate(case.known)]
