"""Shaving: cut off each end of an interval for as long as propagation finds that slice empty."""

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Ints
from pyomo_sbb.tighten.fbbt import Propagator

# A slice's share of its interval: at first, at least and at most. It doubles on success, else it quarters.
_FIRST_SLICE, _THINNEST, _THICKEST = 1 / 8, 1 / 40, 1 / 2
_MOST_SLICES = 16


def shave(propagator: Propagator, variables: Ints, box: Box, clock: Clock) -> bool:
    """Shrink these continuous, bounded variables in a propagated box. False if it is empty."""
    for j in variables.tolist():
        for from_below in (True, False):
            share = _FIRST_SLICE
            for _ in range(_MOST_SLICES):
                low, high = float(box.lower[j]), float(box.upper[j])
                edge = low + (high - low) * (share if from_below else 1 - share)
                if share < _THINNEST or not low < edge < high:
                    break
                end, rest = ((low, edge), (edge, high)) if from_below else ((edge, high), (low, edge))
                if propagator.restrict(box.copy(), j, *end):
                    share /= 4
                elif propagator.restrict(box, j, *rest):
                    share = min(2 * share, _THICKEST)
                else:
                    return False
        if clock.expired():
            break
    return True
