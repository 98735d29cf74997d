"""Tangent planes to convex expressions. They hold everywhere in the root's box."""

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, SQUARE, SUM, Form, Rows, Sparse, Terms
from pyomo_sbb.form.radius import ALLOWED, SIGN_MARGIN
from pyomo_sbb.form.values import BY_L, BY_R, evaluate
from pyomo_sbb.jit import Floats, Ints, Matrix, kernel
from pyomo_sbb.relax.convexity import ConvexExpression
from pyomo_sbb.relax.recipes import UNDER

# The point is moved inward by these shares of the box until the gradient is usable.
_NUDGES = (0.0, 1e-6, 1e-3, 0.5)
_STEEPEST = 1e9
# A node with so much weight may be small enough to have lost digits.
_UNDERFLOWED = 1e100


class GradientCuts:
    def __init__(self, form: Form, expressions: dict[int, ConvexExpression], box: Box) -> None:
        self._terms = form.terms
        self._expressions = [
            (w, 1.0 if e.side == UNDER else -1.0, np.array(e.nodes), np.array(e.leaves))
            for w, e in expressions.items()
        ]
        self._lower, self._upper = box.lower.copy(), box.upper.copy()
        self._z, self._adjoint, self._size = np.zeros((3, form.size))
        self._partials = np.zeros((form.size, 5))

    def separate(self, x: Floats, tolerance: float) -> Rows | None:
        """The planes at x that x breaks by more than a relative `tolerance`; all of them if that is -inf."""
        z, rows, limits = self._z, [], []
        point = x.clip(self._lower, self._upper)
        for w, sign, nodes, leaves in self._expressions:
            z[leaves] = point[leaves]
            for nudge in _NUDGES:
                if nudge:
                    room = np.minimum(self._upper[leaves] - self._lower[leaves], 1.0) * nudge
                    z[leaves] = point[leaves].clip(self._lower[leaves] + room, self._upper[leaves] - room)
                if not evaluate(self._terms, nodes, z, z, self._partials):
                    continue
                if sign * (z[w] - x[w]) <= tolerance * max(1.0, abs(z[w])):
                    break
                limit = _plane(self._terms, nodes, leaves, z, self._partials, sign, self._adjoint, self._size)
                if abs(limit) < np.inf:
                    rows.append(
                        {w: sign} | dict(zip(leaves.tolist(), (-self._adjoint[leaves]).tolist(), strict=True))
                    )
                    limits.append(limit)
                    break
        return Rows(Sparse.from_rows(rows), np.array(limits), np.full(len(rows), np.inf)) if rows else None


@kernel
def _plane(
    terms: Terms,
    nodes: Ints,
    leaves: Ints,
    z: Floats,
    partials: Matrix,
    sign: float,
    adjoint: Floats,
    size: Floats,
) -> float:
    """Write the gradient of sign * the last node to `adjoint`. Returns the plane's intercept, or NaN."""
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
