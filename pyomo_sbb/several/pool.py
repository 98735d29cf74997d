"""The distinct solutions found so far, and what they allow the search to pass over."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats
from pyomo_sbb.several.goal import Goal

INF = math.inf
# A copy is recognised a little beyond the distance, and a box a little further, so that a solution at
# exactly that distance is either listed or covered.
_COPY_REACH, _COVER_REACH = 1 + 1e-9, 1 + 1e-6


class Entry(NamedTuple):
    x: Floats
    value: float
    floor: float  # nothing from here up beats it by more than the gap
    ceiling: float  # what its objective may be without help from rounding and the feasibility tolerance
    is_polished: bool


class Pool:
    """Best first. An entry that is not polished gives way to one that is, and has the same integers."""

    def __init__(self, goal: Goal, entries: list[Entry] | None = None) -> None:
        self._goal, self.entries = goal, entries or []
        self.additions = 0
        self._update()

    def add(self, new: Entry) -> bool:
        """Whether it is a solution that the pool lacked."""
        goal, counted = self._goal, self._goal.integers[self._goal.visible[self._goal.integers]]
        is_copy = np.all(abs(self._points - new.x) <= _COPY_REACH * self._distances, axis=1)
        is_akin = (self._points[:, counted] == new.x[counted]).all(axis=1)
        displaced = []
        for k in np.flatnonzero(is_akin).tolist():
            old = self.entries[k]
            is_as_good = new.value <= old.value + goal.tie(old.value) or new.floor <= old.floor
            if new.is_polished and not old.is_polished and is_as_good:
                displaced.append(k)
                new = new._replace(floor=min(new.floor, old.floor))
            elif is_copy[k] and new.value < old.value - goal.tie(old.value):
                displaced.append(k)
            elif is_copy[k]:
                self.entries[k] = old._replace(
                    floor=min(old.floor, new.floor), ceiling=min(old.ceiling, new.ceiling)
                )
                self._update()
                return False
        for k in reversed(displaced):
            del self.entries[k]
        bisect.insort(self.entries, new, key=lambda entry: entry.value)
        self._update()
        is_listed = any(entry is new for entry in self.listed)
        self.additions += is_listed
        return is_listed

    def _update(self) -> None:
        goal, wanted, within = self._goal, self._goal.options.solutions, self.entries
        self._points = np.array([entry.x for entry in within]).reshape(len(within), goal.literal.n_original)
        self._distances, self._floors = goal.distances(self._points), np.array([e.floor for e in within])
        self.cutoff = INF  # what has a bound from here up cannot change the list
        if goal.options.solution_gap is not None and within:
            limit = min(entry.ceiling for entry in within) + goal.options.solution_gap
            within = [entry for entry in within if entry.value <= limit + goal.tie(limit)]
            self.cutoff = math.nextafter(limit + goal.tie(limit) / 2, INF)
        self.listed, self.has_more = within[:wanted], len(within) > wanted
        if len(within) >= wanted + goal.wants_all:
            self.cutoff = min(self.cutoff, self.listed[-1].floor)

    def covers(self, box: Box, bound: float) -> bool:
        """Whether all of the box is a copy of one listed solution, and no better."""
        count = len(self.listed)
        points, reach = self._points[:count], _COVER_REACH * self._distances[:count]
        is_inside = ((box.lower >= points - reach) & (box.upper <= points + reach)).all(axis=1)
        return bool((is_inside & (bound >= self._floors[:count])).any())

    def has_one_near(self, box: Box, reach: Floats) -> bool:
        return bool(
            ((self._points >= box.lower - reach) & (self._points <= box.upper + reach)).all(axis=1).any()
        )
