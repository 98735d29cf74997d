"""Cholesky's factors of a matrix that is semidefinite to within the radii of its entries."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.radius import DATA, SIGN_MARGIN, are_exact, inexact, radius, signed
from pyomo_sbb.jit import Floats, Matrix

# However small beside the diagonal, an entry is data unless its parts have cancelled to this share.
_CANCELLED = 1e-6


class Squares(NamedTuple):
    """matrix = the sum of weights[k] * outer(directions[k], directions[k]), but for rounding."""

    pivots: list[int]  # directions[k] is 1 here, and 0 at the earlier pivots
    weights: Floats
    directions: Matrix
    elimination: Matrix  # row i combines the matrix's rows into what elimination left of row i
    # Entry (i, j) of what elimination left is known to noise * growth[i] * growth[j].
    noise: float
    growth: Floats


class Completion(NamedTuple):
    """A linear part, taken into the squares as far as they reach."""

    shifts: Floats  # by square
    slopes: list[float]  # what stays, by variable
    constant: float


def sum_of_squares(matrix: Matrix, radii: Matrix) -> Squares | None:
    """None if the matrix is not semidefinite. An eigenvalue without a sign counts as zero.

    Unlike eigenvectors, these factors are triangular: bounds on the squares propagate to the variables.
    """
    diagonal = matrix.diagonal().copy()
    if diagonal.min() <= 0:
        return None
    size = np.sqrt(diagonal)
    data_noise = float((radii / np.outer(size, size)).max())
    noise, rest, elimination = data_noise + DATA, matrix.copy(), np.eye(len(size))
    summed = abs(matrix)  # the size of all that went into each entry of the rest
    pivots, weights, directions = [], [], []
    while True:
        growth = abs(elimination) @ size
        floor = SIGN_MARGIN * noise * growth
        shares = np.where(rest.diagonal() > floor * growth, rest.diagonal() / diagonal, 0.0)
        if not shares[pivot := int(shares.argmax())]:
            break
        has_sign = abs(rest[pivot]) > np.minimum(floor[pivot] * growth, _CANCELLED * summed[pivot])
        row = np.where(has_sign, rest[pivot], 0.0)
        direction = row / row[pivot]
        pivots.append(pivot)
        weights.append(row[pivot])
        directions.append(direction)
        removed = np.outer(direction, row)
        rest -= removed
        summed += abs(removed)
        rest[pivot] = rest[:, pivot] = 0.0
        others = np.flatnonzero(direction)
        others = others[others != pivot]
        elimination[others] -= np.outer(direction[others], elimination[pivot])
    if not pivots or (abs(rest) > np.minimum(np.outer(floor, growth), _CANCELLED * summed)).any():
        return None
    factors = np.array(weights), np.array(directions)
    dropped = float((abs(rest) / np.outer(growth, growth)).max())
    exact = not data_noise and not rest.any() and all(are_exact(part).all() for part in factors)
    return Squares(pivots, *factors, elimination, 0.0 if exact else max(noise, dropped), growth)


def completed(squares: Squares, sign: float, slopes: list[float]) -> Completion:
    """For sign * (the squares) + slopes @ x."""
    pivots, given = squares.pivots, np.array(slopes)
    left = squares.elimination @ given
    shifts = left[pivots] / (2 * sign * squares.weights)
    noise = squares.noise if are_exact(left).all() and are_exact(shifts).all() else max(squares.noise, DATA)
    centre = float(squares.growth[pivots] @ abs(shifts))
    radii = abs(squares.elimination) @ ([radius(v) for v in slopes] + noise * abs(given))
    moved = inexact(
        -sign * math.fsum(squares.weights * shifts**2), noise * centre**2 + float(radii[pivots] @ abs(shifts))
    )
    radii += 2 * noise * centre * squares.growth
    left[pivots] = radii[pivots] = 0.0
    return Completion(shifts, list(map(signed, left.tolist(), radii.tolist())), moved)
