"""Options as text, the way command lines and AMPL give them."""

import contextlib
import re
from collections.abc import Collection, Iterable

from pyomo_sbb.options import OptionError

# As in AMPL, a quote is doubled inside its own kind, and a backslash is a letter like any other.
_QUOTED = r"""(?:"(?:[^"]|"")*"|'(?:[^']|'')*')(?!\S)"""
_NAME = re.compile(rf"\s*(?:({_QUOTED})|([^\s=]+))")
_VALUE = re.compile(rf"""(?:\s*=\s*|\s+)(?:({_QUOTED})|([^\s"'=]\S*))""")


def read_assignments(text: str, bare: Collection[str] = ()) -> dict[str, str]:
    """Read `name=value`, `name = value` and `name value`; a later one wins. `bare` names need no value."""
    given, at, text = dict[str, str](), 0, text.rstrip()
    while at < len(text):
        name = _NAME.match(text, at)
        if name and name[1]:
            given, at = given | read_assignments(_unquoted(name[1]), bare), name.end()
        elif name and name[2] in bare and not text[name.end() :].lstrip().startswith("="):
            given[name[2]], at = "1", name.end()
        elif name and (value := _VALUE.match(text, name.end())):
            given[name[2]], at = value[2] or _unquoted(value[1]), value.end()
        else:
            rest = text[at:].strip()
            raise OptionError(f"Write name=value: '{rest}' lacks a value or a closing quote.")
    return given


def read_words(words: Iterable[str], known: Collection[str], bare: Collection[str] = ()) -> dict[str, str]:
    """The same for a command's arguments. One with blanks holds several options, or else one value."""

    def as_text(word: str) -> str:
        with contextlib.suppress(OptionError):
            if len(word.split()) < 2 or all(name in known for name in read_assignments(word, bare)):
                return word
        name, sign, value = word.partition("=") if "=" in word else ("", "", word)
        return name + sign + '"' + value.replace('"', '""') + '"'

    return read_assignments(" ".join(map(as_text, words)), bare)


def _unquoted(text: str) -> str:
    return text[1:-1].replace(2 * text[0], text[0])
