"""Choose the rows and terms that the LPs get, and add sums of squares and products of rows."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from flint import fmpq

from pyomo_sbb.certify.scribe import Scribe, approximate, number, pairs
from pyomo_sbb.checker.exact import INF, UNIT, ZERO, exact, up
from pyomo_sbb.checker.model import ONE, Linear, combine
from pyomo_sbb.checker.region import LOWER, UPPER
from pyomo_sbb.clock import Clock

# The most variables in a quadratic that is factored: at all, and in rationals.
_LARGEST_QUADRATIC, _LARGEST_EXACT = 80, 30
# Relative to the largest entry: a pivot that counts as zero, and what a factorization may leave over.
_LEAST_PIVOT, _MOST_LEFT = 1e-13, 1e-11
# A factorization in floats leaves a rest that bounds must absorb, so they may not be larger than this.
_WIDEST = 1e4
# The most entries in all products of rows with columns.
_MOST_PRODUCT_ENTRIES = 30_000
_BOTH = LOWER, UPPER


class Structure(NamedTuple):
    rows: list[int]
    # A row and a column whose product has only columns that exist.
    multiples: list[tuple[int, int]]
    # A column and a side on which something pushes against it: LOWER if it must not be too low.
    needs: set[tuple[int, int]]


def find_structure(scribe: Scribe, clock: Clock) -> Structure:
    model = scribe.model
    signs = _signs(scribe, list(range(len(model.rows))))[0]
    rows, replaced = list(range(len(model.rows))), set()
    for i in rows.copy():
        first = len(model.rows)
        done = [not clock.expired() and _separate_squares(scribe, i, sign) for sign in signs[i]]
        rows += range(first, len(model.rows))
        if done and all(done):
            replaced.add(i)
    rows = [i for i in rows if i not in replaced]
    needs = _signs(scribe, rows)[1]
    multiples = list(_multiples(scribe, rows, {j for j, _ in needs}, clock))
    for i, k in multiples:
        needs |= {(model.product(j, k), side) for j in model.rows[i].linear for side in _BOTH}
    return Structure(rows, multiples, needs)


def _signs(scribe: Scribe, rows: list[int]) -> tuple[dict[int, list[int]], set[tuple[int, int]]]:
    """The signs with which each row can bind, and `Structure.needs`. A mistake costs only strength."""
    model, region = scribe.model, scribe.region
    definitions: dict[int, int] = {}
    for i, row in enumerate(model.rows):
        if (j := next(iter(row.linear), ONE)) != ONE and model.terms[j].kind == "sum":
            definitions.setdefault(j, i)
    goal, defined = model.terms[model.objective].data, set(definitions.values())
    uses = Counter(j for i in rows for j in model.rows[i].linear)
    uses.update(j for term in model.terms if term.kind != "sum" for j in term.operands)
    signs: dict[int, list[int]] = {}
    needs = set() if definitions[model.objective] not in rows else {(model.objective, LOWER)}

    def bind(i: int, chosen: list[int]) -> None:
        signs[i] = chosen
        needs.update(
            (j, UPPER if sign * a > 0 else LOWER) for sign in chosen for j, a in model.rows[i].linear.items()
        )

    for i in (i for i in rows if i not in defined):
        linear, equality = model.rows[i]
        chosen = [1, -1] if equality else [1]
        for j in linear.keys() & goal.keys() if equality else ():  # the objective may push it one way only
            if j in model.variables and uses[j] == 2 and model.upper[j] == INF == -model.lower[j]:
                chosen = chosen if model.integer[j] else [1 if goal[j] * linear[j] > 0 else -1]
        bind(i, chosen)
    kept = set(rows)
    for j in range(len(model.terms) - 1, ONE, -1):
        term, sides = model.terms[j], [side for side in _BOTH if (j, side) in needs]
        if term.kind == "sum" and definitions[j] in kept:
            bind(definitions[j], [-side for side in sides])
        elif term.kind == "product" and all(region.lower[k] >= 0 for k in term.operands):
            needs.update((k, side) for k in term.operands for side in sides)
        elif term.kind != "sum" and sides:
            needs.update((k, side) for k in term.operands for side in _BOTH)
    return signs, needs


def _separate_squares(scribe: Scribe, i: int, sign: int) -> bool:
    """Add row i with each convex quadratic as a sum of squares. Whether that makes the row itself idle."""
    model, region = scribe.model, scribe.region
    linear = combine([(fmpq(sign), model.rows[i].linear)])
    entries = {model.terms[j].operands: -a for j, a in linear.items() if model.terms[j].kind == "product"}
    reasons: list[list[Any]] = [[sign, i]]
    is_idle = True
    if not any(j != k and (j, j) in entries for j, k in entries):
        return False
    for block in map(sorted, nx.connected_components(nx.Graph(list(entries)))):
        if not 1 < len(block) <= _LARGEST_QUADRATIC or not all(entries.get((j, j), ZERO) > 0 for j in block):
            continue
        matrix = [[entries.get((min(j, k), max(j, k)), ZERO) / (1 + (j != k)) for k in block] for j in block]
        is_wide = any(max(-region.lower[j], region.upper[j]) > _WIDEST for j in block)
        squares = _squares(np.array(matrix, object)) if is_wide and len(block) <= _LARGEST_EXACT else None
        squares = squares or _squares(np.array([[approximate(a) for a in row] for row in matrix]))
        for weight, factors in squares or ():
            base = {j: a for j, a in zip(block, factors, strict=True) if a}
            if not _define_square(scribe, base):
                return False
            total = len(model.terms) - 2
            reasons.append([number(weight), ["multiple", len(model.rows) - 1, pairs({total: UNIT} | base)]])
        is_idle &= not squares or not all(model.integer[j] and region.upper[j] <= 1 for j in block)
    if len(reasons) == 1 or (reach := scribe.reach(reasons)) is None:
        return False
    # What rounding has left of the products goes into the constant.
    most = exact(_MOST_LEFT) * max(map(abs, entries.values()))
    specks = {
        j: a
        for j, a in reach.linear.items()
        if model.terms[j].kind == "product" and abs(a) < most and a != linear.get(j)
    }
    for j in specks:
        scribe.take_image(j)
    if (least := region.least({j: -a for j, a in specks.items()})) is None:
        return False
    row = {j: a for j, a in reach.linear.items() if j not in specks}
    row[ONE] = row.get(ONE, ZERO) + exact(min(up(-least), 1e300))
    return scribe.take("row", pairs(row), reasons) and is_idle


def _define_square(scribe: Scribe, base: Linear) -> bool:
    """Add the products of the base's columns, and then the base and its square."""
    model = scribe.model
    missing = [(j, k) for j in base for k in base if j <= k and (j, k) not in model.products]
    if not all(scribe.take("product", j, k) for j, k in missing) or not scribe.take("sum", pairs(base)):
        return False
    return scribe.take("product", len(model.terms) - 1, len(model.terms) - 1)


def _squares(matrix: Any) -> list[tuple[fmpq, list[fmpq]]] | None:
    """Weights and factors of L D L', in the matrix's own arithmetic; None unless it is semidefinite."""
    is_exact, found = matrix.dtype == object, []
    rational = (lambda a: a) if is_exact else lambda a: exact(float(a))
    size = abs(matrix).max()
    least, most_left = (0, 0) if is_exact else (_LEAST_PIVOT * size, _MOST_LEFT * size / 2)
    while (pivot := matrix.diagonal().max()) > least:
        k = int(matrix.diagonal().argmax())
        factors = matrix[k] / pivot
        if not abs(factors).max() <= 2:  # at most 1, in a semidefinite matrix
            return None
        matrix = matrix - np.outer(factors, matrix[k])
        matrix[k, :] = matrix[:, k] = 0 * pivot
        found.append((rational(pivot), [rational(a) for a in factors]))
    return found if abs(matrix).max() <= most_left else None


def _multiples(scribe: Scribe, rows: list[int], live: set[int], clock: Clock) -> Iterator[tuple[int, int]]:
    """Rows whose product with a column needs few new columns, which are added. Equalities come first."""
    model, room = scribe.model, _MOST_PRODUCT_ENTRIES
    partners: dict[int, set[int]] = defaultdict(set)
    for (j, k), column in model.products.items():
        if column in live:
            partners[j].add(k)
            partners[k].add(j)
    for i in sorted(rows, key=lambda i: not model.rows[i].equality):
        columns = [j for j in model.rows[i].linear if j != ONE]
        for k, present in sorted(Counter(k for j in columns for k in partners[j]).items()):
            missing = len(columns) - present
            pays = missing == 0 or (model.rows[i].equality and missing == 1 and present > 1)
            if len(columns) > 1 and pays and room > 0 and not clock.expired():
                new = [j for j in columns if (min(j, k), max(j, k)) not in model.products]
                if all(scribe.take("product", j, k) for j in new):
                    room -= 2 * len(columns)
                    yield i, k
