"""The transformation `reduction_constraints` (chapter 3)."""

from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_sbb.clock import Clock
from pyomo_sbb.plugin.transformations.reading import Reading, intervals
from pyomo_sbb.plugin.transformations.report import ReductionReport
from pyomo_sbb.plugin.transformations.rewrite import Rewrite, each_row
from pyomo_sbb.reformulate.elimination import product_rows, redundant_terms
from pyomo_sbb.reformulate.reduction import multiplied, per_variable
from pyomo_sbb.reformulate.unified import unified


def add_reduction_constraints(model: Any, method: str, eliminate: bool) -> ReductionReport:
    with PauseGC():
        reading, clock = Reading(model), Clock()
        form, find = reading.form, unified if method == "unified" else per_variable
        multiplications = list(find(form, clock))
        extended = multiplied(form, multiplications)
        box, rows = intervals(extended), product_rows(form, extended, multiplications)
        redundant = redundant_terms(extended, rows, box, clock) if eliminate else set()

        rewrite, involved = Rewrite(reading, extended, box), {term for row in rows for term in row}
        # What holds none of these products stays as the modeller wrote it.
        affected = set(involved)
        for j in range(form.n_original, form.size):
            if not affected.isdisjoint(rewrite.definitions.operands(j)):
                affected.add(j)
        matrix = form.rows.matrix
        replaced = np.unique(matrix.entry_rows()[np.isin(matrix.column, list(affected))])
        rewrite.replace(replaced, form.objective in affected, involved, redundant)
        implied = extended.rows.take(np.arange(extended.n_stated, extended.rows.matrix.height))
        rewrite.add("reduction", dict(enumerate(map(rewrite.relation, each_row(implied)), 1)))
        report = rewrite.block.report = ReductionReport(rewrite, method, multiplications, len(redundant))
        rewrite.commit("reduction_constraints")
        return report
