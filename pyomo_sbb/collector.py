"""Keep Python's garbage collector out of phases that make many objects and few cycles."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused_collector() -> Iterator[bool]:
    """One full collection outlasts a small solve. Yields whether the collector was running."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield collecting
    finally:
        if collecting:
            gc.enable()
