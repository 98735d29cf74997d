"""Close every region under a cutoff, depth first, so that only one path of the tree is ever held."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.certify.branching import Branching
from pyomo_sbb.certify.relaxation import Solution, Start
from pyomo_sbb.certify.root import Root
from pyomo_sbb.certify.scribe import NAMES
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.form.box import Box

_PROPAGATION_PASSES = 4
# Rounds of estimators go on while one closes this share of the gap.
_ROUNDS, _PROGRESS = 10, 0.1
# Tightening by LPs looks at so many operands, and succeeds if it closes this share of the gap.
_TIGHTENED, _SUCCESS = 6, 0.3
# Each try costs one credit. So many are given at first, for a success, and for each region; and can be saved.
_FIRST_CREDIT, _REWARD, _ALLOWANCE, _MOST_CREDIT = 10.0, 2.5, 0.1, 20.0
_DEEPEST = 2000


class _Node(NamedTuple):
    """A region as its parent left it."""

    start: Start
    box: Box | None = None
    depth: int = 0
    value: float = -math.inf
    # The column, side and distance of the split that made it.
    origin: tuple[int, int, float] | None = None


class Search:
    def __init__(self, root: Root) -> None:
        self._bounding, self._start = root
        self._scribe, self._branching = root.bounding.scribe, Branching(root.bounding)
        self.nodes, self._credit = 0, _FIRST_CREDIT

    def close(self, node_limit: float) -> bool:
        """Whether the proof is complete within the limits. A region that cannot be split lowers its bound."""
        stack, last = [_Node(self._start)], self.nodes + node_limit
        while stack:
            if self._bounding.clock.expired() or self.nodes >= last:
                return False
            self.nodes += 1
            if children := self._visit(stack.pop()):
                stack += children
            else:
                self._scribe.take("leaf")
        return True

    def _visit(self, node: _Node) -> list[_Node]:
        """The region's two parts, of which the last is the current one; none if it is a leaf."""
        scribe, bounding, relaxation = self._scribe, self._bounding, self._bounding.relaxation
        if scribe.proof.bound < bounding.cutoff and not scribe.is_closed:
            scribe.take("cutoff", scribe.proof.bound)
        solution = self._bound(node.start, node.box)
        if node.origin:
            self._branching.learn(*node.origin, min(solution.value, bounding.cutoff) - node.value)
        if not scribe.is_closed and (wanted := bounding.by_reduced_costs(solution)):
            relaxation.prove(solution, wanted)
        if scribe.is_closed:
            return []
        box, prices, start = relaxation.box, relaxation.prices(solution), relaxation.start(solution)
        self._credit = min(self._credit + _ALLOWANCE, _MOST_CREDIT)
        if (z := solution.z) is not None and self._credit > 0 and not len(bounding.fractional(z)):
            self._credit -= 1
            if bounding.tighten(start, z, self._branching.costliest(box, z, prices)[:_TIGHTENED]):
                before, solution = solution.value, self._bound(start, box)
                self._credit += _REWARD * (
                    scribe.is_closed or bounding.has_gained(before, solution.value, _SUCCESS)
                )
                if scribe.is_closed:
                    return []
                box, prices, start = relaxation.box, relaxation.prices(solution), relaxation.start(solution)
        split = self._branching.choose(solution, prices, start) if node.depth < _DEEPEST else None
        if split and scribe.take("split", split.column, NAMES[split.side], split.value):
            origins = [
                (split.column, side, split.distances.get(side, 0.0)) for side in (-split.side, split.side)
            ]
            return [_Node(start, box, node.depth + 1, solution.value, origin) for origin in origins]
        relaxation.load(start, scribe.box())
        relaxation.prove(relaxation.solve())
        return []

    def _bound(self, start: Start, before: Box | None) -> Solution:
        """`before` is a box that has been propagated."""
        moved = None
        if before is not None:
            sides = zip((LOWER, UPPER), before, self._scribe.box(), strict=True)
            moved = [(j, side) for side, old, new in sides for j in np.flatnonzero(old != new).tolist()]
        self._bounding.propagation.run(_PROPAGATION_PASSES, moved)
        return (
            Solution(math.inf) if self._scribe.is_closed else self._bounding.bound(start, _ROUNDS, _PROGRESS)
        )
