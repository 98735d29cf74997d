"""A solver in a process of its own, so that a crash or a hang costs one instance."""

import contextlib
import dataclasses
import gc
import math
import multiprocessing
import os
import tempfile
import time
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil
import pyomo.environ as pyo

from benchmarks import scip
from benchmarks.blending import PROBLEMS, p_formulation
from benchmarks.judge import point_holds
from benchmarks.scip import Run
from pyomo_sbb.ampl.complements import build_solvable_model
from pyomo_sbb.ampl.parse import parse_nl

# Seconds: between looks at a worker's memory, to start and compile, and to read a file and check a point.
_SAMPLING, _START, _OVERHEAD = 0.05, 300.0, 60.0


@dataclass
class Measurement:
    run: Run
    phases: dict[str, float] = field(default_factory=dict)
    megabytes: float = 0.0  # the most that the whole worker process was seen to hold


def _sbb(path: Path, time_limit: float, options: dict[str, Any]) -> Measurement:
    """The time covers the whole call, with the translation of the Pyomo model, but not reading the file."""
    model, solver = build_solvable_model(parse_nl(path)), pyo.SolverFactory("sbb")
    model.del_component("dual")
    gc.collect()
    start = time.perf_counter()
    results = solver.solve(model, options=options | {"time_limit": time_limit})
    seconds = time.perf_counter() - start
    ends = [
        end if math.isfinite(end) else None
        for end in (results.problem.lower_bound, results.problem.upper_bound)
    ]
    objective, bound = ends if results.problem.sense == pyo.maximize else ends[::-1]
    status = str(results.solver.termination_condition)
    if objective is not None and not point_holds(model, objective, float(options.get("feasibility_tol", 0))):
        status = "bad point"
    return Measurement(
        Run(status, objective, bound, results.solver.nodes, seconds), dict(results.solver.phases)
    )


def _scip(path: Path, time_limit: float, _: dict[str, Any]) -> Measurement:
    return Measurement(scip.solve_file(path, time_limit))


SOLVERS = {"sbb": _sbb, "scip": _scip}


def _failure(reason: str, seconds: float) -> Measurement:
    return Measurement(Run(f"failed: {reason}", None, None, 0, seconds))


def _serve(solver: str, connection: Connection) -> None:
    with tempfile.TemporaryDirectory() as folder:  # keeps compiling and loading libraries out of the times
        path = Path(folder) / "warm.nl"
        p_formulation(PROBLEMS[0]).write(str(path))
        SOLVERS[solver](path, _START, {})
    connection.send(None)
    with contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            task = connection.recv()
            try:
                answer = SOLVERS[solver](*task)
            except Exception as error:  # whatever a solver raises is its result on this instance
                answer = _failure(f"{type(error).__name__}: {error}", 0.0)
            connection.send(answer)


class Worker(contextlib.AbstractContextManager):
    def __init__(self, solver: str) -> None:
        self._solver = solver
        self._process: Any = None

    def _start(self) -> None:
        for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ.setdefault(variable, "1")
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(self._solver, theirs))
        self._process.start()
        theirs.close()
        if not self._connection.poll(_START):
            raise EOFError
        self._connection.recv()

    def solve(self, path: Path, time_limit: float, options: dict[str, Any]) -> Measurement:
        try:
            if self._process is None:
                self._start()
            process, deadline = (
                psutil.Process(self._process.pid),
                time.monotonic() + 2 * time_limit + _OVERHEAD,
            )
            self._connection.send((path, time_limit, options))
            peak, ready = 0, False
            while not ready and time.monotonic() < deadline:
                ready = self._connection.poll(_SAMPLING)
                peak = max(peak, process.memory_info().rss)
            if ready:
                return dataclasses.replace(self._connection.recv(), megabytes=peak / 1e6)
            reason = "it ignored the time limit"
        except (EOFError, OSError, psutil.NoSuchProcess):
            reason = "its process died"
        self.__exit__()
        return _failure(reason, time_limit)

    def __exit__(self, *_: Any) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._connection.close()
            self._process = None
