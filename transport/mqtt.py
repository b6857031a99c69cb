"""The MQTT carrier. The topic says who sent a frame, and the broker's ACL makes that true."""

import asyncio
import math
import secrets
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager
from functools import partial

from ..model.errors import PeerError, RunError
from .broker import KEEPALIVE, Session, give_up
from .carrier import REQUESTS_AT_ONCE, Broker, Receiver, Topics
from .connection import Publication


class MqttCarrier:
    """Its client id is its own, so that a twin cannot push it off the broker."""

    def __init__(
        self,
        me: str,
        peers: Collection[str],
        broker: Broker,
        topics: Topics,
        patience: float,
        quiet: float = 0.0,
    ) -> None:
        self._me = me
        self._peers = peers
        self._topics = topics
        # QoS 0: a broker drops messages at any QoS once its queue is full, so the link layer must resend anyway.
        self._session = Session(
            broker,
            topics.client_id(f"{me}.{secrets.token_hex(4)}"),
            [topics.link("+", me), topics.request("+", me, "+")],
            longest_pause=min(5, patience / 8),
            keepalive=max(KEEPALIVE, round(quiet / 2)),
        )
        self._requests = 0
        self._receiver: Receiver

    @property
    def expires(self) -> float | None:
        return self._session.expires

    async def run(self, receiver: Receiver) -> None:
        self._receiver = receiver
        async with asyncio.TaskGroup() as tasks:
            await self._session.run(partial(self._deliver, tasks), self._connected, receiver.complain)

    def send(self, peer: str, data: bytes) -> None:
        if not self._session.publish(self._topics.link(self._me, peer), data) and self._session.online:
            self._receiver.complain("frame held back", peer, "the broker stalls: it does not read")

    async def drain(self) -> None:
        await self._session.drain()

    def _connected(self) -> None:
        for peer in self._peers:
            self._receiver.connected(peer)

    def _deliver(self, tasks: asyncio.TaskGroup, message: Publication) -> None:
        kind, sender, *rest = message.topic.removeprefix(f"{self._topics.prefix}/").split("/")
        try:
            if message.retained:
                raise PeerError("the message is retained, so it is stale")
            if kind == "link":
                if sender not in self._peers:
                    raise PeerError("the roster has no link to this peer")
                self._receiver.frame(sender, message.payload)
            elif self._requests >= REQUESTS_AT_ONCE:
                raise PeerError(f"{REQUESTS_AT_ONCE} requests are waiting already")
            else:
                self._start_answer(tasks, self._topics.answer(self._me, sender, rest[-1]), message.payload)
        except PeerError as error:
            self._receiver.complain("frame refused", sender[:64], str(error))

    def _start_answer(self, tasks: asyncio.TaskGroup, topic: str, request: bytes) -> None:
        async def answer() -> None:
            try:
                self._session.publish(topic, await self._receiver.request(request))
            finally:
                self._requests -= 1

        if self._session.online:
            self._requests += 1
            tasks.create_task(answer())


@asynccontextmanager
async def call(
    me: str, node: str, broker: Broker, topics: Topics, patience: float, insist: bool = False
) -> AsyncGenerator[Callable[[bytes], Awaitable[bytes]]]:
    """Reach a node as a client, through the broker. Gives a function from a request to its answer.

    The broker drops a request to a node that is not connected yet. With `insist` it is sent again each second,
    so it may be answered more than once: make only one.
    """
    token = secrets.token_hex(8)
    session = Session(broker, topics.client_id(f"{me}.{token}"), [topics.answer(node, me, token)])
    news: asyncio.Queue[bytes] = asyncio.Queue()
    running = asyncio.create_task(
        session.run(lambda message: news.put_nowait(message.payload), lambda: news.put_nowait(b""), give_up)
    )

    async def hear(request: bytes | None = None) -> bytes:
        heard = asyncio.ensure_future(news.get())
        try:
            tries = math.ceil(patience) if insist else 1
            for _ in range(tries):
                if request is not None:
                    session.publish(topics.request(me, node, token), request)
                waited = [heard, running]
                if (
                    await asyncio.wait(waited, timeout=patience / tries, return_when=asyncio.FIRST_COMPLETED)
                )[0]:
                    break
            if heard.done():
                return heard.result()
        finally:
            heard.cancel()
        if running.done():
            running.result()
        raise RunError(f'No answer from "{node}" through the broker in {patience:g} s. Is the node running?')

    try:
        await hear()  # that we are connected
        yield hear
    finally:
        running.cancel()
        await asyncio.gather(running, return_exceptions=True)
