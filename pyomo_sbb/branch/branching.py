"""Branching (step 7): fractional integers first, then the variable most to blame for the LP's error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sbb.branch.choices import Choices
from pyomo_sbb.branch.pseudocosts import DOWN, SPATIAL, UP, Origin, Pseudocosts
from pyomo_sbb.branch.splits import (
    Side,
    Split,
    assign_blame,
    can_split,
    exponent_split,
    spatial_split,
    split_at,
    split_point,
)
from pyomo_sbb.engines.lp import Solution
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, POWER, PRODUCT, QUOTIENT
from pyomo_sbb.form.values import lift
from pyomo_sbb.jit import Floats, Ints, Matrix
from pyomo_sbb.relax.relaxation import Relaxation

INF = math.inf
# The proven bound of one side of a split.
Probe = Callable[[Side], float]
# Strong branching looks at this many candidates, until each has been seen _RELIABLE times, and gives up
# after _LOOKAHEAD that did not take the lead. On spatial splits it cost more than it saved.
_CANDIDATES, _RELIABLE, _LOOKAHEAD = 8, 2, 4
# A dive rounds up from this fraction on.
_UP_FROM = 0.3
# The gap that is assumed while there is no incumbent.
_GUESSED_GAP_SHARE, _LEAST_GUESSED_GAP = 0.1, 1e-3
_NARROWEST_CAUSE = 0.01  # of its width at the root; by then Newton's steps have worked if they ever will
_WIDEST, _MOST_OFF_CENTRE = 1e9, 0.45


class Branch(NamedTuple):
    split: Split
    bounds: tuple[float, float] = (-INF, -INF)
    origins: tuple[Origin | None, Origin | None] = (None, None)
    prefer_up: bool = False


class Brancher:
    def __init__(self, relaxation: Relaxation, box: Box, disjunctions: bool) -> None:
        self._choices = Choices.of(relaxation, box) if disjunctions and len(relaxation.integers) else None
        self._relaxation, self._form, self._integers = relaxation, relaxation.form, relaxation.integers
        self.costs, form = Pseudocosts(relaxation.integrality), relaxation.form
        op, left, right = form.terms[:3]
        terms = relaxation.terms
        self._operands = np.unique(
            np.concatenate([left[form.nonlinear], form.second[form.nonlinear], self._integers])
        )
        self._powers, products = terms[op[terms] == POWER], terms[op[terms] == PRODUCT]
        self._complementary = products[(box.lower[products] == 0) & (box.upper[products] == 0)]
        # Zero is a pole or a kink for these.
        self._zero_first = {*right[terms[op[terms] == QUOTIENT]].tolist(), *left[self._powers].tolist()}
        for w in terms[op[terms] == CURVED].tolist():
            if form.curves[right[w]].name in ("power", "abs", "xabsx"):
                self._zero_first.add(left[w])
        self.set_root(box)

    def set_root(self, box: Box) -> None:
        self.root_widths = np.minimum(box.widths, _WIDEST) + 1e-300

    def point(self, solution: Solution, box: Box) -> Floats:
        """The LP's solution within the box, with whole values for the disjunctions that it meets."""
        x = box.nearest(0.0 if solution.x is None else solution.x)
        if len(self._integers):
            self.costs.measure(self._integers, x)
            if self._choices:
                self._choices.settle(x, box, self.costs.distances)
        return x

    def choose(
        self,
        solution: Solution,
        prices: Floats,
        box: Box,
        cutoff: float,
        probe: Probe | None,
    ) -> Branch | None:
        """None if the region is too small to split."""
        if solution.x is None:
            return self._blind(np.clip(0.0, *box), box)
        x, bound = self.point(solution, box), solution.bound
        if len(self._integers) and (j := self.costs.rank_integers(self._integers, x)) >= 0:
            if probe and bound > -INF and self.costs.least_count < _RELIABLE:
                return self._strong(x, bound, cutoff, probe)
            return self._integer(j, x, bound)
        errors, blame = self._blame(solution.x, prices, box)
        if special := self._special(errors, x, box):
            return Branch(special)
        gap = cutoff - bound if cutoff < INF else _GUESSED_GAP_SHARE * abs(bound) + _LEAST_GUESSED_GAP
        j, weight = self.costs.best_spatial(blame, box, self.root_widths, gap)
        if j < 0 or (bound == -INF and np.isinf(box.widths)[self._operands].any()):
            return self._blind(x, box)
        origin, split = Origin(SPATIAL, j, weight * gap + 1e-100, bound), self._spatial(j, x, box)
        return Branch(
            split,
            origins=(origin, origin) if bound > -INF else (None, None),
            prefer_up=x[j] > split.down.upper,
        )

    def widest(self, variables: Ints, box: Box) -> Branch | None:
        """Halve the one among these bounded variables that has kept most of its width."""
        if not len(variables):
            return None
        j = int(variables[(box.widths[variables] / self.root_widths[variables]).argmax()])
        low, high = float(box.lower[j]), float(box.upper[j])
        if high - low < _NARROWEST_CAUSE * self.root_widths[j] or not can_split(low, high):
            return None
        return Branch(spatial_split(j, (low + high) / 2, low, high, self._form.integer[j]))

    def _integer(self, j: int, x: Floats, bound: float) -> Branch:
        below = float(math.floor(x[j]))
        down, up = self.costs.distances[:, j].tolist()
        origins = Origin(DOWN, j, down, bound), Origin(UP, j, up, bound)
        return Branch(split_at(j, below, below + 1), origins=origins, prefer_up=down > _UP_FROM * (down + up))

    def _strong(self, x: Floats, bound: float, cutoff: float, probe: Probe) -> Branch:
        """Bound the children of the best candidates whose pseudo-costs are not yet reliable."""
        costs, integers = self.costs, self._integers
        order = integers[np.argsort(-costs.scores[integers], kind="stable")[:_CANDIDATES]].tolist()
        order = [j for j in order if costs.scores[j] > 0]
        probed, best, idle = {}, order[0], 0
        for j in order if len(order) > 1 else ():
            if min(costs.counts[DOWN, j], costs.counts[UP, j]) < _RELIABLE:
                branch = self._integer(j, x, bound)
                branch = probed[j] = branch._replace(
                    bounds=(probe(branch.split.down), probe(branch.split.up))
                )
                for origin, child in zip(branch.origins, branch.bounds, strict=True):
                    costs.learn(origin, child, cutoff)
                if max(branch.bounds) >= cutoff:
                    return branch
                previous, best = best, costs.rank_integers(integers, x)
                idle = idle + 1 if best == previous or best != j else 0
                if idle >= _LOOKAHEAD:
                    break
        return probed.get(best) or self._integer(best, x, bound)

    def _blame(self, x: Floats, prices: Floats, box: Box) -> tuple[Floats, Matrix]:
        """The error of each term, and the blame matrix of the variables."""
        relaxation, errors, blame = self._relaxation, np.zeros(len(x)), np.zeros((len(x), 2))
        true, bend = relaxation.true_values(x), relaxation.shapes.bend
        terms, enforced, widths = relaxation.terms, relaxation.enforced, self.root_widths
        assign_blame(self._form.terms, terms, enforced, bend, x, true, prices, box, widths, errors, blame)
        return errors, blame

    def _special(self, errors: Floats, x: Floats, box: Box) -> Split | None:
        """Splits that settle a term at once, where halving an interval never would."""
        lower, upper = box
        left, right = self._form.terms[1:3]
        if len(self._complementary):
            w = self._complementary[errors[self._complementary].argmax()]
            if errors[w] > 1e-7 and all(
                lower[j] <= 0 <= upper[j] and lower[j] < upper[j] for j in (left[w], right[w])
            ):
                return Split(Side(left[w], 0.0, 0.0), Side(right[w], 0.0, 0.0))
        for w in self._powers:
            y = right[w]
            if errors[w] and upper[left[w]] <= 0 and (split := exponent_split(y, x[y], lower[y], upper[y])):
                return split
        return None

    def _spatial(self, j: int, x: Floats, box: Box) -> Split:
        low, high = float(box.lower[j]), float(box.upper[j])
        at_zero = j in self._zero_first and min(-low, high) > 1e-9
        return spatial_split(
            j, 0.0 if at_zero else split_point(low, high, float(x[j])), low, high, self._form.integer[j]
        )

    def _blind(self, x: Floats, box: Box) -> Branch | None:
        """When the LP points to nothing: an integer that is not exactly whole, or the widest interval."""
        lower, upper = box
        if len(leaky := self._integers[x[self._integers] % 1 != 0]):
            return Branch(self._integer(int(leaky[0]), x, -INF).split)
        operands = self._operands
        width = upper[operands] - lower[operands]
        size = np.minimum(abs(lower[operands]), abs(upper[operands])).clip(1.0, 1e30)
        # Among unbounded intervals, original variables come first, and those followed least far.
        unbounded = (
            1e300 * (1 + (operands < self._form.n_original)) / np.log(1 + np.where(size < 1e30, size, 1.0))
        )
        for j in operands[
            np.argsort(-np.where(width < INF, width / size, unbounded), kind="stable")
        ].tolist():
            if can_split(lower[j], upper[j]):
                return Branch(self._spatial(j, x, box))
        return None

    def smith(self, solution: Solution, box: Box, local: Floats | None) -> Branch | None:
        """Section 5.2.3: at the local solution if there is one, on the term with the largest error."""
        lower, upper = box
        form, x, prices = self._form, solution.x, np.zeros(len(lower))
        if x is not None and solution.bound > -INF and self.costs.rank_integers(self._integers, x) < 0:
            errors, _ = self._blame(x, prices, box)
            w = int(errors.argmax())
            operands = [int(j) for j in (form.terms.left[w], form.second[w]) if can_split(lower[j], upper[j])]
            if errors[w] and operands and np.isfinite(upper - lower)[operands].all():
                for point in (*([] if local is None else [lift(form, local)]), x, (lower + upper) / 2):
                    offset, j = min(
                        (abs((point[j] - lower[j]) / (upper[j] - lower[j]) - 0.5), j) for j in operands
                    )
                    # A point at the edge would leave one child as large as its parent.
                    if offset < _MOST_OFF_CENTRE:
                        return Branch(spatial_split(j, point[j], lower[j], upper[j], form.integer[j]))
        return self.choose(solution, prices, box, INF, None)

    def sums(self) -> list[Floats]:
        """The arrays that learning adds to, which workers share."""
        return [self.costs.gains, self.costs.counts, self.costs.failures]
