"""Tangent planes to convex expressions. They hold everywhere in the root's box."""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, SQUARE, SUM, Form, Rows, Sparse, Terms
from pyomo_sbb.form.radius import ALLOWED, SIGN_MARGIN
from pyomo_sbb.form.values import BY_L, BY_R, evaluate
from pyomo_sbb.jit import Floats, Ints, Matrix, helper, kernel
from pyomo_sbb.relax.convexity import ConvexExpression
from pyomo_sbb.relax.recipes import UNDER

# The point is moved inward by these shares of the box until the gradient is usable.
_NUDGES = (0.0, 1e-6, 1e-3, 0.5)
_STEEPEST = 1e9
# A node with so much weight may be small enough to have lost digits.
_UNDERFLOWED = 1e100


class _Expressions(NamedTuple):
    nodes: Sparse  # the last of each row is the expression's own variable
    leaves: Sparse
    sign: Floats  # 1 where it is convex, and -1 where it is concave


class _Scratch(NamedTuple):
    z: Floats
    partials: Matrix
    adjoint: Floats
    size: Floats  # of the terms that went into each adjoint


class GradientCuts:
    def __init__(self, form: Form, expressions: dict[int, ConvexExpression], box: Box) -> None:
        self._terms, self._box, size = form.terms, box.copy(), form.size
        self._expressions = _Expressions(
            nodes=Sparse.from_rows([dict.fromkeys(e.nodes, 0.0) for e in expressions.values()]),
            leaves=Sparse.from_rows([dict.fromkeys(e.leaves, 0.0) for e in expressions.values()]),
            sign=np.array([1.0 if e.side == UNDER else -1.0 for e in expressions.values()]),
        )
        self._scratch = _Scratch(np.zeros(size), np.zeros((size, 5)), np.zeros(size), np.zeros(size))
        self._out = Rows.blank(len(expressions), len(expressions) + len(self._expressions.leaves.column))

    def separate(self, x: Floats, tolerance: float) -> Rows | None:
        """The planes at x that x breaks by more than a relative `tolerance`; all of them if that is -inf.

        They are valid until the next call.
        """
        count = _write_gradient_cuts(
            self._terms, self._expressions, self._box, x, tolerance, self._scratch, self._out
        )
        return self._out.first(count) if count else None


@kernel
def _write_gradient_cuts(
    terms: Terms,
    expressions: _Expressions,
    box: Box,
    x: Floats,
    tolerance: float,
    scratch: _Scratch,
    out: Rows,
) -> int:
    start, column, value = out.matrix
    z, count = scratch.z, 0
    for k in range(len(expressions.sign)):
        nodes = expressions.nodes.column[expressions.nodes.start[k] : expressions.nodes.start[k + 1]]
        leaves = expressions.leaves.column[expressions.leaves.start[k] : expressions.leaves.start[k + 1]]
        w, sign = nodes[-1], expressions.sign[k]
        for nudge in _NUDGES:
            for j in leaves:
                room = min(box.upper[j] - box.lower[j], 1.0) * nudge
                z[j] = min(max(x[j], box.lower[j] + room), box.upper[j] - room)
            if not evaluate(terms, nodes, z, z, scratch.partials):
                continue
            if sign * (z[w] - x[w]) <= tolerance * max(1.0, abs(z[w])):
                break
            limit = _plane(terms, nodes, leaves, sign, scratch)
            if abs(limit) < np.inf:
                end = start[count]
                column[end], value[end] = w, sign
                for j in leaves:
                    end += 1
                    column[end], value[end] = j, -scratch.adjoint[j]
                out.lower[count], start[count + 1] = limit, end + 1
                count += 1
                break
    return count


@helper
def _plane(terms: Terms, nodes: Ints, leaves: Ints, sign: float, scratch: _Scratch) -> float:
    """Write the gradient of sign * the last node to `adjoint`. Returns the plane's intercept, or NaN."""
    z, partials, adjoint, size = scratch
    for j in nodes:
        adjoint[j] = size[j] = 0.0
    for j in leaves:
        adjoint[j] = size[j] = 0.0
    adjoint[nodes[-1]], size[nodes[-1]] = sign, 1.0
    doubt = 0.0
    for position in range(len(nodes) - 1, -1, -1):
        j = nodes[position]
        if not size[j] < _UNDERFLOWED:
            return np.nan
        doubt += size[j] * abs(z[j])
        linear = terms.op[j] == SUM
        first = terms.sums.start[j]
        for k in range(
            terms.sums.start[j + 1] - first if linear else 1 if terms.op[j] in (CURVED, SQUARE) else 2
        ):
            child = terms.sums.column[first + k] if linear else terms.right[j] if k else terms.left[j]
            slope = terms.sums.value[first + k] if linear else partials[j, BY_R if k else BY_L]
            adjoint[child] += slope * adjoint[j]
            size[child] += abs(slope) * size[j]
    intercept = sign * z[nodes[-1]]
    for j in leaves:
        if not size[j] < _STEEPEST:
            return np.nan
        intercept -= adjoint[j] * z[j]
        doubt += size[j] * max(abs(z[j]), 1.0)
    return intercept - SIGN_MARGIN * ALLOWED * doubt
