"""A model's standard form, as the transformations need it."""

import dataclasses
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.kernel.block import IBlock

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import PRODUCT, QUOTIENT, SUM, Form, uncrossed
from pyomo_sbb.jit import Bools
from pyomo_sbb.plugin.translate import translate
from pyomo_sbb.reformulate.standardize import Rules, standardize
from pyomo_sbb.tighten.fbbt import Propagator

# Solvers read larger bounds as none.
LARGEST_BOUND = 1e20


class Reading:
    """Row i of `form` is `constraints[i]`, and its objective is the model's, even one to maximize."""

    def __init__(self, model: Any, split_odd_powers: bool = False) -> None:
        if isinstance(model, IBlock):
            raise IncompatibleModelError(
                f"'{model.name or 'The model'}' is a pyomo.kernel block. The transformations need a "
                "ConcreteModel or one of its blocks."
            )
        self.model, self.translation = model, translate(model, Clock(), sos=False)
        self.variables, self.constraints = self.translation.variables, self.translation.constraints
        literal = uncrossed(self.translation.literal)
        sums = literal.terms.sums
        signs = np.where(sums.entry_rows() == literal.objective, self.translation.sign, 1.0)
        terms = literal.terms._replace(sums=sums._replace(value=signs * sums.value))
        rules = Rules(split_odd_powers=split_odd_powers)
        self.form = standardize(dataclasses.replace(literal, terms=terms), rules, Clock()).form

    def nonlinear(self) -> tuple[Bools, bool]:
        """Which constraints are nonlinear as written, even if their terms cancel; and if the objective is."""
        literal = self.translation.literal
        degree = [1] * literal.n_original
        op, left, right = literal.terms.op.tolist(), literal.terms.left.tolist(), literal.second.tolist()
        start, columns, _ = (part.tolist() for part in literal.terms.sums)
        for j in range(literal.n_original, literal.size):
            if op[j] == SUM:
                degree.append(max((degree[k] for k in columns[start[j] : start[j + 1]]), default=0))
            elif op[j] == PRODUCT or (op[j] == QUOTIENT and not degree[right[j]]):
                degree.append(min(degree[left[j]] + degree[right[j]], 2))
            else:
                degree.append(2)
        nonlinear = np.array(degree) == 2
        bodies = literal.rows.matrix.column[: len(self.constraints)]
        return nonlinear[bodies], bool(nonlinear[literal.objective])


def intervals(form: Form) -> Box:
    """The original variables' bounds, and the range of each added variable over them."""
    lower, upper = Propagator(form).ranges(form.box)
    added = slice(form.n_original, None)
    lower[added][~(abs(lower[added]) < LARGEST_BOUND)] = -np.inf
    upper[added][~(abs(upper[added]) < LARGEST_BOUND)] = np.inf
    return Box(lower, upper)
