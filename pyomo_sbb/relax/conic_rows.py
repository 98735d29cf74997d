"""Find the quadratic rows, and the bounds on products, that say no more than that a point is in a cone."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import PRODUCT, SQUARE, Form, Rows, Sparse, row_sums
from pyomo_sbb.jit import Floats, Ints, Matrix
from pyomo_sbb.relax.cones import ONE, Cone, Shape

INF = math.inf
_MOST_SQUARES, _UNSQUARED, _MOST_INEQUALITIES = 200, 3, 8
# An eigenvalue has a sign, and an inequality tells the two cones apart, beyond this relative size.
_SIGNED = 1e-7
_SCALING_ROUNDS = 4

# (i, j, v) adds v * y[i] * y[j] to a quadratic form.
_Entries = tuple[tuple[int, int, float], ...]
# Each is a sum of v * y[i], as pairs (i, v), that is known not to be negative.
_Inequalities = tuple[tuple[tuple[int, float], ...], ...]


class ConicRows(NamedTuple):
    cones: list[Cone]
    rows: list[int]  # the stated rows that they replace
    bounded: list[int]  # the products whose bounds they enforce

    @property
    def variables(self) -> list[int]:
        return [j for cone in self.cones for (j,) in cone.coordinates if j != ONE]

    def left_out_of(self, form: Form) -> Form:
        """The form without the limits that the cones enforce."""
        (lower, upper), (matrix, low, high) = form.box.copy(), form.rows
        low, high = low.copy(), high.copy()
        lower[self.bounded], low[self.rows], upper[self.bounded], high[self.rows] = -INF, -INF, INF, INF
        return dataclasses.replace(form, lower=lower, upper=upper, rows=Rows(matrix, low, high))


def find_conic_rows(form: Form, box: Box) -> ConicRows:
    found, (op, left, right) = ConicRows([], [], []), form.terms[:3]
    one_sided = np.isinf(form.lower) != np.isinf(form.upper)
    products = np.flatnonzero((op == PRODUCT) & one_sided)
    stated = _candidates(form)
    if not len(products) + len(stated):
        return found
    bounds = Rows(Sparse.selecting(products), form.lower[products], form.upper[products])
    rows, orders = Rows.stack([form.rows.take(stated), bounds]), _orders(form)
    for i, origin in enumerate([*stated.tolist(), *products.tolist()]):
        sign, limit = (1.0, rows.upper[i]) if rows.upper[i] < INF else (-1.0, rows.lower[i])
        pairs = [
            (int(left[j]), int(right[j]), sign * v) if op[j] in (PRODUCT, SQUARE) else (j, ONE, sign * v)
            for j, v in rows.matrix.row(i).items()
        ]
        if cone := _cone(pairs + [(ONE, ONE, -sign * float(limit))] * bool(limit), box, orders):
            found.cones.append(cone)
            (found.rows if i < len(stated) else found.bounded).append(origin)
    return found


def _candidates(form: Form) -> Ints:
    """The one-sided rows with a product or a concave square, and with at most one such square."""
    (matrix, lower, upper), height = form.rows, form.rows.matrix.height
    rows, op = matrix.entry_rows(), form.terms.op[matrix.column]
    is_concave = (op == SQUARE) & ((matrix.value < 0) == (upper < INF)[rows])
    concave, products, squares = (
        row_sums(rows, 1.0 * kind, height) for kind in (is_concave, op == PRODUCT, op == SQUARE)
    )
    usable = (np.isinf(lower) != np.isinf(upper)) & (concave + products > 0) & (concave <= 1)
    # Beyond a few variables, a cone has a square of nearly each.
    others = matrix.lengths - squares
    usable &= (others <= (squares + _UNSQUARED) * (squares + _UNSQUARED - 1) / 2) & (squares <= _MOST_SQUARES)
    if form.row_radii:
        usable &= (row_sums(rows, form.row_radii.entries, height) == 0) & (form.row_radii.limits == 0)
    return np.flatnonzero(usable[: form.n_stated])


def _orders(form: Form) -> dict[int, list[tuple[int, float, float]]]:
    """For each variable x, the (y, a, b) of the rows `a * x + b * y >= 0`."""
    (matrix, lower, upper), found = form.rows, dict[int, list[tuple[int, float, float]]]()
    for i in np.flatnonzero((matrix.lengths == 2) & ((lower == 0) | (upper == 0))).tolist():
        ((x, a), (y, b)), sign = matrix.row(i).items(), 1.0 if lower[i] == 0 else -1.0
        found.setdefault(x, []).append((y, sign * a, sign * b))
    return found


def _cone(
    pairs: list[tuple[int, int, float]], box: Box, orders: dict[int, list[tuple[int, float, float]]]
) -> Cone | None:
    """For the row that keeps the sum of v * x * y over the pairs at most zero."""
    place: dict[int, int] = {}
    entries = tuple(
        (place.setdefault(x, len(place)), place.setdefault(y, len(place)), v) for x, y, v in pairs
    )
    if not (lorentz := _lorentz(entries, len(place))):
        return None
    known: list[tuple[tuple[int, float], ...]] = []
    for j, i in place.items():
        if j == ONE or box.lower[j] >= 0 or box.upper[j] <= 0:
            known.append(((i, 1.0 if j == ONE or box.lower[j] >= 0 else -1.0),))
        known += [((i, a), (place[y], b)) for y, a, b in orders.get(j, ()) if y in place]
    shape = _oriented(entries, len(place), tuple(known))
    return shape and Cone(
        [{j: scale} for j, scale in zip(place, lorentz.scales.tolist(), strict=True)], shape
    )


class _Lorentz(NamedTuple):
    scales: Floats  # powers of two, by which the variables are multiplied
    matrix: Matrix
    eigenvalues: Floats  # the negative one first
    eigenvectors: Matrix


@functools.lru_cache(1024)
def _lorentz(entries: _Entries, size: int) -> _Lorentz | None:
    """None unless one eigenvalue is clearly negative, and all others are clearly positive."""
    # Variables without a square must all meet each other, or the form would be zero on a plane.
    unsquared = set(range(size)) - {i for i, j, _ in entries if i == j}
    if size < 3 or sum(i in unsquared and j in unsquared for i, j, _ in entries) < math.comb(
        len(unsquared), 2
    ):
        return None
    matrix, scales = np.zeros((size, size)), np.ones(size)
    for i, j, v in entries:
        matrix[i, j] += v / 2
        matrix[j, i] += v / 2
    for _ in range(_SCALING_ROUNDS):
        step = np.exp2(np.frexp(abs(matrix).max(axis=0))[1] // 2)
        matrix, scales = matrix / np.outer(step, step), scales * step
    if not np.isfinite(matrix).all():
        return None
    values, vectors = np.linalg.eigh(matrix)
    largest = abs(values).max()
    if not (values[0] < -_SIGNED * largest and values[1] > _SIGNED * largest):
        return None
    unit = 2.0 ** math.frexp(largest)[1]
    return _Lorentz(scales, matrix / unit, values / unit, vectors)


@functools.lru_cache(1024)
def _oriented(entries: _Entries, size: int, known: _Inequalities) -> Shape | None:
    """The one of the two cones that is left, if a sum of the known inequalities excludes the other."""
    lorentz = _lorentz(entries, size)
    assert lorentz is not None
    normals = np.zeros((len(known), size))
    for normal, inequality in zip(normals, known, strict=True):
        for i, v in inequality:
            normal[i] = v / lorentz.scales[i]
    normals = (normals / np.linalg.norm(normals, axis=1, keepdims=True)) @ lorentz.eigenvectors
    normals = normals[np.argsort(-abs(normals[:, 0]), kind="stable")[:_MOST_INEQUALITIES]]
    sums = np.array(list(itertools.product((0.0, 1.0), repeat=len(normals)))) @ normals
    # A normal inside the dual cone meets the two cones with opposite signs.
    parts = sums**2 / lorentz.eigenvalues
    is_inside = (parts.sum(axis=1) < -_SIGNED * abs(parts).sum(axis=1)) & (abs(sums[:, 0]) > _SIGNED)
    if not is_inside.any():
        return None
    return Shape(lorentz.matrix, np.sign(sums[is_inside.argmax(), 0]) * lorentz.eigenvectors[:, 0])
