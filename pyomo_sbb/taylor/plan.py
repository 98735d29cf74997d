"""A form's true degrees of freedom, and the order in which they determine all else."""

from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.equations import find_structure
from pyomo_sbb.form.form import CURVED, SUM, Form, starts
from pyomo_sbb.jit import Bools, Ints

# A model has a coefficient for each pair of inputs, and the boxes multiply with each input.
MOST_INPUTS = 8
_LARGEST_BLOCK, _LARGEST_FORM = 40, 20_000


class Plan(NamedTuple):
    """Step i solves the equations from `start[i]` up to `start[i + 1]` for the variables in those places."""

    inputs: Ints
    start: Ints
    computed: Ints
    equations: Ints  # named as in `form/equations.py`
    spare_rows: Ints  # the stated rows that compute nothing
    bounded: Ints  # the computed variables that have bounds of their own


def find_plan(form: Form, box: Box, most: int = MOST_INPUTS) -> Plan | None:
    """None if there are too many inputs. A variable that the box pins is none."""
    n, rows = form.n_original, form.rows.first(form.n_stated)
    if form.terms.op.max() > CURVED:
        return None
    free = np.zeros(form.size, np.bool_)
    free[rows.matrix.column] = free[form.terms.sums.column] = True
    free[form.terms.left[form.nonlinear]] = free[form.second[form.nonlinear]] = True
    free &= ~box.is_pinned
    free[n:] = False
    equalities = np.flatnonzero(rows.lower == rows.upper).tolist()
    spare_inputs = most - int(free.sum()) + len(equalities)
    if spare_inputs < 0 or (free & form.integer).sum() > most:
        return None
    if steps := _Peeling(form, box, free, equalities).run(spare_inputs):
        computed, equations = np.array(steps[::-1], np.int64).T.copy()
        sizes = [1] * len(steps)
    elif form.size <= _LARGEST_FORM and (blocks := find_structure(form, box).blocks):
        computed, equations = map(np.concatenate, zip(*blocks, strict=True))
        sizes = [len(block.variables) for block in blocks]
    else:
        return None
    free[computed] = False
    if not 0 < free.sum() <= most or max(sizes) > _LARGEST_BLOCK:
        return None
    bounded = computed[np.isfinite(form.lower[computed]) | np.isfinite(form.upper[computed])]
    spare_rows = np.setdiff1d(np.arange(form.n_stated), equations)
    return Plan(np.flatnonzero(free), starts(sizes), computed, equations, spare_rows, bounded)


class _Peeling:
    """A variable that is left in a single equation can be computed from it, after everything else."""

    def __init__(self, form: Form, box: Box, free: Bools, equalities: list[int]) -> None:
        matrix, widths = form.linear.matrix, box.widths.tolist()
        solvable = (free & ~form.integer).tolist()
        # An equation is named (the variable that it defines or -1, its own name).
        self._members: dict[tuple[int, int], list[int]] = {}
        self._weights: dict[tuple[int, int], float] = {}  # by (row, original variable that it can give)
        for i in equalities:
            row = matrix.row(i)
            self._members[-1, i] = list(row)
            self._weights |= {(i, j): abs(v) * widths[j] for j, v in row.items() if solvable[j] and v}
        for i, j in enumerate(form.sums.tolist(), form.rows.matrix.height):
            self._members[j, i] = list(matrix.row(i))
        left, second = form.terms.left.tolist(), form.second.tolist()
        for j in np.flatnonzero(form.terms.op > SUM).tolist():
            self._members[j, -1 - j] = list({j, left[j], second[j]})
        self._holders: list[set[tuple[int, int]]] = [set() for _ in range(form.size)]
        for equation, members in self._members.items():
            for j in members:
                self._holders[j].add(equation)

    def run(self, spare_inputs: int) -> list[tuple[int, int]] | None:
        """(variable, equation), last first. Each equality that must be left unsolved costs an input."""
        steps, touched = [], set(range(len(self._holders)))
        equalities = sorted((key for key in self._members if key[0] < 0), reverse=True)
        unsolved = filter(self._members.__contains__, equalities)  # lazily, so as to pass each once
        while self._members:
            # The variable with the widest share of a row is the one that the row most likely defines.
            ready = sorted((-weight, j) for j in touched if (weight := self._weight(j)))
            touched = set()
            for _, j in ready:
                if self._holders[j]:
                    (equation,) = self._holders[j]
                    steps.append((j, equation[1]))
                    touched.update(self._remove(equation))
            if not ready:
                if (spare_inputs := spare_inputs - 1) < 0:
                    return None
                touched.update(self._remove(next(unsolved)))
        return steps

    def _weight(self, j: int) -> float:
        """Zero unless the variable can be computed now."""
        if len(self._holders[j]) != 1:
            return 0.0
        ((defined, row),) = self._holders[j]
        return 1.0 if defined == j else self._weights.get((row, j), 0.0)

    def _remove(self, equation: tuple[int, int]) -> list[int]:
        members = self._members.pop(equation)
        for j in members:
            self._holders[j].remove(equation)
        return members
