"""Write a semidefinite quadratic as a sum of squares, so that tangents alone relax its convex side."""

import math

import numpy as np

from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import PRODUCT, SQUARE, SUM
from pyomo_sbb.form.radius import FAR, minus, plus, radius, times, widened
from pyomo_sbb.jit import Floats, Matrix
from pyomo_sbb.reformulate.affine import Affine, accumulate, keeps_digits
from pyomo_sbb.reformulate.blocks import blocks
from pyomo_sbb.reformulate.cholesky import Squares, completed, sum_of_squares
from pyomo_sbb.reformulate.expansion import Quadratic, common_origin, multiplied_out, unaliased, value_at
from pyomo_sbb.reformulate.simplify import Simplifier

_LARGEST_BLOCK = 600
_MOST_BINARIES = 8  # in a square that is multiplied out
# A block is multiplied out only if that makes no more terms than this.
_MOST_EXPANDED = 2000
# Completing a square moves a constant out of it. A centre further out than this would cost too many
# digits, unless the variables may well lie there.
_LARGEST_SHIFT = 1e3
# Squares are completed in a bounded box too if that brings its far corner this many times nearer.
_NEARER = 30


def factor_quadratics(algebra: Simplifier, a: Affine, wanted: float) -> Affine:
    """`wanted` is 1 where convexity helps (the sum has only an upper limit), -1 for concavity, else 0."""
    draft = algebra.draft
    terms = [j for j in a[0] if draft.op[j] in (PRODUCT, SQUARE)]
    operands = {k for j in terms for k in (draft.left[j], draft.right[j])}
    hidden = any(draft.op[k] == SUM or k in algebra.aliases for k in operands)
    if not (hidden or any(draft.op[j] == SQUARE for j in terms)):
        return a
    factoring = _Factoring(algebra, a, wanted)
    if hidden:
        terms = factoring.expand(terms, operands)
    for block in blocks([(draft.left[j], draft.right[j]) for j in terms]):
        factoring.factor([terms[k] for k in block])
    return algebra.residues.cleared((factoring.linear, factoring.constant))


def expand_binary_squares(algebra: Simplifier, a: Affine, wanted: float) -> Affine:
    """Multiply out the squares of sums of binaries that are pushed up, where a secant says little."""
    draft, result = algebra.draft, (dict(a[0]), a[1])
    for j, v in a[0].items():
        if (
            draft.op[j] == SQUARE
            and v * wanted < 0
            and algebra.holds_only_binaries(draft.left[j], _MOST_BINARIES)
        ):
            inner = algebra.definition(draft.left[j])
            if keeps_digits(inner):
                del result[0][j]
                part, constant = algebra.expanded(inner, inner)
                accumulate(result[0], part, v)
                result = result[0], plus(result[1], times(v, constant))
    return algebra.residues.cleared(result)


class _Factoring:
    """The expression `linear` plus `constant`, in which blocks of terms give way to squares."""

    def __init__(self, algebra: Simplifier, a: Affine, wanted: float) -> None:
        self._algebra, self._draft, self._wanted = algebra, algebra.draft, wanted
        self.linear, self.constant = dict(a[0]), a[1]

    def factor(self, members: list[int]) -> None:
        """Factor connected terms, with their operands as the variables."""
        draft = self._draft
        if len(members) == 1 and not self._needs_completing([draft.left[members[0]]]):
            return
        if all(self.linear.get(j) for j in members):
            pairs = {(draft.left[j], draft.right[j]): self.linear[j] for j in members}
            self._replace(members, Quadratic(pairs, {}, 0.0), {}, expanded=False)

    def expand(self, terms: list[int], operands: set[int]) -> list[int]:
        """Factor the blocks that show their curvature only when multiplied out. Returns the other terms."""
        algebra, draft = self._algebra, self._draft
        parts = {k: unaliased(algebra, algebra.definition(k)) for k in operands}
        factors = [(parts[draft.left[j]], parts[draft.right[j]]) for j in terms]
        others = []
        for block in blocks([[*left[0], *right[0]] for left, right in factors]):
            members, products = [terms[k] for k in block], [factors[k] for k in block]
            if self._may_hide_curvature(members, products):
                origin = common_origin(draft, [factor for pair in products for factor in pair])
                moved = [((a[0], value_at(a, origin)), (b[0], value_at(b, origin))) for a, b in products]
                quadratic = multiplied_out([self.linear[j] for j in members], moved)
                if quadratic and self._replace(members, quadratic, origin, expanded=True):
                    continue
            others += members
        return sorted(others, key={j: k for k, j in enumerate(terms)}.__getitem__)

    def _may_hide_curvature(self, members: list[int], products: list[tuple[Affine, Affine]]) -> bool:
        algebra, draft = self._algebra, self._draft
        operands = {k for j in members for k in (draft.left[j], draft.right[j])}
        if not any(draft.op[k] == SUM or k in algebra.aliases for k in operands):
            return False
        if sum(len(left[0]) * len(right[0]) for left, right in products) > _MOST_EXPANDED:
            return False
        squared = {draft.left[j] for j in members if draft.op[j] == SQUARE}
        if len(squared) == len(members) and len({self.linear[j] > 0 for j in members}) == 1:
            return False  # its curvature is plain as written
        # A variable that is never squared makes the block indefinite.
        leaves = {k for left, right in products for k in (*left[0], *right[0])}
        return leaves == {k for left, right in products for k in left[0] if k in right[0]}

    def _needs_completing(self, variables: list[int]) -> bool:
        """Whether a linear part could hide the least value: in an unbounded box, or by cancellation."""
        lower, upper = self._draft.lower, self._draft.upper
        return any(
            not upper[x] - lower[x] < FAR or _NEARER * (upper[x] - lower[x]) < max(-lower[x], upper[x])
            for x in variables
            if self.linear.get(x)
        )

    def _replace(self, members: list[int], quadratic: Quadratic, origin: Linear, expanded: bool) -> bool:
        """Put squares in place of the members, if there are any that pay.

        The members equal the quadratic, whose variables are measured from `origin`.
        """
        variables = [i for (i, j), v in quadratic.pairs.items() if i == j and v]
        place = {x: k for k, x in enumerate(variables)}
        if not 0 < len(variables) <= _LARGEST_BLOCK:
            return False
        if any(i not in place or j not in place for i, j in quadratic.pairs):
            return False
        self._algebra.clock.check()
        matrix, radii = np.zeros((2, len(variables), len(variables)))
        for (i, j), v in quadratic.pairs.items():
            matrix[place[i], place[j]], radii[place[i], place[j]] = v / 2, radius(v) / 2
        sign = math.copysign(1.0, matrix[0, 0])
        squares = sum_of_squares(sign * (matrix + matrix.T), radii + radii.T)
        if squares is None:
            return False
        # On the nonconvex side the squares pay only if they are far fewer than the variables.
        if sign == -self._wanted and len(members) > 1 and 2 * len(squares.pivots) > len(variables):
            return False
        for j in members:
            del self.linear[j]
        if expanded:
            self._take_linear_part(quadratic, place, origin)
        shifts = self._shifts(squares, sign, variables, origin, expanded)
        self.constant = minus(self.constant, value_at((self.linear, 0.0), origin))
        self._add_squares(squares, sign, variables, shifts, origin)
        return True

    def _take_linear_part(self, quadratic: Quadratic, place: dict[int, int], origin: Linear) -> None:
        """Add the quadratic's linear part, and gather that of the variables' aliases with it."""
        aliases = self._algebra.aliases
        tied = [j for j in self.linear if j in aliases and aliases[j][0].keys() <= place.keys()]
        gathered, offset = unaliased(self._algebra, ({j: self.linear.pop(j) for j in tied}, 0.0))
        accumulate(self.linear, gathered)
        self.constant = plus(value_at((self.linear, plus(self.constant, offset)), origin), quadratic.constant)
        accumulate(self.linear, quadratic.linear)

    def _shifts(
        self, squares: Squares, sign: float, variables: list[int], origin: Linear, always: bool
    ) -> Floats:
        """Complete the squares if that pays, which takes the linear part out of the expression."""
        draft, unshifted = self._draft, np.zeros(len(squares.pivots))
        if not (always or self._needs_completing(variables)):
            return unshifted
        shifts, slopes, moved = completed(squares, sign, [self.linear.get(x, 0.0) for x in variables])
        # No digits are lost if the expression has a constant of that size already.
        harmless = abs(moved) < 2 * abs(self.constant)
        box = np.array([(draft.lower[x], draft.upper[x]) for x in variables])
        box -= np.array([[origin.get(x, 0.0)] for x in variables])
        if not (harmless or _is_near(squares, shifts, box)):
            return unshifted
        self.constant = plus(self.constant, moved)
        self.linear.update(zip(variables, slopes, strict=True))
        return shifts

    def _add_squares(
        self, squares: Squares, sign: float, variables: list[int], shifts: Floats, origin: Linear
    ) -> None:
        for weight, direction, shift in zip(squares.weights, squares.directions, shifts, strict=True):
            inner = {x: v for x, v in zip(variables, direction.tolist(), strict=True) if v}
            square, _ = self._algebra.power((inner, minus(float(shift), value_at((inner, 0.0), origin))), 2.0)
            accumulate(self.linear, square, sign * float(weight))
        if squares.noise and len(squares.pivots) < len(variables):
            # What the eigenvalues that were taken as zero may have added.
            reach = np.array([self._algebra.residues.reach(x, origin.get(x, 0.0)) for x in variables])
            reach[squares.pivots] = 0.0
            reach[reach**2 >= FAR] = 0.0
            self.constant = widened(self.constant, squares.noise * float(squares.growth @ reach) ** 2)


def _is_near(squares: Squares, shifts: Floats, box: Matrix) -> bool:
    """Whether the variables are likely to lie near the centre of the squares."""
    if not (abs(box) < FAR).all():
        return bool(abs(shifts).max() < _LARGEST_SHIFT or (abs(box) >= FAR).all())
    middle, half = squares.directions @ box.mean(axis=1), abs(squares.directions) @ np.ptp(box, axis=1) / 2
    before, after = (squares.weights @ (abs(centre) + half) ** 2 for centre in (middle, middle + shifts))
    return bool(_NEARER**2 * after < before)
