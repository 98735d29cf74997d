"""Turn a literal form, which mirrors the model's expression trees, into Smith's standard form (5.2.2.1)."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Draft, Row
from pyomo_sbb.form.form import CURVED, PRODUCT, SQUARE, SUM, Form, Sparse
from pyomo_sbb.form.radius import minus
from pyomo_sbb.form.rounding import ULP
from pyomo_sbb.jit import Floats, Ints, kernel
from pyomo_sbb.reformulate.affine import Affine, scaled
from pyomo_sbb.reformulate.algebra import Algebra
from pyomo_sbb.reformulate.composites import BoxFinder, merge_composites
from pyomo_sbb.reformulate.expansion import find_aliases
from pyomo_sbb.reformulate.hindsight import Hindsight, look_back
from pyomo_sbb.reformulate.least_squares import compress_squares
from pyomo_sbb.reformulate.likelihoods import collect_scales
from pyomo_sbb.reformulate.mixing import Mixer, restate_mixers
from pyomo_sbb.reformulate.nested_squares import restore_squares
from pyomo_sbb.reformulate.polynomials import join_polynomials
from pyomo_sbb.reformulate.posynomials import Logarithms, in_logarithms
from pyomo_sbb.reformulate.presolve import Presolve
from pyomo_sbb.reformulate.quadratics import expand_binary_squares, factor_quadratics
from pyomo_sbb.reformulate.simplify import Simplifier
from pyomo_sbb.reformulate.symmetry import Orbit, canonical
from pyomo_sbb.reformulate.translation import Translation

_NO_LOGARITHMS = Logarithms()


@dataclass(frozen=True)
class Rules:
    """What to do beyond the thesis. With all off, row i of the result is row i of the literal form."""

    presolve: bool = False
    simplify: bool = False
    convexity: bool = False
    split_odd_powers: bool = False  # x**(2k+1) as x * x**(2k), section 4.6.1
    mixing: bool = False
    logarithms: bool = False
    dual_fixing: bool = False  # as a part of presolve
    phasors: bool = False
    # With this, subexpressions in one variable become curves. It gives a box that holds a form's points.
    find_box: BoxFinder | None = None


@dataclass(frozen=True)
class Standardized:
    """A standard form that starts with the literal form's original variables, and the ways there and back."""

    form: Form
    # z[solved[i]] = solutions[i] @ z + offsets[i], in order, for the variables that presolve removed.
    solved: Ints
    solutions: Sparse
    offsets: Floats
    mixers: tuple[Mixer, ...] = ()
    logarithms: Logarithms = _NO_LOGARITHMS
    orbits: tuple[Orbit, ...] = ()  # whose order the search imposes

    def extend(self, x: Floats) -> Floats:
        """The form's original variables, at a point as good as this one of the literal form's."""
        z = np.zeros(self.form.n_original)
        z[: len(x)] = x
        for mixer in self.mixers:
            mixer.complete(z)
        self.logarithms.take(z)
        return canonical(self.orbits, z)

    def restore(self, z: Floats) -> None:
        if len(self.solved):
            _substitute(self.solved, self.solutions, self.offsets, z)

    def restoring_radii(self, z: Floats) -> Floats:
        """How far rounding may move each variable that `restore` computes at this point."""
        radii, sizes = np.zeros(len(z)), self.solutions._replace(value=abs(self.solutions.value))
        _substitute(self.solved, sizes, ULP * sizes.times(abs(z)), radii)
        return radii


@kernel
def _substitute(solved: Ints, solutions: Sparse, offsets: Floats, z: Floats) -> None:
    for i in range(len(solved)):
        total = offsets[i]
        for k in range(solutions.start[i], solutions.start[i + 1]):
            total += solutions.value[k] * z[solutions.column[k]]
        z[solved[i]] = total


def standardize(literal: Form, rules: Rules, clock: Clock) -> Standardized:
    algebra, objective = _translate(literal, rules, clock, Hindsight({}, {}))
    if any(hindsight := look_back(algebra, rules.presolve, rules.phasors and rules.simplify)):
        algebra, objective = _translate(literal, rules, clock, hindsight)
    draft, n = algebra.draft, literal.n_original
    solved: list[tuple[int, Affine]] = []
    mixers: list[Mixer] = []
    if rules.mixing and PRODUCT in draft.op:
        objective, mixers, solved = restate_mixers(algebra, objective)
    if rules.presolve:
        clock.check()
        presolve = Presolve(algebra, objective, rules.dual_fixing)
        presolve.run(clock)
        objective, solved = (presolve.cost, presolve.offset), presolve.solved[::-1] + solved
    logarithms: dict[int, int] = {}
    if rules.logarithms and not mixers:
        objective, solved, logarithms = in_logarithms(algebra, objective, solved)
    if rules.simplify and max(draft.op, default=SUM) >= PRODUCT:
        algebra.aliases = find_aliases(draft) if rules.convexity else {}
        for row in draft.rows:
            if max(map(draft.op.__getitem__, row.linear), default=SUM) <= SUM:
                continue
            clock.check()
            wanted = math.isinf(row.lower) - math.isinf(row.upper)
            row.linear, constant = _regroup(algebra, rules, (row.linear, 0.0), wanted)
            row.lower, row.upper = minus(row.lower, constant), minus(row.upper, constant)
        objective = _regroup(algebra, rules, objective, 1.0)
    clock.check()
    goal = algebra.new_sum(objective)
    kept = [goal, *(j for _, (rest, _) in solved for j in rest)]
    kept += [j for j in range(n, goal) if draft.lower[j] > -math.inf or draft.upper[j] < math.inf]
    if rules.find_box and not rules.split_odd_powers:
        merge_composites(algebra, goal, kept, rules.find_box)
    used = [*kept, *algebra.guards, *(j for row in draft.rows for j in row.linear)]
    form, place = draft.freeze(goal, draft.reachable(used))
    solutions = Sparse.from_rows([rest for _, (rest, _) in solved])
    return Standardized(
        form,
        np.array([j for j, _ in solved], np.int64),
        solutions._replace(column=place[solutions.column]),
        np.array([offset for _, (_, offset) in solved], np.float64),
        tuple(mixer._replace(shares=place[mixer.shares].tolist()) for mixer in mixers),
        Logarithms(place[list(logarithms)], place[list(logarithms.values())]),
    )


def _translate(literal: Form, rules: Rules, clock: Clock, hindsight: Hindsight) -> tuple[Algebra, Affine]:
    """An algebra whose draft has the rows, and the objective."""
    draft, n = Draft(), literal.n_original
    draft.add_variables(literal.lower[:n].tolist(), literal.upper[:n].tolist(), literal.integer[:n].tolist())
    algebra = (Simplifier if rules.simplify else Algebra)(draft, rules.split_odd_powers, clock)
    algebra.regroup = functools.partial(_regroup, algebra, rules)
    if isinstance(algebra, Simplifier):
        algebra.phasors = hindsight.phasors
    clock.check()
    translation = Translation(literal, algebra, rules.presolve, hindsight.equals)
    draft.rows = translation.rows(literal)
    draft.rows += [Row({j: 1.0, **scaled(a, -1.0)[0]}, a[1], a[1]) for j, a in hindsight.equals.items()]
    return algebra, translation.values[literal.objective]


def _regroup(algebra: Algebra, rules: Rules, a: Affine, wanted: float = 0.0) -> Affine:
    """Rewrite a sum. `wanted` is 1 if it has only an upper limit, -1 if only a lower one, else 0."""
    if not (isinstance(algebra, Simplifier) and (len(a[0]) > 1 or algebra.aliases or wanted)):
        return a
    ops = set(map(algebra.draft.op.__getitem__, a[0]))
    if CURVED in ops and wanted and rules.convexity:
        a = collect_scales(algebra, a, wanted)
    if SQUARE in ops and wanted:
        a = expand_binary_squares(algebra, a, wanted)
    if len(a[0]) == 1 and not algebra.aliases:
        return a
    if SQUARE in ops and PRODUCT in ops and rules.convexity:
        a = restore_squares(algebra, a)
    if CURVED in ops and not rules.split_odd_powers:
        a = join_polynomials(algebra, a)
    if SQUARE in ops and rules.convexity:
        a = compress_squares(algebra, a)
    if (SQUARE in ops or PRODUCT in ops) and rules.convexity:
        a = factor_quadratics(algebra, a, wanted)
    return a
