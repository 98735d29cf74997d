"""Cuts for second-order cones, each written as a quadratic form with one negative eigenvalue.

Where such a form y'Qy is at most zero, y lies in one of two opposite cones. Two points p and y of the same
cone have p'Qy <= 0, so any point inside the cone gives a cut, however it was found.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import Rows, Sparse, starts
from pyomo_sbb.jit import Floats, Ints, Matrix, helper, kernel

# A point counts as inside if the form is below zero by this share of its squared length. That covers the
# rounding in Q and in the cut. Points are moved in as far as the second share, which every bound then lacks.
_INSIDE, _INWARD = 1e-12, 1e-11
# The two factors of a rotated cone are left as they are up to this stretch, and get no more than the second.
_LEAST_STRETCH, _MOST_STRETCH = 32.0, 2.0**14
# In place of a variable, the number 1.
ONE = -1


class Shape(NamedTuple):
    matrix: Matrix  # Q, with eigenvalues of at most 1 in size
    axis: Floats  # a unit vector inside the cone


class Cone(NamedTuple):
    coordinates: list[Linear]  # each y as a sum of variables, which no other coordinate holds
    shape: Shape


class _Cones(NamedTuple):
    first: Ints  # by cone: its first coordinate
    coordinates: Sparse
    matrix: Sparse  # by coordinate: its row of Q, with columns counted within the cone
    axis: Floats  # by coordinate
    partner: Ints  # by coordinate: the one that it is multiplied by, if that is all that both do; else -1


class _Scratch(NamedTuple):
    point: Floats
    image: Floats  # Q times the point
    stretch: Floats  # by which each coordinate is multiplied


class ConeCuts:
    def __init__(self, cones: list[Cone]) -> None:
        sizes = [len(cone.coordinates) for cone in cones]
        rows: dict[int, list[Linear]] = {}
        partners: dict[int, list[int]] = {}
        for _, (matrix, _) in cones:  # many cones share a shape
            if id(matrix) not in rows:
                rows[id(matrix)] = [{k: v for k, v in enumerate(row) if v} for row in matrix.tolist()]
                partners[id(matrix)] = _partners(rows[id(matrix)])
        self._cones = _Cones(
            first=starts(sizes),
            coordinates=Sparse.from_rows([y for cone in cones for y in cone.coordinates]),
            matrix=Sparse.from_rows([row for cone in cones for row in rows[id(cone.shape.matrix)]]),
            axis=np.concatenate([cone.shape.axis for cone in cones]),
            partner=np.array([k for cone in cones for k in partners[id(cone.shape.matrix)]], np.int64),
        )
        self._scratch = _Scratch(*np.zeros((3, max(sizes))))
        self._out = Rows.blank(len(cones), len(self._cones.coordinates.column))

    def separate(self, x: Floats, tolerance: float) -> Rows | None:
        """As `GradientCuts.separate`."""
        count = _write_cone_cuts(self._cones, x, tolerance, self._scratch, self._out)
        return self._out.first(count) if count else None


def _partners(rows: list[Linear]) -> list[int]:
    only = [next(iter(row)) if len(row) == 1 else -1 for row in rows]
    return [k if k not in (-1, i) and only[k] == i else -1 for i, k in enumerate(only)]


@helper
def _balance(cones: _Cones, first: int, size: int, scratch: _Scratch) -> None:
    """Shrink a rotated cone's larger factor and grow the other, which maps the cone onto itself.

    Otherwise the larger one's units would decide what counts as a violation.
    """
    point, stretch, rest = scratch.point, scratch.stretch, 0.0
    for i in range(size):
        stretch[i] = 1.0
        rest += point[i] ** 2 if cones.partner[first + i] < 0 else 0.0
    for i in range(size):
        k = cones.partner[first + i]
        if k < 0:
            continue
        balanced = math.sqrt(max(abs(point[i] * point[k]), rest))
        if abs(point[i]) > _LEAST_STRETCH * balanced > 0.0:
            stretch[k] = min(abs(point[i]) / balanced, _MOST_STRETCH)
            stretch[i] = 1.0 / stretch[k]
            point[i], point[k] = point[i] * stretch[i], point[k] * stretch[k]
            return


@helper
def _form_at(cones: _Cones, first: int, size: int, scratch: _Scratch) -> tuple[float, float, float]:
    """Write Q times the point. Returns point'Q point, axis'Q point and the point's squared length."""
    value = along = squared = 0.0
    for i in range(size):
        total = 0.0
        for e in range(cones.matrix.start[first + i], cones.matrix.start[first + i + 1]):
            total += cones.matrix.value[e] * scratch.point[cones.matrix.column[e]]
        scratch.image[i] = total
        value, along = value + total * scratch.point[i], along + total * cones.axis[first + i]
        squared += scratch.point[i] ** 2
    return value, along, squared


@helper
def _step_to_cone(form: float, along: float, depth: float) -> float:
    """The step along the axis that lowers the form by `form`."""
    return (along + math.sqrt(max(along * along + depth * form, 0.0))) / depth


@kernel
def _write_cone_cuts(cones: _Cones, x: Floats, tolerance: float, scratch: _Scratch, out: Rows) -> int:
    start, column, value = cones.coordinates
    point, count = scratch.point, 0
    for k in range(len(cones.first) - 1):
        first, size = cones.first[k], cones.first[k + 1] - cones.first[k]
        for i in range(size):
            point[i] = cones.axis[first + i]
        depth = -_form_at(cones, first, size, scratch)[0]
        for i in range(size):
            point[i] = 0.0
            for e in range(start[first + i], start[first + i + 1]):
                point[i] += value[e] * (1.0 if column[e] == ONE else x[column[e]])
        _balance(cones, first, size, scratch)
        form, along, squared = _form_at(cones, first, size, scratch)
        step = _step_to_cone(form, along, depth)
        if not step > tolerance * math.sqrt(squared):
            continue
        step = _step_to_cone(form + _INWARD * (squared + step * step), along, depth)
        for i in range(size):
            point[i] += step * cones.axis[first + i]
        form, along, squared = _form_at(cones, first, size, scratch)
        if not (form < -_INSIDE * squared and along < 0.0 and squared > 1e-200):
            continue
        end, limit, scale = out.matrix.start[count], 0.0, 1.0 / math.sqrt(squared)
        for i in range(size):
            for e in range(start[first + i], start[first + i + 1]):
                coefficient = scale * scratch.image[i] * scratch.stretch[i] * value[e]
                if column[e] == ONE:
                    limit = coefficient
                else:
                    out.matrix.column[end], out.matrix.value[end] = column[e], -coefficient
                    end += 1
        out.lower[count], out.matrix.start[count + 1] = limit, end
        count += 1
    return count
