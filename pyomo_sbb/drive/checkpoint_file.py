"""The checkpoint format, as docs/parallel.md states it. Every released version must stay readable."""

import contextlib
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from pyomo_sbb.jit import Floats
from pyomo_sbb.version import __version__

_FORMAT, _VERSION = "pyomo_sbb checkpoint", 1
_TEXTS, _NUMBERS = ("model", "form"), ("slack", "cutoff", "discarded", "bound")
# The number of columns in each table.
_TABLES = {"point": 1, "portable": 1, "nodes": 2, "changes": 3, "regions": 2}
_SEVERAL = "several/"
_NOTHING = np.zeros(0)


class Unreadable(Exception):
    """Its text completes a sentence about the file."""


class Saved(NamedTuple):
    """By default, a search that has not begun."""

    model: str  # the literal form's fingerprint
    form: str = ""  # that of the form searched, with its numbering
    slack: float = 0.0  # by which every row was widened
    cutoff: float = math.inf
    discarded: float = math.inf
    bound: float = -math.inf
    point: Floats = _NOTHING
    portable: Floats = _NOTHING  # the variables whose bounds hold in any form of the model
    nodes: Floats = np.array([[-1.0, 0.0]])  # parent, number of changes
    changes: Floats = _NOTHING.reshape(0, 3)  # variable, lower, upper
    regions: Floats = np.array([[0.0, -math.inf]])  # node, bound
    several: Mapping[str, Floats] = MappingProxyType({})  # the flat tables of a search for several solutions


def write(path: str, saved: Saved) -> None:
    """Replace the file in one step, once its successor is on the disk."""
    header = {"format": _FORMAT, "version": _VERSION, "written_by": __version__}
    header |= {name: getattr(saved, name) for name in _TEXTS}
    header |= {name: repr(float(getattr(saved, name))) for name in _NUMBERS}  # JSON has no infinity
    partial = f"{path}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", json.dumps(header, indent=1))
                for name in _TABLES:
                    archive.writestr(name, np.asarray(getattr(saved, name), "<f8").tobytes())
                for name, table in saved.several.items():
                    archive.writestr(_SEVERAL + name, np.asarray(table, "<f8").tobytes())
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            os.remove(partial)


def read(path: str) -> Saved:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:  # which checks each member's CRC
                saved = _parse(archive)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            LookupError,
            TypeError,
            ValueError,
            OverflowError,
        ) as error:
            raise Unreadable(f"is damaged, or is not a checkpoint ({error})") from None
    if not _consistent(saved):
        raise Unreadable("is damaged (its tables contradict each other)")
    return saved


def _parse(archive: zipfile.ZipFile) -> Saved:
    header = json.loads(archive.read("header.json"))
    if header["format"] != _FORMAT:
        raise Unreadable("is not a checkpoint")
    if header["version"] != _VERSION:
        raise Unreadable(f"has format version {header['version']}, and this release reads only {_VERSION}")
    fields: dict = {name: str(header[name]) for name in _TEXTS}
    fields |= {name: float(header[name]) for name in _NUMBERS}
    for name, width in _TABLES.items():
        values = np.frombuffer(archive.read(name), "<f8").astype(np.float64)
        fields[name] = values.reshape(-1, width) if width > 1 else values
    fields["several"] = {
        name.removeprefix(_SEVERAL): np.frombuffer(archive.read(name), "<f8").astype(np.float64)
        for name in archive.namelist()
        if name.startswith(_SEVERAL)
    }
    return Saved(**fields)


def _consistent(saved: Saved) -> bool:
    parents, counts = saved.nodes.T
    return (
        not any(np.isnan(getattr(saved, name)).any() for name in (*_NUMBERS, *_TABLES))
        and not any(np.isnan(table).any() for table in saved.several.values())
        and whole_below(parents + 1, np.arange(len(parents)) + 1)
        and whole_below(counts, math.inf)
        and counts.sum() == len(saved.changes)
        and whole_below(saved.changes[:, 0], math.inf)
        and whole_below(saved.regions[:, 0], len(parents))
    )


def whole_below(values: Floats, limit: float | np.ndarray) -> bool:
    return bool(((values >= 0) & (values < limit) & (values == values.round())).all())
