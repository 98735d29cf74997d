"""Guess each variable's unit from its coefficients, so that odd units do not slow a solve."""

import numpy as np

from pyomo_sbb.jit import Bools, Floats, Ints

# Units are left at 1 unless the coefficients of some row are this many powers of two apart.
_ILL_SCALED = 17
# A unit within this many powers of two of 1 is 1, and none goes beyond the second number.
_PLAIN, _MOST = 7, 100
_SWEEPS = 30
# The weights, beside that of a coefficient, of a row's limit and of the belief that a unit is 1.
_LIMIT_WEIGHT, _PRIOR_WEIGHT = 0.3, 0.01


def is_well_scaled(values: Floats) -> bool:
    sizes = abs(values)
    return bool(sizes.max(initial=0.0) < 2.0**_ILL_SCALED * sizes.min(initial=np.inf))


def guess_units(rows: Ints, columns: Ints, values: Floats, limits: Floats, integer: Bools) -> Floats:
    """The units that make the terms of each row, and its limit, most alike in size.

    `limits` is zero for a row that has none. Integers keep the unit 1 and tell nothing, because of big Ms.
    """
    size, height = len(integer), len(limits)
    used = ~integer[columns] & (values != 0)
    rows, columns, logs = rows[used], columns[used], np.log2(abs(values[used]))
    if not len(logs) or logs.max() - logs.min() < _ILL_SCALED:
        return np.ones(size)
    counts = np.bincount(rows, minlength=height)
    means = np.bincount(rows, logs, height) / np.maximum(counts, 1)
    if 2 * abs(logs - means[rows]).max() < _ILL_SCALED:
        return np.ones(size)
    anchors = _LIMIT_WEIGHT * (limits > 0)
    anchored = anchors * np.log2(np.where(limits > 0, limits, 1.0))
    row_weights = np.maximum(counts + anchors, 1.0)
    column_weights = np.bincount(columns, minlength=size) + _PRIOR_WEIGHT
    units = np.zeros(size)
    for _ in range(_SWEEPS):  # alternating least squares
        levels = (np.bincount(rows, logs + units[columns], height) + anchored) / row_weights
        units = np.bincount(columns, levels[rows] - logs, size) / column_weights
    return np.where(abs(units) < _PLAIN, 1.0, np.exp2(units.round().clip(-_MOST, _MOST)))
