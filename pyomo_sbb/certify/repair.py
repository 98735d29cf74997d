"""Change an LP's duals, in rationals, so that rounding leaves nothing on a column without a bound."""

from collections import defaultdict
from collections.abc import Sequence

from flint import fmpq

from pyomo_sbb.certify.scribe import approximate
from pyomo_sbb.checker.exact import UNIT, ZERO
from pyomo_sbb.checker.model import Linear, Row, combine

# The most entries that the elimination may touch.
_MOST_WORK = 200_000
_RESIDUAL = -1  # its key in an equation; the others are the positions of rows


def cancelling(
    weights: Sequence[fmpq], rows: Sequence[Row], total: Linear, columns: Sequence[int]
) -> list[fmpq]:
    """Weights under which the rows' `total` lacks these columns, or as many of the first ones as can be."""
    equations: dict[int, Linear] = defaultdict(dict)
    wanted = set(columns)
    for i, row in enumerate(rows):
        for j in row.linear.keys() & wanted:
            equations[j][i] = row.linear[j]
    # An inequality's weight must stay positive, so the large ones should take the change.
    room = [
        abs(approximate(weight)) * (1e3 if row.equality else 1)
        for weight, row in zip(weights, rows, strict=True)
    ]
    solved: dict[int, Linear] = {}
    order: dict[int, int] = {}
    work = 0
    for j in columns:
        equation = equations[j] | ({_RESIDUAL: total[j]} if j in total else {})
        while known := [i for i in equation if i in solved]:
            i = min(known, key=order.__getitem__)
            equation = combine([(UNIT, equation), (-equation[i], solved[i])])
            work += len(equation)
        if work > _MOST_WORK:
            break
        if free := [i for i in equation if i != _RESIDUAL]:
            pivot = max(free, key=lambda i: room[i] * abs(approximate(equation[i])))
            order[pivot], solved[pivot] = len(order), combine([(1 / equation[pivot], equation)])
    changes = {_RESIDUAL: UNIT}
    for pivot, equation in reversed(solved.items()):
        changes[pivot] = -sum((a * changes[i] for i, a in equation.items() if i in changes), ZERO)
    found = [weight + changes.get(i, ZERO) for i, weight in enumerate(weights)]
    return [weight if row.equality or weight > 0 else ZERO for weight, row in zip(found, rows, strict=True)]
