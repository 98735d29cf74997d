"""Branching (step 7) by pseudo-costs, which strong branching starts, for integer and spatial splits alike."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_sbb.engines.lp import Solution
from pyomo_sbb.form.form import CURVED, POWER, PRODUCT, QUOTIENT
from pyomo_sbb.jit import Floats, Ints
from pyomo_sbb.form.values import lift
from pyomo_sbb.search.incumbent import Incumbent
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.search.splits import (
    ERROR,
    Split,
    assign_blame,
    can_split,
    exponent_split,
    spatial_split,
    split_point,
)
from pyomo_sbb.tune import T

INF = math.inf
INTEGER, SPATIAL = 0, 1
_FRACTIONAL = 1e-6


class Origin(NamedTuple):
    """How a region came from its parent."""

    kind: int
    direction: int
    variable: int
    distance: float
    parent_bound: float


class Branch(NamedTuple):
    split: Split
    bounds: tuple[float, float]
    origins: tuple[Origin | None, Origin | None] = (None, None)
    prefer_up: bool = False


# The proven bound of one side of a split.
Probe = Callable[[tuple[int, float, float]], float]


class Brancher:
    def __init__(self, relaxation: Relaxation, lower: Floats, upper: Floats) -> None:
        self.relaxation, form = relaxation, relaxation.form
        self._form = form
        op, left, right = form.terms[:3]
        terms = relaxation.terms
        self.integers = relaxation.integers
        self._operands = np.unique(
            np.concatenate([left[form.nonlinear], form.second[form.nonlinear], self.integers])
        )
        # Zero is a pole or a kink for these.
        self._zero_first = np.zeros(form.size, np.bool_)
        self._zero_first[right[terms[op[terms] == QUOTIENT]]] = True
        self._zero_first[left[terms[op[terms] == POWER]]] = True
        for w in terms[op[terms] == CURVED].tolist():
            self._zero_first[left[w]] |= form.curves[right[w]].name in ("power", "abs", "xabsx")
        self._powers = terms[op[terms] == POWER]
        products = terms[op[terms] == PRODUCT]
        self._complementary = products[(lower[products] == 0) & (upper[products] == 0)]
        self.set_root(lower, upper)
        # By kind, direction and variable: the gain in bound per unit of distance.
        self.gains, self.counts = np.zeros((2, 2, 2, form.size))
        self.totals = np.zeros((2, 2))

    def set_root(self, lower: Floats, upper: Floats) -> None:
        self._root_width = np.clip(upper - lower, 1e-300, 1e9)

    def learn(self, origin: Origin | None, bound: float, cutoff: float) -> None:
        if origin is None:
            return
        kind, direction, j, distance, parent = origin
        gain = min(bound, cutoff) - parent
        if bound == INF and cutoff == INF:
            return
        if abs(gain) < INF:
            gain = max(gain, 0.0) / distance
            self.gains[kind, direction, j] += gain
            self.counts[kind, direction, j] += 1
            self.totals[kind] += gain, 1

    def blame(self, x: Floats, price: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The error of each term, and the blame matrix of the variables."""
        relaxation, size = self.relaxation, self._form.size
        errors, blame = np.zeros(size), np.zeros((size, 2))
        assign_blame(
            *(self._form.terms, relaxation.terms, relaxation.enforced, relaxation.shapes.bend),
            *(x, relaxation.true_values(x), price, lower, upper, errors, blame),
        )
        return errors, blame

    def fractional(self, x: Floats, tolerance: float = _FRACTIONAL) -> Ints:
        values = x[self.integers]
        return self.integers[abs(values - values.round()) > tolerance]

    def choose(
        self,
        solution: Solution,
        prices: Floats,
        lower: Floats,
        upper: Floats,
        incumbent: Incumbent | None,
        probe: Probe | None,
    ) -> Branch | None:
        """None if the region is too small to split."""
        cutoff, best = (incumbent.cutoff, incumbent.lifted()) if incumbent else (INF, None)
        x, bound = solution.x, solution.bound
        if x is None:
            return self.blind(lower, upper, None)
        x = np.minimum(np.maximum(x, lower), upper)
        if len(self.integers) and len(candidates := self.fractional(x)):
            down = x[candidates] % 1.0
            return self._select(
                INTEGER, candidates, np.array([down, 1 - down]), x, lower, upper, bound, cutoff, probe, best
            )
        errors, blame = self.blame(solution.x, prices, lower, upper)
        if special := self._special(errors, x, lower, upper):
            return Branch(special, (-INF, -INF))
        candidates = blame[:, ERROR].nonzero()[0]
        if not len(candidates) or (bound == -INF and np.isinf(upper - lower)[self._operands].any()):
            return self.blind(lower, upper, x, candidates)
        error, cost = blame[candidates].T
        weight = error / error.max()
        if (dearest := cost.max()) > 0:
            weight = T.dual * cost / dearest + (1.001 - T.dual + 0.05) * weight
        width = np.minimum((upper[candidates] - lower[candidates]) / self._root_width[candidates], 1.0)
        weight *= np.maximum(width, 1e-12) ** T.wpow
        scale = cutoff - bound if cutoff - bound < INF else 0.1 * abs(bound) + 1e-3 if bound > -INF else 1.0
        weight *= scale / weight.max()
        return self._select(
            SPATIAL, candidates, np.array([weight, weight]), x, lower, upper, bound, cutoff, probe, best
        )

    def _special(self, errors: Floats, x: Floats, lower: Floats, upper: Floats) -> Split | None:
        """Splits that settle a term at once, where halving an interval never would."""
        left, right = self._form.terms[1:3]
        if (
            len(self._complementary)
            and errors[w := self._complementary[errors[self._complementary].argmax()]] > 1e-7
        ):
            if lower[left[w]] < upper[left[w]] and lower[right[w]] < upper[right[w]]:
                return Split((left[w], 0.0, 0.0), (right[w], 0.0, 0.0))
        for w in self._powers:
            y = right[w]
            if errors[w] and upper[left[w]] <= 0 and (split := exponent_split(y, x[y], lower[y], upper[y])):
                return split
        return None

    def _split(
        self, kind: int, j: int, x: Floats, lower: Floats, upper: Floats, best: Floats | None
    ) -> Split:
        low, high = float(lower[j]), float(upper[j])
        if kind == INTEGER:
            return spatial_split(j, float(x[j]), low, high, True)
        if self._zero_first[j] and low < 0 < high and min(-low, high) > 1e-9:
            point = 0.0
        elif (
            T.incpoint and best is not None and low + 0.1 * (high - low) < best[j] < high - 0.1 * (high - low)
        ):
            point = float(best[j])
        else:
            point = split_point(low, high, float(x[j]))
        return spatial_split(j, point, low, high, self._form.integer[j])

    def _select(
        self,
        kind: int,
        candidates: Ints,
        distance: Floats,
        x: Floats,
        lower: Floats,
        upper: Floats,
        bound: float,
        cutoff: float,
        probe: Probe | None,
        best: Floats | None,
    ) -> Branch:
        counts = self.counts[kind][:, candidates]
        total, seen = self.totals[kind]
        average = total / seen if total > 0 else 1.0
        prior = 0.01 if kind == INTEGER else 0.5
        gains = distance * (self.gains[kind][:, candidates] + prior * average) / (counts + prior)
        if kind == SPATIAL: gains = distance * (gains / distance / average) ** T.pcpow * average
        floor = (1e-6 if kind == INTEGER else T.floor) * gains.max()
        scores = (gains[0] + floor) * (gains[1] + floor)
        order = np.argsort(-scores, kind="stable")[: T.maxsb] if probe and bound > -INF else [scores.argmax()]
        chosen, best_score, idle = None, -1.0, 0
        for k in order:
            j = int(candidates[k])
            split, bounds, score = self._split(kind, j, x, lower, upper, best), (-INF, -INF), scores[k]
            origins = tuple(Origin(kind, d, j, max(distance[d, k], 1e-100), bound) for d in (0, 1))
            if probe and len(order) > 1 and counts[:, k].min() < (T.rel_int if kind == INTEGER else T.rel_sp):
                bounds = probe(split.down), probe(split.up)
                for origin, child in zip(origins, bounds, strict=True):
                    self.learn(origin, child, cutoff)
                if max(bounds) >= cutoff:
                    return Branch(split, bounds)
                floor = min(floor, (1e-6 if kind == INTEGER else T.floor) * max(max(bounds) - bound, 1e-12))
                score = (max(bounds[0] - bound, 0.0) + floor) * (max(bounds[1] - bound, 0.0) + floor)
            idle += 1
            if score > best_score or chosen is None:
                prefer_up = x[j] % 1 > 0.3 if kind == INTEGER else x[j] > split.up[1]
                chosen, best_score, idle = (
                    Branch(split, bounds, (origins[0], origins[1]), bool(prefer_up)),
                    score,
                    0,
                )
            if idle >= T.look:
                break
        assert chosen is not None
        return chosen

    def blind(
        self, lower: Floats, upper: Floats, x: Floats | None, blamed: Ints | None = None
    ) -> Branch | None:
        """Split the widest interval, when the relaxation points to none."""
        if x is not None and len(leaky := self.fractional(x, 0.0)):
            return Branch(self._split(INTEGER, int(leaky[0]), x, lower, upper, None), (-INF, -INF))
        operands = self._operands
        width = upper[operands] - lower[operands]
        size = np.maximum(1.0, np.minimum(abs(lower[operands]), abs(upper[operands])))
        with np.errstate(invalid="ignore"):
            order = np.where(
                np.isinf(width),
                1e30 * (1 + (operands < self._form.n_original)) / np.log(1 + size.clip(0, 1e30)),
                width / size,
            )
        for j in operands[np.argsort(-np.nan_to_num(order, nan=INF), kind="stable")].tolist():
            if can_split(lower[j], upper[j]):
                at = np.clip(0.0, lower, upper) if x is None else x
                return Branch(self._split(SPATIAL, j, at, lower, upper, None), (-INF, -INF))
        return None

    def smith(self, solution: Solution, lower: Floats, upper: Floats, local: Floats | None) -> Branch | None:
        """Section 5.2.3: at the local solution if there is one, on the term with the largest error."""
        prices = np.zeros(self._form.size)
        if solution.x is None or solution.bound == -INF or len(self.fractional(solution.x)):
            return self.choose(solution, prices, lower, upper, None, None)
        errors, _ = self.blame(solution.x, prices, lower, upper)
        w = int(errors.argmax())
        operands = [
            j for j in (self._form.terms.left[w], self._form.second[w]) if can_split(lower[j], upper[j])
        ]
        if not errors[w] or not operands or np.isinf(upper - lower)[operands].any():
            return self.choose(solution, prices, lower, upper, None, None)
        # A point at the edge would leave one child as large as its parent.
        for point in (None if local is None else lift(self._form, local), solution.x):
            if point is not None:
                offset, j = min(
                    (abs((point[j] - lower[j]) / (upper[j] - lower[j]) - 0.5), int(j)) for j in operands
                )
                if offset < 0.499:
                    return Branch(
                        spatial_split(j, point[j], lower[j], upper[j], self._form.integer[j]), (-INF, -INF)
                    )
        return Branch(
            spatial_split(j, (lower[j] + upper[j]) / 2, lower[j], upper[j], self._form.integer[j]),
            (-INF, -INF),
        )

    def export_root(self) -> tuple:
        return (self._root_width,)

    def adopt_root(self, exported: tuple) -> None:
        (self._root_width,) = exported

    def sums(self) -> list[Floats]:
        """The arrays that `learn` adds to, which workers share."""
        return [self.gains, self.counts, self.totals]
