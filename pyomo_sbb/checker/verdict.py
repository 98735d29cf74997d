"""What a check concludes. This module needs no python-flint."""

import importlib.util
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap

# Without an `abs_gap`, an objective this small counts as zero, and may be this far from its bound.
ZERO_GAP = 1e-6
MISSING_LIBRARY = "Certificates need python-flint. Install it with: pip install 'pyomo_sbb[verify]'"


class CertificateError(ValueError):
    """A certificate is refused. The message names the first line that fails."""


class Invalid(Exception):
    """Why a step does not hold; the caller adds the line."""


class Tolerances(NamedTuple):
    """These come from whoever checks, never from the certificate."""

    feasibility_tol: float = 1e-6
    rel_gap: float = 1e-4
    abs_gap: float | None = None

    def gap(self, objective: float) -> float:
        """How far a bound may be from this objective, for it to be called optimal."""
        size = abs(objective)
        if self.abs_gap is not None:
            return max(self.rel_gap * size, self.abs_gap)
        if size <= ZERO_GAP:
            return ZERO_GAP
        return self.rel_gap * size if self.rel_gap else ZERO_GAP * min(size, 1.0)


@dataclass(frozen=True)
class Verdict:
    """No exactly feasible point has an objective better than `bound`. Both are in the model's own sense."""

    status: str  # "optimal", "infeasible", or "bound" if neither is proven
    objective: float | None  # that of `point`, rounded towards the worse
    bound: float
    maximize: bool
    leaves: int
    # A ComponentMap from variables to values that are feasible to the tolerance, or None.
    point: Any = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        if math.isfinite(self.bound):
            bound = f"no feasible point has an objective {'above' if self.maximize else 'below'} {self.bound}"
        elif (self.bound > 0) != self.maximize:
            bound = "no point satisfies the constraints exactly"
        else:
            bound = "no bound is proven"
        if self.objective is None:
            return f"{self.status}: {bound}"
        return f"{self.status}: a point within the tolerance has the objective {self.objective}, and {bound}"


def has_library() -> bool:
    return importlib.util.find_spec("flint") is not None


def conclude(
    sign: int,
    objective: float | None,
    bound: float,
    leaves: int,
    tolerances: Tolerances,
    variables: Iterable[Any],
    point: list[float] | None,
) -> Verdict:
    """`objective` and `bound` are those of the minimum of `sign` times the model's objective."""
    if objective is None or point is None:
        return Verdict(
            "infeasible" if bound == math.inf else "bound", None, sign * bound + 0.0, sign < 0, leaves
        )
    is_closed = bound >= objective
    if math.isfinite(objective) and math.isfinite(bound):
        is_closed = Fraction(objective) - Fraction(bound) <= tolerances.gap(objective)
    values = ComponentMap((x, value) for x, value in zip(variables, point, strict=True) if x is not None)
    status = "optimal" if is_closed else "bound"
    return Verdict(status, sign * objective + 0.0, sign * bound + 0.0, sign < 0, leaves, values)
