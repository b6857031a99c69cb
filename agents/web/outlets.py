"""Starts and stops what a node's config asks for: its web server, and its points in Home Assistant."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from ...model.extras import require_extra
from ...transport.carrier import Address
from .view import NodeView


@asynccontextmanager
async def outlets(view: NodeView) -> AsyncGenerator[None]:
    settings, jobs = view.setup.settings, list[Callable[[], Coroutine[Any, Any, None]]]()
    async with AsyncExitStack() as stack:
        if settings.home_assistant is not None:
            from .home_assistant import Discovery

            jobs.append(Discovery(view, settings.home_assistant).run)
        if settings.web.listen is not None:
            for module in ("aiohttp", "prometheus_client"):
                require_extra(module, "web.listen")
            from .server import WebServer

            server = WebServer(view, settings.web, Address.parse(settings.web.listen))
            await stack.enter_async_context(server.listening())
            jobs.append(server.run)
        tasks = [asyncio.create_task(_logged(job, view)) for job in jobs]
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


async def _logged(job: Callable[[], Coroutine[Any, Any, None]], view: NodeView) -> None:
    """A fault in what only shows the map must not stop the node that helps to make it."""
    while True:
        try:
            await job()
        except Exception as error:
            view.log.error("unexpected error", exc_info=error)
        await asyncio.sleep(view.every)
