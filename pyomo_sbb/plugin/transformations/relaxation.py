"""The transformation `convex_relaxation` (5.2.2.2, 5.5.2)."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.util import IncompatibleModelError

from pyomo_sbb.form.form import Form
from pyomo_sbb.plugin.transformations.convex_curves import ConvexCurves, domain, odd_ratio
from pyomo_sbb.plugin.transformations.reading import Box, Reading, intervals
from pyomo_sbb.plugin.transformations.rewrite import Rewrite, Row, each_row
from pyomo_sbb.reformulate.full_rlt import MOST_ENTRIES, TooLarge, full_rlt
from pyomo_sbb.relax.recipes import POOLED, UNDER
from pyomo_sbb.relax.relaxation import Relaxation

# LP solvers drop coefficients below about 1e-9, and refuse numbers above about 1e15.
_SMALLEST, _LARGEST, _LARGEST_LIMIT = 1e-8, 1e6, 1e15


def relax(model: Any, odd_power: str, nonlinear: bool, rlt: bool) -> Any:
    with PauseGC(), np.errstate(all="ignore"):
        reading = Reading(model, split_odd_powers=odd_power == "bilinear")
        form = _with_rlt(reading) if rlt else reading.form
        box, alpha = intervals(form), odd_power == "alpha"
        rewrite, (rows, objective) = Rewrite(reading, form, box), reading.nonlinear()
        terms = form.nonlinear.tolist()
        rewrite.replace(np.flatnonzero(rows), objective, terms, set(terms))
        curved = ConvexCurves(rewrite, alpha).write() if nonlinear else set()
        rewrite.add(
            "estimators",
            {
                (rewrite.key(w), k): rewrite.relation(row)
                for w, lines in _estimators(form, box, alpha, curved).items()
                for k, row in enumerate(lines, 1)
            },
        )
        if rlt:
            implied = each_row(form.rows.take(np.arange(form.n_stated, form.rows.matrix.height)))
            rewrite.add("rlt", {k: rewrite.relation(_robust(row, box)) for k, row in enumerate(implied, 1)})
        return rewrite.commit("convex_relaxation")


def _with_rlt(reading: Reading) -> Form:
    try:
        return full_rlt(reading.form, intervals(reading.form))
    except TooLarge:
        raise IncompatibleModelError(
            f"The full RLT of '{reading.model.name}' would have over {MOST_ENTRIES:,} coefficients. "
            "Apply 'reduction_constraints' in place of rlt=True."
        ) from None


def _estimators(form: Form, box: Box, alpha: bool, curved: set[tuple[int, int]]) -> dict[int, list[Row]]:
    """The distinct rows of each term, except on the `curved` (term, sign) sides."""
    relaxation = Relaxation(form, box, alpha=alpha)
    recipes = relaxation.initial()
    recipes = recipes[recipes["kind"] != POOLED]
    lines: dict[int, dict[tuple, Row]] = defaultdict(dict)
    for recipe, row in zip(recipes, each_row(relaxation.rows(recipes, box)), strict=True):
        w, sign = int(recipe["target"]), 1 if recipe["side"] == UNDER else -1
        # Table 4.2 has no tangent at the middle.
        beyond_table = math.isnan(recipe["point"]) and not alpha and odd_ratio(form, box, w)
        entries, low, high = row = _robust(row, box)
        if entries and low > -math.inf and not beyond_table and (w, sign) not in curved:
            lines[w].setdefault((*((j, f"{v:.12g}") for j, v in entries), f"{low:.12g}"), row)
    for w in form.nonlinear.tolist():
        x, (low, high) = int(form.terms.left[w]), domain(form, w)
        if box.lower[x] < low or box.upper[x] > high:
            lines[w][()] = [(x, 1.0)], low, high
    return {w: list(lines[w].values()) for w in sorted(lines)}


def _robust(row: Row, box: Box) -> Row:
    """The row, or a weaker one, with numbers that an LP solver reads as they are."""
    (entries, low, high), merged = row, defaultdict[int, float](float)
    for j, v in entries:
        merged[j] += v
    scale = max(1.0, max(map(abs, merged.values()), default=0.0) / _LARGEST)
    low, high, kept = low / scale, high / scale, []
    for j, v in merged.items():
        if abs(v := v / scale) >= _SMALLEST:
            kept.append((j, v))
        elif v:
            least, most = sorted((v * float(box[0][j]), v * float(box[1][j])))
            low, high = low - most, high - least
    return (
        kept,
        low if abs(low) < _LARGEST_LIMIT else -math.inf,
        high if abs(high) < _LARGEST_LIMIT else math.inf,
    )
