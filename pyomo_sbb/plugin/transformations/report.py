"""What `reduction_constraints` did, in the modeller's names."""

import functools
from collections import defaultdict
from typing import Any

from pyomo_sbb.clock import Clock
from pyomo_sbb.plugin.transformations.rewrite import Rewrite
from pyomo_sbb.reformulate.products import product_table
from pyomo_sbb.reformulate.reduction import Multiplication, equalities

_MOST_LINES = 40


class ReductionReport:
    """Squares and quotients count as products.

    `multiplications[k]` is the (constraint, variable) whose product is `block.reduction[k + 1]`.
    """

    def __init__(self, rewrite: Rewrite, method: str, found: list[Multiplication], eliminated: int) -> None:
        form, self.block, self.method = rewrite.reading.form, rewrite.block, method
        self.constraints = len(found)
        self.new_products = rewrite.form.size - form.size
        self.products_before = len(form.products[0])
        self.products_after = self.products_before + self.new_products - eliminated
        self._form, self._found, self._z = form, found, rewrite.z
        self._sources = rewrite.reading.translation.sources
        self._model = rewrite.reading.model.model()  # components lose their names with it
        self.multiplications = []
        for i, y in found:
            row = self._sources[i] if (j := self._sum(i)) is None else self.block.definitions[rewrite.key(j)]
            self.multiplications.append((row, self._z[y]))

    def _sum(self, row: int) -> int | None:
        """The variable that a row of `form.linear` defines, if it is no constraint of the model."""
        return None if row < len(self._sources) else int(self._form.sums[row - len(self._sources)])

    def _variable(self, j: int) -> str:
        return self._z[j].name if j < self._form.n_original else f"({self.block.stands_for.expression(j)})"

    def _row(self, i: int) -> str:
        return self._sources[i].name if (j := self._sum(i)) is None else f"the sum {self._variable(j)}"

    def __repr__(self) -> str:
        counts = ("constraints", "new_products", "products_before", "products_after")
        return f"ReductionReport({', '.join(f'{name}={getattr(self, name)}' for name in counts)})"

    def __str__(self) -> str:
        rows = defaultdict(list)
        for i, y in self._found:
            rows[y].append(i)
        lines = [
            f"Reduction constraints ({self.method}): {self.constraints}",
            f"Products: {self.products_before} before, {self.new_products} new, {self.products_after} after",
        ]
        for y in list(rows)[:_MOST_LINES]:
            more = f" and {len(rows[y]) - _MOST_LINES} more" if len(rows[y]) > _MOST_LINES else ""
            lines.append(
                f"  {self._variable(y)} times {', '.join(map(self._row, rows[y][:_MOST_LINES]))}{more}"
            )
        if len(rows) > _MOST_LINES:
            lines.append(f"  and {len(rows) - _MOST_LINES} more multipliers; `multiplications` has them all")
        return "\n".join(lines)

    def graph(self, multiplier: Any = None) -> Any:
        """A networkx graph on names, with `bipartite` 0 on the constraints' side and 1 on the other.

        For a multiplier it is that of 3.3.2: the independent equalities, and their variables that the
        multiplier has no product with. Without one, 'per_variable' gives them with all their variables,
        and 'unified' gives the part of the graph of 3.6 that was used: (equality, multiplier) pairs, and
        the pairs of factors of their new products.
        """
        import networkx

        form, graph, name = self._form, networkx.Graph(), functools.cache(self._variable)
        rows, table = equalities(form, Clock()), product_table(form)
        neighbours: dict[Any, list[Any]] = {}
        if multiplier is None and self.method == "unified":
            for i, y in self._found:
                new = [x for x in rows[i] if x not in table.get(y, ())]
                neighbours[self._row(i), name(y)] = [(name(min(x, y)), name(max(x, y))) for x in new]
        else:
            partners = {} if multiplier is None else table.get(self._position(multiplier), {})
            for i, row in rows.items():
                neighbours[self._row(i)] = [name(x) for x in row if x not in partners]
        graph.add_nodes_from(neighbours, bipartite=0)
        for node, others in neighbours.items():
            graph.add_nodes_from(others, bipartite=1)
            graph.add_edges_from((node, other) for other in others)
        return graph

    def _position(self, variable: Any) -> int:
        for j, candidate in enumerate(self._z):
            if candidate is variable:
                return j
        raise ValueError(f"'{variable}' is not a free variable of the transformed constraints or objective.")
