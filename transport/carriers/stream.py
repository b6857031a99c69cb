"""One TCP connection: length-prefixed frames, after a greeting in which each end says who it is."""

import asyncio
import os
import socket
import ssl
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field

from ...model import limits
from ...model.errors import PeerError
from ...model.schema import Record
from ..wire import VERSION, decode_record, encode_record
from .carrier import Address
from .tls import Mutual, common_name, hint_for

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
