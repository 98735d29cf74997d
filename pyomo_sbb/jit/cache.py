"""Keep compiled kernels on disk: an index `.nbi` with a checksum, and the object code `.nbc`."""

import contextlib
import json
import os
import sys
import uuid
import zlib
from pathlib import Path

from pyomo_sbb.jit.linker import Code

# A wheel arrives with this folder filled.
IN_PACKAGE = Path(__file__).with_name("compiled")


def _folders() -> list[Path]:
    """In order of preference."""
    chosen, home = os.environ.get("NUMBA_CACHE_DIR"), Path(os.path.expanduser("~"))
    if sys.platform == "win32":
        users = os.environ.get("LOCALAPPDATA") or home / "AppData" / "Local"
    elif sys.platform == "darwin":
        users = home / "Library" / "Caches"
    else:
        users = os.environ.get("XDG_CACHE_HOME") or home / ".cache"
    return [*([Path(chosen, "pyomo_sbb")] if chosen else []), IN_PACKAGE, Path(users, "pyomo_sbb")]


def read(name: str) -> Code | None:
    """None unless some folder has the entry undamaged."""
    for folder in _folders():
        with contextlib.suppress(OSError, ValueError, TypeError):
            checksum, entry, symbols = json.loads((folder / f"{name}.nbi").read_bytes())
            code = Code((folder / f"{name}.nbc").read_bytes(), entry, symbols)
            if _checksum(code) == checksum:
                return code
    return None


def write(name: str, code: Code) -> None:
    """To the first folder that can be written. With none, the next process compiles again."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            if folder is IN_PACKAGE:  # other folders may serve several versions
                _remove_outdated(folder, name)
            return write_to(folder, name, code)


def write_to(folder: Path, name: str, code: Code) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    index = json.dumps([_checksum(code), code.entry, code.symbols]).encode()
    for suffix, content in (("nbc", code.object_code), ("nbi", index)):
        scratch = folder / uuid.uuid4().hex
        try:
            scratch.write_bytes(content)
            scratch.replace(folder / f"{name}.{suffix}")
        finally:
            scratch.unlink(missing_ok=True)


def _remove_outdated(folder: Path, name: str) -> None:
    kernel, _, target = name.split(".")
    for path in folder.glob(f"{kernel}.*.{target}.nb?"):
        path.unlink(missing_ok=True)


def _checksum(code: Code) -> int:
    return zlib.crc32(code.object_code + repr(code[1:]).encode())
