"""Pseudo-costs: what splitting each variable has gained so far, per unit of the error that it removed."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.branch.splits import COST, ERROR
from pyomo_sbb.form.box import Box
from pyomo_sbb.jit import Floats, Ints, Matrix, kernel

INF = math.inf
# The rows of the tables.
DOWN, UP, SPATIAL = range(3)
_FAILURE_WEIGHT = 0.1  # of the rate at which children were pruned, beside their gain
_ERROR_WEIGHT = 0.3  # of a term's error, beside what that error costs at the LP's prices
_WIDTH_POWER = 0.8
_LEAST_COST_SHARE = 1e-6  # of the gap; a cost far below that is rounding, even if it is the highest
# A variable starts as if it had gained the mean this many times.
_INTEGER_PRIOR, _SPATIAL_PRIOR = 0.01, 0.5
# A binary beside a big M gains much by a tiny move, which says nothing about larger ones.
_LEAST_DISTANCE = 1e-6


class Origin(NamedTuple):
    """How a region came from its parent."""

    row: int
    variable: int
    distance: float
    parent_bound: float


class Pseudocosts:
    """The last column of each table is the total over all variables."""

    def __init__(self, integrality: Floats) -> None:
        """`integrality` says how far each variable may be from whole without counting as fractional."""
        size, self._integrality = len(integrality), integrality
        shape = len((DOWN, UP, SPATIAL)), size + 1
        self.gains, self.counts, self.failures = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        self.scores = np.zeros(size)
        self.distances = np.zeros((2, size))  # of the fractional variables, DOWN and UP
        self.least_count = INF  # how often the least known direction of a fractional variable was seen

    def learn(self, origin: Origin | None, bound: float, cutoff: float) -> None:
        if origin is not None:
            row, j, distance, parent = origin
            gain = (min(bound, cutoff) - parent) / (
                distance if row == SPATIAL else max(distance, _LEAST_DISTANCE)
            )
            _learn(self.gains, self.counts, self.failures, row, j, gain, bound >= cutoff)

    def measure(self, integers: Ints, x: Floats) -> None:
        """Take the `distances` to be the fractions."""
        _measure(integers, x, self.distances)

    def rank_integers(self, integers: Ints, x: Floats) -> int:
        """Score the fractional ones, and the rest 0. Returns the best, or -1."""
        best, self.least_count = _rank_integers(
            self.gains,
            self.counts,
            self.failures,
            integers,
            self._integrality,
            x,
            self.distances,
            self.scores,
        )
        return best

    def best_spatial(self, blame: Matrix, box: Box, root_width: Floats, gap: float) -> tuple[int, float]:
        """The variable to split, or -1, and its weight relative to the heaviest."""
        least_cost = _LEAST_COST_SHARE * gap if gap < INF else 0.0
        return _best_spatial(self.gains, self.counts, blame, box, root_width, least_cost)


@kernel
def _learn(
    gains: Matrix, counts: Matrix, failures: Matrix, row: int, j: int, gain: float, pruned: bool
) -> None:
    for k in (j, counts.shape[1] - 1):
        failures[row, k] += pruned
        counts[row, k] += 1.0
        # Without a cutoff an empty child has no gain to measure; it counts as a good one.
        gains[row, k] += (
            max(gain, 0.0) if abs(gain) < INF else 2.0 * gains[row, -1] / max(counts[row, -1], 1.0)
        )


@kernel
def _measure(integers: Ints, x: Floats, distances: Matrix) -> None:
    for j in integers:
        distances[DOWN, j], distances[UP, j] = x[j] - np.floor(x[j]), np.floor(x[j]) + 1.0 - x[j]


@kernel
def _rank_integers(
    gains: Matrix,
    counts: Matrix,
    failures: Matrix,
    integers: Ints,
    integrality: Floats,
    x: Floats,
    distances: Matrix,
    scores: Floats,
) -> tuple[int, float]:
    mean = (gains[DOWN, -1] + gains[UP, -1] + 1e-9) / (counts[DOWN, -1] + counts[UP, -1] + 1e-9)
    best, least_count = -1, INF
    for j in integers:
        fraction = x[j] - np.floor(x[j])
        scores[j] = 1.0 if integrality[j] < fraction < 1.0 - integrality[j] else 0.0
        for row in range(2 if scores[j] else 0):
            estimate = (
                (gains[row, j] / mean + _INTEGER_PRIOR)
                / (counts[row, j] + _INTEGER_PRIOR)
                * distances[row, j]
            )
            scores[j] *= estimate + _FAILURE_WEIGHT * failures[row, j] / (counts[row, j] + 1.0) + 1e-5
            least_count = min(least_count, counts[row, j])
        if scores[j] > (scores[best] if best >= 0 else 0.0):
            best = j
    return best, least_count


@kernel
def _best_spatial(
    gains: Matrix,
    counts: Matrix,
    blame: Matrix,
    box: Box,
    root_width: Floats,
    least_cost: float,
) -> tuple[int, float]:
    mean = (gains[SPATIAL, -1] + 1e-9) / (counts[SPATIAL, -1] + 1e-9)
    largest, dearest = 1e-300, max(least_cost, 1e-300)
    for j in range(len(blame)):
        largest, dearest = max(largest, blame[j, ERROR]), max(dearest, blame[j, COST])
    best, best_score, best_weight, heaviest = -1, 0.0, 0.0, 1e-300
    for j in range(len(blame)):
        if blame[j, ERROR] > 0.0:
            # Without the width, one variable is split over and over while its partners stay wide.
            width = max(min((box.upper[j] - box.lower[j]) / root_width[j], 1.0), 1e-12)
            weight = (
                blame[j, COST] / dearest + _ERROR_WEIGHT * blame[j, ERROR] / largest
            ) * width**_WIDTH_POWER
            score = weight * math.sqrt(
                (gains[SPATIAL, j] / mean + _SPATIAL_PRIOR) / (counts[SPATIAL, j] + _SPATIAL_PRIOR)
            )
            heaviest = max(heaviest, weight)
            if score > best_score:
                best, best_score, best_weight = j, score, weight
    return best, best_weight / heaviest
