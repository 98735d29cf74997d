"""The region tree (5.5.3): a region stores how its box differs from its parent's, not the box."""

import heapq
import itertools
import math
import struct
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats, Ints, kernel


class Region:
    __slots__ = ("bound", "changes", "depth", "local_point", "origin", "parent", "unsettled", "warm")

    def __init__(self, parent: "Region | None", changes: bytes, bound: float) -> None:
        self.parent, self.changes, self.bound = parent, changes, bound
        self.depth: int = parent.depth + 1 if parent else 0
        self.warm: Any = None  # the rows and basis to start from
        self.origin: Any = None  # the branching that made it, for the pseudo-costs
        self.local_point: Floats | None = None  # where an ancestor's local solve ended (5.3.2)
        self.unsettled: Ints | None = None  # the variables that have moved since a propagation, if known

    @property
    def branched(self) -> int:
        """The variable whose split made this region."""
        return int(np.frombuffer(self.changes, count=1)[0]) if self.changes else -1

    def root(self) -> "Region":
        region = self
        while region.parent:
            region = region.parent
        return region


class Frozen:
    """A warm start from another process. It is built only if its region is bounded in this one."""

    __slots__ = ("data", "thaw")

    def __init__(self, thaw: Callable[..., Any], data: tuple) -> None:
        self.thaw, self.data = thaw, data


def ancestry(
    regions: Iterable[Region], numbers: dict[Region | None, int]
) -> tuple[list[Region], list[int], list[int]]:
    """Number the regions and their ancestors, parents first, back to those that have `numbers`.

    Returns the newly numbered nodes, the numbers of their parents, and the numbers of the regions.
    """
    nodes, parents, places, first = list[Region](), [], [], max(numbers.values()) + 1
    for region in regions:
        path, node = [], region  # type: list[Region], Region | None
        while node is not None and node not in numbers:
            path.append(node)
            node = node.parent
        for node in reversed(path):
            numbers[node] = first + len(nodes)
            nodes.append(node)
            parents.append(numbers[node.parent])
        places.append(numbers[region])
    return nodes, parents, places


def differences(old: Box, box: Box) -> bytes:
    """(variable, lower, upper) for each variable whose bounds differ from the old ones."""
    out = np.empty(3 * len(box.lower))
    return out[: _differences(*old, box, out)].tobytes()


def change(variable: int, lower: float, upper: float) -> bytes:
    return struct.pack("ddd", variable, lower, upper)


def apply(changes: bytes | bytearray, box: Box) -> bool:
    """Intersect the box with the changes. False if that leaves it empty."""
    return _apply(np.frombuffer(bytearray(changes)), box)


@kernel
def _differences(old_lower: Floats, old_upper: Floats, box: Box, out: Floats) -> int:
    end = 0
    for j in range(len(box.lower)):
        if box.lower[j] != old_lower[j] or box.upper[j] != old_upper[j]:
            out[end], out[end + 1], out[end + 2] = j, box.lower[j], box.upper[j]
            end += 3
    return end


@kernel
def _apply(changes: Floats, box: Box) -> bool:
    lower, upper = box
    for k in range(0, len(changes), 3):
        j = int(changes[k])
        lower[j], upper[j] = max(lower[j], changes[k + 1]), min(upper[j], changes[k + 2])
        if lower[j] > upper[j]:
            return False
    return True


class Tree:
    """The open regions. Best bound first; among equals the newest, which dives."""

    def __init__(self, box: Box) -> None:
        self.first_box = box
        self._heap: list[tuple[float, int, Region]] = []
        self._order = itertools.count(0, -1)
        self._next: Region | None = None
        self.lent: dict[Any, list[Region]] = {}  # regions that workers have, best first, by task
        self._lent_bound, self._lent_count = math.inf, 0

    def __len__(self) -> int:
        return self.at_hand + self._lent_count

    @property
    def at_hand(self) -> int:
        return len(self._heap) + (self._next is not None)

    @property
    def diving(self) -> bool:
        return self._next is not None

    def regions(self) -> list[Region]:
        own = [entry[2] for entry in self._heap] + ([self._next] if self._next else [])
        return own + [region for regions in self.lent.values() for region in regions]

    @property
    def bound(self) -> float:
        best = self._heap[0][0] if self._heap else math.inf
        return min(best, self._next.bound if self._next else math.inf, self._lent_bound)

    def push(self, region: Region, follow: bool = False) -> None:
        """With `follow`, the region is the next one taken."""
        if follow and self._next is None:
            self._next = region
        else:
            heapq.heappush(self._heap, (region.bound, next(self._order), region))

    def pop(self) -> Region:
        region, self._next = self._next or heapq.heappop(self._heap)[2], None
        if isinstance(region.warm, Frozen):
            region.warm = region.warm.thaw(*region.warm.data)
        return region

    def clear(self) -> None:
        self._heap, self._next = [], None

    def take(self, count: int) -> list[Region]:
        """Remove the best regions, leaving a dive to go on."""
        return [heapq.heappop(self._heap)[2] for _ in range(min(count, len(self._heap)))]

    def lend(self, task: Any, regions: list[Region]) -> None:
        """Count regions from `take` as open, until their task is settled or recalled."""
        self.lent[task] = regions
        self._lent_bound = min(self._lent_bound, regions[0].bound)
        self._lent_count += len(regions)

    def settle(self, task: Any) -> list[Region]:
        """Remove the task's regions, if it still has any."""
        regions = self.lent.pop(task, [])
        if regions and regions[0].bound <= self._lent_bound:
            self._lent_bound = min((others[0].bound for others in self.lent.values()), default=math.inf)
        self._lent_count -= len(regions)
        return regions

    def recall(self, task: Any) -> None:
        for region in self.settle(task):
            self.push(region)

    def box(self, region: Region) -> Box | None:
        """The region's box, or None if it is empty."""
        path, node = [region.changes], region.parent
        while node is not None:
            path.append(node.changes)
            node = node.parent
        box = self.first_box.copy()
        return box if apply(b"".join(path), box) else None
