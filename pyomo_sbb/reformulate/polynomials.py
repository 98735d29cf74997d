"""Join the powers of one variable in a sum into one term, whose envelope is tighter than theirs."""

import math
from collections import defaultdict

from pyomo_sbb.form.curves import Curve
from pyomo_sbb.form.form import SQUARE
from pyomo_sbb.form.functions import MAX_DEGREE
from pyomo_sbb.form.radius import excess, plus
from pyomo_sbb.reformulate.affine import Affine
from pyomo_sbb.reformulate.simplify import Simplifier

# Coefficients further apart than this would blur the roots that serve as knots.
_WIDEST_RATIO = 1e9


def join_polynomials(algebra: Simplifier, a: Affine) -> Affine:
    draft = algebra.draft
    powers: dict[int, dict[int, int]] = defaultdict(dict)
    for j in a[0]:
        if draft.op[j] >= SQUARE:
            base, p = algebra.as_power(j)
            if p in range(2, MAX_DEGREE + 1):
                powers[base][int(p)] = j
    linear = dict(a[0]) if powers else a[0]
    for base, members in powers.items():
        # A linear part leaves the envelope as it is, but intervals need it to bound a free variable.
        free = math.isinf(draft.upper[base] - draft.lower[base]) and base in linear
        if max(members) < 3 or (len(members) < 2 and not free):
            continue
        if base in linear:
            members[1] = base
        sizes = [abs(linear[j]) for j in members.values()]
        # A curve's coefficients have no radius of their own.
        if max(sizes) < _WIDEST_RATIO * min(sizes) and not any(excess(linear[j]) for j in members.values()):
            lead = linear[members[max(members)]]
            coefficients = [
                linear.pop(members[k]) / lead if k in members else 0.0 for k in range(max(members) + 1)
            ]
            w = algebra.curve(Curve("polynomial", tuple(coefficients)), base)
            linear[w] = plus(linear.get(w, 0.0), lead)
    return algebra.residues.cleared((linear, a[1]))
