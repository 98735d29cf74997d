"""A local worker's script. It answers messages on its standard streams until its parent is gone."""

import gc
import importlib
import os
import pickle
import queue
import sys
import threading
import time
import types
from typing import IO, Any

HELLO = b"pyomo_sbb worker\n"


def send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8, "little") + message)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes | None:
    """None once the other end has closed."""
    size = int.from_bytes(pipe.read(8), "little")
    message = pipe.read(size)
    return message if 0 < size == len(message) else None


def _listen(pipe: IO[bytes], inbox: "queue.SimpleQueue[bytes]") -> None:
    while (message := receive(pipe)) is not None:
        inbox.put(message)
    os._exit(0)


def _watch(parent: int) -> None:
    """A fork of the parent would hold the pipe open after it."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(0)


def _load_core(folder: str) -> None:
    """Import the search without Pyomo and SciPy. It needs neither, and they take longer than it does."""
    package = sys.modules["pyomo_sbb"] = types.ModuleType("pyomo_sbb")
    package.__path__ = [folder]
    sys.modules["scipy"] = None  # type: ignore[assignment]  # cyipopt would import it
    importlib.import_module("pyomo_sbb.parallel.worker")


def _answer(inbox: "queue.SimpleQueue[bytes]", pipe: IO[bytes]) -> None:
    workshop: Any = None
    while True:
        message = inbox.get()
        try:
            if workshop is None:
                workshop = pickle.loads(message)
                answer = workshop.run(None)
            else:
                answer = workshop.run(pickle.loads(message), lambda: not inbox.empty())
        except Exception as error:  # for the coordinator to judge
            answer = error
        send(pipe, pickle.dumps(answer, pickle.HIGHEST_PROTOCOL))


def main() -> None:
    source, pipe, inbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[bytes]()
    # Whatever a library reads or prints must stay out of the messages.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    threading.Thread(target=_listen, args=(source, inbox), daemon=True).start()
    threading.Thread(target=_watch, args=(os.getppid(),), daemon=True).start()
    try:
        pipe.write(HELLO)
        sys.path[:], folder = pickle.loads(inbox.get())
        if folder:
            gc.disable()
            _load_core(folder)
            gc.freeze()
            gc.enable()
        _answer(inbox, pipe)
    except BrokenPipeError:
        os._exit(0)


if __name__ == "__main__":
    main()
