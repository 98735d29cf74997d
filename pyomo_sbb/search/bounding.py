"""Lower bounds (step 3): the relaxation on a region's box, solved with rounds of cuts."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.engines.highs import LpRows, Status
from pyomo_sbb.engines.lp import LinearProgram, Solution
from pyomo_sbb.form.form import PRODUCT, Rows, Sparse
from pyomo_sbb.jit import Floats, Ints32, kernel
from pyomo_sbb.options import Options
from pyomo_sbb.relax.recipes import ENVELOPE, MCCORMICK, POOLED, Recipes, join
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tune import T

INF = math.inf
_NO_ROWS = np.zeros(0, np.int32)


class WarmStart(NamedTuple):
    recipes: Recipes
    basis: Any


class Bounder:
    def __init__(self, relaxation: Relaxation, options: Options, clock: Clock) -> None:
        self.relaxation, self._clock, self._separating = relaxation, clock, options.separation
        self.lp = LinearProgram(relaxation.columns, relaxation.form.size, clock, options.lp_solver)
        products = int((relaxation.form.terms.op[relaxation.terms] == PRODUCT).sum())
        self._lazy = options.separation and products > T.lazy
        self.first = WarmStart(relaxation.initial(products=not self._lazy), None)
        self.recipes = self.first.recipes
        # Pooled rows that may leave the LP, and so must be checked against its solutions.
        self.watched = np.zeros(0, np.int64)
        self._ageing = options.separation and (self._lazy or len(self.recipes) > T.ageing)
        if self._ageing:
            rows, linear = relaxation.linear_rows, relaxation.form.linear
            self.watched = rows[linear.lower[rows] < linear.upper[rows]]
        self.on_rows: Any = None

    def load(self, warm: WarmStart, lower: Floats, upper: Floats) -> None:
        relaxation, self.recipes = self.relaxation, warm.recipes
        rows, count = relaxation.write(warm.recipes, lower, upper)
        self.lp.load(relaxation.cost, relaxation.offset, rows, count, lower, upper, warm.basis)
        if self.on_rows:
            self.on_rows(rows, warm.recipes)

    def add(self, proposals: Recipes, lower: Floats, upper: Floats, x: Floats | None = None) -> int:
        """Add the proposed rows, or with x only those that cut it off. Returns how many."""
        if not len(proposals):
            return 0
        relaxation = self.relaxation
        rows, count = relaxation.write(proposals, lower, upper, *(() if x is None else (x,)))
        most = T.most + len(relaxation.columns) * T.mostshare
        if x is not None and count > most:
            best = np.sort(np.argsort(-relaxation.efficacy[:count], kind="stable")[: int(most)])
            rows, count = relaxation.write(relaxation.written[best], lower, upper)
        if count:
            self.lp.add(rows, count)
            self.recipes = join([self.recipes, relaxation.written])
            if self.on_rows:
                self.on_rows(rows, relaxation.written)
        return count

    def solve(self, lower: Floats, upper: Floats, cutoff: float, rounds: int, patience: float) -> Solution:
        """Solve what is loaded, and add cuts while a round closes at least `patience` of the gap."""
        solution = self.lp.solve(cutoff)
        if solution.bound == -INF and solution.status is not Status.FAILED:
            solution = self._restrain(solution, lower, upper, cutoff)
        stalled, first = 0, solution.bound
        for _ in range(rounds + 50 if self._separating else 0):
            if (
                solution.x is None
                or solution.bound >= cutoff
                or solution.bound == -INF
                or self._clock.expired()
            ):
                break
            proposals = self.relaxation.proposals(solution.x, lower, upper, T.tol, self.watched)
            if stalled >= (T.rootstall if rounds > 10 else 1) or _ >= rounds:
                # The model's own rows are not optional.
                proposals = proposals[
                    (proposals["kind"] == POOLED)
                    & (proposals["target"] < self.relaxation.form.rows.matrix.height)
                ]
            if not self.add(proposals, lower, upper, solution.x):
                break
            previous, solution = solution, self.lp.solve(cutoff)
            if solution.bound < previous.bound and (solution.x is None or solution.bound == -INF):
                return previous._replace(
                    duals=np.append(previous.duals, np.zeros(self.lp.height - len(previous.duals)))
                )
            gap = (
                cutoff - previous.bound
                if cutoff < INF
                else max(solution.bound - first, 0.1 * abs(previous.bound))
            )
            stalled = stalled + 1 if solution.bound - previous.bound <= patience * gap else 0
        return solution

    def _restrain(self, solution: Solution, lower: Floats, upper: Floats, cutoff: float) -> Solution:
        """Cut an unbounded LP at its solutions in ever larger boxes. These yield points, never bounds."""
        point = solution.x
        for reach in (1e1, 1e2, 1e3, 1e4, 1e6, 1e9) if self._separating else (1e3,):
            middle = np.clip(0.0, lower, upper)
            radius = reach * np.maximum(1.0, abs(middle))
            self.lp.set_box(
                np.where(lower > -1e15, lower, middle - radius),
                np.where(upper < 1e15, upper, middle + radius),
            )
            x = self.lp.solve().x
            self.lp.set_box(lower, upper)
            if x is None:
                continue
            point = x if point is None else point
            if not self._separating or not self.add(
                self.relaxation.proposals(x, lower, upper, T.tol, self.watched), lower, upper, x
            ):
                break
            solution = self.lp.solve(cutoff)
            if solution.bound > -INF or self._clock.expired():
                return solution
        return Solution(-INF, solution.status, point)

    def warm_start(self, solution: Solution, purge: bool = False) -> WarmStart:
        """The rows still worth keeping, and their basis. The LP must be loaded again after this."""
        recipes, idle = self.recipes.copy(), _NO_ROWS
        if self._separating and solution.x is not None and solution.bound > -INF:
            idle, columns = np.empty(len(recipes), np.int32), self.lp.columns
            scaled = solution.x[columns.variables] / columns.scale
            cut_age, own_age = (0, 0) if purge else (T.cutage, T.ownage)
            count = _age(
                self.lp.rows,
                scaled,
                recipes,
                len(self.first.recipes) * (not self._ageing),
                cut_age,
                own_age,
                self.relaxation.form.linear.matrix.height,
                idle,
            )
            idle, recipes = idle[:count], recipes[: len(recipes) - count]
        basis = self.lp.basis(idle)
        return WarmStart(recipes, basis if solution.x is not None else None)

    def limit_cost(self, cutoff: float) -> None:
        """Add the row `objective <= cutoff`, which has no recipe: the LP must be loaded again after its use."""
        relaxation = self.relaxation
        used = np.flatnonzero(relaxation.cost)
        matrix = Sparse(np.array([0, len(used)]), relaxation.columns[used], relaxation.cost[used])
        limit = cutoff - relaxation.offset + 4e-16 * (abs(cutoff) + abs(relaxation.offset))
        self.lp.add(Rows(matrix, np.array([-INF]), np.array([limit])), 1)


@kernel
def _age(
    rows: LpRows,
    x: Floats,
    recipes: Recipes,
    permanent: int,
    cut_age: int,
    own_age: int,
    own: int,
    idle: Ints32,
) -> int:
    """Count how long each row has been slack, and move those slack for too long out of `recipes` into `idle`."""
    count = 0
    for i in range(permanent, len(recipes)):
        activity, recipe = 0.0, recipes[i]
        for k in range(rows.start[i], rows.start[i + 1]):
            activity += rows.value[k] * x[rows.column[k]]
        slack = min(activity - rows.lower[i], rows.upper[i] - activity) > 1e-6 * (1.0 + abs(activity))
        recipe.age = min(recipe.age + 1, 1000) if slack else 0
        structural = (
            recipe.kind == MCCORMICK
            or (recipe.kind == POOLED and recipe.target < own)
            or (recipe.kind == ENVELOPE and not abs(recipe.point) < INF)
        )
        if recipe.age > (own_age if structural else cut_age):
            idle[count] = i
            count += 1
        else:
            recipes[i - count] = recipe
    return count
