"""The best point so far, and what it allows the search to discard."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_sbb.form.enclosure import objective_radius
from pyomo_sbb.form.form import Form
from pyomo_sbb.form.radius import INTEGER_SLACK, allowance, round_up
from pyomo_sbb.form.values import NO_PARTIALS, evaluate, lift, violation
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.tree.problem import Problem
from pyomo_sbb.tree.repair import Repair
from pyomo_sbb.tree.tree import Region
from pyomo_sbb.tree.zero import Zero, without_specks

INF = math.inf
# Regions are discarded a little inside the gap, so that rounding cannot leave it open.
_GAP_SHARE = 0.95
_LARGEST_INTEGER = 1e15
# An objective that is known to this relative accuracy counts as computed.
_ACCURATE = 1e-12
# Without an `abs_gap`, a gap this small in both relative and absolute terms is closed, whatever `rel_gap`.
_FINEST = 1e-6
# An objective within this many radii of zero is zero. Rounding may take up this share of the gap.
_BLURS, _BLURRED_SHARE = 64, 0.25
# A point may gain this share of the gap by missing the rows that presolve removed.
_UNEXPLAINED_SHARE = 0.1


class Incumbent:
    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self.x: Floats | None = None
        self.first: Floats | None = None  # the earliest incumbent
        self.seeker = self.method = (
            "start"  # the method that is offering points now, and the one that found x
        )
        self.objective = INF  # as the model computes it at x, unless cancellation blurs that beyond the gap
        self.value = self.cutoff = INF  # the value allows for the rounding in that computation
        self._computed = INF
        self.is_local_optimum = False
        self.is_blurred = False  # whether rounding in its objective takes up much of the gap
        self.discarded = INF  # the lowest bound among all that the search has given up
        self._lifted: tuple[Floats | None, Floats | None] = None, None
        self.on_improvement: Callable[[], None] = lambda: None
        form, literal, n = problem.standardized.form, problem.literal, problem.literal.n_original
        self._standard, self._literal = np.zeros(form.size), np.zeros(literal.size)
        self._added = np.arange(form.n_original, form.size), np.arange(n, literal.size)
        self._lower, self._upper = literal.lower[:n], literal.upper[:n]
        self._integers = np.flatnonzero(literal.integer[:n])
        if len(self._integers):
            # Any further out, rounding would absorb the fractions that a row adds to them.
            reach = np.where(literal.integer[:n], _LARGEST_INTEGER, INF)
            self._lower, self._upper = (
                np.where(self._lower == -INF, np.minimum(-reach, self._upper), self._lower),
                np.where(self._upper == INF, np.maximum(reach, self._lower), self._upper),
            )
        self._step, self._offset = _objective_step(form), float(form.terms.constant[form.objective])
        radius = float(form.sum_radii.limits[form.objective]) if form.sum_radii else 0.0
        self._offset_radius = radius + allowance(self._offset)
        self._repair, self._zero = Repair(literal, options.feasibility_tol), Zero(form, literal)
        self._tolerance_of_zero, self._zero_share = 0.0, 0.0
        self.discarded_too_much = False  # whether the cutoff has risen, after a false zero

    @property
    def zero(self) -> float:
        """Without an `abs_gap`: if the objective counts as zero, the size up to which it does."""
        return self._zero_share * self._tolerance_of_zero

    def trust_zero(self, share: float = 1.0) -> None:
        """The tolerance for a zero is a guess from the model's scale. From now on this share of it counts."""
        if share <= self._zero_share:
            return
        self._zero_share = share
        if self.zero:
            self._set_cutoff()

    def lifted(self) -> Floats | None:
        """The point in all variables of the form that is searched."""
        if self.x is not None and self._lifted[0] is not self.x:
            self._lifted = self.x, lift(self._problem.form, self._problem.standardized.extend(self.x))
        return self._lifted[1]

    def gap(self, value: float) -> float:
        """How far below this objective a bound may be."""
        absolute = self._options.abs_gap
        if absolute is None:
            absolute = value + self.zero if abs(value) <= self.zero else _FINEST * min(abs(value), 1.0)
        return max(absolute, min(self._options.rel_gap, 1.0) * abs(value))

    def prunes(self, bound: float) -> bool:
        """Whether what has this bound can be discarded; if so it counts as discarded."""
        if bound < self.cutoff:
            return False
        self.abandon(bound)
        return True

    def abandon(self, bound: float) -> None:
        self.discarded = min(self.discarded, bound)

    def use_cutoff(self) -> float:
        """The cutoff, for a step that may discard the points above it."""
        self.abandon(self.cutoff)
        return self.cutoff

    def settles(self, region: Region, bound: float) -> bool:
        """Raise the region's bound, and say whether that prunes it."""
        region.bound = self._rounded(max(region.bound, float(bound)))
        return self.prunes(region.bound)

    def proven(self, open_bound: float) -> float:
        """The global bound, given the lowest one among the open regions."""
        return min(self._rounded(min(open_bound, self.discarded)), self.value)

    def _rounded(self, bound: float) -> float:
        """The least value from `bound` up that the objective can take."""
        if not self._step or not abs(bound) < 1e14 * self._step:
            return bound
        steps = (bound - self._offset) / self._step
        whole = round_up(steps, INTEGER_SLACK + self._offset_radius / self._step)
        return max(bound, self._offset + self._step * float(whole))

    def _within_domains(self, point: Floats) -> Floats:
        x = np.minimum(np.maximum(point[: len(self._lower)], self._lower), self._upper)
        if len(self._integers):
            x[self._integers] = x[self._integers].round()
        return x

    def restored(self, point: Floats) -> Floats:
        """The model's variables at a point of the searched form, those that presolve removed included."""
        standardized, x, z = self._problem.standardized, self._within_domains(point), self._standard
        z[: standardized.form.n_original] = point[: standardized.form.n_original]
        z[: len(x)] = x
        standardized.logarithms.undo(z)
        evaluate(standardized.form.terms, self._added[0], z, z, NO_PARTIALS)
        standardized.restore(z)
        return np.minimum(np.maximum(z[: len(x)], self._lower), self._upper)

    def offer(self, point: Floats, complete: bool = False, plain: bool = False) -> float:
        """The objective at the point, at most, if the model accepts it; else infinity.

        Only its original variables count. Unless it is `complete`, those that presolve removed are computed.
        """
        literal, z = self._problem.literal, self._literal
        restoring = len(self._problem.standardized.solved) > 0 and not complete
        x = self.restored(point) if restoring else self._within_domains(point)
        if (objective := self._judged(x)) == INF:
            return INF
        if objective >= self.value and not plain:
            return objective
        x = z[: len(x)] + 0.0
        value, radius = self._upper_end(x, objective)
        better = value < self.value or (plain and value == self.value)
        if better and np.isfinite(x).all() and (x >= self._lower).all():
            self._adopt(x, float(z[literal.objective]), value, radius)
            if self._options.abs_gap is None and not plain:
                for cleaner in without_specks(x):
                    self.offer(cleaner, complete=True, plain=True)
        return value

    def _judged(self, x: Floats, repairing: bool = True) -> float:
        """The objective if the model accepts x, or a point within rounding of it; else infinity.

        The point is left in `_literal`.
        """
        literal, z = self._problem.literal, self._literal
        z[: len(x)] = x
        if not evaluate(literal.terms, self._added[1], z, z, NO_PARTIALS):
            return INF
        objective = float(z[literal.objective])
        if (worst := violation(literal.rows, z)) <= self._options.feasibility_tol:
            return objective
        nudged = self._repair.nudged(z, worst) if repairing and objective < self.cutoff else None
        # A nudge follows the rows' rounding errors, so what it gains does not count.
        return INF if nudged is None else max(objective, self._judged(nudged, repairing=False))

    def _upper_end(self, x: Floats, objective: float) -> tuple[float, float]:
        """The most that the objective may be at the point just judged, and its radius."""
        standardized, radius = (
            self._problem.standardized,
            objective_radius(self._problem.literal, self._literal),
        )
        if len(standardized.solved):  # the objective may be just a variable, which the removed rows define
            form = standardized.form
            z = lift(form, standardized.extend(x))
            if np.isfinite(z[form.objective]):
                restored = objective_radius(
                    self._problem.literal, self._literal, standardized.restoring_radii(z)
                )
                radius = max(restored, objective_radius(form, z))
                if z[form.objective] - objective > _UNEXPLAINED_SHARE * self.gap(objective):
                    objective = float(z[form.objective])
        return objective + (radius if radius > _ACCURATE * abs(objective) else 0.0), radius

    def _adopt(self, x: Floats, objective: float, value: float, radius: float) -> None:
        self.x, self._computed, self.value, self.is_local_optimum = x, objective, value, False
        self.first, self.method = x if self.first is None else self.first, self.seeker
        if self._options.abs_gap is None:
            standardized = self._problem.standardized
            zero = self._zero.tolerance(lift(standardized.form, standardized.extend(x)), value)
            # Neither this value nor any bound can be told from zero more finely than their rounding.
            blur = _BLURS * min(radius, self._offset_radius)
            blur = min(blur, _BLURS * self._zero.unavoidable_radius) if abs(value) <= blur else blur
            self._tolerance_of_zero = max(zero, blur) if abs(value) <= blur else zero
        before = self.cutoff
        self._set_cutoff()
        self.discarded_too_much |= self.cutoff > before
        self.on_improvement()

    def _set_cutoff(self) -> None:
        value, gap = self.value, self.gap(self.value)
        self.is_blurred = value - self._computed > _BLURRED_SHARE * max(gap, self._tolerance_of_zero)
        self.objective = self._computed if value - self._computed <= gap else value
        self.cutoff = value - _GAP_SHARE * gap
        if self._step and abs(value) < 1e9 * self._step:
            # A start's value may lie between two steps, if presolve has removed a variable with slack.
            self.cutoff = min(self.cutoff, self._rounded(value) - 0.99 * self._step)


def _objective_step(form: Form) -> float:
    """The spacing of the objective's values, if it sums whole multiples of integer variables."""
    cost = form.terms.sums.row(form.objective)
    if form.sum_radii and form.sum_radii.entries[form.terms.sums.entry_rows() == form.objective].any():
        return 0.0
    if cost and all(form.integer[j] and v % 1 == 0 and abs(v) < 1e12 for j, v in cost.items()):
        return float(math.gcd(*map(int, cost.values())))
    return 0.0
