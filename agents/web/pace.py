"""How the work for requests is spaced and shared, so that however many come, the node keeps its schedule."""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Generic, TypeVar

from ...model import limits
from ...model.errors import FieldmeshError
from .history import History

Made = TypeVar("Made")
_REST = 3  # times as long as the work before it
_REST_OF_LOOP = 30  # the same for work on the event loop, which also holds up the links
_LONGEST_REST_OF_LOOP = 1.0  # seconds


class Busy(FieldmeshError):
    """More requests wait than may."""


class _Rest:
    """Keeps jobs apart by so many `times` the length of the last one, and by `longest` seconds at most."""

    def __init__(self, times: float, longest: float) -> None:
        self._times, self._longest = times, longest
        self._over = 0.0

    @asynccontextmanager
    async def job(self) -> AsyncGenerator[None]:
        await asyncio.sleep(self._over - time.monotonic())
        began = time.monotonic()
        try:
            yield
        finally:
            now = time.monotonic()
            self._over = now + min(self._times * (now - began), self._longest)


class Pace:
    """One job at a time, and a rest after each. A node starts its next estimate only while it is not being asked."""

    def __init__(self, longest_rest: float) -> None:
        self._rest = _Rest(_REST, longest_rest)
        self._lock = asyncio.Lock()
        self._waiting = 0

    @asynccontextmanager
    async def turn(self) -> AsyncGenerator[None]:
        if self._waiting >= limits.WEB_WAITING:
            raise Busy("Too many requests are waiting for the node. Try again in a second.")
        self._waiting += 1
        try:
            async with self._lock, self._rest.job():
                yield
        finally:
            self._waiting -= 1


class PerEstimate(Generic[Made]):
    """Something that is made at most once for each estimate, however many ask for it."""

    def __init__(self, history: History, pace: Pace, make: Callable[[], Awaitable[Made]]) -> None:
        self._history, self._pace, self._make = history, pace, make
        self._kept: tuple[int, Made] | None = None

    async def get(self) -> Made:
        wanted = self._history.count
        if self._kept is None or self._kept[0] < wanted:
            async with self._pace.turn():
                if self._kept is None or self._kept[0] < wanted:
                    self._kept = self._history.count, await self._make()
        return self._kept[1]


class Shared:
    """An answer that is made on the event loop, once for all who wait. It is never older than their requests."""

    def __init__(self, make: Callable[[], bytes]) -> None:
        self._make = make
        self._lock = asyncio.Lock()
        self._count, self._content = 0, b""
        self._rest = _Rest(_REST_OF_LOOP, _LONGEST_REST_OF_LOOP)

    async def get(self) -> bytes:
        seen = self._count
        async with self._lock:
            if self._count == seen:
                async with self._rest.job():
                    self._count, self._content = seen + 1, self._make()
            return self._content
