"""Interval vectors and matrices by midpoint and radius, which NumPy's products can handle."""

from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.form.rounding import ULP
from pyomo_sbb.jit import Floats

_SPARE = 1.01  # by which a computed error bound is enlarged, so that checking it succeeds


class Ball(NamedTuple):
    """Every operation allows for its own rounding. An entry that is not finite encloses nothing."""

    mid: Floats
    radius: Floats

    @staticmethod
    def between(lower: Floats, upper: Floats) -> "Ball":
        mid = lower / 2 + upper / 2
        return Ball(mid, np.maximum(upper - mid, mid - lower) * (1 + 2 * ULP))

    @staticmethod
    def exact(values: Any) -> "Ball":
        return Ball(values, np.zeros_like(values))

    @property
    def size(self) -> Floats:
        return (abs(self.mid) + self.radius) * (1 + 2 * ULP)

    @property
    def lower(self) -> Floats:
        return self.mid - self.radius - 2 * ULP * self.size

    @property
    def upper(self) -> Floats:
        return self.mid + self.radius + 2 * ULP * self.size

    def at(self, *index: Any) -> "Ball":
        return Ball(self.mid[index], self.radius[index])

    def negated(self) -> "Ball":
        return Ball(-self.mid, self.radius)

    def plus(self, other: "Ball") -> "Ball":
        mid = self.mid + other.mid
        return Ball(mid, (self.radius + other.radius + ULP * abs(mid)) * (1 + 2 * ULP))

    def times(self, other: "Ball") -> "Ball":
        """The matrix product."""
        rounding = (len(other.mid) + 4) * ULP
        spread = abs(self.mid) @ (other.radius + rounding * abs(other.mid)) + self.radius @ other.size
        return Ball(self.mid @ other.mid, spread * (1 + rounding))


def solve_enclosed(matrix: Ball, sides: Ball) -> Ball | None:
    """The solutions of all the square systems, or None unless every matrix is proven regular."""
    identity = np.eye(len(matrix.mid))
    try:
        inverse = Ball.exact(np.linalg.inv(matrix.mid))
        guess = Ball.exact(inverse.mid @ sides.mid)
        contraction = inverse.times(matrix).plus(Ball.exact(-identity)).size
        residual = inverse.times(sides.plus(matrix.times(guess).negated())).size
        floor = ULP * residual.max(initial=0.0) + 1e-300
        error = _SPARE * np.linalg.solve(identity - contraction, residual + floor)
    except np.linalg.LinAlgError:
        return None
    # Positive errors that the map takes strictly inside themselves prove that it contracts.
    mapped = (contraction @ error + residual) * (1 + (len(identity) + 4) * ULP)
    return Ball(guess.mid, error) if ((error > 0) & (mapped < error)).all() else None
