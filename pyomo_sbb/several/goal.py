"""What counts as a solution, as another solution, and as an equal objective."""

import functools
from dataclasses import dataclass

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form
from pyomo_sbb.jit import Bools, Floats, Ints
from pyomo_sbb.options import Options

# Without a `solution_distance`, this share of a variable's range, or of max(1, |x|) if that is less.
_DISTANCE_SHARE = 1e-3
_TIE = 1e-9  # the relative difference of objectives that are equal
_FINEST_GAP = 1e-6  # as for a single solution


@dataclass(frozen=True)
class Goal:
    literal: Form
    options: Options
    visible: Bools  # the original variables that tell solutions apart; the rest are the solver's own
    first_value: float  # the objective of the first solution
    zero: float  # the size up to which an objective is zero

    @functools.cached_property
    def bounds(self) -> Box:
        return self.literal.box.first(self.literal.n_original)

    @functools.cached_property
    def integers(self) -> Ints:
        return np.flatnonzero((self.bounds.widths > 0) & self.literal.integer[: self.literal.n_original])

    @functools.cached_property
    def has_continuous(self) -> bool:
        return int(np.count_nonzero(self.bounds.widths > 0)) > len(self.integers)

    @functools.cached_property
    def is_system(self) -> bool:
        """Whether the objective is missing or constant."""
        return not (self.literal.under(np.array([self.literal.objective])) & (self.bounds.widths > 0)).any()

    @property
    def wants_all(self) -> bool:
        """Whether the list is complete only if no further solution exists, rather than no better one."""
        return self.is_system or self.options.solution_gap is not None

    def with_integers_of(self, x: Floats) -> Box:
        box = self.bounds.copy()
        box.lower[self.integers] = box.upper[self.integers] = x[self.integers]
        return box

    def _usual_distances(self, x: Floats) -> Floats:
        widths = np.where(self.bounds.widths > 0, self.bounds.widths, 1.0)
        return _DISTANCE_SHARE * np.minimum(widths, np.maximum(1.0, abs(x)))

    def distances(self, x: Floats) -> Floats:
        """How far each variable may be from x in a copy of that solution. x may hold one in each row."""
        given = self.options.solution_distance
        distances = self._usual_distances(x) if given is None else np.full(x.shape, given)
        distances = np.where(self.literal.integer[: self.literal.n_original], 0.5, distances)
        return np.where(self.visible, distances, np.inf)

    def units(self, x: Floats) -> Floats:
        """The scale on which points are polished. A large `solution_distance` does not coarsen it."""
        return np.minimum(self._usual_distances(x), self.options.solution_distance or np.inf)

    def tie(self, value: float) -> float:
        return max(self.zero, _TIE * max(abs(value), min(abs(self.first_value), 1.0)))

    def gap(self, value: float) -> float:
        """By how much a solution must beat this objective to matter."""
        finest = _FINEST_GAP * min(max(abs(value), abs(self.first_value)), 1.0)
        relative = min(self.options.rel_gap, 1.0) * abs(value)
        return max(self.options.abs_gap or finest, relative, self.tie(value))
