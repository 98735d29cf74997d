"""A lower and an upper bound for each variable."""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.jit import Bools, Floats

_PINNED = 1e-9


class Box(NamedTuple):
    """Tightening changes the two arrays in place."""

    lower: Floats
    upper: Floats

    @property
    def widths(self) -> Floats:
        return self.upper - self.lower

    @property
    def is_pinned(self) -> Bools:
        """Whether each interval is a point but for rounding."""
        return self.widths <= _PINNED * np.minimum(abs(self.lower), 1 / _PINNED)

    def copy(self) -> "Box":
        return Box(self.lower.copy(), self.upper.copy())

    def first(self, count: int) -> "Box":
        """A view of the first variables."""
        return Box(self.lower[:count], self.upper[:count])

    def nearest(self, x: Floats | float) -> Floats:
        """The point of the box that is nearest to x. This is faster than `np.clip`."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def holds(self, x: Floats) -> bool:
        return bool(((self.lower <= x) & (x <= self.upper)).all())

    def restrict(self, variable: int, low: float, high: float) -> bool:
        """Intersect one variable's interval with this one. False if that leaves it empty."""
        low = self.lower[variable] = max(self.lower[variable], low)
        high = self.upper[variable] = min(self.upper[variable], high)
        return low <= high
