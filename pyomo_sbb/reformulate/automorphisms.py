"""A form as a coloured graph, and maps of that graph onto itself.

Colours are hashes, refined by those of the neighbours. They only suggest a map: each one is then checked
against the form's own numbers, so a collision can cost a symmetry and never invent one.
"""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.form import CURVED, PRODUCT, SQUARE, Form, Radii
from pyomo_sbb.jit import Floats, Ints, helper, kernel

_EVEN = (Curve("abs"), Curve("cos"), Curve("cosh"), Curve("power", (4.0,)))
# The kinds of edge. Each leads from a row, a sum or a term to one of its parts.
_ENTRY, _LEFT, _RIGHT, _NEGATIVE = range(4)
# The kinds of node that are not a variable's `op`.
_ROW, _ALONE = -1, -2
_MULTIPLIERS = 0x2545F4914F6CDD1D, 0x5851F42D4C957F2D
_MARK = 0x1234567
_CALL_WORK = 2000  # of a round of refinement, beside one for each edge


class _Edges(NamedTuple):
    tail: Ints
    head: Ints
    label: Ints


def _numbered(*fields: Floats | Ints) -> Ints:
    """Equal numbers for the items that agree in every field."""
    order = np.lexsort(fields)
    is_new = np.zeros(len(order), np.bool_)
    for field in fields:
        is_new[1:] |= field[order[1:]] != field[order[:-1]]
    numbers = np.empty(len(order), np.int64)
    numbers[order] = is_new.cumsum()
    return numbers


class Graph:
    """The nodes are the variables, the rows, and the sums negated: a square cannot tell the two apart."""

    def __init__(self, form: Form) -> None:
        rows, sums = form.rows, form.sums
        row_radii, sum_radii = (
            Radii.or_zeros(form.row_radii, rows.matrix),
            Radii.or_zeros(form.sum_radii, form.terms.sums),
        )
        self._edges = edges = _edges(form, row_radii, sum_radii)
        op, height, constant = form.terms.op, rows.matrix.height, form.terms.constant
        # A variable that nothing holds, and the objective, have a colour of their own.
        is_alone = np.bincount(edges.head, minlength=form.size)[: form.size] == 0
        is_alone[form.n_original :], is_alone[form.objective] = False, True
        detail = np.where(
            is_alone, np.arange(form.size), np.where(op == CURVED, form.terms.right, form.integer)
        )
        self._kinds = _numbered(
            np.concatenate([np.where(is_alone, _ALONE, op), np.full(height, _ROW), op[sums]]),
            np.concatenate([detail, np.zeros(height), form.integer[sums]]),
            np.concatenate([form.lower, rows.lower, -form.upper[sums]]),
            np.concatenate([form.upper, rows.upper, -form.lower[sums]]),
            np.concatenate([constant, np.zeros(height), -constant[sums]]),
            np.concatenate([sum_radii.limits, row_radii.limits, sum_radii.limits[sums]]),
        )
        self.work = 0

    def first_colours(self) -> Ints:
        return self._refined(self._kinds.copy())

    def marked(self, colours: Ints, node: int) -> Ints:
        """The colours once this node is told from all others."""
        colours = colours.copy()
        colours[node] ^= _MARK
        return self._refined(colours)

    def _refined(self, colours: Ints) -> Ints:
        count, heard = 0, np.empty_like(colours)
        while True:
            _mix_with_neighbours(self._edges, colours, heard)
            self.work += _CALL_WORK + len(self._edges.tail) + len(colours)
            before, count = count, 1 + int(np.count_nonzero(np.diff(np.sort(colours))))
            if count <= before or count == len(colours):
                return colours

    def mapping(self, source: Ints, target: Ints, most_work: float) -> Ints | None:
        """An automorphism from each node to one with its `source` colour in `target`, if one turns up."""
        while self.work < most_work and np.array_equal(np.sort(source), np.sort(target)):
            # Most symmetries leave every node in place that they can.
            moved, image = np.flatnonzero(source != target), np.arange(len(source))
            order, matches = (
                moved[np.argsort(colours[moved], kind="stable")] for colours in (source, target)
            )
            image[order] = matches
            if self._is_automorphism(image):
                return image
            ambiguous = np.flatnonzero(np.diff(source[order]) == 0)
            if len(ambiguous):
                node, match = order[ambiguous[0]], matches[ambiguous[0]]
            elif len(alike := np.flatnonzero(np.diff(np.sort(source)) == 0)):
                node, match = (np.argsort(colours, kind="stable")[alike[0]] for colours in (source, target))
            else:
                return None
            source, target = self.marked(source, node), self.marked(target, match)
        return None

    def _is_automorphism(self, image: Ints) -> bool:
        (tail, head, label), size = self._edges, len(image)
        self.work += _CALL_WORK + len(tail)
        changed = (image[tail] != tail) | (image[head] != head)
        tail, head, label = tail[changed], head[changed], label[changed]
        before, after = (
            np.sort((label * size + a) * size + b) for a, b in ((tail, head), (image[tail], image[head]))
        )
        return np.array_equal(self._kinds[image], self._kinds) and np.array_equal(before, after)


def _edges(form: Form, row_radii: Radii, sum_radii: Radii) -> _Edges:
    matrix, (op, left, right, sums, *_), terms = form.rows.matrix, form.terms, form.nonlinear
    negated = np.full(form.size, -1)
    negated[form.sums] = form.size + matrix.height + np.arange(len(form.sums))
    is_even = op[terms] == SQUARE
    is_even |= np.isin(right[terms], [k for k, c in enumerate(form.curves) if c in _EVEN]) & (
        op[terms] == CURVED
    )
    even, paired = terms[is_even & (negated[left[terms]] >= 0)], terms[left[terms] != form.second[terms]]
    owners = sums.entry_rows()
    parts: list[tuple[Ints, Ints, Ints | int, Floats | float, Floats | float]] = [
        (form.size + matrix.entry_rows(), matrix.column, _ENTRY, matrix.value, row_radii.entries),
        (owners, sums.column, _ENTRY, sums.value, sum_radii.entries),
        (negated[owners], sums.column, _ENTRY, -sums.value, sum_radii.entries),
        (form.sums, negated[form.sums], _NEGATIVE, 0.0, 0.0),
        (negated[form.sums], form.sums, _NEGATIVE, 0.0, 0.0),
        (terms, left[terms], _LEFT, 0.0, 0.0),
        (even, negated[left[even]], _LEFT, 0.0, 0.0),
        (paired, right[paired], np.where(op[paired] == PRODUCT, _LEFT, _RIGHT), 0.0, 0.0),
    ]
    tail, head = (np.concatenate([part[k] for part in parts]) for k in range(2))
    fields, start = np.empty((3, len(tail))), 0
    for tails, _, *values in parts:
        for field, value in zip(fields, values, strict=True):
            field[start : start + len(tails)] = value
        start += len(tails)
    return _Edges(tail, head, _numbered(*fields))


@helper
def _mixed(value: int) -> int:
    value = (value ^ (value >> 31)) * _MULTIPLIERS[0]
    value = (value ^ (value >> 29)) * _MULTIPLIERS[1]
    return value ^ (value >> 32)


@kernel
def _mix_with_neighbours(edges: _Edges, colours: Ints, heard: Ints) -> None:
    """Two steps, so that variables hear from those that share a row."""
    for _ in range(2):
        for node in range(len(colours)):
            heard[node] = 0
        for k in range(len(edges.tail)):
            tail, head, label = edges.tail[k], edges.head[k], (edges.label[k] + 1) * _MULTIPLIERS[1]
            heard[tail] += _mixed(colours[head] + label)
            heard[head] += _mixed(colours[tail] - label)
        for node in range(len(colours)):
            colours[node] = _mixed(colours[node] * _MULTIPLIERS[0] + heard[node])
