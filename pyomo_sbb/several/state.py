"""All that a search for several solutions knows, and its tables in a checkpoint."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats
from pyomo_sbb.several.frontier import Frontier, Part, Queue
from pyomo_sbb.several.goal import Goal
from pyomo_sbb.several.pool import Entry, Pool

INF = math.inf


class Assignment(NamedTuple):
    """Of the integers, by the best point that a global search has found with them."""

    bound: float  # infinite where nothing is left to search
    value: float
    x: Floats


@dataclass
class State:
    """Every solution has integers that are in a part of `unexplored`, or among `assignments`. Otherwise its
    objective is at least `abandoned` or `flat`."""

    pool: Pool
    unexplored: Queue = field(default_factory=Queue)
    assignments: list[Assignment] = field(default_factory=list)
    opened: int = 0  # the first assignments, whose continuous variables the frontier accounts for
    frontier: Frontier = field(default_factory=Frontier)
    abandoned: float = INF  # the least bound of the parts on which a global search has stalled
    flat: float = INF  # that of the assignments that were left since their optimum is on a continuum


def to_tables(state: State, goal: Goal, searching: list[Part], lent: list[Part]) -> dict[str, Floats]:
    """With the parts that are out of `unexplored` for a search, and out of the frontier with workers."""
    frontier = state.frontier
    lists = {"unexplored": [*searching, *state.unexplored], "open": [*frontier.open, *lent]}
    lists |= {"covered": frontier.covered, "undecided": frontier.undecided}
    return {
        "settings": _settings(goal),
        "marks": np.array([state.opened, state.abandoned, state.flat, frontier.discarded]),
        "solutions": np.array([[*entry[1:], *entry.x] for entry in state.pool.entries]),
        "assignments": np.array([[bound, value, *x] for bound, value, x in state.assignments]),
        **{
            name: np.array([[bound, *box.lower, *box.upper] for bound, box in parts])
            for name, parts in lists.items()
        },
    }


def from_tables(tables: Mapping[str, Floats], goal: Goal) -> State | None:
    """None unless the tables are whole, and mean by a solution what this goal does."""
    n = goal.literal.n_original

    def parts(name: str) -> list[Part]:
        rows = tables[name].reshape(-1, 1 + 2 * n)
        return [Part(float(row[0]), Box(row[1 : n + 1].copy(), row[n + 1 :].copy())) for row in rows]

    try:
        if not np.array_equal(tables["settings"], _settings(goal)):
            return None
        opened, abandoned, flat, discarded = tables["marks"].tolist()
        entries = [
            Entry(row[4:].copy(), float(row[0]), float(row[1]), float(row[2]), bool(row[3]))
            for row in tables["solutions"].reshape(-1, 4 + n)
        ]
        assignments = [
            Assignment(float(row[0]), float(row[1]), row[2:].copy())
            for row in tables["assignments"].reshape(-1, 2 + n)
        ]
        frontier = Frontier(Queue(parts("open")), parts("covered"), parts("undecided"), discarded)
        return State(
            Pool(goal, entries),
            Queue(parts("unexplored")),
            assignments,
            int(opened),
            frontier,
            abandoned,
            flat,
        )
    except (KeyError, ValueError, OverflowError):
        return None


def _settings(goal: Goal) -> Floats:
    options = goal.options
    given = options.solution_distance, options.rel_gap, options.abs_gap, options.feasibility_tol
    return np.array([*(-1.0 if value is None else value for value in given), *goal.visible], np.float64)
