"""Read a certificate line by line: a header, a point, the steps, and the claim."""

import gzip
import json
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from flint import ctx

from pyomo_sbb.checker.exact import PRECISION
from pyomo_sbb.checker.model import Model
from pyomo_sbb.checker.point import objective_at
from pyomo_sbb.checker.steps import Proof, real
from pyomo_sbb.checker.verdict import CertificateError, Invalid, Tolerances, Verdict, conclude

FORMAT, VERSION = "sbb-certificate", 1
_LONGEST_HEADER, LONGEST_LINE = 1 << 10, 1 << 24
# No proof compresses this well. It keeps the work of a check in proportion to the size of the file.
_MOST_EXPANSION = 200


def check(model: Model, file: BinaryIO, tolerances: Tolerances) -> Verdict:
    """The model gains the proof's columns and rows, so it serves one check."""
    lines = _Lines(file)
    try:
        with ctx.workprec(PRECISION):
            return _check(model, iter(lines), tolerances)
    except Invalid as error:
        fault = str(error)
    except (EOFError, StopIteration):
        fault = "the file is cut short"
    except (gzip.BadGzipFile, zlib.error):
        fault = "the file is damaged" if lines.number > 1 else "this is not a certificate"
    except (ValueError, TypeError, OverflowError, RecursionError):
        fault = "the line is malformed" if lines.number > 1 else "this is not a certificate"
    raise CertificateError(f"line {lines.number}{lines.kind}: {fault}")


def _check(model: Model, lines: Iterator[Any], tolerances: Tolerances) -> Verdict:
    match next(lines):
        case {"format": name, "version": int(version), **rest} if name == FORMAT:
            if version != VERSION:
                raise Invalid(f"the format has version {version}, and this checker reads {VERSION}")
            if rest.get("model") != model.fingerprint():
                raise Invalid("this is the certificate of another model")
        case _:
            raise Invalid("this is not a certificate")
    match next(lines):
        case ["point", None]:
            point = objective = None
        case ["point", list(values)]:
            point = [real(value) for value in values]
            objective = objective_at(model, point, tolerances.feasibility_tol)
        case _:
            raise Invalid("the point must come here")
    proof = Proof(model)
    while not proof.is_complete:
        if (step := next(lines)) and type(step) is list and step[0] == "claim":
            raise Invalid(f"the leaves do not cover the model: {len(proof.waiting) + 1} are missing")
        proof.follow(step)
    match next(lines):
        case ["claim", claimed]:
            bound = float(claimed) if claimed in ("inf", "-inf") else real(claimed)
        case _:
            raise Invalid("the claim must follow the last leaf")
    if not bound <= proof.bound:
        raise Invalid(f"it claims the bound {bound}, and the leaves prove only {proof.bound}")
    for _ in lines:  # reading to the end also tests the checksum
        raise Invalid("nothing may follow the claim")
    return conclude(model.sign, objective, bound, proof.leaves, tolerances, model.variables.values(), point)


class _Lines:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self.number, self.kind = file, 0, ""

    def __iter__(self) -> Iterator[Any]:
        text, expanded = gzip.GzipFile(fileobj=self._file, mode="rb"), 0
        while True:
            self.number, self.kind = self.number + 1, ""
            longest = _LONGEST_HEADER if self.number == 1 else LONGEST_LINE
            if not (line := text.readline(longest + 1)):
                return
            expanded += len(line)
            if len(line) > longest or expanded > LONGEST_LINE + _MOST_EXPANSION * self._file.tell():
                raise Invalid("the file is oversized" if self.number > 1 else "this is not a certificate")
            value = json.loads(line.decode("ascii"))
            if type(value) is list and value and type(value[0]) is str and value[0].isalpha():
                self.kind = f" ({value[0][:20]})"
            yield value
