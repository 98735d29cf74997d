"""The ten text lines that open every `.nl` file."""

from dataclasses import dataclass

from pyomo_sbb.ampl.tokens import NlError, TextScanner, quote

_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}
_MAX_OPTIONS = 9


@dataclass(frozen=True)
class Header:
    """What the header declares. Triples are in the order: in both, in rows, in objectives."""

    byte_order: str | None  # None for a text file
    options: tuple[int, ...]  # AMPL wants these and the tolerance back in the .sol file
    bound_tolerance: float | None
    wants_suffixes: bool
    columns: int
    rows: int
    objectives: int
    logical: int
    defined: int
    nonlinear: tuple[int, int, int]
    nonlinear_integers: tuple[int, int, int]
    linear_binaries: int
    linear_integers: int
    row_nonzeros: int
    objective_nonzeros: int


class Refusal(NlError):
    """A sound file holds something that is not supported. With the header, a `.sol` file can say so."""

    def __init__(self, message: object, header: Header) -> None:
        super().__init__(str(message))
        self.header = header

    def __reduce__(self) -> tuple:
        return Refusal, (str(self), self.header)


def read_header(scanner: TextScanner) -> Header:
    """Read the header, and refuse counts that the rest of the file could not hold."""
    first = scanner.line()
    if first[:1] not in (b"g", b"b"):
        raise scanner.error(f"not an .nl file: it starts with {quote(first)}, not with 'g' or 'b'")
    options, tolerance = _options(scanner, first[1:])

    columns, rows, objectives, _, _, logical = _counts(scanner, 3, 6)
    # In the tightest encoding a column takes one byte, and a row or an objective nine.
    _check_room(scanner, columns + 9 * (rows + objectives), "variables, constraints and objectives")
    _counts(scanner, 2, 6)
    _counts(scanner, 2, 2)
    in_rows, in_objectives, in_both = _counts(scanner, 3, 3)
    if max(in_rows, in_objectives) > columns or in_both > min(in_rows, in_objectives):
        raise scanner.error(f"the counts of nonlinear variables do not fit {columns} variables")
    _, _, arithmetic, flags = _counts(scanner, 2, 4)
    binary = first.startswith(b"b")
    if binary and arithmetic not in _BYTE_ORDERS:
        raise scanner.error(f"arithmetic of kind {arithmetic} is not supported; write the file as text")
    binaries, integers, both_integers, row_integers, objective_integers = _counts(scanner, 2, 5)
    if (
        binaries + integers > columns - max(in_rows, in_objectives)
        or both_integers > in_both
        or row_integers > in_rows - in_both
        or objective_integers > in_objectives - in_both
    ):
        raise scanner.error("the counts of integer variables exceed the counts of variables")
    row_nonzeros, objective_nonzeros = _counts(scanner, 2, 2)
    _check_room(scanner, 4 * (row_nonzeros + objective_nonzeros), "nonzeros")
    _counts(scanner, 2, 2)
    defined = sum(_counts(scanner, 5, 5))
    _check_room(scanner, 10 * defined, "defined variables")
    return Header(
        byte_order=_BYTE_ORDERS[arithmetic] if binary else None,
        options=options,
        bound_tolerance=tolerance,
        wants_suffixes=bool(flags & 1),
        columns=columns,
        rows=rows,
        objectives=objectives,
        logical=logical,
        defined=defined,
        nonlinear=(in_both, in_rows, in_objectives),
        nonlinear_integers=(both_integers, row_integers, objective_integers),
        linear_binaries=binaries,
        linear_integers=integers,
        row_nonzeros=row_nonzeros,
        objective_nonzeros=objective_nonzeros,
    )


def _options(scanner: TextScanner, text: bytes) -> tuple[tuple[int, ...], float | None]:
    words = text.split(None, _MAX_OPTIONS + 2) or [b"0"]
    if not words[0].isdigit():
        raise scanner.error(f"not an .nl file: expected a count of options, found {quote(words[0])}")
    (count,) = scanner.convert(words[0], "i")
    if count > _MAX_OPTIONS:
        raise scanner.error(f"at most {_MAX_OPTIONS} options are allowed, found {quote(words[0])}")
    options = tuple(scanner.convert(b" ".join(words[1 : count + 1]), "i" * count))
    if options[1:2] != (3,):  # a 3 in second place announces the tolerance
        return options, None
    return options, scanner.convert(b"".join(words[count + 1 : count + 2]), "d")[0]


def _counts(scanner: TextScanner, least: int, most: int) -> list[int]:
    """The counts on the next line. Older writers leave out the later ones, which are then zero."""
    line = scanner.line()
    words = line.split(None, most)[:most]
    if len(words) < least or not all(word.isdigit() and len(word) <= 20 for word in words):
        raise scanner.error(f"expected {least} or more counts in the header, found {quote(line)}")
    return [int(word) for word in words] + [0] * (most - len(words))


def _check_room(scanner: TextScanner, least_bytes: int, what: str) -> None:
    if least_bytes > scanner.remaining():
        raise scanner.error(
            f"the header declares more {what} than the remaining {scanner.remaining()} bytes can hold; "
            "is the file truncated?"
        )
