"""Write the certificate of a result: its point, and as much of its bound as can be proven in time."""

import contextlib
import copy
import functools
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from flint import arb, ctx

from pyomo_sbb.certify.root import Root, open_root
from pyomo_sbb.certify.scribe import Lines, Scribe, approximate
from pyomo_sbb.certify.search import Search
from pyomo_sbb.checker.exact import PRECISION
from pyomo_sbb.checker.model import Model
from pyomo_sbb.checker.point import lift, objective_at
from pyomo_sbb.checker.steps import Proof
from pyomo_sbb.checker.stream import FORMAT, VERSION
from pyomo_sbb.checker.verdict import Invalid, Tolerances, Verdict, conclude
from pyomo_sbb.clock import Clock

# The share of the gap that the proof uses; the rest allows for rounding.
_GAP_SHARE = 0.9999
# The share of the time that is held back for lower bounds, in case the one that is wanted takes too long.
_FALLBACK_SHARE = 0.15
# Those lower bounds, as shares of the way from the root's.
_RUNGS = 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0


class Claim(NamedTuple):
    """What the solver found, for the minimum of the model's `sign` times its objective."""

    values: Any  # a ComponentMap, or None
    objective: float
    bound: float
    is_closed: bool


def prove(
    model: Model, claim: Claim, path: str, tolerances: Tolerances, clock: Clock, node_limit: float
) -> Verdict:
    """What a check of the file will conclude."""
    with ctx.workprec(PRECISION), np.errstate(all="ignore"), _replacing(path) as file:
        point, objective = _point(model, claim.values, tolerances.feasibility_tol)
        columns = None if point is None else np.array([_float(value) for value in lift(model, point)])
        target, value = claim.bound, claim.objective if objective is None else objective
        if claim.is_closed and math.isfinite(value):
            target = value - _GAP_SHARE * tolerances.gap(value)
        scribe = Scribe(model, Lines(file))
        scribe.write({"format": FORMAT, "version": VERSION, "model": model.fingerprint()})
        if not scribe.write(["point", point]):  # too long for a line
            point = objective = None
            scribe.write(["point", None])
        if math.isfinite(target):
            scribe.take("cutoff", target)
        root = open_root(scribe, columns, clock) if target > -math.inf else None
        scribe.lines.close()
        folder = os.path.dirname(file.name)
        with _best_tree(scribe, root, claim.is_closed, node_limit, folder) as (proof, steps):
            shutil.copyfileobj(steps, file)
        scribe.lines = Lines(file)
        scribe.write(["claim", proof.bound if math.isfinite(proof.bound) else str(proof.bound)])
        scribe.lines.close()
    return conclude(
        model.sign, objective, proof.bound, proof.leaves, tolerances, model.variables.values(), point
    )


@contextlib.contextmanager
def _best_tree(
    scribe: Scribe, root: Root | None, is_closed: bool, node_limit: float, folder: str
) -> Iterator[tuple[Proof, BinaryIO]]:
    """The finished tree with the highest bound, and a file with its steps. The root alone is always one."""
    model, at_root, rows = scribe.model, scribe.proof, len(scribe.model.rows)
    low, target = at_root.region.lower[model.objective], at_root.bound
    search, has_rungs = root and Search(root), math.isfinite(target - low)
    best: tuple[Proof, BinaryIO] | None = None

    def attempt(cutoff: float, close: Callable[[], bool]) -> bool:
        nonlocal best
        del model.rows[rows:]
        scribe.proof = copy.deepcopy(at_root, {id(model): model})
        steps = files.enter_context(tempfile.TemporaryFile(dir=folder))
        scribe.lines = Lines(steps)
        if cutoff < target:
            scribe.take("cutoff", cutoff)
        is_done = close()
        scribe.lines.close()
        if is_done and (best is None or scribe.proof.bound >= best[0].bound):
            best = scribe.proof, steps
        return is_done

    with contextlib.ExitStack() as files:
        attempt(target, lambda: scribe.take("leaf"))
        if root and search:
            close, is_done = functools.partial(search.close, node_limit), False
            if is_closed or not has_rungs:
                with root.bounding.clock.holding_back(_FALLBACK_SHARE * has_rungs):
                    is_done = attempt(target, close)
            for rung in _RUNGS[: -1 if is_closed else None] if has_rungs and not is_done else ():
                if not attempt(target - (1 - rung) * (target - low), close):
                    break
        assert best is not None
        best[1].seek(0)
        yield best


def _point(model: Model, values: Any, tolerance: float) -> tuple[list[float] | None, float | None]:
    """The solver's point and its objective, if exact arithmetic accepts it too."""
    if values is None:
        return None, None
    given = {}
    for j, variable in model.variables.items():
        if variable is not None and variable in values:
            given[j] = float(values[variable])
        else:  # one that the solver had no use for
            low, high = model.lower[j], model.upper[j]
            if model.integer[j]:
                low, high = float(np.ceil(low)), float(np.floor(high))
            given[j] = min(max(0.0, low), high)
    _choose_runs(model, given)
    try:
        return list(given.values()), objective_at(model, list(given.values()), tolerance)
    except Invalid:
        return None, None


def _choose_runs(model: Model, given: dict[int, float]) -> None:
    """In each SOS set, set the binary whose run of members is largest."""
    for binaries, members in model.ordered_sets:
        sizes = [
            abs(sum(approximate(a) * given.get(j, 1.0) for j, a in member.items())) for member in members
        ]
        level = len(members) - len(binaries) + 1
        given[binaries[int(np.convolve(sizes, np.ones(level), "valid").argmax())]] = 1.0


def _float(value: Any) -> float:
    return float(value) if isinstance(value, arb) else approximate(value)


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole."""
    path = os.path.abspath(path)
    partial = f"{path}.{os.getpid()}.partial"
    try:
        with open(partial, "wb") as file:
            yield file
        os.replace(partial, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(partial)
