"""Run SCIP, through the optional `pyscipopt`, on an `.nl` file or a Pyomo model."""

import importlib.util
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import pyomo.environ as pyo

REL_GAP = 1e-4
ABS_GAP = 1e-6


@dataclass(frozen=True)
class Run:
    """One solver's answer to one problem."""

    status: str  # "optimal" once the gap is closed, else the solver's own word
    objective: float | None
    bound: float | None
    nodes: int
    seconds: float


def available() -> bool:
    return importlib.util.find_spec("pyscipopt") is not None


def solve_file(path: str | Path, time_limit: float) -> Run:
    """Solve on one thread. The time leaves out reading the file."""
    import pyscipopt

    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.setParams(
        {"limits/time": time_limit, "limits/gap": REL_GAP, "limits/absgap": ABS_GAP, "lp/threads": 1}
    )
    start = time.perf_counter()
    scip.optimize()
    seconds = time.perf_counter() - start
    status, bound = scip.getStatus(), scip.getDualbound()
    return Run(
        status="optimal" if status == "gaplimit" else status,
        objective=scip.getObjVal() if scip.getNSols() else None,
        bound=None if scip.isInfinity(abs(bound)) else bound,
        nodes=scip.getNTotalNodes(),
        seconds=seconds,
    )


def solve_model(model: pyo.ConcreteModel, time_limit: float) -> Run:
    """Solve through a temporary `.nl` file. No values are loaded into the model."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.nl"
        _, symbol_map = model.write(str(path))
        model.solutions.delete_symbol_map(symbol_map)
        return solve_file(path, time_limit)
