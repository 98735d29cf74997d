"""Close every region under a cutoff, depth first, so that only one path of the tree is ever held."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.certify.branching import Branching
from pyomo_sbb.certify.layout import FAR, Layout
from pyomo_sbb.certify.propagation import Propagation
from pyomo_sbb.certify.relaxation import Relaxation, Solution, Start
from pyomo_sbb.certify.scribe import NAMES, Scribe, approximate
from pyomo_sbb.certify.structure import find_structure
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats

_ROOT_PROPAGATION, _PROPAGATION = 30, 4
# Rounds of cuts go on while one closes this share of the gap, or while nothing but tangents is missing.
_ROOT_ROUNDS, _ROUNDS, _CONVEX_ROUNDS = 100, 10, 100
_ROOT_PROGRESS, _PROGRESS = 0.002, 0.1
# Passes of tightening by LPs at the root go on while one closes this share of the gap.
_TIGHTENING_PASSES, _TIGHTENING_PROGRESS = 20, 0.05
_TIGHTENING_SHARE = 0.2  # of the time limit
_DEEPEST = 2000


class Node(NamedTuple):
    """A region as its parent left it."""

    start: Start
    box: Box | None = None
    depth: int = 0
    value: float = -math.inf
    # The column, side and distance of the split that made it.
    origin: tuple[int, int, float] | None = None


class Search:
    def __init__(self, scribe: Scribe, clock: Clock) -> None:
        self._scribe, self._clock, self.nodes = scribe, clock, 0

    def open(self, point: Floats | None) -> Node | None:
        """Do all that comes before the first split; None if that closes the root. `point` gives each column."""
        scribe, model = self._scribe, self._scribe.model
        self._propagate_all()
        for j, term in enumerate(model.terms.copy()):
            if term.kind == "pow" and scribe.take("logarithm", j):
                self._propagate_all()
        if scribe.is_closed or self._clock.expired():
            return None
        structure = find_structure(scribe, self._clock)
        live = {j for j, _ in structure.needs}
        self._layout = layout = Layout(model, sorted(live))
        self._propagation = Propagation(scribe, layout, structure.rows, self._clock)
        self._propagation.run(_ROOT_PROPAGATION)
        if scribe.is_closed:
            return None
        guess = _guess(scribe, point)
        self._relaxation = relaxation = Relaxation(scribe, layout, structure, guess, self._clock)
        variables = np.array([j for j in sorted(live) if model.terms[j].kind in ("variable", "floor")], np.int64)
        self._branching = Branching(layout, relaxation, variables, scribe.box())
        start, before = Start(relaxation.estimators.initial(scribe.box(), guess)), -math.inf
        for turn in range(_TIGHTENING_PASSES):
            solution = self._bound(start, _ROOT_ROUNDS, _ROOT_PROGRESS)
            while not scribe.is_closed and solution.z is not None and not self._clock.expired():
                start = Start(relaxation.recipes)
                if not relaxation.add_products_of_rows(structure.multiples, solution.z):
                    break
                solution = self._bound(start, _ROOT_ROUNDS, _ROOT_PROGRESS)
            if not scribe.is_closed:
                relaxation.prove(solution, self._by_reduced_costs(solution))
            start = relaxation.start()
            if scribe.is_closed or self._clock.expired():
                return None
            if turn > 1 and not self._has_gained(before, solution.value, _TIGHTENING_PROGRESS):
                break
            before = solution.value
            with self._clock.holding_back(1 - _TIGHTENING_SHARE):
                moved = self._tighten_by_lps(start, solution)
            self._propagation.run(_ROOT_PROPAGATION)
            if scribe.is_closed:
                return None
            if not moved:
                break
        self._branching = Branching(layout, relaxation, variables, scribe.box())
        return Node(start)

    def _propagate_all(self) -> None:
        model = self._scribe.model
        Propagation(self._scribe, Layout(model, range(len(model.terms))), range(len(model.rows)), self._clock).run(_ROOT_PROPAGATION)

    def close(self, root: Node, node_limit: float) -> bool:
        """Whether the proof is complete within the limits. A region that cannot be split lowers its bound."""
        scribe, stack, last = self._scribe, [root], self.nodes + node_limit
        while stack:
            if self._clock.expired() or self.nodes >= last:
                return False
            self.nodes += 1
            children = self._visit(stack.pop())
            stack += children
            if not children:
                scribe.take("leaf")
        return True

    def _visit(self, node: Node) -> list[Node]:
        """The region's two parts, of which the last is the current one; none if it is a leaf."""
        scribe, relaxation = self._scribe, self._relaxation
        if scribe.proof.bound < scribe.region.upper[scribe.model.objective] and not scribe.is_closed:
            scribe.take("cutoff", scribe.proof.bound)
        if not scribe.is_closed:
            self._propagation.run(_PROPAGATION, _moved(node.box, scribe.box()))
        if scribe.is_closed:
            if node.origin:
                self._branching.learn(*node.origin, self._cutoff - node.value)
            return []
        solution = self._bound(node.start, _ROUNDS, _PROGRESS)
        if node.origin:
            self._branching.learn(*node.origin, min(solution.value, self._cutoff) - node.value)
        if not scribe.is_closed and (wanted := self._by_reduced_costs(solution)):
            relaxation.prove(solution, wanted)
        if scribe.is_closed:
            return []
        box, prices, start = relaxation.box, relaxation.prices(solution), relaxation.start(solution)
        split = self._branching.choose(solution, prices, start, self._cutoff)
        if split and node.depth < _DEEPEST and scribe.take("split", split.column, NAMES[split.side], split.value):
            return [
                Node(start, box, node.depth + 1, solution.value, (split.column, side, split.distances.get(side, 0.0)))
                for side in (-split.side, split.side)
            ]
        relaxation.load(start, scribe.box())
        relaxation.prove(relaxation.solve())
        return []

    @property
    def _cutoff(self) -> float:
        return self._scribe.region.upper[self._scribe.model.objective]

    def _has_gained(self, before: float, after: float, share: float) -> bool:
        gap = self._cutoff - after if self._cutoff < math.inf else 1 + abs(after)
        return after - before > share * gap

    def _bound(self, start: Start, rounds: int, progress: float) -> Solution:
        """Solve the LP with rounds of cuts, and close the region if its duals do."""
        scribe, relaxation = self._scribe, self._relaxation
        relaxation.load(start, box := scribe.box())
        before, cutoff = -math.inf, self._cutoff + 1e-7 * (1e-2 + abs(self._cutoff))
        for turn in range(_CONVEX_ROUNDS + 1):
            solution = relaxation.solve(cutoff)
            if solution.value >= self._cutoff:
                relaxation.prove(solution)
            if not scribe.is_closed and not -math.inf < solution.value < self._cutoff:
                solution = relaxation.solve(careful=True)
                if solution.value >= self._cutoff:
                    relaxation.prove(solution)
            if scribe.is_closed:
                break
            if solution.value == -math.inf:
                solution = Solution(-math.inf, relaxation.fenced_point())
            if solution.z is None or turn == _CONVEX_ROUNDS or self._clock.expired():
                break
            goes_on = turn < rounds and (before == -math.inf or self._has_gained(before, solution.value, progress))
            if not goes_on and (solution.value == -math.inf or not self._branching.is_convex_at(box, solution.z)):
                break
            if not len(cuts := relaxation.estimators.violated(box, solution.z)):
                break
            before = solution.value
            relaxation.add(cuts)
        return solution

    def _by_reduced_costs(self, solution: Solution) -> list[tuple[int, int]]:
        """The bounds that the LP's duals would move by enough."""
        if solution.duals is None or solution.z is None or not solution.value < self._cutoff < math.inf:
            return []
        costs, layout = self._relaxation.reduced_costs(solution.duals), self._layout
        columns = np.flatnonzero((abs(costs) > 1e-9) & (layout.is_operand | layout.integer))
        columns = columns[columns != self._scribe.model.objective]
        sides = np.where(costs[columns] > 0, UPPER, LOWER)
        limits = solution.z[columns] + (self._cutoff - solution.value) / costs[columns]
        bounds = zip(columns.tolist(), sides.tolist(), limits.tolist(), strict=True)
        return [(j, side) for j, side, limit in bounds if self._propagation.is_worth(j, side, limit)]

    def _tighten_by_lps(self, start: Start, solution: Solution) -> bool:
        """Minimize and maximize each operand, and each column that lacks a bound. Whether any bound moved."""
        scribe, relaxation, layout = self._scribe, self._relaxation, self._layout
        relaxation.load(start, box := scribe.box(), with_cutoff=True)
        widths, used = box.upper - box.lower, np.zeros(layout.size, np.bool_)
        used[relaxation.entries.column] = True
        used[scribe.model.objective] = False
        is_choice = layout.is_operand & ~(layout.integer & (widths <= 1)) & (widths > 0)
        wanted = {side: used & (is_choice | (abs(box[side == UPPER]) > FAR)) for side in (LOWER, UPPER)}
        moved = False
        for j in np.flatnonzero(wanted[LOWER] | wanted[UPPER]).tolist():
            for side in (LOWER, UPPER):
                if solution.z is not None:  # a bound that a solution reaches cannot move
                    for other, ends in ((LOWER, box.lower), (UPPER, box.upper)):
                        wanted[other] &= ~(abs(solution.z - ends) < 0.01 * np.minimum(widths, 1 + abs(solution.z)))
                if scribe.is_closed or self._clock.expired():
                    return moved
                if wanted[side][j]:
                    relaxation.aim(j, side)
                    solution = relaxation.solve()
                    old = side * scribe.region.bound(j, side)
                    if solution.value > old and (old == -math.inf or solution.value - old > 0.01 * min(widths[j], 1 + abs(old))):
                        moved |= relaxation.prove(solution)
        return moved


def _moved(before: Box | None, after: Box) -> list[tuple[int, int]] | None:
    if before is None:
        return None
    sides = zip((LOWER, UPPER), before, after, strict=True)
    return [(j, side) for side, old, new in sides for j in np.flatnonzero(old != new).tolist()]


def _guess(scribe: Scribe, point: Floats | None) -> Floats:
    """A value for each column, near which tangents are worth having."""
    model, z = scribe.model, scribe.box().nearest(0.0)
    if point is not None:
        z[: len(point)] = point
        for j, term in enumerate(model.terms[len(point) :], len(point)):
            if term.kind == "sum":
                z[j] = sum(approximate(a) * z[k] for k, a in term.data.items())
            elif term.kind == "product":
                z[j] = z[term.operands[0]] * z[term.operands[1]]
    return np.nan_to_num(z, posinf=0.0, neginf=0.0).clip(-FAR, FAR)
