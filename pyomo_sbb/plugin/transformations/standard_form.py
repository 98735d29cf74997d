"""The transformation `smith_standard_form` (5.2.2.1)."""

from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_sbb.plugin.transformations.reading import Reading, intervals
from pyomo_sbb.plugin.transformations.rewrite import Rewrite


def write_standard_form(model: Any) -> Any:
    with PauseGC():
        reading = Reading(model)
        form, objective = reading.form, reading.translation.objective
        rewrite = Rewrite(reading, form, intervals(form))
        # (5.3) has one variable as its objective.
        restate = objective is not None and not getattr(objective.expr, "is_variable_type", bool)()
        rewrite.replace(np.flatnonzero(reading.nonlinear()[0]), restate, [form.objective] if restate else [])
        return rewrite.commit("smith_standard_form")
