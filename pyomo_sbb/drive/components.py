"""Solve the independent parts of a model apart, since one tree over them all multiplies their sizes."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pyomo_sbb.clock import Clock
from pyomo_sbb.form.draft import Draft, Row, thaw_rows
from pyomo_sbb.form.form import CURVED, SUM, VARIABLE, Form, Rows
from pyomo_sbb.jit import Floats
from pyomo_sbb.options import Options
from pyomo_sbb.reformulate.blocks import blocks
from pyomo_sbb.search.monitor import Monitor
from pyomo_sbb.search.search import Search
from pyomo_sbb.tree.result import Observer, Result, Status

INF = math.inf
# Setting up a part costs as much as some tens of nodes, so the whole gets that many first.
NODES_BEFORE = 30
_GAP_SHARE = 0.9
# While the optimum may be zero no absolute gap is known, and each part gets this share of the relative one.
_RELATIVE_SHARE = 0.01

Solve = Callable[[Form, Floats, Options, Clock, Observer | None], Result]


def solve_apart(search: Search, monitor: Monitor, solve: Solve) -> None:
    """Offer the parts' points as one, and prove the sum of their bounds. The tree stays if that fails."""
    form, incumbent, options = search.form, search.incumbent, search.options
    parts = _parts(search)
    if len(parts) < 2:
        return
    stated = thaw_rows(form.rows, form.row_radii)
    sums = thaw_rows(Rows(form.terms.sums, form.terms.constant, form.terms.constant), form.sum_radii)
    best, forms = (
        incumbent.lifted(),
        [_extract(form, sums, variables, [stated[i] for i in rows]) for variables, rows in parts],
    )
    z = np.full(form.size, np.nan) if best is None else best.copy()
    bounds, values = np.full(len(parts), -INF), np.full(len(parts), INF)
    constant = search.relaxation.offset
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
            if not gap and options.abs_gap is None:
                own_options = dataclasses.replace(
                    own_options, abs_gap=None, rel_gap=_RELATIVE_SHARE * options.rel_gap
                )
            result = solve(part, z[own], own_options, search.clock, monitor.heartbeat)
            search.nodes += result.nodes
            if result.status is Status.INFEASIBLE and incumbent.x is not None:
                return  # the point outranks the proof
            bounds[k] = max(bounds[k], result.bound)
            if result.value < values[k]:
                z[own], values[k] = result.x, result.value
            if not np.isnan(z[: form.n_original]).any():
                incumbent.seeker = "independent parts"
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


def _extract(form: Form, sums: list[Row], variables: list[int], rows: list[Row]) -> Form:
    """The part as a literal form, in which only original variables have bounds.

    `sums` holds each variable's definition, with its constant for limits.
    """
    draft, place = Draft(), {j: k for k, j in enumerate(variables)}
    op, left, right = form.terms[:3]
    for j in variables:
        low, high = float(form.lower[j]), float(form.upper[j])
        if op[j] == VARIABLE:
            draft.add_variable(low, high, bool(form.integer[j]))
            continue
        if op[j] == SUM:
            parts = sums[j].linear
            draft.add_sum([place[k] for k in parts], list(parts.values()), sums[j].lower)
        else:
            other = draft.curve_index(form.curves[right[j]]) if op[j] == CURVED else place[right[j]]
            draft.add_term(int(op[j]), place[left[j]], other)
        if low > -INF or high < INF:
            draft.rows.append(Row({place[j]: 1.0}, low, high))
    draft.rows += [Row({place[j]: v for j, v in row.linear.items()}, row.lower, row.upper) for row in rows]
    cost = {place[j]: v for j, v in sums[form.objective].linear.items() if j in place}
    return draft.freeze(draft.add_sum(list(cost), list(cost.values()), 0.0))[0]
