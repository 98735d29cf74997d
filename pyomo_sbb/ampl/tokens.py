"""Scan the text and binary encodings of an `.nl` file through one interface.

Both hold the same records: an optional one-character key, then fields. A layout names the fields
with `struct`'s letters: `i` an integer, `h` a short integer, `d` a real.
"""

import codecs
import io
import struct
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

MAX_BYTES = 128 * 2**20
_CHUNK = 2**20
_TRUNCATED = "unexpected end of file; is it truncated?"


class NlError(ValueError):
    """An `.nl`, `.row` or `.col` file that cannot be read. The message is one line and gives the place."""


def load(path: Path) -> bytes:
    """Return the file's content without a byte-order mark."""
    chunks: list[bytes] = []
    try:
        with path.open("rb") as stream:
            size = path.stat().st_size
            # A pipe reports no size, so count while reading as well.
            while size <= MAX_BYTES and (chunk := stream.read(_CHUNK)):
                chunks.append(chunk)
                size = max(size, (len(chunks) - 1) * _CHUNK + len(chunk))
    except OSError as error:
        raise NlError(f"{path}: {error.strerror}") from error
    if size > MAX_BYTES:
        raise NlError(f"{path}: larger than the limit of {MAX_BYTES / 2**20:g} MiB")
    data = b"".join(chunks)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # as Windows PowerShell saves text
        return data.decode("utf-16", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def quote(text: bytes) -> str:
    """Show a piece of the file in a message, short and on one line."""
    return ascii(text[:40].decode("latin-1")) + ("..." if len(text) > 40 else "")


class Scanner(ABC):
    """A cursor over the records of a file."""

    @abstractmethod
    def error(self, message: str) -> NlError:
        """An error at the current record."""

    @abstractmethod
    def remaining(self) -> int:
        """The number of unread bytes."""

    @abstractmethod
    def segment(self) -> str:
        """The key of the next record, or "" where only blanks remain."""

    @abstractmethod
    def fields(self, layout: str) -> Any:
        """The fields that follow the key just read."""

    @abstractmethod
    def named_fields(self, layout: str) -> tuple[Any, str]:
        """The same, for a record that ends with a name."""

    @abstractmethod
    def record(self, layout: str) -> Any:
        """The fields of the next record, which has no key."""

    def key(self) -> str:
        """The key of the next record, which must exist."""
        key = self.segment()
        if not key:
            raise self.error(_TRUNCATED)
        return key


class TextScanner(Scanner):
    """One record a line. The header of a binary file is text too."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path = path
        self._size = len(data)
        self._stream = io.BytesIO(data)
        self._rest = b""
        self.line_number = 0

    def error(self, message: str) -> NlError:
        return NlError(f"{self._path}, line {max(self.line_number, 1)}: {message}")

    def remaining(self) -> int:
        return self._size - self._stream.tell()

    def _next_line(self) -> bytes:
        for raw in self._stream:
            self.line_number += 1
            if line := raw.partition(b"#")[0].strip():
                # The line end is the only evidence that the last number has all its digits.
                if raw[-1] != 10:
                    raise self.error("the last line has no line end; is the file truncated?")
                return line
        return b""

    def line(self) -> bytes:
        """The next line without its comment."""
        line = self._next_line()
        if not line:
            raise self.error(_TRUNCATED)
        return line

    def segment(self) -> str:
        line = self._next_line()
        self._rest = line[1:]
        return chr(line[0]) if line else ""

    def fields(self, layout: str) -> Any:
        return self.convert(self._rest, layout)

    def named_fields(self, layout: str) -> tuple[Any, str]:
        words = self._rest.split(None, len(layout))
        if len(words) <= len(layout):
            raise self.error(f"expected {len(layout)} numbers and a name, found {quote(self._rest)}")
        return self.convert(b" ".join(words[:-1]), layout), words[-1].decode("utf-8", "replace")

    def record(self, layout: str) -> Any:
        return self.convert(self.line(), layout)

    def convert(self, text: bytes, layout: str) -> Any:
        """The numbers in `text`."""
        try:
            if 95 not in text:  # Python alone reads 1_0 as ten
                if layout == "i":
                    return (int(text),)
                if layout == "id":
                    index, number = text.split()
                    return int(index), float(number)
                words = text.split(None, len(layout))
                return [float(w) if kind == "d" else int(w) for kind, w in zip(layout, words, strict=True)]
        except ValueError:
            pass
        wanted = ", ".join("a number" if kind == "d" else "an integer" for kind in layout)
        raise self.error(f"expected {wanted or 'the end of the line'}, found {quote(text)}")


class BinaryScanner(Scanner):
    """Packed records, in the byte order that `struct` calls `order`."""

    def __init__(self, path: Path, data: bytes, start: int, order: str) -> None:
        self._path = path
        self._data = data
        self._order = order
        self._end_of_content = len(data.rstrip())
        self._place = self._next = start

    def error(self, message: str) -> NlError:
        return NlError(f"{self._path}, byte {self._place}: {message}")

    def remaining(self) -> int:
        return len(self._data) - self._next

    def segment(self) -> str:
        self._place = self._next
        if self._next >= self._end_of_content:
            return ""
        self._next += 1
        return chr(self._data[self._place])

    def fields(self, layout: str) -> Any:
        layout = self._order + layout
        try:
            values = struct.unpack_from(layout, self._data, self._next)
        except struct.error:
            raise self.error(_TRUNCATED) from None
        self._next += struct.calcsize(layout)
        return values

    def named_fields(self, layout: str) -> tuple[Any, str]:
        *values, length = self.fields(layout + "i")
        if not 0 < length <= self.remaining():
            raise self.error(f"a name of {length} bytes does not fit in the file; is it truncated?")
        self._next += length
        return values, self._data[self._next - length : self._next].decode("utf-8", "replace")

    def record(self, layout: str) -> Any:
        self._place = self._next
        return self.fields(layout)
