"""Workers on this machine, for `threads`.

They are fresh interpreters: a fork is unsafe once there are threads, and `multiprocessing` would run a script
without a `__main__` guard again.
"""

import collections
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from pyomo_sbb.parallel import serve
from pyomo_sbb.parallel.messages import Task
from pyomo_sbb.parallel.worker import Workshop

_MOST_RESTARTS = 3  # for each worker
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class _Process:
    """Answers its messages in order. Threads do the waiting, so that the search never blocks on a pipe."""

    def __init__(self, light: bool) -> None:
        self._popen: Any = subprocess.Popen(
            [sys.executable, serve.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            # Ctrl-C is for the coordinator alone.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.waiting: collections.deque[Future] = collections.deque()
        self.greeting: Future | None = None
        self.alive, self._lock = True, threading.Lock()
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        package = str(Path(serve.__file__).parents[1]) if light else None
        self._outbox.put(pickle.dumps(([os.fspath(entry) for entry in sys.path], package)))
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._write, self._read)]
        for thread in self._threads:
            thread.start()

    def send(self, message: Workshop | Task) -> Future:
        future: Future = Future()
        with self._lock:
            self.waiting.append(future)
        self._outbox.put(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
        if not self.alive:
            self._fail()
        return future

    def _write(self) -> None:
        with contextlib.suppress(OSError), self._popen.stdin as pipe:
            while (message := self._outbox.get()) is not None:
                serve.send(pipe, message)

    def _read(self) -> None:
        try:
            with contextlib.suppress(OSError), self._popen.stdout as pipe:
                for line in pipe:  # a site's start-up code may have printed something
                    if line.endswith(serve.HELLO):
                        break
                while (message := serve.receive(pipe)) is not None:
                    answer, future = pickle.loads(message), self.waiting.popleft()
                    (future.set_exception if isinstance(answer, Exception) else future.set_result)(answer)
        finally:
            self.alive = False
            self._fail()

    def _fail(self) -> None:
        with self._lock:
            while self.waiting:
                self.waiting.popleft().set_exception(ChildProcessError("its process ended"))

    def end(self) -> None:
        self._popen.kill()
        self._outbox.put(None)
        self._popen.wait()
        for thread in self._threads:
            thread.join()


class ProcessCrew:
    """`light` workers run none of the user's code. They are launched after `delay`, even during the root."""

    task_seconds = 0.05

    def __init__(self, size: int, delay: float, light: bool) -> None:
        self._size, self._light, self._restarts = size, light, _MOST_RESTARTS * size
        self._processes: list[_Process] = []
        self._ready: list[_Process] = []
        self._error: OSError | None = None
        self._launcher = threading.Timer(delay, self._launch)
        self._launcher.daemon = True
        self._launcher.start()

    def _launch(self) -> None:
        try:
            for _ in range(self._size):
                self._processes.append(_Process(self._light))
        except OSError as error:
            self._error = error

    def start(self, workshop: Workshop) -> None:
        self._workshop = workshop

    def ready(self) -> int:
        if self._error and not self._processes:
            raise self._error
        self._ready = []
        for k, process in enumerate(self._processes):
            if not process.alive:
                if not self._restarts:
                    raise ChildProcessError("their processes keep ending")
                process.end()
                self._processes[k], self._restarts = _Process(self._light), self._restarts - 1
            elif process.greeting is None:
                process.greeting = process.send(self._workshop)
            elif process.greeting.done() and process.alive:
                process.greeting.result()
                self._ready.append(process)
        return len(self._ready)

    def submit(self, task: Task) -> Future:
        return min(self._ready, key=lambda process: len(process.waiting)).send(task)

    def close(self) -> None:
        self._launcher.cancel()
        self._launcher.join()
        while self._processes:
            self._processes.pop().end()
