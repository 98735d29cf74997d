"""Solve the independent parts of a model apart, since one tree over them all multiplies their sizes."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Draft, Row
from pyomo_sbb.form.form import CURVED, SUM, VARIABLE, Form
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.reformulate.blocks import blocks
from pyomo_sbb.search.monitor import Monitor, Observer
from pyomo_sbb.search.result import Result, Status
from pyomo_sbb.search.search import Search

INF = math.inf
# Setting up a part costs as much as some tens of nodes, so the whole gets that many first.
NODES_BEFORE = 30
_GAP_SHARE = 0.9

Solve = Callable[[Form, Floats, Options, Clock, Observer | None], Result]


def solve_apart(search: Search, monitor: Monitor, solve: Solve) -> None:
    """Offer the parts' points as one, and prove the sum of their bounds. The tree stays if that fails."""
    form, incumbent, options = search.form, search.incumbent, search.options
    parts = _parts(search)
    if len(parts) < 2:
        return
    best, forms = incumbent.lifted(), [_extract(form, *part) for part in parts]
    z = np.full(form.size, np.nan) if best is None else best.copy()
    bounds, values = np.full(len(parts), -INF), np.full(len(parts), INF)
    constant = float(form.terms.constant[form.objective])
    whole = dataclasses.replace(
        options,
        components=False,
        checkpoint=None,
        debug_point=None,
        rel_gap=0.0,
        feasibility_tol=options.feasibility_tol / 2,
    )
    # Short runs first, so that a limit finds a point for every part, and the gap to aim for is known.
    # A long one would escape the checkpoint.
    brief = dataclasses.replace(whole, node_limit=NODES_BEFORE, threads=1, executor=None)
    for inner in (brief,) if options.checkpoint else (brief, whole):
        for k, ((variables, _), part) in enumerate(zip(parts, forms, strict=True)):
            if not monitor.proceed():
                return
            gap = _GAP_SHARE * incumbent.gap(max(monitor.bound, -incumbent.value, 0.0)) / len(parts)
            if values[k] - bounds[k] <= gap:
                continue
            spare = options.node_limit and options.node_limit - search.nodes
            limit, own = (
                min(filter(None, (inner.node_limit, spare)), default=None),
                variables[: part.n_original],
            )
            own_options = dataclasses.replace(inner, abs_gap=gap, node_limit=limit)
            result = solve(part, z[own], own_options, search.clock, monitor.heartbeat)
            search.nodes += result.nodes
            bounds[k] = max(bounds[k], result.bound)
            if result.value < values[k]:
                z[own], values[k] = result.x, result.value
            if not np.isnan(z[: form.n_original]).any():
                incumbent.offer(z)
            total = INF if result.status is Status.INFEASIBLE else constant + math.fsum(bounds)
            monitor.floor = max(monitor.floor, total)
            if incumbent.prunes(total):
                return search.tree.clear()


def _parts(search: Search) -> list[tuple[list[int], list[int]]]:
    """The variables and stated rows of each part that needs branching; the rest goes with the first."""
    form, relaxation = search.form, search.relaxation
    left, second, op = form.terms.left.tolist(), form.second.tolist(), form.terms.op.tolist()
    links = [
        [j, left[j], second[j]]
        if op[j] > SUM
        else [j, *form.terms.sums.row(j)]
        if op[j] == SUM and j != form.objective
        else [j]
        for j in range(form.size)
    ]
    links += [list(form.rows.matrix.row(i)) for i in range(form.n_stated)]
    hard = {*relaxation.nonconvex.tolist(), *relaxation.integers.tolist()}
    groups, rest = list[list[int]](), list[int]()
    for group in blocks(links):
        (rest.extend if hard.isdisjoint(group) else groups.append)(group)
    groups[:1] = [sorted(group + rest) for group in groups[:1]]
    return [
        (
            [j for j in group if j < form.size and j != form.objective],
            [j - form.size for j in group if j >= form.size],
        )
        for group in groups
    ]


def _extract(form: Form, variables: list[int], rows: list[int]) -> Form:
    """The part as a literal form, in which only original variables have bounds."""
    draft, place = Draft(), {j: k for k, j in enumerate(variables)}
    op, left, right, sums, constant, _ = form.terms
    for j in variables:
        low, high = float(form.lower[j]), float(form.upper[j])
        if op[j] == VARIABLE:
            draft.add_variable(low, high, bool(form.integer[j]))
            continue
        if op[j] == SUM:
            parts = sums.row(j)
            draft.add_sum([place[k] for k in parts], list(parts.values()), float(constant[j]))
        else:
            other = draft.curve_index(form.curves[right[j]]) if op[j] == CURVED else place[right[j]]
            draft.add_term(int(op[j]), place[left[j]], other)
        if low > -INF or high < INF:
            draft.rows.append(Row({place[j]: 1.0}, low, high))
    for i in rows:
        linear = {place[j]: v for j, v in form.rows.matrix.row(i).items()}
        draft.rows.append(Row(linear, float(form.rows.lower[i]), float(form.rows.upper[i])))
    goal = slice(sums.start[form.objective], sums.start[form.objective + 1])
    own = np.isin(sums.column[goal], variables)
    return draft.freeze(
        draft.add_sum(
            [place[j] for j in sums.column[goal][own].tolist()], sums.value[goal][own].tolist(), 0.0
        )
    )[0]
