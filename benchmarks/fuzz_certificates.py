"""The fuzzers' look at a model that they have closed: is its certificate verified, and a false one not?"""

import math
import tempfile
import traceback
from pathlib import Path

import pyomo.environ as pyo

import pyomo_sbb
from pyomo_sbb.certify.prove import Claim, prove
from pyomo_sbb.checker.point import objective_at
from pyomo_sbb.checker.reading import read
from pyomo_sbb.checker.verdict import Invalid, Tolerances
from pyomo_sbb.clock import Clock

KINDS = ("proven", "weakened", "refused", "unsound", "failed")
FAULTS = KINDS[2:]
# A false claim drives the LPs into regions too thin for them, where each can take seconds.
_FALSE_PROOF_NODES, _FALSE_PROOF_SECONDS = 30, 10.0


def judge_certificate(model, **options):
    """One of `KINDS`, and the details."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof")
        try:
            results = pyo.SolverFactory("sbb").solve(model, options=options | {"certificate": path})
            verdict, reported = pyomo_sbb.verify(model, path), results.solver.certificate
            if (verdict.status, verdict.objective) != (reported["status"], reported["objective"]):
                return "refused", f"the solve reports {reported}, and the check finds {verdict}"
            if verdict.point is not None and (fault := overclaim(model, verdict.point, path)):
                return "unsound", fault
        except pyomo_sbb.CertificateError as error:
            return "refused", str(error)
        except Exception:
            return "failed", traceback.format_exc(limit=-4)
    return "weakened" if reported["weakened"] else "proven", str(verdict)


def overclaim(model, point, path, node_limit=_FALSE_PROOF_NODES):
    """If the point is exactly feasible, try to prove a bound that cuts it off. Says so if that succeeds."""
    exact = read(model)
    try:
        value = objective_at(exact, [0.0 if x is None else point[x] for x in exact.variables.values()], 0.0)
    except Invalid:
        return None
    for target in (value + 1e-9 * abs(value) + 1e-12, math.inf):
        claim = Claim(None, math.inf, target, True)
        prove(read(model), claim, path, Tolerances(), Clock(_FALSE_PROOF_SECONDS), node_limit)
        if exact.sign * (verdict := pyomo_sbb.verify(model, path)).bound > value:
            return f"a feasible point has the objective {exact.sign * value}, and yet: {verdict}"
    return None


def count(tally, seed, judged):
    """Count what `judge_certificate` found, and print a fault."""
    kind, detail = judged
    tally[kind] += 1
    if kind in FAULTS:
        print(f"seed {seed}: certificate {kind}: {detail}", flush=True)


def summarize(tally):
    """Print the counts, and return that of the faults."""
    if any(tally[kind] for kind in KINDS):
        print("# certificates: " + ", ".join(f"{kind} {tally[kind]}" for kind in KINDS))
    return sum(tally[kind] for kind in FAULTS)
