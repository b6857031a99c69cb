"""A thread for numerical work, so that the event loop stays free to keep the links alive."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, TypeVar

from ...model.machine import one_blas_thread

Job = TypeVar("Job")
Done = TypeVar("Done")
_LAST_WAIT = 3.0  # for a computation that is under way when the worker is stopped
# A result's last bits depend on the number of BLAS threads. That setting is the whole process's, so take turns.
_BLAS_TURN = threading.Lock()


class Worker(Generic[Job, Done]):
    """`work` gets the waiting items on the thread, and `done` gets its result on the loop."""

    def __init__(self, name: str, work: Callable[[list[Job]], Done], done: Callable[[Done], None]) -> None:
        self._name = name
        self._work = work
        self._done = done
        self._items: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._stopped = False
        self._idle_since: float | None = time.monotonic()

    @property
    def idle_for(self) -> float:
        since = self._idle_since
        return 0.0 if since is None else time.monotonic() - since

    def put(self, item: Job) -> None:
        """From any thread."""
        self._items.put(item)

    async def run(self) -> None:
        """Until cancelled. Raises what `work` or `done` raises."""
        failed: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        # A daemon, because nothing can interrupt a computation, and none is worth holding up an exit.
        thread = threading.Thread(target=self._serve, args=[failed], name=self._name, daemon=True)
        thread.start()
        try:
            await failed
        finally:
            self._stopped = True
            self._items.put(None)
            deadline = time.monotonic() + _LAST_WAIT
            while thread.is_alive() and time.monotonic() < deadline:
                await asyncio.sleep(0.005)

    def _serve(self, failed: asyncio.Future[None]) -> None:
        while not self._stopped:
            waiting = [self._items.get(), *(self._items.get() for _ in range(self._items.qsize()))]
            if self._stopped:
                return
            self._idle_since = None
            try:
                with _BLAS_TURN, one_blas_thread():
                    result = self._work([item for item in waiting if item is not None])
            except BaseException as error:
                result, self._stopped = error, True
            self._idle_since = time.monotonic()
            with suppress(RuntimeError):  # the loop has been closed
                failed.get_loop().call_soon_threadsafe(self._finish, result, failed)

    def _finish(self, result: Done | BaseException, failed: asyncio.Future[None]) -> None:
        if failed.done():
            return
        if isinstance(result, BaseException):
            failed.set_exception(result)
            return
        try:
            self._done(result)
        except Exception as error:
            failed.set_exception(error)
