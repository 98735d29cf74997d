"""Workers that the user provides: a Dask cluster, or any `concurrent.futures.Executor`."""

import contextlib
import os
import threading
import uuid
from concurrent.futures import Future
from typing import Any

from pyomo_sbb.parallel.messages import Task
from pyomo_sbb.parallel.worker import Workshop, forget, run_kept

_RECOUNT_EVERY = 2.0  # seconds


class ExecutorCrew:
    """The workshop goes with each greeting, and again whenever a task finds a process without it."""

    task_seconds = 0.1

    def __init__(self, executor: Any, size: int | None) -> None:
        self._executor, self._solve = executor, uuid.uuid4().hex
        self._size = size or getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        self._workshop: Any = None
        self._greetings: list[Future] = []
        self._pending: set[Future] = set()
        self._greeted = 0
        self._missed: list[Future] = []

    def start(self, workshop: Workshop) -> None:
        self._workshop = workshop

    def ready(self) -> int:
        """Regions are lent only to workers that have answered a greeting, and so have loaded the kernels."""
        while self._greeted + len(self._greetings) < self._size:
            self._greetings.append(self._send(None))
        for greeting in [greeting for greeting in self._greetings if greeting.done()]:
            self._greetings.remove(greeting)
            self._greeted += 1
        return min(self._greeted, self._size)

    def submit(self, task: Task) -> Future:
        return self._send(task)

    def _send(self, task: Task | None) -> Future:
        future = self._call(task)
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        return future

    def _call(self, task: Task | None) -> Future:
        wanted = task is None or bool(self._missed and self._missed.pop())
        future = self._executor.submit(run_kept, self._solve, self._workshop if wanted else None, task)
        if task:
            future.add_done_callback(self._note_miss)
        return future

    def _note_miss(self, future: Future) -> None:
        if not future.cancelled() and not future.exception() and future.result() is None:
            self._missed.append(future)

    def close(self) -> None:
        for future in self._pending.copy():
            future.cancel()
        forget(self._solve)


class DaskCrew(ExecutorCrew):
    """As a task's result, the workshop moves to each worker once, is rebuilt if lost, and is released."""

    task_seconds = 0.2

    def __init__(self, client: Any, size: int | None) -> None:
        super().__init__(client.get_executor(pure=False), size or 1)
        self._client, self._counting, self._closed = client, size is None, threading.Event()

    def start(self, workshop: Workshop) -> None:
        self._workshop = self._client.submit(_same, workshop, pure=False)
        if self._counting:
            threading.Thread(target=self._count, name="sbb-count", daemon=True).start()

    def _count(self) -> None:
        """Follow a cluster that grows or shrinks. Asking may block, so the search's own thread must not."""
        with contextlib.suppress(Exception):  # a client that fails here fails the next task too
            while not self._closed.is_set():
                self._size = max(1, sum(self._client.nthreads().values()))
                self._closed.wait(_RECOUNT_EVERY)

    def _call(self, task: Task | None) -> Future:
        return self._executor.submit(_search, self._workshop, task)

    def close(self) -> None:
        self._closed.set()
        super().close()
        self._workshop = None


def _same(workshop: Workshop) -> Workshop:
    return workshop


def _search(workshop: Workshop, task: Task | None) -> Any:
    return workshop.run(task)
