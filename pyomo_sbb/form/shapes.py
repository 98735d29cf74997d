"""Which way each term moves and curves over a box."""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.curves import PERIODIC_LIMIT, span
from pyomo_sbb.form.form import CURVED, PRODUCT, QUOTIENT, SQUARE, Form, Terms
from pyomo_sbb.jit import Bools, Ints, helper, kernel


class Shapes(NamedTuple):
    """By variable. A sign is 1 or -1 where it holds over the whole box, and else 0."""

    by_left: Ints
    by_right: Ints
    bend: Ints  # of a term with one operand
    defined: Bools


def shapes(form: Form, box: Box) -> Shapes:
    by_left, by_right, bend = np.zeros((3, form.size), np.int64)
    result = Shapes(by_left, by_right, bend, np.zeros(form.size, np.bool_))
    _classify(form.terms, form.nonlinear, box, result)
    return result


@helper
def _sign(low: float, high: float) -> int:
    return 1 if low >= 0.0 else -1 if high <= 0.0 else 0


@kernel
def _classify(terms: Terms, which: Ints, box: Box, out: Shapes) -> None:
    for j in which:
        op, low, high = terms.op[j], box.lower[terms.left[j]], box.upper[terms.left[j]]
        if op == CURVED:
            c = terms.curves[terms.right[j]]
            if c.period > 0.0 and not (high - low < c.period and abs(low) < PERIODIC_LIMIT):
                continue
            first, last = span(c, low, high)
            while first < last and c.band_radius[first % c.pieces] > 0.0:
                first += 1
            slope, bend = c.slope[first % c.pieces], c.bend[first % c.pieces]
            defined = c.period > 0.0 or (c.knots[0] <= low and high <= c.knots[c.pieces])
            for k in range(first + 1, last + 1):
                i = k % c.pieces
                if c.band_radius[i] > 0.0:  # as good as straight
                    continue
                defined &= c.pole[i] == 0.0
                kink = c.bend[i] == 0.0 and c.terms == 0  # a polynomial is straight only by rounding
                slope = slope if c.slope[i] == slope and c.pole[i] == 0.0 else 0.0
                bend = c.slope[i] if kink else bend if c.bend[i] == bend and c.pole[i] == 0.0 else 0.0
            out.by_left[j], out.bend[j], out.defined[j] = int(slope), int(bend), defined
        elif op <= SQUARE:
            own, other = _sign(low, high), _sign(box.lower[terms.right[j]], box.upper[terms.right[j]])
            out.by_left[j], out.bend[j] = other, op == SQUARE
            out.by_right[j] = own if op == PRODUCT or op == SQUARE else -own * abs(other)
            out.defined[j] = op != QUOTIENT or other != 0
