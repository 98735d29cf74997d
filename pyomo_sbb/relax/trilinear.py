"""The envelopes of a product of three factors (2.3.1; Meyer and Floudas, 2004).

It is linear in each, so a plane is under it if it is so at the eight vertices. Two slopes of each facet are
those of edges of the box. A `choice` names them, and the third slope and the intercept follow.
"""

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import PRODUCT, Terms
from pyomo_sbb.form.radius import ALLOWED
from pyomo_sbb.form.rounding import INF
from pyomo_sbb.jit import Floats, Ints, helper

_EDGE_PAIRS, _AXES = 16, 3
_WIDEST = 1e6


@helper
def _split_off(terms: Terms, w: int) -> tuple[int, int]:
    """A product's two factors, one that is itself a product first."""
    left, right = terms.left[w], terms.right[w]
    return (left, right) if terms.op[left] == PRODUCT else (right, left)


@helper
def factors(terms: Terms, w: int, choice: int) -> tuple[int, int, int]:
    """Those of a product of a product, the one whose slope follows from the others last."""
    inner, z = _split_off(terms, w)
    x, y, axis = terms.left[inner], terms.right[inner], choice // _EDGE_PAIRS
    return (x, y, z) if axis == 0 else (y, z, x) if axis == 1 else (z, x, y)


@helper
def _is_bounded(box: Box, j: int) -> bool:
    return box.lower[j] > -_WIDEST and box.upper[j] < _WIDEST


@helper
def is_trilinear(terms: Terms, w: int, relaxed: Ints, box: Box) -> bool:
    """Whether the envelopes can beat McCormick's rows, which are exact where two factors end at zero."""
    inner = _split_off(terms, w)[0]
    # The factors of a product without estimators, such as a perspective, may have no column in the LP.
    if terms.op[inner] != PRODUCT or not relaxed[inner]:
        return False
    at_zero = 0
    for j in factors(terms, w, 0):
        if not (_is_bounded(box, j) and box.lower[j] < box.upper[j]):
            return False
        at_zero += box.lower[j] == 0.0 or box.upper[j] == 0.0
    return at_zero < 2


@helper
def _end(box: Box, j: int, bits: int) -> float:
    return box.upper[j] if bits & 1 else box.lower[j]


@helper
def trilinear_plane(
    x: int, y: int, z: int, sign: float, choice: int, box: Box
) -> tuple[float, float, float, float]:
    """(a, b, c, d) with sign * x * y * z >= a x + b y + c z + d."""
    # A region's facet is also written for the root's box, where a missing bound would hide a vertex.
    if not (_is_bounded(box, x) and _is_bounded(box, y) and _is_bounded(box, z)):
        return 0.0, 0.0, 0.0, -INF
    a = sign * _end(box, y, choice) * _end(box, z, choice >> 1)
    b = sign * _end(box, x, choice >> 2) * _end(box, z, choice >> 3)
    low, high, bottom, top, size = box.lower[z], box.upper[z], INF, INF, 0.0
    for corner in range(4):
        p, q = _end(box, x, corner), _end(box, y, corner >> 1)
        bottom = min(bottom, sign * p * q * low - a * p - b * q)
        top = min(top, sign * p * q * high - a * p - b * q)
        size = max(size, abs(p * q) * max(-low, high) + abs(a * p) + abs(b * q))
    c = (top - bottom) / (high - low) if low < high else 0.0
    return a, b, c, min(bottom - c * low, top - c * high) - 4.0 * ALLOWED * (size + abs(c) * max(-low, high))


@helper
def best_facet(terms: Terms, w: int, sign: float, point: Floats, box: Box) -> tuple[int, float]:
    """The choice whose plane is highest at the point, and its height."""
    best, highest = 0, -INF
    for choice in range(_AXES * _EDGE_PAIRS):
        x, y, z = factors(terms, w, choice)
        a, b, c, d = trilinear_plane(x, y, z, sign, choice, box)
        height = a * point[x] + b * point[y] + c * point[z] + d
        if height > highest:
            best, highest = choice, height
    return best, highest
