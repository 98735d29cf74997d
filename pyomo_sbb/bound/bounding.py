"""Lower bounds (step 3): the relaxation on a region's box, solved with rounds of cuts."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.highs import LpRows, Status
from pyomo_sbb.engines.lp import LinearProgram, Solution
from pyomo_sbb.engines.scaling import Columns
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import PRODUCT, Rows, Sparse
from pyomo_sbb.form.radius import ALLOWED
from pyomo_sbb.form.values import is_integral
from pyomo_sbb.jit import Bools, Floats, Ints, Ints32, kernel
from pyomo_sbb.options import Options
from pyomo_sbb.relax.recipes import MCCORMICK, POOLED, RECIPE, RLT, Recipes, recipes
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.conflicts import Conflicts
from pyomo_sbb.tree.witness import Witness

INF = math.inf
# An unbounded LP is cut at its solutions within these distances of the origin.
_REACHES = (1e1, 1e2, 1e3, 1e4, 1e6, 1e9)
_NO_BOUND = 1e15
# With more products than this, McCormick's rows join only when violated; with more rows, any may leave.
_LARGE = 150
# A row leaves after it has been slack at this many nodes in a row: a cut, or one that the LP started with.
_CUT_AGE, _OWN_AGE = 2, 6
# The relative error in a term that is worth a cut.
_TOLERANCE = 1e-7
# A round adds at most this many rows more than the LP has columns.
_EXTRA_CUTS = 20
# The model's own rows may return in this many rounds beyond the effort.
_EXTRA_ROUNDS = 20
_GUESSED_GAP_SHARE = 0.1  # of the bound, while there is no incumbent
_SHALLOW = 4  # the depth down to which every region is cut in full
_SLACK, _OLDEST = 1e-6, 1000


class Effort(NamedTuple):
    """Cut until `stalls` rounds in a row have each closed less than the share `gain` of the gap."""

    rounds: int
    gain: float
    stalls: int
    while_fractional: float = INF  # the most rounds for a solution that a split of an integer can cut off


_USUAL = Effort(rounds=3, gain=0.1, stalls=1)
_BY_PARITY = _USUAL._replace(while_fractional=1), _USUAL._replace(while_fractional=0)


def effort_at(depth: int) -> Effort:
    """A round of cuts costs half a node, so in the tree fractional solutions get one on every other level."""
    return _BY_PARITY[depth % 2] if depth > _SHALLOW else _USUAL


class _Ages(NamedTuple):
    """When a slack row leaves."""

    permanent: int  # the first rows never do
    own: int  # the pooled rows before this one are the model's
    cut_age: int
    own_age: int


class WarmStart(NamedTuple):
    recipes: Recipes
    basis: Any


class Bounder:
    def __init__(self, relaxation: Relaxation, witness: Witness, options: Options, clock: Clock) -> None:
        self.relaxation, self._witness = relaxation, witness
        self._clock, self._separating = clock, options.separation
        self.lp = LinearProgram(relaxation.columns, relaxation.form.units, clock, options.lp_solver)
        products = int((relaxation.form.terms.op[relaxation.terms] == PRODUCT).sum())
        lazy = options.separation and products > _LARGE
        self.first = WarmStart(relaxation.initial(products=not lazy), None)
        self._recipes = bytearray()  # bytes are far quicker to copy and join than records
        self._own = relaxation.form.linear.matrix.height  # pooled rows from here on are cuts
        # Pooled rows that may be out of the LP, and so must be checked against its solutions.
        self.watched = np.zeros(0, np.int64)
        # In a small LP a row costs less than the round that would bring it back.
        self._permanent = len(self.first.recipes)
        if options.separation and (lazy or len(self.first.recipes) > _LARGE):
            rows, linear = relaxation.linear_rows, relaxation.form.linear
            self.watched, self._permanent = rows[linear.lower[rows] < linear.upper[rows]], 0
        self._watched_own = self.watched
        # What the last solution pays, by term, for a unit of error in that term's estimators.
        self.prices = np.zeros(relaxation.form.size)
        self.conflicts: Conflicts | None = None  # once the root's box is known

    @property
    def recipes(self) -> Recipes:
        """A copy of those of the rows in the LP."""
        return np.frombuffer(self._recipes.copy(), RECIPE)

    def watch(self, pooled: Ints) -> None:
        self.watched = np.concatenate([self.watched, pooled])

    def is_cut(self) -> Bools:
        return (self.recipes["kind"] == POOLED) & (self.recipes["target"] >= self._own)

    def load(self, warm: WarmStart, box: Box) -> None:
        relaxation, self._recipes = self.relaxation, bytearray(warm.recipes.tobytes())
        rows, count = relaxation.write(warm.recipes, box)
        self._witness.check_rows(rows, count, warm.recipes, box)
        self.lp.load(relaxation.cost, relaxation.offset, rows, count, box, warm.basis)

    def add(self, proposals: Recipes, box: Box, x: Floats | None = None) -> int:
        """Add the proposed rows, or with x only the best of those that cut it off. Returns how many."""
        if not len(proposals):
            return 0
        relaxation = self.relaxation
        rows, count = relaxation.write(proposals, box, x)
        most = _EXTRA_CUTS + len(relaxation.columns)
        if x is not None and count > most:
            best = np.sort(np.argsort(-relaxation.written.efficacy[:count], kind="stable")[:most])
            rows, count = relaxation.write(relaxation.written.recipes[best], box)
        if count:
            written = relaxation.written.recipes[:count]
            self._witness.check_rows(rows, count, written, box)
            self.lp.add(rows, count)
            self._recipes += written.tobytes()
        return count

    def add_cuts(self, cuts: Rows, box: Box) -> int:
        """Add rows that hold throughout the search."""
        pooled = self.relaxation.pool.add(cuts)
        self.watch(pooled)
        return self.add(recipes(POOLED, pooled), box)

    def solve(self, box: Box, cutoff: float, effort: Effort = _USUAL) -> Solution:
        """Solve what is loaded, with rounds of cuts."""
        solution = self.lp.solve(cutoff)
        if solution.bound == -INF and solution.status is not Status.FAILED:
            solution = self._restrain(solution, box, cutoff)
        return self.separate(solution, box, cutoff, effort)

    def separate(self, solution: Solution, box: Box, cutoff: float, effort: Effort) -> Solution:
        (rounds, gain, stalls, _), stalled, first = effort, 0, solution.bound
        integers = self.relaxation.integers
        while self._separating and solution.x is not None and -INF < solution.bound < cutoff:
            optional = rounds > 0 and stalled < stalls
            if effort.rounds - rounds >= effort.while_fractional and not is_integral(solution.x, integers):
                break
            if self._clock.expired() or not (optional or (self._permanent == 0 and rounds > -_EXTRA_ROUNDS)):
                break
            if optional:
                proposals = self.relaxation.proposals(solution.x, box, _TOLERANCE, self.watched)
            else:
                proposals = self.relaxation.broken(solution.x, self._watched_own)
            if not self.add(proposals, box, solution.x):
                break
            previous, solution, rounds = solution, self.lp.solve(cutoff), rounds - 1
            if solution.bound == -INF:
                solution = previous._replace(status=Status.FAILED)
                break
            gap = (
                cutoff - previous.bound
                if cutoff < INF
                else max(solution.bound - first, _GUESSED_GAP_SHARE * abs(previous.bound))
            )
            stalled = stalled + 1 if solution.bound - previous.bound <= gain * gap else 0
        self._witness.check_bound(solution.bound, box)
        return solution

    def learn(self, solution: Solution, box: Box, cutoff: float) -> None:
        """From the loaded LP's solution, if it prunes the box."""
        if self.conflicts and solution.bound >= cutoff and len(solution.duals) == self.lp.height:
            self.conflicts.learn(self.recipes, solution.duals, box, cutoff if solution.bound < INF else INF)

    def _restrain(self, solution: Solution, box: Box, cutoff: float) -> Solution:
        """Cut an unbounded LP at its solutions in ever larger boxes. These yield points, never bounds."""
        point, middle = solution.x, np.clip(0.0, *box)
        for reach in _REACHES:
            radius = reach * np.maximum(self.relaxation.form.units, abs(middle))
            lower = np.where(box.lower > -_NO_BOUND, box.lower, middle - radius)
            self.lp.set_box(Box(lower, np.where(box.upper < _NO_BOUND, box.upper, middle + radius)))
            x = self.lp.solve().x
            self.lp.set_box(box)
            if x is None:
                continue
            point = x if point is None else point
            if not (
                self._separating
                and self.add(self.relaxation.proposals(x, box, _TOLERANCE, self.watched), box, x)
            ):
                break
            solution = self.lp.solve(cutoff)
            if solution.bound > -INF or self._clock.expired():
                return solution
        return Solution(-INF, Status.FAILED, point)

    def warm_start(self, solution: Solution, cut_age: int = _CUT_AGE) -> WarmStart:
        """The rows still worth keeping, and their basis. The LP must be loaded again after this."""
        kept = self.recipes
        self.prices.fill(0.0)
        if solution.x is None or solution.status is Status.FAILED:
            return WarmStart(kept, None)
        idle, duals = np.empty(len(kept), np.int32), solution.duals
        ages = _Ages(self._permanent, self._own, cut_age, _OWN_AGE)
        if not self._separating:
            ages = ages._replace(cut_age=_OLDEST, own_age=_OLDEST)
        count = _age(self.lp.buffer, self.lp.columns, solution.x, duals, kept, ages, idle, self.prices)
        return WarmStart(kept[: len(kept) - count], self.lp.basis(idle[:count]))

    def limit_cost(self, cutoff: float) -> None:
        """Add the row `objective <= cutoff`. It has no recipe, so the LP must be loaded again after."""
        relaxation = self.relaxation
        used = np.flatnonzero(relaxation.cost)
        matrix = Sparse(np.array([0, len(used)]), relaxation.columns[used], relaxation.cost[used])
        limit = cutoff - relaxation.offset + ALLOWED * (abs(cutoff) + abs(relaxation.offset))
        self.lp.add(Rows(matrix, np.array([-INF]), np.array([limit])), 1)


@kernel
def _age(
    rows: LpRows,
    columns: Columns,
    x: Floats,
    duals: Floats,
    recipes: Recipes,
    ages: _Ages,
    idle: Ints32,
    prices: Floats,
) -> int:
    """Count how long each row has been slack, and move those slack for too long from `recipes` to `idle`."""
    permanent, own, cut_age, own_age = ages
    count = 0
    for i in range(len(recipes)):
        activity, recipe = 0.0, recipes[i]
        if recipe.kind != POOLED and recipe.kind != RLT:
            prices[recipe.target] += abs(duals[i])
        for k in range(rows.start[i], rows.start[i + 1]):
            activity += rows.value[k] * x[columns.variables[rows.column[k]]] / columns.scale[rows.column[k]]
        slack = min(activity - rows.lower[i], rows.upper[i] - activity) > _SLACK * (1.0 + abs(activity))
        recipe.age = min(recipe.age + 1, _OLDEST) if slack and i >= permanent else 0
        lasting = (
            recipe.target < own
            if recipe.kind == POOLED
            else recipe.kind == MCCORMICK or not abs(recipe.point) < INF
        )
        if recipe.age > (own_age if lasting else cut_age):
            idle[count] = i
            count += 1
        else:
            recipes[i - count] = recipe
    return count
