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
# rounding in Q and in the cut. Points are moved in by the second share.
_INSIDE, _INWARD = 1e-12, 1e-9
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


class _Scratch(NamedTuple):
    point: Floats
    image: Floats  # Q times the point


class ConeCuts:
    def __init__(self, cones: list[Cone]) -> None:
        sizes = [len(cone.coordinates) for cone in cones]
        rows: dict[int, list[Linear]] = {}
        for _, (matrix, _) in cones:  # many cones share a shape
            if id(matrix) not in rows:
                rows[id(matrix)] = [{k: v for k, v in enumerate(row) if v} for row in matrix.tolist()]
        self._cones = _Cones(
            first=starts(sizes),
            coordinates=Sparse.from_rows([y for cone in cones for y in cone.coordinates]),
            matrix=Sparse.from_rows([row for cone in cones for row in rows[id(cone.shape.matrix)]]),
            axis=np.concatenate([cone.shape.axis for cone in cones]),
        )
        self._scratch = _Scratch(np.zeros(max(sizes)), np.zeros(max(sizes)))
        self._out = Rows.blank(len(cones), len(self._cones.coordinates.column))

    def separate(self, x: Floats, tolerance: float) -> Rows | None:
        """As `GradientCuts.separate`."""
        count = _write_cone_cuts(self._cones, x, tolerance, self._scratch, self._out)
        return self._out.first(count) if count else None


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
        form, along, squared = _form_at(cones, first, size, scratch)
        # The step along the axis that reaches the cone.
        step, length = (along + math.sqrt(max(along * along + depth * form, 0.0))) / depth, math.sqrt(squared)
        if not step > tolerance * length:
            continue
        for i in range(size):
            point[i] += (step + _INWARD * length / depth) * cones.axis[first + i]
        form, along, squared = _form_at(cones, first, size, scratch)
        if not (form < -_INSIDE * squared and along < 0.0 and squared > 1e-200):
            continue
        end, limit, scale = out.matrix.start[count], 0.0, 1.0 / math.sqrt(squared)
        for i in range(size):
            for e in range(start[first + i], start[first + i + 1]):
                coefficient = scale * scratch.image[i] * value[e]
                if column[e] == ONE:
                    limit = coefficient
                else:
                    out.matrix.column[end], out.matrix.value[end] = column[e], -coefficient
                    end += 1
        out.lower[count], out.matrix.start[count + 1] = limit, end
        count += 1
    return count
