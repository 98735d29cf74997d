"""The `.col` and `.row` files beside an `.nl` file: one name a line, in the file's order."""

from pathlib import Path

from pyomo_sbb.ampl.tokens import NlError, load, quote


def read_names(path: Path, count: int, optional: int) -> list[str] | None:
    """Return `count` distinct names and up to `optional` more, or None if there is no such file."""
    if not path.is_file():
        return None
    content = load(path).rstrip()
    found = content.count(b"\n") + 1 if content else 0
    if not count <= found <= count + optional:
        expected = count if found < count else count + optional
        raise NlError(f"{path}: {found} names where the .nl file has {expected}; is it from another model?")
    names: dict[str, None] = {}
    for number, line in enumerate(content.split(b"\n") if content else [], 1):
        name = line.strip().decode("utf-8", "backslashreplace")
        if not name or name in names:
            raise NlError(f"{path}, line {number}: the name {quote(line.strip())} is empty or repeated")
        names[name] = None
    return list(names)
