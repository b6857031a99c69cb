"""The TCP carrier. A link is one connection, which the end whose label sorts first dials and redials."""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, closing, suppress

from ...model.errors import InputError, PeerError, RunError
from .carrier import REQUESTS_AT_ONCE, SEND_BUFFER_BYTES, Address, Backoff, Receiver
from .stream import BROKEN, Hello, Stream, cause_of
from .tls import Mutual

STRANGERS = 64  # connections that have not yet said who they are, beyond one for each peer


def require_tls(address: Address, secure: bool) -> None:
    if not secure and not address.loopback:
        raise InputError(
            f"{address} is not a loopback address, so it needs mutual TLS. `fieldmesh deploy` makes the keys."
        )


def listen(address: Address, secure: bool) -> socket.socket:
    require_tls(address, secure)
    both = address.host == "::" and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listener = socket.create_server(address, family=family, backlog=512, dualstack_ipv6=both)
    except OSError as error:
        raise RunError(
            f"Cannot listen on {address}: {cause_of(error)}. Is this agent running already?"
        ) from None
    listener.setblocking(False)
    return listener


async def _next_caller(listener: socket.socket) -> tuple[socket.socket, str]:
    """asyncio's `sock_accept` can be cancelled after it has accepted, which leaves the caller waiting."""
    loop, descriptor = asyncio.get_running_loop(), listener.fileno()
    while True:
        with suppress(BlockingIOError):
            accepted, (origin, *_) = listener.accept()
            accepted.setblocking(False)
            return accepted, origin
        called = asyncio.Event()
        try:
            loop.add_reader(descriptor, called.set)
        except NotImplementedError:  # the default loop of Windows
            accepted, (origin, *_) = await loop.sock_accept(listener)
            return accepted, origin
        try:
            await called.wait()
        finally:
            loop.remove_reader(descriptor)


class TcpCarrier:
    """The caller closes `listener`. A connection that is silent for `patience` seconds is dropped.

    Where links are quiet for longer, `silence` takes its place between peers.
    """

    expires = None

    def __init__(
        self,
        me: str,
        listener: socket.socket,
        peers: Mapping[str, Address],
        tls: Mutual | None,
        patience: float,
        silence: float | None = None,
    ) -> None:
        for address in peers.values():
            require_tls(address, tls is not None)
        self._me = me
        self._listener = listener
        self._peers = peers
        self._tls = tls
        self._patience = patience
        self._silence = silence
        self._streams: dict[str, Stream] = {}
        self._strangers: dict[asyncio.Task[None], str] = {}
        self._clients = 0
        self._receiver: Receiver

    async def run(self, receiver: Receiver) -> None:
        self._receiver = receiver
        async with asyncio.TaskGroup() as tasks:
            for peer in self._peers:
                if self._me < peer:
                    tasks.create_task(self._keep_dialling(peer))
            while True:
                await self._accept(tasks)

    def send(self, peer: str, data: bytes) -> None:
        if (stream := self._streams.get(peer)) is None:
            return
        if stream.backlog + len(data) > SEND_BUFFER_BYTES:
            self._receiver.complain("connection dropped", peer, "the peer stalls: it does not read")
            self._streams.pop(peer).close()
        else:
            stream.write(data)

    async def drain(self) -> None:
        while any(stream.backlog for stream in self._streams.values()):
            await asyncio.sleep(0.01)

    async def _keep_dialling(self, peer: str) -> None:
        backoff = Backoff(0.05, min(5, self._patience / 8))
        while True:
            lasted = 0.0
            try:
                stream = await Stream.dial(self._peers[peer], self._tls and self._tls.client, self._patience)
                with closing(stream):
                    stream.greet(Hello(name=self._me))
                    await stream.greeting(self._tls, peer)
                    began = time.monotonic()
                    await self._carry(peer, stream)
                    lasted = time.monotonic() - began
            except BROKEN as error:
                self._receiver.complain("cannot connect", peer, f"{self._peers[peer]}: {cause_of(error)}")
            await asyncio.sleep(backoff.after(lasted))

    async def _accept(self, tasks: asyncio.TaskGroup) -> None:
        try:
            accepted, origin = await _next_caller(self._listener)
        except OSError as error:
            self._receiver.complain("cannot accept", self._me, cause_of(error))
            await asyncio.sleep(0.5)
            return
        if len(self._strangers) >= STRANGERS + len(self._peers):
            # Turning the newest away instead would let idle connections lock the real peers out.
            oldest = next(iter(self._strangers))
            self._receiver.complain(
                "connection refused", self._strangers.pop(oldest), "too many have not greeted"
            )
            oldest.cancel()
        task = tasks.create_task(self._serve(accepted, origin))
        task.add_done_callback(lambda done: self._strangers.pop(done, None))
        self._strangers[task] = origin
        await asyncio.sleep(0)  # accepting does not yield while connections are waiting

    async def _serve(self, accepted: socket.socket, origin: str) -> None:
        try:
            with closing(
                await Stream.accept(accepted, self._tls and self._tls.server, self._patience)
            ) as stream:
                hello = await self._admit(stream)
                await (self._carry(hello.name, stream) if hello.role == "peer" else self._answer(stream))
        except BROKEN as error:
            self._receiver.complain("connection refused", origin, cause_of(error))

    async def _admit(self, stream: Stream) -> Hello:
        try:
            hello = await stream.greeting(self._tls)
            if hello.role == "peer" and hello.name not in self._peers:
                raise PeerError(f'the roster has no link from "{hello.name}" to "{self._me}"')
            if hello.role == "client" and self._clients >= REQUESTS_AT_ONCE:
                raise PeerError(f"{REQUESTS_AT_ONCE} clients are connected already")
        except PeerError as error:
            stream.greet(Hello(name=self._me, refusal=str(error)[:200]))
            raise
        if task := asyncio.current_task():
            self._strangers.pop(task, None)
        stream.greet(Hello(name=self._me))
        return hello

    async def _carry(self, peer: str, stream: Stream) -> None:
        if replaced := self._streams.get(peer):
            self._receiver.complain("connection replaced", peer, "it restarted, or two nodes have this id")
            replaced.close()
        self._streams[peer] = stream
        self._receiver.connected(peer)
        try:
            while True:
                self._receiver.frame(peer, await stream.read(patience=self._silence))
        except BROKEN as error:
            self._receiver.complain("connection dropped", peer, cause_of(error))
        finally:
            if self._streams.get(peer) is stream:
                del self._streams[peer]
                self._receiver.disconnected(peer)

    async def _answer(self, stream: Stream) -> None:
        self._clients += 1
        try:
            with suppress(EOFError, ConnectionResetError):  # how a client says that it is done
                while True:
                    stream.write(await self._receiver.request(await stream.read()))
                    await stream.drain()
        finally:
            self._clients -= 1


@asynccontextmanager
async def call(
    me: str, address: Address, expected: str | None, tls: Mutual | None, patience: float
) -> AsyncGenerator[Callable[[bytes], Awaitable[bytes]]]:
    """Connect to a node as a client. Gives a function from a request to its answer."""
    require_tls(address, tls is not None)
    try:
        with closing(await Stream.dial(address, tls and tls.client, patience)) as stream:
            stream.greet(Hello(name=me, role="client"))
            await stream.greeting(tls, expected)

            async def ask(request: bytes) -> bytes:
                stream.write(request)
                return await stream.read()

            yield ask
    except BROKEN as error:
        hung_up = isinstance(error, EOFError | ConnectionResetError)
        advice = "It may want other keys: its log gives the cause." if hung_up else "Is it running?"
        advice = "" if isinstance(error, PeerError | ssl.SSLError) else f" {advice}"
        raise RunError(f"No answer from the node at {address}: {cause_of(error)}.{advice}") from None
