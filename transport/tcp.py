"""The TCP carrier: length-prefixed frames, after a greeting in which each end says who it is.

A link is one connection, which the end whose label sorts first dials and redials.
"""

import asyncio
import os
import socket
import ssl
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, closing, suppress
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field

from ..model import limits
from ..model.errors import InputError, PeerError, RunError
from ..model.schema import Record
from .carrier import REQUESTS_AT_ONCE, SEND_BUFFER_BYTES, Address, Backoff, Receiver
from .tls import Mutual, common_name, hint_for
from .wire import VERSION, decode_record, encode_record

GREETING_BYTES = 1024
_OUT_OF_DATE = (9, 10)  # OpenSSL's codes for a certificate that is not yet valid, or has expired


class Hello(Record):
    """The first frame each way. Every version keeps these fields, so that any two can tell why they differ."""

    model_config = ConfigDict(extra="ignore")

    version: int = VERSION
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")]
    role: Literal["peer", "client"] = "peer"
    refusal: str | None = None


class Stream:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, patience: float) -> None:
        self._reader = reader
        self._writer = writer
        self._patience = patience

    @classmethod
    async def dial(cls, address: Address, tls: ssl.SSLContext | None, patience: float) -> Self:
        async with asyncio.timeout(patience):
            return cls(*await asyncio.open_connection(*address, ssl=tls), patience)

    @classmethod
    async def accept(cls, accepted: socket.socket, tls: ssl.SSLContext | None, patience: float) -> Self:
        # Unlike `start_server`, this lets us see why a TLS handshake failed.
        loop = asyncio.get_running_loop()
        reader = asyncio.StreamReader()
        protocol = asyncio.StreamReaderProtocol(reader)
        accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        async with asyncio.timeout(patience):
            transport, _ = await loop.connect_accepted_socket(lambda: protocol, accepted, ssl=tls)
        return cls(reader, asyncio.StreamWriter(transport, protocol, reader, loop), patience)

    @property
    def backlog(self) -> int:
        return 0 if self._writer.is_closing() else self._writer.transport.get_write_buffer_size()

    async def read(self, limit: int = limits.FRAME_BYTES, patience: float | None = None) -> bytes:
        async with asyncio.timeout(patience or self._patience):
            head = await self._reader.readexactly(4)
            if head[:2] == b"\x16\x03":
                raise PeerError("the peer speaks TLS, and this end is set up without it")
            if (size := int.from_bytes(head, "big")) > limit:
                raise PeerError(f"a frame of {size:,} bytes is past the limit of {limit:,}")
            return await self._reader.readexactly(size)

    def write(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(len(data).to_bytes(4, "big") + data)

    async def drain(self) -> None:
        async with asyncio.timeout(self._patience):
            await self._writer.drain()

    def greet(self, hello: Hello) -> None:
        self.write(encode_record(hello))

    async def greeting(self, tls: Mutual | None, expected: str | None = None) -> Hello:
        """The other end's greeting, checked against its certificate."""
        hello = decode_record(Hello, await self.read(GREETING_BYTES))
        certificate = self._writer.get_extra_info("peercert")
        if certificate is not None and (named := common_name(certificate)) != hello.name:
            raise PeerError(
                f'wrong certificate: it names "{named}", but the peer claims to be "{hello.name}"'
            )
        if tls is not None and certificate is not None:
            tls.admit(certificate)
        if hello.refusal is not None:
            raise PeerError(f"the peer refuses us: {hello.refusal!r}")
        if hello.version != VERSION:
            raise PeerError(f"the peer has wire version {hello.version}, and this end speaks {VERSION}")
        if expected not in (None, hello.name):
            raise PeerError(f'"{hello.name}" answers at the address of "{expected}"')
        return hello

    def close(self) -> None:
        # A polite close would wait for a peer that may never read again.
        self._writer.transport.abort()


# All the ways in which a connection ends. A timeout and a TLS error are both an OSError.
BROKEN = (OSError, EOFError, PeerError)


def cause_of(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        hint = hint_for(error.verify_message) if error.verify_code in _OUT_OF_DATE else ""
        return f"wrong certificate: {error.verify_message}{hint}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {(error.reason or str(error)).lower().replace('_', ' ')}"
    if isinstance(error, TimeoutError):
        return "the peer stalls: nothing whole arrived in time"
    if isinstance(error, EOFError):
        return "the peer closed the connection"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error) or "the connection was reset"


STRANGERS = 64  # connections that have not yet said who they are, beyond one for each peer
_STREAMS = 2  # of one peer at once: if it has a twin, the link layer must hear both to choose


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
        self._streams: dict[str, list[Stream]] = {peer: [] for peer in peers}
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
        for stream in list(self._streams[peer]):
            if stream.backlog + len(data) > SEND_BUFFER_BYTES:
                self._receiver.complain("connection dropped", peer, "the peer stalls: it does not read")
                self._streams[peer].remove(stream)
                stream.close()
            else:
                stream.write(data)

    async def drain(self) -> None:
        while any(stream.backlog for streams in self._streams.values() for stream in streams):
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
        streams = self._streams[peer]
        if len(streams) >= _STREAMS:
            self._receiver.complain("connection replaced", peer, "it has too many")
            streams.pop().close()  # the oldest stays until it falls silent, or twins could push it out
        streams.append(stream)
        self._receiver.connected(peer)
        try:
            while True:
                self._receiver.frame(peer, await stream.read(patience=self._silence))
        except BROKEN as error:
            self._receiver.complain("connection dropped", peer, cause_of(error))
        finally:
            if stream in streams:
                streams.remove(stream)
                if not streams:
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
