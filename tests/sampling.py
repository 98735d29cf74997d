"""Boxes, points and small forms for the property tests."""

import math

import numpy as np

from benchmarks import fuzz
from benchmarks.fuzz_models import generate
from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Draft
from pyomo_sbb.form.form import CURVED, FLOOR, SQUARE
from pyomo_sbb.form.values import lift
from pyomo_sbb.plugin.translate import translate

INF = math.inf
_EDGES = (
    0.0,
    0.0,
    1.0,
    -1.0,
    2.0,
    -3.0,
    math.pi / 2,
    -math.pi,
    1 / math.e,
    1e-300,
    -1e-30,
    1e30,
    710.0,
    -750.0,
)


def interval(generator, finite=False):
    """Of any kind: infinite, degenerate, narrow, vast, tiny, or ending at the edge of a domain."""

    def end():
        kind = generator.integers(4)
        if kind == 0:
            return _EDGES[generator.integers(len(_EDGES))]
        return generator.normal() * (10 ** generator.uniform(-12, 12) if kind == 1 else 3)

    a, kind = end(), generator.integers(3 if finite else 0, 10)
    if kind < 3:
        return [(-INF, a), (a, INF), (-INF, INF)][kind]
    b = a if kind == 3 else a + abs(a) * 10 ** generator.uniform(-15, 0) if kind == 4 else end()
    return min(a, b), max(a, b)


def within(generator, low, high, count=60):
    """Finite points: the ends, some at every distance from them and from zero, and evenly spread ones."""
    a, b = max(low, min(high, 0) - 20), min(high, max(low, 0) + 20)
    steps = 10 ** generator.uniform(-17, 17, count)
    near = generator.choice([a, b, 0.0], count) + steps * generator.choice([-1, 1], count)
    points = np.concatenate([[low, high], _EDGES, near, a + (b - a) * generator.random(count)])
    return points[np.isfinite(points) & (low <= points) & (points <= high)]


def one_term(op, curve=None):
    """The form of x, y and one term w, which are its variables 0, 1 and 2."""
    draft = Draft()
    x, y = (draft.add_variable(-INF, INF, False) for _ in range(2))
    right = draft.curve_index(curve) if op == CURVED else x if op in (SQUARE, FLOOR) else y
    w = draft.add_term(op, x, right, op == FLOOR)
    return draft.freeze(draft.add_sum([w], [1.0], 0.0))[0]


def lifted(form, points):
    """The values of all variables, one column for each column of `points`."""
    return np.array([lift(form, x) for x in points.T]).reshape(-1, form.size).T


def excess(rows, z):
    """By how much each column of z breaks each row, relative to the row's terms."""
    matrix = np.zeros((len(rows.lower), len(z)))
    np.add.at(matrix, (rows.matrix.entry_rows(), rows.matrix.column), rows.matrix.value)
    with np.errstate(all="ignore"):
        activity = matrix @ z
        over = np.maximum(rows.lower[:, None] - activity, activity - rows.upper[:, None])
        return np.nan_to_num(over / (abs(matrix) @ abs(z) + 1e-290), nan=0.0)


def sampled_model(seed, count=25):
    """A random model's literal form, and feasible points of it, one in each column.

    The points include the best and the worst that sampling finds. SOS constraints are left out.
    """
    case, generator = generate(seed), np.random.default_rng(seed)
    case.sets = []
    model = case.build()
    translation = translate(model, Clock())
    with np.errstate(all="ignore"):
        points = fuzz.sample(case, [case.known], generator)[:, ::4]
    points = points[:, fuzz.feasible(case, points)]
    points = points[:, np.argsort(fuzz.evaluate(case.objective, points))]
    if points.shape[1] > count:
        points = points[:, np.linspace(0, points.shape[1] - 1, count).astype(int)]
    return translation.literal, points[[variable.index() for variable in translation.variables]]
