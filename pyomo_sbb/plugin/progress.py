"""The state of a search in the model's own terms, as callbacks and logs see it."""

import math
from dataclasses import dataclass
from typing import Any


def relative_gap(incumbent: float | None, bound: float) -> float:
    if incumbent is None or math.isinf(bound):
        return math.inf
    return abs(incumbent - bound) / abs(incumbent) if incumbent else (math.inf if bound else 0.0)


@dataclass(frozen=True)
class Progress:
    seconds: float
    nodes: int
    open_nodes: int
    incumbent: float | None  # the best objective value so far
    bound: float
    values: Any = None  # with a new incumbent, a ComponentMap from variables to their values
    method: str | None = None  # with a new incumbent, the method that found it

    @property
    def gap(self) -> float:
        """The distance from the incumbent to the bound, relative to the incumbent."""
        return relative_gap(self.incumbent, self.bound)
