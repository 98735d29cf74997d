"""Options as words, the way command lines and AMPL give them."""

from collections.abc import Iterable

from pyomo_sbb.options import OptionError


def read_assignments(words: Iterable[str]) -> dict[str, str]:
    """Read `name=value`, `name = value` and `name value`; a later one wins."""
    parts = [part for word in words for part in word.split("=", 1) if part]
    if len(parts) % 2:
        raise OptionError(f"Options take the form name=value, and '{' '.join(parts)}' lacks a value.")
    return dict(zip(parts[::2], parts[1::2], strict=True))
