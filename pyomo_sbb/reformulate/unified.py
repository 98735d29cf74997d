"""Reduction constraints from the unified graph of section 3.6, which is never built.

Its rows are the multiplications of an equality by a variable, and its columns the products. If equality
i is matched to the variable c(i), then i * y is matched to c(i) * y, and that needs no storing. Only
i * c(k) and k * c(i) clash; the later equality's multiplication is left *spare*. So augmenting paths
need to start only from spare rows, and from the rows matched to products that the form already has.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Linear
from pyomo_sbb.form.form import Form
from pyomo_sbb.form.matching import Matching, augment
from pyomo_sbb.reformulate.blocks import blocks
from pyomo_sbb.reformulate.products import pair, product_table
from pyomo_sbb.reformulate.rank import pivots
from pyomo_sbb.reformulate.reduction import Multiplication, equalities, per_variable

# There is a spare row for each pair of equalities. Beyond this many equalities, only the spare rows
# that hold a product of the form take part.
_MOST_EQUALITIES = 100


def unified(form: Form, clock: Clock) -> Iterator[Multiplication]:
    """The multiplications of `per_variable`, and each connected dilation that lowers the number of products.

    Counting is not enough to tell: i times all of k equals k times all of i, so the rows are dependent.
    """
    table, size = product_table(form), form.size
    if not table:
        return
    rows, found = equalities(form, clock), set(per_variable(form, clock))
    candidates = dilation(rows, table, size, clock)
    missing = [[pair(x, y, size) for x in rows[i] if x not in table.get(y, ())] for i, y in candidates]
    for block in blocks(missing):
        chosen = [candidates[k] for k in block]
        if found.issuperset(chosen):
            continue
        matrix = {k: {pair(x, y, size): v for x, v in rows[i].items()} for k, (i, y) in enumerate(chosen)}
        if len(pivots(matrix, clock)) > len(set().union(*(missing[k] for k in block))):
            found.update(chosen)
    yield from sorted(found, key=lambda multiplication: multiplication[::-1])


def dilation(
    rows: Mapping[int, Linear], partners: Mapping[int, Iterable[int]], size: int, clock: Clock
) -> list[Multiplication]:
    """The multiplications that alternating paths reach from unmatched ones. `rows` must be independent."""
    row_of = Matching(rows).row_of
    owners = _Owners(row_of, size)
    existing = {pair(x, y, size) for x in partners for y in partners[x]}

    def products(node: int) -> list[int]:
        clock.check()
        i, y = divmod(node, size)
        return [pair(x, y, size) for x in rows[i]]

    if len(rows) <= _MOST_EQUALITIES:
        tried: Iterable[Multiplication] = itertools.product(rows, row_of)
    else:
        holders = defaultdict(list)
        for i, row in rows.items():
            for x in row:
                holders[x].append(i)
        tried = ((i, y) for y in partners if y in row_of for x in partners[y] for i in holders[x])
    roots = {i * size + y for i, y in tried if i > row_of[y]}
    roots.update(node for product in existing if (node := owners.get(product)) is not None)
    dead: set[int] = set()
    for root in sorted(roots):
        augment(products, owners, root, existing, dead, {})
    return [divmod(node, size) for node in sorted(dead)]


class _Owners(dict[int, int]):
    """The multiplication matched to each product. Only departures from the first matching are stored."""

    def __init__(self, row_of: Mapping[int, int], size: int) -> None:
        super().__init__()
        self._row_of, self._size = row_of, size

    def get(self, product: int, default: Any = None) -> Any:
        if product in self:
            return self[product]
        x, y = divmod(product, self._size)
        i, k = self._row_of.get(x), self._row_of.get(y)
        if i is not None and (k is None or i <= k):
            return i * self._size + y
        return default if k is None else k * self._size + x
