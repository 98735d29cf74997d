"""A list of several solutions, in the model's own terms."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_sbb.clock import Clock
from pyomo_sbb.jit import Bools
from pyomo_sbb.options import Options
from pyomo_sbb.plugin.multipliers import multipliers
from pyomo_sbb.plugin.outcome import Outcome
from pyomo_sbb.plugin.translate import Translation
from pyomo_sbb.several.listing import Listing, Verdict
from pyomo_sbb.tree.result import Result

_BY_INTEGERS = "With solution_distance=inf, only integers tell solutions apart."
_WORDS = {
    Verdict.ALL: "proven complete: there is no other{within}.",
    Verdict.BEST: "proven complete: no other beats the last.",
    Verdict.MORE: "not complete: there are more{within}.",
    Verdict.CONTINUUM: "not complete: the solutions{within} form a continuum.",
    Verdict.FLAT: f"not complete: a continuum of optima is listed once for its integers. {_BY_INTEGERS}",
    Verdict.INTEGERS: "not proven complete: no other integers belong in the list, but those listed may have "
    f"further solutions. {_BY_INTEGERS}",
    Verdict.UNPROVEN: "not proven complete.",
}


def visible(translation: Translation, is_auxiliary: Callable[[Any], bool]) -> Bools:
    """The binaries that select within SOS sets are not the user's."""
    mask = np.zeros(translation.literal.n_original, np.bool_)
    mask[: len(translation.variables)] = [not is_auxiliary(variable) for variable in translation.variables]
    return mask


def add_solutions(outcome: Outcome, result: Result, options: Options) -> None:
    """The result is a plain one if the solve has ended before it could list anything."""
    listing = result if isinstance(result, Listing) else Listing(result.status)
    if translation := outcome.translation:
        outcome.others = [
            dataclasses.replace(
                outcome,
                incumbent=translation.sign * value + 0.0,
                values=ComponentMap(zip(translation.variables, x.tolist(), strict=False)),
                multipliers=functools.cache(functools.partial(_multipliers, translation, x, options)),
            )
            for x, value in listing.solutions[1:]
        ]
    outcome.is_complete, count = listing.verdict.is_complete, len(outcome.solutions)
    if count:
        words = _WORDS[listing.verdict].format(
            within="" if options.solution_gap is None else " within solution_gap"
        )
        outcome.message += f" {count} solution{'' if count == 1 else 's'}, {words}"


def _multipliers(translation: Translation, x: Any, options: Options) -> Any:
    return multipliers(translation.literal, x, options, Clock(options.time_limit))
