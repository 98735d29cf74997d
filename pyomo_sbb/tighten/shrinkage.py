"""How much a tightening has gained."""

from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Ints, kernel

_WIDEST, _NARROWEST = 1e30, 1e-9


@kernel
def shrinkage(variables: Ints, before: Box, box: Box) -> float:
    """The sum of the shares that the variables' intervals have lost."""
    total = 0.0
    for j in variables:
        old, new = min(before.upper[j] - before.lower[j], _WIDEST), min(box.upper[j] - box.lower[j], _WIDEST)
        total += 1.0 - (new + _NARROWEST) / (old + _NARROWEST)
    return total
