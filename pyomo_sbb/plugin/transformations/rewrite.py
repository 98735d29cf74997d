"""Write part of a standard form into a new block. The model changes only in `commit`."""

import math
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Objective, Var

from pyomo_sbb.form.form import SUM, Form, Rows
from pyomo_sbb.form.values import lift
from pyomo_sbb.plugin.transformations.expressions import Definitions, Tracer, linear, tidy
from pyomo_sbb.plugin.transformations.reading import Box, Reading

Row = tuple[list[tuple[int, float]], float, float]


def each_row(rows: Rows) -> Iterator[Row]:
    start, columns, values = (part.tolist() for part in rows.matrix)
    for i, (low, high) in enumerate(zip(rows.lower.tolist(), rows.upper.tolist(), strict=True)):
        part = slice(start[i], start[i + 1])
        yield list(zip(columns[part], values[part], strict=True)), low, high


def bounds(low: float, high: float) -> tuple[float | None, float | None]:
    return None if low == -math.inf else tidy(low), None if high == math.inf else tidy(high)


class Rewrite:
    """`form` is the reading's, perhaps with further variables and rows. `z[j]` is its variable j in Pyomo."""

    def __init__(self, reading: Reading, form: Form, box: Box) -> None:
        self.reading, self.form, self.box = reading, form, box
        self.block, self.definitions = Block(concrete=True), Definitions(form)
        self.z: list[Any] = [*reading.variables, *[None] * (form.size - form.n_original)]
        with np.errstate(all="ignore"):
            self.values = lift(form, reading.translation.start)
        self._replaced: list[Any] = []

    def key(self, j: int) -> int:
        """The index of added variable j in the block."""
        return j - self.form.n_original + 1

    def replace(
        self, rows: Iterable[int], objective: bool, wanted: Iterable[int] = (), undefined: Container[int] = ()
    ) -> None:
        """Restate these constraints, and perhaps the objective, as linear ones in added variables.

        The `wanted` variables are added too. All get their definitions, except the `undefined`.
        """
        form, definitions, constraints = self.form, self.definitions, self.reading.constraints
        chosen = np.fromiter(rows, np.int64)
        stated = form.rows.take(chosen)
        roots = [*wanted, *stated.matrix.column.tolist()]
        roots += definitions.operands(form.objective) if objective else []
        roots += self._guards() if roots or objective or len(chosen) else []
        added = [j for j in definitions.under(roots) if j >= form.n_original]
        named = self._named_terms(set(added))
        self._add_variables([j for j in added if j not in named])

        defining = {}
        for j in added:
            if j in named:
                if j not in undefined and max(definitions.operands(j)) < form.n_original:
                    continue  # the model's own constraint is the definition
                self._replaced.append(constraints[named[j]])
            if definitions.op[j] == SUM:
                defining[self.key(j)] = self.z[j] == self._sum(j)
            elif j not in undefined:
                defining[self.key(j)] = self.z[j] == definitions.term(j, self.z)
        self.add("definitions", defining)

        skipped, restated = set(named.values()), {}
        for i, row in zip(chosen.tolist(), each_row(stated), strict=True):
            if i not in skipped:
                self._replaced.append(constraints[i])
                name = constraints[i].name
                restated[(f"{name} ({i})" if name in restated else name)] = self.relation(row)
        self.add("constraints", restated)
        if objective:
            old, goal = self.reading.translation.objective, self.z[form.objective]
            self.block.objective = Objective(
                expr=self._sum(form.objective) if goal is None else goal, sense=old.sense
            )
            self._replaced.append(old)

    def _guards(self) -> list[int]:
        """Terms that nothing uses, such as those of log(x) - log(x), and that still restrict the model."""
        form = self.reading.form
        used = np.zeros(form.size, np.bool_)
        used[form.linear.matrix.column] = True
        used[form.terms.left[form.nonlinear]] = used[form.second[form.nonlinear]] = True
        return form.nonlinear[~used[form.nonlinear]].tolist()

    def _named_terms(self, added: set[int]) -> dict[int, int]:
        """Let v stand for the term of a constraint `v == term`, unless that would lose the term's bounds.

        Returns the constraint of each such term.
        """
        (matrix, low, high), (lower, upper), named = self.reading.form.rows, self.box, {}
        for i in np.flatnonzero((matrix.lengths == 2) & (low == 0) & (high == 0)).tolist():
            (v, a), (w, b) = sorted(matrix.row(i).items())
            is_name = v < self.form.n_original and w in added and self.definitions.op[w] > SUM and a == -b
            if is_name and w not in named and lower[w] <= lower[v] and upper[v] <= upper[w]:
                named[w], self.z[w] = i, self.z[v]
        return named

    def _add_variables(self, added: list[int]) -> None:
        w = self.block.w = Var([self.key(j) for j in added])
        lower, upper, values = (part[added].tolist() for part in (*self.box, self.values))
        for j, variable, low, high, value in zip(added, w.values(), lower, upper, values, strict=True):
            variable.bounds = bounds(low, high)
            if math.isfinite(value):
                variable.set_value(value, skip_validation=True)
            self.z[j] = variable
        self.block.stands_for = Tracer(self.definitions, self.reading.variables, w)

    def _sum(self, j: int) -> Any:
        return linear(self.z, self.definitions.entries(j), self.definitions.constant[j])

    def relation(self, row: Row) -> Any:
        """The row as a Pyomo relation; None if it says nothing."""
        entries, low, high = row
        if (low == -math.inf and high == math.inf) or (not entries and low <= 0 <= high):
            return None
        if not entries and self.block.component("zero") is None:
            self.block.zero = Var(bounds=(0, 0), initialize=0)  # solvers refuse a constraint without one
        body = linear(self.z, entries) if entries else self.block.zero
        least, most = bounds(low, high)
        return (body, least) if low == high else (least, body, most)

    def add(self, name: str, relations: Mapping[Any, Any]) -> None:
        keys = [key for key, relation in relations.items() if relation is not None]
        self.block.add_component(name, constraint := Constraint(keys))
        for key in keys:
            constraint[key] = relations[key]

    def commit(self, name: str) -> Any:
        model = self.reading.model
        model.add_component(unique_component_name(model, name), self.block)
        for component in self._replaced:
            component.deactivate()
        return self.block
