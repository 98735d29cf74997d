"""The two ways to check a certificate: `pyomo_sbb.verify` and the `sbb-verify` command."""

import argparse
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.util import IncompatibleModelError

from pyomo_sbb.ampl.complements import build_solvable_model
from pyomo_sbb.ampl.parse import parse_nl
from pyomo_sbb.checker.verdict import MISSING_LIBRARY, CertificateError, Tolerances, Verdict, has_library

_VERIFIED, _REFUSED, _BAD_INPUT = 0, 1, 2
_USUAL = Tolerances()


def verify(
    model: Any,
    path: str | os.PathLike[str],
    *,
    feasibility_tol: float = _USUAL.feasibility_tol,
    rel_gap: float = _USUAL.rel_gap,
    abs_gap: float | None = _USUAL.abs_gap,
) -> Verdict:
    """What the certificate at `path` proves of the model, which is left as it is.

    Raises `CertificateError` at the first step that fails. The gaps decide only what is called optimal.
    """
    if not has_library():
        raise ImportError(MISSING_LIBRARY)
    from pyomo_sbb.checker.reading import read
    from pyomo_sbb.checker.stream import check

    tolerances = Tolerances(feasibility_tol, rel_gap, abs_gap)
    for name, given in tolerances._asdict().items():
        if not (given is None and name == "abs_gap") and not 0 <= given < math.inf:
            raise ValueError(f"'{name}' must be a finite number, at least 0, not {given!r}.")
    with open(path, "rb") as file, PauseGC():
        return check(read(model), file, tolerances)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="sbb-verify",
        description="Check a certificate that sbb wrote, in exact arithmetic, and say what it proves.",
        epilog=f"exit codes: {_VERIFIED} verified, {_REFUSED} refused, {_BAD_INPUT} any other bad input",
        allow_abbrev=False,
    )
    parser.add_argument("model", help="the .nl file")
    parser.add_argument("certificate", help="the file that the option 'certificate' named")
    for name, text in (
        ("feasibility_tol", "how far the point may break a constraint"),
        ("rel_gap", "the relative gap up to which the point is called optimal"),
        ("abs_gap", "the absolute gap up to which it is"),
    ):
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, type=float, default=getattr(_USUAL, name), metavar="VALUE", help=text)
    arguments = vars(parser.parse_args(argv))
    try:
        with PauseGC():
            model = build_solvable_model(parse_nl(Path(arguments.pop("model"))))
        verdict = verify(model, arguments.pop("certificate"), **arguments)
    except CertificateError as error:
        print(f"sbb-verify: refused: {error}", file=sys.stderr)
        return _REFUSED
    except (ValueError, IncompatibleModelError, OSError, ImportError) as error:
        print(f"sbb-verify: {error}", file=sys.stderr)
        return _BAD_INPUT
    print(f"Verified, {verdict}.")
    return _VERIFIED


if __name__ == "__main__":
    sys.exit(main())
