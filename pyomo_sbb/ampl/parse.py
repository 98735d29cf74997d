"""Parse an `.nl` file into plain data, checking every index and count. Nothing here imports Pyomo."""

import os
from dataclasses import dataclass, field
from enum import IntEnum
from math import inf, isfinite
from pathlib import Path

from pyomo_sbb.ampl import opcodes
from pyomo_sbb.ampl.header import Header, Refusal, read_header
from pyomo_sbb.ampl.names import read_names
from pyomo_sbb.ampl.opcodes import Token
from pyomo_sbb.ampl.tokens import BinaryScanner, Scanner, TextScanner, load, quote

Key = int | str
Linear = dict[int, float]

SOS_SUFFIXES = ("sosno", "ref", "sos", "sosref")
_CONSTANT_LAYOUTS = {"n": "d", "s": "h", "l": "i"}
_RANGE_LAYOUTS = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d"}


class Target(IntEnum):
    """What a suffix is attached to, numbered as in `.nl` and `.sol` files."""

    COLUMN = 0
    ROW = 1
    OBJECTIVE = 2
    PROBLEM = 3


@dataclass
class NlFile:
    """The content of an `.nl` file. Columns, rows and objectives go by their position in it."""

    path: Path
    header: Header
    # Names where a .col or .row file gives them, positions otherwise.
    column_keys: list[Key] = field(default_factory=list)
    row_keys: list[Key] = field(default_factory=list)
    objective_keys: list[Key] = field(default_factory=list)
    column_bounds: list[tuple[float, float]] = field(default_factory=list)
    row_bounds: list[tuple[float, float]] = field(default_factory=list)
    # Row -> (column, which of its bounds take part: 1 the lower, 2 the upper, 3 both).
    complements: dict[int, tuple[int, int]] = field(default_factory=dict)
    # In order of definition, so each refers only to earlier ones.
    defined: dict[int, tuple[Linear, list[Token]]] = field(default_factory=dict)
    row_expressions: dict[int, list[Token]] = field(default_factory=dict)
    row_linear: dict[int, Linear] = field(default_factory=dict)
    objective_expressions: dict[int, list[Token]] = field(default_factory=dict)
    objective_linear: dict[int, Linear] = field(default_factory=dict)
    maximize: dict[int, bool] = field(default_factory=dict)
    primal_start: dict[int, float] = field(default_factory=dict)
    dual_start: dict[int, float] = field(default_factory=dict)
    suffixes: dict[tuple[str, Target], dict[int, float]] = field(default_factory=dict)


def parse_nl(path: str | os.PathLike[str], with_names: bool = True) -> NlFile:
    """Parse the file and the `.col` and `.row` files beside it, or raise `NlError`."""
    path = Path(path)
    data = load(path)
    text = TextScanner(path, data)
    header = read_header(text)
    if header.logical:
        raise Refusal(f"{path}, line 2: logical constraints are not supported", header)
    scanner: Scanner = text
    if header.byte_order:
        scanner = BinaryScanner(path, data, len(data) - text.remaining(), header.byte_order)
    nl = NlFile(path, header)
    _Parser(scanner, nl).run()
    nl.column_keys, nl.row_keys = [*range(header.columns)], [*range(header.rows)]
    nl.objective_keys = [*range(header.objectives)]
    if with_names:
        add_names(nl)
    return nl


def add_names(nl: NlFile) -> None:
    """Read the `.col` and `.row` files. If either does not fit, raise `NlError` and change nothing."""
    path, header = nl.path, nl.header
    columns = read_names(path.with_suffix(".col"), header.columns, header.defined) or []
    rows = read_names(path.with_suffix(".row"), header.rows, header.objectives) or []
    nl.column_keys = _keys(columns, header.columns)
    nl.row_keys = _keys(rows, header.rows)
    nl.objective_keys = _keys(rows[header.rows :], header.objectives)


def _keys(names: list[str], count: int) -> list[Key]:
    return [*names[:count]] if len(names) >= count else [*range(count)]


class _Parser:
    def __init__(self, scanner: Scanner, nl: NlFile) -> None:
        self.scanner = scanner
        self.nl = nl
        self.header = nl.header
        self.seen: set[tuple[str, object]] = set()

    def run(self) -> None:
        readers = {
            "C": self.row,
            "O": self.objective,
            "V": self.defined_variable,
            "J": self.linear_part,
            "G": self.linear_part,
            "r": self.bounds,
            "b": self.bounds,
            "x": self.start,
            "d": self.start,
            "k": self.column_lengths,
            "K": self.column_lengths,
            "S": self.suffix,
            "F": self.imported_function,
        }
        while key := self.scanner.segment():
            if key not in readers:
                raise self.scanner.error(f"expected the letter of a segment, found {key!a}")
            readers[key](key)
        self.check_complete()

    def check_complete(self) -> None:
        """The format has no end mark: a cut between segments shows only against the header's counts."""
        nl, header = self.nl, self.header
        for what, found, declared in (
            ("defined variables (V)", len(nl.defined), header.defined),
            ("constraints (C)", len(nl.row_expressions), header.rows),
            ("objectives (O)", len(nl.objective_expressions), header.objectives),
            ("constraint ranges (r)", len(nl.row_bounds), header.rows),
            ("variable bounds (b)", len(nl.column_bounds), header.columns),
            ("constraint nonzeros (J)", sum(map(len, nl.row_linear.values())), header.row_nonzeros),
            (
                "objective nonzeros (G)",
                sum(map(len, nl.objective_linear.values())),
                header.objective_nonzeros,
            ),
        ):
            if found != declared:
                hint = "; is it truncated?" if found < declared else ""
                raise self.scanner.error(f"the file ends with {found} of {declared} declared {what}{hint}")

    def refusal(self, message: str) -> Refusal:
        return Refusal(self.scanner.error(message), self.header)

    def check_index(self, index: int, count: int, what: str) -> None:
        if not 0 <= index < count:
            raise self.scanner.error(f"{what} {index} is out of range: the header declares {count}")

    def check_first(self, key: str, label: object = "") -> None:
        if (key, label) in self.seen:
            raise self.scanner.error(f"segment {key}{label} appears twice")
        self.seen.add((key, label))

    def row(self, key: str) -> None:
        (index,) = self.scanner.fields("i")
        self.check_index(index, self.header.rows, "constraint")
        self.check_first(key, index)
        self.nl.row_expressions[index] = self.expression()

    def objective(self, key: str) -> None:
        index, sense = self.scanner.fields("ii")
        self.check_index(index, self.header.objectives, "objective")
        self.check_first(key, index)
        if sense not in (0, 1):
            raise self.scanner.error(f"the sense of an objective is 0 or 1, found {sense}")
        self.nl.maximize[index] = sense == 1
        self.nl.objective_expressions[index] = self.expression()

    def defined_variable(self, key: str) -> None:
        index, count, _ = self.scanner.fields("iii")
        self.check_index(index - self.header.columns, self.header.defined, "defined variable")
        self.check_first(key, index)
        linear = self.pairs(count, self.header.columns + self.header.defined, "variable")
        for variable in linear:
            self.check_variable(variable)
        self.nl.defined[index] = (linear, self.expression())

    def check_variable(self, index: int) -> None:
        if not 0 <= index < self.header.columns and index not in self.nl.defined:
            raise self.scanner.error(f"variable {index} is neither declared nor defined before its use")

    def linear_part(self, key: str) -> None:
        index, count = self.scanner.fields("ii")
        if key == "J":
            self.check_index(index, self.header.rows, "constraint")
        else:
            self.check_index(index, self.header.objectives, "objective")
        self.check_first(key, index)
        parts = self.nl.row_linear if key == "J" else self.nl.objective_linear
        parts[index] = self.pairs(count, self.header.columns, "variable")

    def start(self, key: str) -> None:
        (count,) = self.scanner.fields("i")
        self.check_first(key)
        if key == "x":
            values = self.pairs(count, self.header.columns, "variable", finite=False)
        else:
            values = self.pairs(count, self.header.rows, "constraint", finite=False)
        # A start is only a hint, and a failed solve can leave NaN behind in the writer's model.
        start = self.nl.primal_start if key == "x" else self.nl.dual_start
        start.update((index, value) for index, value in values.items() if isfinite(value))

    def pairs(self, count: int, size: int, what: str, layout: str = "id", finite: bool = True) -> Linear:
        """Read `count` records of an index below `size` and a value."""
        if not 0 <= count <= size:
            raise self.scanner.error(f"{count} entries are announced where at most {size} can follow")
        values: Linear = {}
        record = self.scanner.record
        for _ in range(count):
            index, value = record(layout)
            self.check_index(index, size, what)
            if index in values:
                raise self.scanner.error(f"{what} {index} appears twice in one segment")
            if finite and not isfinite(value):
                raise self.scanner.error(f"expected a finite number, found {value}")
            values[index] = value
        return values

    def bounds(self, key: str) -> None:
        scanner = self.scanner
        scanner.fields("")
        self.check_first(key)
        bounds = self.nl.row_bounds if key == "r" else self.nl.column_bounds
        for index in range(self.header.rows if key == "r" else self.header.columns):
            kind = scanner.key()
            if kind == "5" and key == "r":
                sides, column = scanner.fields("ii")
                self.check_index(column - 1, self.header.columns, "variable")  # counted from 1, only here
                self.nl.complements[index] = (column - 1, sides & 3)
                bounds.append((-inf, inf))
                continue
            if kind not in _RANGE_LAYOUTS:
                raise scanner.error(f"expected a kind of bound, found {kind!a}")
            values = scanner.fields(_RANGE_LAYOUTS[kind])
            lower = values[0] if kind in "024" else -inf
            upper = values[-1] if kind in "014" else inf
            if not (lower < inf and upper > -inf):
                raise scanner.error(f"[{lower}, {upper}] is not a valid range")
            bounds.append((lower, upper))

    def column_lengths(self, _key: str) -> None:
        """Skip them: the model is built by rows."""
        (count,) = self.scanner.fields("i")
        if max(count, 0) != max(self.header.columns - 1, 0):
            raise self.scanner.error(f"{count} column lengths do not fit {self.header.columns} variables")
        for _ in range(count):
            self.scanner.record("i")

    def suffix(self, key: str) -> None:
        (kind, count), name = self.scanner.named_fields("ii")
        if not 0 <= kind <= 7:
            raise self.scanner.error(f"the kind of a suffix is 0 to 7, found {kind}")
        if not name.isprintable():
            raise self.scanner.error(f"{quote(name.encode())} is not a name for a suffix")
        target = Target(kind & 3)
        self.check_first(key, f"{kind & 3} {name}")
        size = (self.header.columns, self.header.rows, self.header.objectives, 1)[target]
        real = bool(kind & 4)
        # Pyomo writes fractional SOS weights into an integer suffix, so text is always read as reals.
        layout = "ii" if self.header.byte_order and not real else "id"
        values = self.pairs(count, size, target.name.lower(), layout, finite=name in SOS_SUFFIXES)
        self.nl.suffixes[name, target] = {
            index: int(value) if not real and value % 1 == 0 else value for index, value in values.items()
        }

    def imported_function(self, _key: str) -> None:
        _, name = self.scanner.named_fields("iii")
        raise self.refusal(f"the imported function {quote(name.encode())} is not supported")

    def expression(self) -> list[Token]:
        scanner = self.scanner
        tokens: list[Token] = []
        missing = 1
        while missing:
            missing -= 1
            key = scanner.key()
            if key == "v":
                (index,) = scanner.fields("i")
                self.check_variable(index)
                tokens.append(index)
            elif key == "o":
                (code,) = scanner.fields("i")
                count = opcodes.OPERANDS.get(code) or self.operand_count(code)
                missing += count
                tokens.append((code, count))
            elif key in _CONSTANT_LAYOUTS:
                (value,) = scanner.fields(_CONSTANT_LAYOUTS[key] if self.header.byte_order else "d")
                if not isfinite(value):
                    raise scanner.error(f"expected a finite number, found {value}")
                tokens.append(float(value))
            else:
                raise scanner.error(f"expected an operator, a variable or a number, found {key!a}")
        return tokens

    def operand_count(self, code: int) -> int:
        if code in opcodes.UNSUPPORTED:
            raise self.refusal(f"the operator o{code} ({opcodes.UNSUPPORTED[code]}) is not supported")
        if code not in opcodes.COUNTED:
            raise self.refusal(f"o{code} is not a known operator")
        count: int = self.scanner.record("i")[0]
        if not (0 if code == opcodes.SUM else 1) <= count <= self.scanner.remaining():
            raise self.scanner.error(f"the operator o{code} cannot have {count} operands here")
        # A piecewise-linear term counts its slopes; the breakpoints and the argument come on top.
        return 2 * count if code == opcodes.PIECEWISE else count
