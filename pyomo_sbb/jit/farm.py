"""Compile kernels on all cores. Run as a script, this is one compiling process, or fills a given folder."""

import contextlib
import importlib
import os
import pickle
import queue
import subprocess
import sys
import types
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parents[1]
# Each process compiles the helpers again, so more would gain little.
_MOST_PROCESSES = 4
_Kernel = Callable[..., Any]


def compile_all(kernels: list[_Kernel]) -> Iterator[tuple[_Kernel, Any]]:
    """Each kernel with its `Code`. What no other process delivers is compiled in this one."""
    print("pyomo_sbb: compiling kernels for this machine; this takes a minute or two, once.", file=sys.stderr)
    waiting, done = queue.SimpleQueue[_Kernel](), dict[_Kernel, Any]()
    for kernel in kernels:
        waiting.put(kernel)
    count = min(os.cpu_count() or 1, len(kernels), _MOST_PROCESSES)
    with ThreadPoolExecutor(count) as threads:
        for _ in range(count):
            threads.submit(_feed_process, waiting, done)
    for kernel in kernels:
        if kernel not in done:
            from pyomo_sbb.jit.compiler import compile_kernel

            done[kernel] = compile_kernel(kernel)
        yield kernel, done[kernel]


def _feed_process(waiting: "queue.SimpleQueue[_Kernel]", done: dict[_Kernel, Any]) -> None:
    from pyomo_sbb.jit.linker import processor

    # A user's settings for Numba are meant for their own code.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"NUMBA_CPU_NAME": processor(), "NUMBA_CPU_FEATURES": "", "NUMBA_DISABLE_INTEL_SVML": "1"}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.fspath, sys.path))
    command = [sys.executable, __file__]
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    with (
        contextlib.suppress(queue.Empty, OSError, EOFError, pickle.UnpicklingError),
        subprocess.Popen(command, env=environment, **pipes) as process,
    ):
        assert process.stdin and process.stdout
        while True:
            kernel = waiting.get_nowait()
            pickle.dump((kernel.__module__, kernel.__name__), process.stdin)
            process.stdin.flush()
            done[kernel] = pickle.load(process.stdout)


def _serve() -> None:
    from pyomo_sbb.jit.compiler import compile_kernel

    with contextlib.suppress(EOFError):
        while True:
            module, name = pickle.load(sys.stdin.buffer)
            kernel = getattr(importlib.import_module(module), name).__wrapped__
            pickle.dump(compile_kernel(kernel), sys.stdout.buffer)
            sys.stdout.buffer.flush()


def _fill(folder: Path) -> None:
    """Write the code of all the package's kernels to the folder."""
    from pyomo_sbb.jit import cache, kernels

    for path in sorted(PACKAGE.rglob("*.py")):
        if "\n@kernel\n" in path.read_text(encoding="utf-8"):
            importlib.import_module(".".join(["pyomo_sbb", *path.relative_to(PACKAGE).with_suffix("").parts]))
    for kernel, code in kernels.prepare().items():
        cache.write_to(folder, kernels.entry_name(kernel), code)


if __name__ == "__main__":
    # The package's own `__init__` would import Pyomo, which no kernel needs.
    sys.modules["pyomo_sbb"] = types.ModuleType("pyomo_sbb")
    sys.modules["pyomo_sbb"].__path__ = [str(PACKAGE)]
    if len(sys.argv) > 1:
        _fill(Path(sys.argv[1]))
    else:
        _serve()
