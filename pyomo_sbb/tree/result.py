"""What a search reports, while it runs and when it ends. Objectives are minimized here."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats


class Status(enum.Enum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    NODE_LIMIT = "node limit"
    MEMORY_LIMIT = "memory limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"  # the gap is open, and splitting regions further would not close it


def stop_reason(clock: Clock) -> Status:
    return Status.INTERRUPTED if clock.interrupted else Status.TIME_LIMIT


class Snapshot(NamedTuple):
    seconds: float
    nodes: int
    open_nodes: int
    value: float
    bound: float
    x: Floats | None = None  # given only with a new incumbent
    method: str | None = None  # the one that found x


Observer = Callable[[Snapshot], None]


@dataclass
class Result:
    status: Status
    x: Floats | None = None  # the literal form's original variables
    value: float = math.inf
    bound: float = -math.inf
    nodes: int = 0
    empty: bool = False  # whether the search ended before any relaxation had a point
    # If the gap is open, the `Obstacles` in the regions with the lowest bounds.
    unbounded: list[int] = field(default_factory=list)
    at_poles: list[int] = field(default_factory=list)
    # The original variables' box in the open region with the lowest bound.
    weakest: Box | None = None
