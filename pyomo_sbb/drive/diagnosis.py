"""Say why a solve did not end optimal: what conflicts, or what holds the gap open.

Both work on a standard form without presolve, whose row i is the literal form's row i. In lists of rows, the
number after the last row stands for the objective.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from pyomo_sbb.clock import Clock, Stopped
from pyomo_sbb.drive.solve import solve
from pyomo_sbb.engines.lp import LinearProgram, Solution
from pyomo_sbb.form.box import Box
from pyomo_sbb.form.form import CURVED, SUM, Form, Rows, Sparse, Terms, row_sums
from pyomo_sbb.jit import Bools, Floats, Ints
from pyomo_sbb.options import Options
from pyomo_sbb.reformulate.standardize import Rules, standardize
from pyomo_sbb.relax.recipes import ENVELOPE, MCCORMICK, OVER, POOLED, UNDER, Recipes, join
from pyomo_sbb.relax.relaxation import Relaxation
from pyomo_sbb.tighten.fbbt import Propagator
from pyomo_sbb.tree.problem import propagated_box
from pyomo_sbb.tree.result import Status

INF = math.inf
# What a conflict may hold: a row, or one of three facts about an original variable.
ROW, LOWER, UPPER, INTEGER = range(4)
Member = tuple[int, int]
# The rows that a proof of infeasibility seems to use, or None if there is no proof.
_Proof = Callable[[Form, Clock], Ints | None]

# A gap is shared out on the terms that the search relaxes, so that none is blamed that it sees through.
_AS_SEARCHED = Rules(simplify=True, convexity=True, find_box=propagated_box)
_CUT_ROUNDS = 8
_TOLERANCE = 1e-6
# Setting up a relaxation cannot be interrupted, so a form too large for the time left is passed over.
_ENTRIES_PER_SECOND = 200_000


class Shares(NamedTuple):
    """How a gap divides among the terms of `form`, among its rows, and among its original variables."""

    form: Form
    terms: Floats
    rows: Floats
    variables: Floats


def find_conflict(literal: Form, at_root: bool, clock: Clock) -> list[Member]:
    """Members that cannot all hold, as few as time allows; none if no cheap proof is found.

    `at_root` says that the search needed no branching, so that its first node is worth repeating.
    """
    n, height = literal.n_original, literal.rows.matrix.height
    for j in np.flatnonzero(literal.lower[:n] > literal.upper[:n])[:1].tolist():
        return [(LOWER, j), (UPPER, j), *[(INTEGER, j)] * bool(literal.integer[j])]
    if not _affordable(literal, clock):
        return []
    proofs: list[_Proof] = [_by_propagation, _by_relaxation, *[_by_root_node] * at_root]
    graph, conflict = _operands(literal), list[Member]()
    with np.errstate(all="ignore"):
        try:
            for proof in proofs:
                if (used := proof(literal, clock)) is not None:
                    break
            else:
                return []

            def holds(members: list[Member]) -> bool:
                """Whether these conflict; if so they are the best answer so far."""
                nonlocal conflict
                clock.check()
                proven = proof(_part(literal, graph, members), clock) is not None
                conflict = members if proven else conflict
                return proven

            def rows_hold(rows: Iterable[int]) -> bool:
                return holds(_with_bounds(literal, graph, np.fromiter(rows, int)))

            # A proof's rows may leave out those that tightened its box or restrict a function's domain.
            if rows_hold(used) or rows_hold(range(height + 1)):
                _shrink([i for kind, i in conflict if kind == ROW], rows_hold)
                rows = [member for member in conflict if member[0] == ROW]
                _shrink(conflict[len(rows) :], lambda kept: holds(rows + kept))
        except Stopped:
            pass
    return conflict


def _shrink(members: list[Any], holds: Callable[[list[Any]], bool]) -> None:
    """A deletion filter that drops ever shorter runs, down to single members."""
    run = len(members)
    while run > 0 and members:
        run, first = (run + 1) // 2, 0
        while first < len(members):
            if holds(rest := members[:first] + members[first + run :]):
                members = rest
            else:
                first += run
        run = 0 if run == 1 else run


def _with_bounds(literal: Form, graph: Sparse, rows: Ints) -> list[Member]:
    """The rows, then everything that restricts the variables in them."""
    under = np.flatnonzero(_under(literal, graph, rows)[: literal.n_original])
    facts = {LOWER: literal.lower > -INF, UPPER: literal.upper < INF, INTEGER: literal.integer}
    return [(ROW, i) for i in rows.tolist()] + [
        (kind, j) for j in under.tolist() for kind, given in facts.items() if given[j]
    ]


def _part(literal: Form, graph: Sparse, members: list[Member]) -> Form:
    """The members alone, with a constant objective. Unused terms go, and their domains with them."""
    rows, *facts = (np.array([k for kind, k in members if kind == wanted], int) for wanted in range(4))
    lower, upper, integer = (
        np.full(literal.size, -INF),
        np.full(literal.size, INF),
        np.zeros(literal.size, bool),
    )
    for part, whole, given in zip(
        (lower, upper, integer), (literal.lower, literal.upper, literal.integer), facts, strict=True
    ):
        part[given] = whole[given]
    live = _under(literal, graph, rows)
    live[literal.objective] = False
    kept = np.append(np.flatnonzero(live), literal.objective)
    place = np.zeros(literal.size, np.int64)
    place[kept] = np.arange(len(kept))

    op, left, right, sums, constant, curves = literal.terms
    sums = Sparse.stack([sums.take(kept[:-1]), Sparse.from_rows([{}])])
    right = np.where(op[kept] == CURVED, right[kept], place[literal.second[kept]])
    radii = literal.sum_radii and literal.sum_radii.take(literal.terms.sums, kept)
    stated = rows[rows < literal.rows.matrix.height]
    matrix, low, high = literal.rows.take(stated)
    return dataclasses.replace(
        literal,
        n_original=int(live[: literal.n_original].sum()),
        lower=lower[kept],
        upper=upper[kept],
        integer=integer[kept],
        terms=Terms(
            op[kept],
            place[left[kept]],
            right,
            sums._replace(column=place[sums.column]),
            constant[kept],
            curves,
        ),
        rows=Rows(matrix._replace(column=place[matrix.column]), low, high),
        objective=len(kept) - 1,
        row_radii=literal.row_radii and literal.row_radii.take(literal.rows.matrix, stated),
        sum_radii=radii and radii._replace(entries=radii.entries[: len(sums.value)]),
    )


def _operands(form: Form) -> Sparse:
    """The expression graph: a row for each variable, then for each row, then for the objective."""
    terms, sums, matrix = form.nonlinear, form.terms.sums, form.rows.matrix
    users: list[Any] = [
        terms,
        terms,
        sums.entry_rows(),
        form.size + matrix.entry_rows(),
        [form.size + matrix.height],
    ]
    used: list[Any] = [
        form.terms.left[terms],
        form.second[terms],
        sums.column,
        matrix.column,
        [form.objective],
    ]
    weights = np.concatenate([np.ones(2 * len(terms)), sums.value, matrix.value, [1.0]])
    return Sparse.from_entries(
        form.size + matrix.height + 1, np.concatenate(users), np.concatenate(used), weights
    )


def _under(form: Form, graph: Sparse, rows: Ints) -> Bools:
    """The variables that the rows depend on."""
    found, level = np.zeros(form.size, np.bool_), form.size + rows
    while len(level):
        level = np.unique(graph.take(level).column)
        level = level[~found[level]]
        found[level] = True
    return found


def _affordable(form: Form, clock: Clock) -> bool:
    return form.size + len(form.terms.sums.column) < _ENTRIES_PER_SECOND * clock.remaining()


def _by_propagation(literal: Form, clock: Clock) -> Ints | None:
    form = standardize(literal, Rules(), clock).form
    steps = Propagator(form).trace(form.box)
    if steps is None:
        return None
    # Walk back from the failure through the steps that tightened what it read.
    matrix, needed, used = form.linear.matrix, {-1}, set()
    for i, j in reversed(steps):
        if j in needed and i not in used:
            used.add(i)
            w = i - matrix.height
            needed.update(matrix.row(i) if w < 0 else (w, form.terms.left[w], form.second[w]))
    return np.array(sorted(i for i in used if i < form.rows.matrix.height), int)


def _by_relaxation(literal: Form, clock: Clock) -> Ints | None:
    form = standardize(literal, Rules(), clock).form
    box = form.box.copy()
    if not Propagator(form).tighten(box):
        return np.arange(form.rows.matrix.height)
    recipes, solution = _solve_relaxation(Relaxation(form, box), box, clock)
    if solution.bound < INF:
        return None
    rows = recipes["target"][(recipes["kind"] == POOLED) & (solution.duals != 0)]
    return np.unique(rows[rows < form.rows.matrix.height]).astype(int)


def _by_root_node(literal: Form, clock: Clock) -> Ints | None:
    result = solve(literal, np.full(literal.n_original, np.nan), Options(node_limit=1), clock)
    return np.arange(literal.rows.matrix.height) if result.status is Status.INFEASIBLE else None


def _solve_relaxation(relaxation: Relaxation, box: Box, clock: Clock) -> tuple[Recipes, Solution]:
    """The LP's rows after a few rounds of cuts, and its solution."""
    lp, recipes = LinearProgram(relaxation.columns, relaxation.form.units, clock), relaxation.initial()
    lp.load(relaxation.cost, relaxation.offset, *relaxation.write(recipes, box), box)
    solution = lp.solve()
    for _ in range(_CUT_ROUNDS):
        if solution.x is None or clock.expired():
            break
        proposals = relaxation.proposals(solution.x, box, _TOLERANCE, np.zeros(0, np.int64))
        rows, count = relaxation.write(proposals, box, solution.x)
        if not count:
            break
        lp.add(rows, count)
        recipes, solution = join([recipes, relaxation.written.recipes[:count]]), lp.solve()
    return recipes, solution


def share_gap(literal: Form, box: Box | None, clock: Clock) -> Shares | None:
    """What keeps the relaxation loose on a box of the original variables, by default the model's own.

    None if time runs out, or if no nonlinear term is to blame.
    """
    if not len(literal.nonlinear) or not _affordable(literal, clock):
        return None
    with np.errstate(all="ignore"):
        try:
            form, n = standardize(literal, _AS_SEARCHED, clock).form, literal.n_original
            whole, propagator = form.box.copy(), Propagator(form)
            lower, upper = whole
            if box is not None:
                lower[:n], upper[:n] = np.maximum(lower[:n], box[0]), np.minimum(upper[:n], box[1])
            feasible = (lower <= upper).all() and propagator.tighten(whole)
            terms = _term_errors(propagator, whole, clock) if feasible else np.zeros(0)
            if not terms.any():
                return None if box is None else share_gap(literal, None, clock)
            terms /= terms.sum()
            graph, width = _operands(form), np.minimum(upper - lower, 1e100)
            users, used = graph.entry_rows(), graph.column
            amounts = np.append(terms, np.zeros(graph.height - form.size))
            rows = _flow(amounts, used, users, np.ones(len(used)), clock)[form.size :]
            # A sum is as loose as its widest parts; either factor of a product can tighten it.
            in_sum = np.append(form.terms.op, np.zeros(len(rows)))[users] == SUM
            spread = np.where(
                in_sum, abs(graph.value) * width[used], (width[used] > 0) + 1e9 * (width[used] == 1e100)
            )
            return Shares(form, terms, rows, _flow(amounts, users, used, spread, clock)[:n])
        except Stopped:
            return None


def _term_errors(propagator: Propagator, box: Box, clock: Clock) -> Floats:
    """What each term's error in the LP's solution is worth to the objective."""
    form, errors = propagator.form, np.zeros(len(box.lower))
    relaxation = Relaxation(form, box, propagator.ranges(box), convexity=True)
    clock.check()
    recipes, solution = _solve_relaxation(relaxation, box, clock)
    terms, width = relaxation.terms, box.widths
    if solution.x is None or solution.bound == -INF:
        if solution.bound < INF:
            errors[terms] = np.isinf(width[terms] + width[form.terms.left[terms]] + width[form.second[terms]])
        return errors
    x = solution.x
    short = np.nan_to_num(relaxation.true_values(x)[terms] - x[terms]).clip(-1e20, 1e20)
    # An error is harmless on a side that the model does not push against, and cuts mend it on a convex one.
    counts = relaxation.relaxed[terms] & np.where(short > 0, UNDER, OVER) > 0
    counts &= relaxation.shapes.bend[terms] * short <= 0
    errors[terms] = abs(short) * (counts & (abs(short) > _TOLERANCE * np.maximum(1.0, abs(x[terms]))))
    estimators = np.isin(recipes["kind"], (MCCORMICK, ENVELOPE))
    prices = row_sums(recipes["target"][estimators], abs(solution.duals[estimators]), form.size)
    priced = errors * (prices + abs(solution.reduced))
    # In a degenerate LP the terms in error may all have a price of zero.
    return priced if priced.any() else errors / np.maximum(abs(x), np.clip(width, 1.0, 1e20))


def _flow(amounts: Floats, tails: Ints, heads: Ints, weights: Floats, clock: Clock) -> Floats:
    """Where the amounts end when each node of an acyclic graph divides its own among its edges."""
    size = len(amounts)
    total = row_sums(tails, weights, size)
    parts, ended = np.nan_to_num(weights / total[tails]), np.zeros(size)
    while amounts.any():
        clock.check()
        ended += amounts * (total == 0)
        amounts = row_sums(heads, amounts[tails] * parts, size)
    return ended
