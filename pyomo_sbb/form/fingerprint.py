"""Hashes that tell one form from another. Checkpoints hold them, so a released one must never change."""

import hashlib
import struct

from pyomo_sbb.form.form import CURVED, FLOOR, POWER, PRODUCT, QUOTIENT, SQUARE, SUM, VARIABLE, Form, Sparse

_NAMES = {PRODUCT: b"product", QUOTIENT: b"quotient", SQUARE: b"square", POWER: b"power", FLOOR: b"floor"}


def fingerprint(form: Form, numbered: bool = False) -> str:
    """A hash of the bounds, rows and objective. Only if `numbered` does the added variables' order count."""
    op, left, right, constant = (part.tolist() for part in (*form.terms[:3], form.terms.constant))
    lower, upper, integer = form.lower.tolist(), form.upper.tolist(), form.integer.tolist()
    sums = _entries(form.terms.sums)
    digests: list[bytes] = []

    def linear(entries: list[tuple[int, float]]) -> list[bytes]:
        return sorted(digests[j] + _numbers(value) for j, value in entries)

    for j in range(form.size):
        if op[j] == VARIABLE:
            parts = [b"variable", _numbers(j, integer[j])]
        elif op[j] == SUM:
            parts = [b"sum", _numbers(constant[j]), *linear(sums[j])]
        elif op[j] == CURVED:
            curve = form.curves[right[j]]
            parts = [curve.name.encode(), _numbers(*curve.parameters), digests[left[j]]]
        else:
            parts = [_NAMES[op[j]], digests[left[j]], digests[right[j]]]
        digests.append(_digest([*parts, _numbers(lower[j], upper[j])]))
    limits = zip(form.rows.lower.tolist(), form.rows.upper.tolist(), strict=True)
    rows = [
        _digest([_numbers(*limit), *linear(entries)])
        for limit, entries in zip(limits, _entries(form.rows.matrix), strict=True)
    ]
    # A term that nothing uses still has a domain.
    terms = {digests[j] for j in form.nonlinear.tolist()}
    variables = digests if numbered else digests[: form.n_original] + sorted(terms)
    return _digest([digests[form.objective], _digest(variables), _digest(sorted(rows))]).hex()


def _entries(matrix: Sparse) -> list[list[tuple[int, float]]]:
    start, entries = (
        matrix.start.tolist(),
        list(zip(matrix.column.tolist(), matrix.value.tolist(), strict=True)),
    )
    return [entries[start[i] : start[i + 1]] for i in range(matrix.height)]


def _numbers(*values: float) -> bytes:
    return struct.pack(f"<{len(values)}d", *(value + 0.0 for value in values))


def _digest(parts: list[bytes]) -> bytes:
    return hashlib.sha256(b"".join([len(part).to_bytes(4, "little") + part for part in parts])).digest()
