"""A model as the search sees it: reformulated, with the literal form kept to judge points."""

from dataclasses import dataclass

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.form import Form
from pyomo_sbb.options import Options
from pyomo_sbb.reformulate.reduction import multiplied, per_variable
from pyomo_sbb.reformulate.standardize import Rules, Standardized, standardize
from pyomo_sbb.reformulate.unified import unified


@dataclass(frozen=True)
class Problem:
    literal: Form
    standardized: Standardized
    form: Form  # the standardized form with its reduction constraints


def reformulate(literal: Form, options: Options, clock: Clock) -> Problem:
    clock.enter("reformulation")
    rules = Rules(
        options.presolve, options.simplify, options.convexity, options.odd_power == "bilinear", options.mixing
    )
    standardized = standardize(literal, rules, clock)
    form = standardized.form
    if options.reduction_constraints != "off":
        find = unified if options.reduction_constraints == "unified" else per_variable
        form = multiplied(form, list(find(form, clock)))
    return Problem(literal, standardized, form)
