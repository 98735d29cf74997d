"""A model as the search sees it: reformulated, with the literal form kept to judge points."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import Form, Sparse
from pyomo_sbb.form.values import lift, violation
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.reformulate.products import Products
from pyomo_sbb.reformulate.reduction import multiplied, per_variable
from pyomo_sbb.reformulate.standardize import Rules, Standardized, standardize
from pyomo_sbb.reformulate.symmetry import find_orbits, ordering_rows
from pyomo_sbb.reformulate.unified import unified
from pyomo_sbb.tighten.fbbt import Propagator

# A relative miss that no rounding explains, and a miss that nothing but rounding does.
_GROSS, _EXACT = 1e-3, 1e-10


@dataclass(frozen=True)
class Problem:
    literal: Form
    standardized: Standardized
    form: Form  # the standardized form with its reduction constraints and ordering rows

    @staticmethod
    def as_written(literal: Form) -> "Problem":
        """Without any rewrite. It can judge points, and is not fit to be relaxed."""
        nothing = np.zeros(0, np.int64)
        return Problem(
            literal, Standardized(literal, nothing, Sparse.selecting(nothing), np.zeros(0)), literal
        )

    def has_lost(self, x: Floats) -> bool:
        """Whether the rewrites grossly exclude a point that satisfies the model."""
        form, z = self.form, lift(self.form, self.standardized.extend(x))
        matrix, lower, upper = form.rows
        activity, size = matrix.times(z), matrix._replace(value=abs(matrix.value)).times(abs(z))
        rows_miss = np.maximum(lower - activity, activity - upper) > _GROSS * (1 + size)
        bounds_miss = np.maximum(form.lower - z, z - form.upper) > _GROSS * (form.units + abs(z))
        if not (rows_miss.any() or bounds_miss.any()):
            return False
        return violation(self.literal.rows, lift(self.literal, x)) <= _EXACT


def propagated_box(form: Form) -> Box | None:
    box = form.box.copy()
    return box if (box.lower <= box.upper).all() and Propagator(form).tighten(box) else None


def reformulate(literal: Form, options: Options, clock: Clock) -> Problem:
    clock.enter("reformulation")
    rules = Rules(
        presolve=options.presolve,
        simplify=options.simplify,
        convexity=options.convexity,
        split_odd_powers=options.odd_power == "bilinear",
        mixing=options.mixing,
        logarithms=options.logarithms,
        dual_fixing=options.dual_fixing,
        phasors=options.cones,
        find_box=propagated_box if options.composites else None,
    )
    standardized = standardize(literal, rules, clock)
    form = standardized.form
    if options.reduction_constraints != "off":
        find = unified if options.reduction_constraints == "unified" else per_variable
        form = multiplied(form, list(find(form, clock)))
    if options.symmetry and (orbits := find_orbits(standardized.form, clock)):
        standardized, form = (
            replace(standardized, orbits=orbits),
            Products(form).extended(ordering_rows(orbits)),
        )
    return Problem(literal, standardized, form)
