"""The boxes that have not been ruled out."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_sbb.form.box import Box

INF = math.inf


class Part(NamedTuple):
    """A box of the literal form's original variables, which means the same in any process and any release."""

    bound: float
    box: Box


class Queue:
    """Best bound first. Among equals the oldest, so that a system is searched evenly."""

    def __init__(self, parts: Iterable[Part] = ()) -> None:
        self._heap: list[tuple[float, int, Part]] = []
        self._order = itertools.count()
        self.extend(parts)

    def __len__(self) -> int:
        return len(self._heap)

    def __iter__(self) -> Iterator[Part]:
        return (part for _, _, part in sorted(self._heap))

    @property
    def bound(self) -> float:
        return self._heap[0][0] if self._heap else INF

    def extend(self, parts: Iterable[Part]) -> None:
        for part in parts:
            heapq.heappush(self._heap, (part.bound, next(self._order), part))

    def pop(self) -> Part:
        return heapq.heappop(self._heap)[2]


@dataclass
class Frontier:
    """Every solution of the assignments that were opened is in one of the parts, or not below `discarded`."""

    open: Queue = field(default_factory=Queue)
    # These lie beside a listed solution. They are kept, since a better one may take its place.
    covered: list[Part] = field(default_factory=list)
    undecided: list[Part] = field(default_factory=list)  # too small to split
    discarded: float = INF  # the lowest cutoff that has removed any points
