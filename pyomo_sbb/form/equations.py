"""The square blocks of a form's equations, in the order in which each determines its variables."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import SUM, Form
from pyomo_sbb.form.matching import augment
from pyomo_sbb.jit import Bools, Ints


class Block(NamedTuple):
    variables: Ints
    equations: Ints  # a row of `Form.linear`, or -1 - w for the term that defines w


class Structure(NamedTuple):
    blocks: list[Block]  # each after those that it depends on
    parameters: list[int]  # the variables that no equation determines


def find_structure(form: Form, box: Box) -> Structure:
    """It reads only which variables meet in which equations. A pinned variable counts as a number."""
    is_free = (~box.is_pinned).tolist()
    members, equation_of = _definitions(form)
    low, high = form.rows.first(form.n_stated)[1:]
    members |= {i: list(form.rows.matrix.row(i)) for i in np.flatnonzero(low == high).tolist()}
    members = {i: [j for j in variables if is_free[j]] for i, variables in members.items()}
    equation_of = {j: i for j, i in equation_of.items() if is_free[j]}
    waiting = sorted(members.keys() - equation_of.values(), key=lambda i: len(members[i]))
    for held_back in _likely_parameters(form, box):
        removed, dead = set(np.flatnonzero(held_back).tolist()), set[int]()
        waiting = [i for i in waiting if not augment(members.__getitem__, equation_of, i, removed, dead, {})]

    def needs(j: int) -> Iterator[int]:
        return filter(equation_of.__contains__, members[equation_of[j]])

    groups = _strong_components(equation_of, needs)
    blocks = [Block(np.array(group), np.array([equation_of[j] for j in group])) for group in groups]
    return Structure(
        blocks, sorted({j for variables in members.values() for j in variables} - equation_of.keys())
    )


def _likely_parameters(form: Form, box: Box) -> Iterator[Bools]:
    """Ever fewer. A rate constant has bounds, and unlike a state it stands only under terms."""
    n, (matrix, low, high) = form.n_original, form.rows.first(form.n_stated)
    is_linear = np.zeros(form.size, np.bool_)
    is_linear[matrix.column[(low == high)[matrix.entry_rows()]]] = True
    is_bounded, integer = np.isfinite(box.widths[:n]), form.integer[:n]
    yield integer | is_bounded
    yield integer | (is_bounded & ~is_linear[:n])
    yield integer


def _definitions(form: Form) -> tuple[dict[int, list[int]], dict[int, int]]:
    """The variables of each definition, and the definition of each added variable."""
    equation_of = {j: i for i, j in enumerate(form.sums.tolist(), form.rows.matrix.height)}
    members = {i: list(form.linear.matrix.row(i)) for i in equation_of.values()}
    left, second = form.terms.left.tolist(), form.second.tolist()
    for w in np.flatnonzero(form.terms.op > SUM).tolist():
        equation_of[w], members[-1 - w] = -1 - w, list(dict.fromkeys((w, left[w], second[w])))
    return members, equation_of


def _strong_components(nodes: Iterable[int], needs: Callable[[int], Iterator[int]]) -> Iterator[list[int]]:
    """Each after all that it needs, by Gabow's path-based search. Importing networkx would take longer."""
    place: dict[int, int] = {}  # on the stack, or -1 once in a component
    for first in nodes:
        stack, roots, path = list[int](), list[int](), [(-1, iter([first]))]
        while path:
            node, neighbours = path[-1]
            other = next(neighbours, None)
            if other is None:
                path.pop()
                if path and roots[-1] == place[node]:
                    component = stack[roots[-1] :]
                    del stack[roots.pop() :]
                    place.update(dict.fromkeys(component, -1))
                    yield component
            elif other not in place:
                place[other] = len(stack)
                roots.append(len(stack))
                stack.append(other)
                path.append((other, needs(other)))
            else:
                while 0 <= place[other] < roots[-1]:
                    roots.pop()
