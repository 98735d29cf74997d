"""Exact sparse first and second derivatives of a form's rows, by its original variables."""

import numpy as np

from pyomo_sbb.form.form import (
    CURVED,
    POWER,
    PRODUCT,
    QUOTIENT,
    SQUARE,
    Form,
    Sparse,
    ranges,
    row_sums,
)
from pyomo_sbb.form.values import BY_L, BY_LL, BY_LR, BY_R, BY_RR, evaluate
from pyomo_sbb.jit import Floats, Ints, kernel

# Patterns beyond this many entries, and so many for each edge of the graph, are too dense to solve with.
MAX_ENTRIES, _ENTRIES_PER_EDGE = 4_000_000, 8
# Stands in for the infinite slope at the edge of a domain.
_STEEPEST = 1e20


class TooDense(Exception):
    """The derivatives have too many entries."""


@kernel
def _pattern(edges: Sparse, n_original: int, start: Ints, column: Ints, seen: Ints) -> bool:
    """List the original variables under each node. False if `column` is too short."""
    count = 0
    for j in range(len(edges.start) - 1):
        if j < n_original:
            column[count] = j
            count += 1
        for e in range(edges.start[j], edges.start[j + 1]):
            for k in range(start[edges.column[e]], start[edges.column[e] + 1]):
                if seen[column[k]] != j:
                    if count == len(column):
                        return False
                    seen[column[k]] = j
                    column[count] = column[k]
                    count += 1
        start[j + 1] = count
    return True


@kernel
def _forward(edges: Sparse, n_original: int, gradients: Sparse, work: Floats) -> None:
    start, column, value = gradients
    for j in range(n_original, len(start) - 1):
        for e in range(edges.start[j], edges.start[j + 1]):
            for k in range(start[edges.column[e]], start[edges.column[e] + 1]):
                work[column[k]] += edges.value[e] * value[k]
        for k in range(start[j], start[j + 1]):
            value[k], work[column[k]] = work[column[k]], 0.0


@kernel
def _reverse(edges: Sparse, adjoint: Floats) -> None:
    for j in range(len(adjoint) - 1, -1, -1):
        for e in range(edges.start[j], edges.start[j + 1]):
            adjoint[edges.column[e]] += edges.value[e] * adjoint[j]


class Derivatives:
    """Derivatives of `outputs @ z`, where z holds the form's variables as functions of the original ones."""

    def __init__(self, form: Form, outputs: Sparse) -> None:
        self.form, self.outputs = form, outputs
        n, terms, nonlinear = form.n_original, form.terms, form.nonlinear
        op = terms.op[nonlinear]
        binary = nonlinear[(op == PRODUCT) | (op == QUOTIENT) | (op == POWER)]
        # The graph has a node for each variable, then one for each output.
        tails = np.concatenate([nonlinear, binary, terms.sums.entry_rows(), form.size + outputs.entry_rows()])
        heads = np.concatenate(
            [terms.left[nonlinear], terms.right[binary], terms.sums.column, outputs.column]
        )
        self._partial_of = np.concatenate([5 * nonlinear + BY_L, 5 * binary + BY_R])
        weights = np.concatenate([np.zeros(len(self._partial_of)), terms.sums.value, outputs.value])
        self._edges = Sparse.from_entries(form.size + outputs.height, tails, heads, weights)
        self._edge_of = self._edges.start[tails[: len(self._partial_of)]]
        self._edge_of[len(nonlinear) :] += 1  # a right operand follows the left one
        self._most_entries = MAX_ENTRIES + _ENTRIES_PER_EDGE * len(tails)
        self._gradients = self._gradient_pattern()
        self._first = self._gradients.start[form.size]
        self.jacobian_rows = self._gradients.entry_rows()[self._first :] - form.size
        self.jacobian_columns = self._gradients.column[self._first :]
        self._hessian_pattern(binary)

        self.z, self._partials, self._work = np.zeros(form.size), np.zeros((form.size, 5)), np.zeros(n)
        self._added, self._output_rows = np.arange(n, form.size), outputs.entry_rows()
        self._current = False

    def _gradient_pattern(self) -> Sparse:
        n, capacity = self.form.n_original, self.form.n_original + 4 * len(self._edges.column)
        start = np.zeros(self._edges.height + 1, np.int64)
        while not _pattern(self._edges, n, start, column := np.empty(capacity, np.int64), np.full(n, -1)):
            if capacity > self._most_entries:
                raise TooDense
            capacity *= 4
        return Sparse(start, column[: start[-1]], np.ones(start[-1]))

    def _hessian_pattern(self, binary: Ints) -> None:
        """List the products of two gradient entries that add up to the Hessian's lower triangle."""
        op, left, right = self.form.terms[:3]
        curved = np.flatnonzero((op == SQUARE) | (op == CURVED) | (op == POWER))
        curved_right = binary[op[binary] != PRODUCT]
        term = np.concatenate([curved, binary, binary, curved_right])
        which = np.repeat(
            [BY_LL, BY_LR, BY_LR, BY_RR], [len(curved), len(binary), len(binary), len(curved_right)]
        )
        a = np.concatenate([left[curved], left[binary], right[binary], right[curved_right]])
        b = np.concatenate([left[curved], right[binary], left[binary], right[curved_right]])
        start, column, _ = self._gradients
        lengths = self._gradients.lengths
        sizes = lengths[a] * lengths[b]
        if sizes.sum() > self._most_entries:
            raise TooDense
        pair = np.repeat(np.arange(len(term)), sizes)
        i, j = np.divmod(ranges(np.zeros_like(sizes), sizes), lengths[b][pair])
        i, j = start[a][pair] + i, start[b][pair] + j
        lower = column[i] >= column[j]
        self._i, self._j, self._term = i[lower], j[lower], term[pair[lower]]
        self._second_of = 5 * self._term + which[pair[lower]]
        width = max(self.form.n_original, 1)
        keys, self._slot = np.unique(column[self._i] * width + column[self._j], return_inverse=True)
        self.hessian_rows, self.hessian_columns = np.divmod(keys, width)

    def move_to(self, x: Floats) -> Floats:
        """Set the point, and return the outputs' values there."""
        self.z[: len(x)] = x
        evaluate(self.form.terms, self._added, self.z, self.z, self._partials)
        self._current = False
        return row_sums(
            self._output_rows, self.outputs.value * self.z[self.outputs.column], self.outputs.height
        )

    def jacobian(self) -> Floats:
        """The entries at `jacobian_rows` and `jacobian_columns`."""
        if not self._current:
            partials = self._partials.ravel()
            if not abs(partials).max() < _STEEPEST:
                np.nan_to_num(partials, copy=False, posinf=_STEEPEST, neginf=-_STEEPEST)
            self._edges.value[self._edge_of] = partials[self._partial_of]
            _forward(self._edges, self.form.n_original, self._gradients, self._work)
            self._current = True
        return self._gradients.value[self._first :]

    def hessian(self, weights: Floats) -> Floats:
        """The entries at `hessian_rows` and `hessian_columns`, for the weighted sum of the outputs."""
        self.jacobian()
        adjoint = np.zeros(self._edges.height)
        adjoint[self.form.size :] = weights
        _reverse(self._edges, adjoint)
        gradient = self._gradients.value
        parts = adjoint[self._term] * self._partials.ravel()[self._second_of]
        return row_sums(self._slot, parts * gradient[self._i] * gradient[self._j], len(self.hessian_rows))
