"""Write a semidefinite quadratic as a sum of squares, so that tangents alone relax its convex side."""

import math

import numpy as np

from pyomo_sbb.form.form import PRODUCT, SQUARE
from pyomo_sbb.jit import Floats
from pyomo_sbb.reformulate.algebra import Affine, added
from pyomo_sbb.reformulate.blocks import blocks
from pyomo_sbb.reformulate.simplify import Simplifier

_LARGEST_BLOCK = 600
# What is left of a matrix with a unit diagonal must be this small to count as rounding.
_ROUNDING = 1e-14
# Completing a square moves a constant out of it; a larger one would cost too many digits.
_LARGEST_CONSTANT = 1e6


def factor_quadratics(algebra: Simplifier, a: Affine, wanted: float) -> Affine:
    """`wanted` is 1 where convexity helps (the sum has only an upper limit), -1 for concavity, else 0."""
    draft = algebra.draft
    if not any(draft.op[j] == SQUARE for j in a[0]):
        return a
    terms = [j for j in a[0] if draft.op[j] in (PRODUCT, SQUARE)]
    linear, constant = dict(a[0]), a[1]
    for block in blocks([(draft.left[j], draft.right[j]) for j in terms]):
        members = [terms[k] for k in block]
        variables = [draft.left[j] for j in members if draft.op[j] == SQUARE]
        free = any(math.isinf(draft.upper[x] - draft.lower[x]) and x in linear for x in variables)
        place = {x: k for k, x in enumerate(variables)}
        if (len(members) == 1 and not free) or len(variables) > _LARGEST_BLOCK:
            continue
        if any(j not in linear or draft.left[j] not in place or draft.right[j] not in place for j in members):
            continue
        algebra.clock.check()
        matrix = np.zeros((len(variables), len(variables)))
        for j in members:
            matrix[place[draft.left[j]], place[draft.right[j]]] = linear[j] / 2
        matrix += matrix.T
        sign = math.copysign(1.0, matrix[0, 0])
        squares = _sum_of_squares(sign * matrix)
        # On the nonconvex side the squares pay only if they are far fewer than the variables.
        if squares is None or (sign == -wanted and len(members) > 1 and 2 * len(squares) > len(variables)):
            continue
        for j in members:
            del linear[j]
        for pivot, weight, direction in squares:
            inner = {x: v for x, v in zip(variables, direction.tolist(), strict=True) if v}
            slope = linear.get(variables[pivot], 0.0) if free else 0.0
            shift = slope / (2 * sign * weight) if slope * slope < _LARGEST_CONSTANT * weight else 0.0
            if shift:
                linear, constant = added((linear, constant), (inner, shift / 2), -slope)
            square, _ = algebra.power((inner, shift), 2.0)
            for w, scale in square.items():
                linear[w] = linear.get(w, 0.0) + sign * weight * scale
    return {j: v for j, v in linear.items() if v}, constant


def _sum_of_squares(matrix: Floats) -> list[tuple[int, float, Floats]] | None:
    """(pivot, d, l) with matrix = sum of d l l' and l[pivot] = 1, or None if it is not semidefinite.

    Unlike eigenvectors, these factors are triangular: bounds on the squares propagate to the variables.
    """
    if matrix.diagonal().min() <= 0:
        return None
    size = np.sqrt(matrix.diagonal())
    rest, squares = matrix / np.outer(size, size), []
    while rest[pivot := int(rest.diagonal().argmax()), pivot] > _ROUNDING * len(size):
        column = rest[pivot] / rest[pivot, pivot]
        squares.append((pivot, float(rest[pivot, pivot] * size[pivot] ** 2), column * size / size[pivot]))
        rest = rest - np.outer(column, rest[pivot])
        rest[pivot] = rest[:, pivot] = 0.0
    return squares if abs(rest).max() <= _ROUNDING * len(size) else None
