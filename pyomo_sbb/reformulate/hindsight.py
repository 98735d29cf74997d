"""What a draft's rows say that its terms should have known. With it the model is translated again."""

from collections import defaultdict
from typing import NamedTuple

from pyomo_sbb.form.draft import Draft, Linear, Row
from pyomo_sbb.form.form import PRODUCT, SQUARE, SUM, VARIABLE
from pyomo_sbb.form.radius import excess, negated, over, radius, times
from pyomo_sbb.reformulate.affine import Affine, scaled, single
from pyomo_sbb.reformulate.algebra import Algebra
from pyomo_sbb.reformulate.phasors import in_parts

# A variable gives way to a multiple of another only up to this factor, which magnifies a row's tolerance.
_WIDEST_RATIO = 1e4
_FEWEST_PHASORS = 2


class Hindsight(NamedTuple):
    equals: dict[int, Affine]  # operands that a row makes a multiple of another, as a stream's two ends are
    phasors: dict[int, Affine]  # see `Simplifier.phasors`


def look_back(algebra: Algebra, for_equals: bool, for_phasors: bool) -> Hindsight:
    draft = algebra.draft
    if max(draft.op, default=SUM) <= SUM or not (for_equals or for_phasors):
        return Hindsight({}, {})
    equalities = [row for row in draft.rows if row.lower == row.upper]
    equals = _equal_operands(draft, equalities) if for_equals else {}
    return Hindsight(equals, _phasors(algebra, equalities) if for_phasors and SQUARE in draft.op else {})


def _equal_operands(draft: Draft, equalities: list[Row]) -> dict[int, Affine]:
    ties: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for row in equalities:
        if len(row.linear) == 2 and not (row.lower or excess(row.lower) or excess(row.upper)):
            (x, a), (y, b) = row.linear.items()
            if all(draft.op[j] == VARIABLE and not draft.integer[j] for j in (x, y)):
                ties[x].append((y, negated(over(a, b))))
                ties[y].append((x, negated(over(b, a))))
    operands = (
        {k for j, op in enumerate(draft.op) if op != VARIABLE for k in draft.operands(j)} if ties else ()
    )
    equals: dict[int, Affine] = {}
    reached: set[int] = set()
    for root in [j for j in sorted(ties) if j in operands]:
        queue = [] if root in reached else [(root, 1.0)]
        reached.add(root)
        for x, scale in queue:
            for y, ratio in ties[x]:
                multiple = times(scale, ratio)
                if (
                    y not in reached
                    and 1 / _WIDEST_RATIO <= abs(multiple) <= _WIDEST_RATIO
                    and not excess(multiple)
                ):
                    reached.add(y)
                    queue.append((y, multiple))
        if any(x in operands for x, _ in queue[1:]):
            equals |= {x: single(root, scale) for x, scale in queue[1:]}
    return equals


def _phasors(algebra: Algebra, equalities: list[Row]) -> dict[int, Affine]:
    """Empty unless some product would be multiplied out.

    A modulus counts if it is named or kept from zero, as a voltage's is and a current's is not.
    """
    draft = algebra.draft
    parts = [
        _parts(draft, row.linear)
        for row in draft.rows
        if row.lower > 0 or row.upper < 0 or len(row.linear) == 3
    ]
    parts += [
        _parts(draft, algebra.definition(j)[0])
        for j, (columns, *_) in draft.sums.items()
        if len(columns) == 2
    ]
    pairs = list(filter(None, parts))
    if len(pairs) < _FEWEST_PHASORS:
        return {}
    products = [(draft.left[j], draft.right[j]) for j, op in enumerate(draft.op) if op == PRODUCT]
    linear = [row for row in equalities if all(draft.op[j] == VARIABLE for j in row.linear)]
    known = {j: single(j) for pair in pairs for j in pair}
    _add_linear_functions(algebra, known, linear)
    for x, y in products:
        a, b = (in_parts(algebra, known, algebra.definition(k)) for k in (x, y))
        if a and b and (a, b) != (single(x), single(y)):
            return known
    return {}


def _parts(draft: Draft, linear: Linear) -> tuple[int, ...] | None:
    """Two variables whose squares have one weight here, beside one other term at most."""
    if not 2 <= len(linear) <= 3:
        return None
    weight = sorted(linear.values())[1]
    terms = [j for j, v in linear.items() if v == weight]
    if len(terms) != 2:
        return None
    is_pair = all(draft.op[j] == SQUARE and draft.op[draft.left[j]] == VARIABLE for j in terms)
    return tuple(draft.left[j] for j in terms) if is_pair else None


def _add_linear_functions(algebra: Algebra, known: dict[int, Affine], rows: list[Row]) -> None:
    rows_of: dict[int, list[Row]] = defaultdict(list)
    for row in rows:
        for j in row.linear:
            rows_of[j].append(row)
    queue = rows.copy()
    for row in queue:
        unknown = [j for j in row.linear if j not in known]
        if len(unknown) != 1 or _WIDEST_RATIO * abs(row.linear[j := unknown[0]]) < max(
            map(abs, row.linear.values())
        ):
            continue
        rest = {k: v for k, v in row.linear.items() if k != j}, negated(max(row.lower, row.upper, key=radius))
        if value := in_parts(algebra, known, scaled(rest, over(-1.0, row.linear[j]))):
            known[j] = value
            queue += rows_of[j]
