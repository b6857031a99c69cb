"""What the carriers have in common: labels, addresses and topics.

A carrier moves opaque frames, best effort, and vouches for the sender.
"""

import hashlib
import ipaddress
import random
import re
import ssl
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

from ..model.errors import InputError

# No label starts with an underscore, so no agent can take these names.
OPERATOR, BROKER, DEVICES = "_operator", "_broker", "_devices"

SEND_BUFFER_BYTES = 1 << 24  # twice the link layer's window
REQUESTS_AT_ONCE = 16

_PLAIN = re.compile(r"(?!.*--)(?!(?i:con|prn|aux|nul|com\d|lpt\d)$)[A-Za-z0-9][A-Za-z0-9_-]{0,39}")


class Receiver(Protocol):
    """The node, as its carrier sees it. Peers are named by their labels."""

    def connected(self, peer: str) -> None:
        """Frames to this peer may get through now."""

    def disconnected(self, peer: str) -> None:
        """The way to this peer has broken. Not every carrier can tell."""

    def frame(self, peer: str, data: bytes) -> None:
        """Raises PeerError on a bad frame."""

    async def request(self, data: bytes) -> bytes:
        """Answer a client."""
        ...

    def complain(self, event: str, peer: str, cause: str) -> None: ...


class Carrier(Protocol):
    @property
    def expires(self) -> float | None:
        """When the certificate of its broker does, if it has met one."""

    async def run(self, receiver: Receiver) -> None:
        """Connect, reconnect and deliver until cancelled."""

    def send(self, peer: str, data: bytes) -> None:
        """Never waits. A frame that cannot go now is dropped, and the link layer sends it again."""

    async def drain(self) -> None:
        """Wait until what was sent has left."""


def label(agent: str) -> str:
    """The agent's name in topics, paths and certificates: its id if that is plain, else one made from it."""
    if _PLAIN.fullmatch(agent):
        return agent
    readable = "_".join(re.findall(r"[A-Za-z0-9]+", agent))[:24] or "id"
    return f"{readable}--{hashlib.sha256(agent.encode(errors='surrogatepass')).hexdigest()[:20]}"


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int | None = None) -> Self:
        found = re.fullmatch(
            r"(?:\[([0-9A-Fa-f:.]+)\]|((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?))(?::(\d{1,5}))?", text, re.A
        )
        port = found and (int(found[3]) if found[3] else default_port)
        if not found or port is None or port > 65535:
            raise InputError(f'"{text}" is not an address. Write host:port, or [::1]:port for IPv6.')
        return cls(found[1] or found[2], port)

    @property
    def loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Broker:
    address: Address
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)


class Backoff:
    """Pauses that double, with jitter so that a fleet does not come back in step."""

    def __init__(self, shortest: float, longest: float) -> None:
        self._shortest = self._pause = min(shortest, longest)
        self._longest = longest
        self._random = random.Random()

    def after(self, lasted: float) -> float:
        """The pause after a connection that lasted so long. Only one that held starts the doubling anew."""
        if lasted > 2 * self._longest:
            self._pause = self._shortest
        pause, self._pause = self._pause, min(2 * self._pause, self._longest)
        return pause * self._random.uniform(0.5, 1)


@dataclass(frozen=True)
class Topics:
    """Arguments are labels, or `+` for any."""

    prefix: str

    def link(self, sender: str, receiver: str) -> str:
        return f"{self.prefix}/link/{sender}/{receiver}"

    def request(self, client: str, node: str, token: str) -> str:
        return f"{self.prefix}/request/{client}/{node}/{token}"

    def answer(self, node: str, client: str, token: str) -> str:
        return f"{self.prefix}/answer/{node}/{client}/{token}"

    def marker(self, node: str) -> str:
        """A node may write and read here under the ACL of every release."""
        return self.answer(node, node, "backlog")

    def overlaps(self, wanted: str) -> bool:
        """Whether a topic or a filter reaches into the network's own topics."""
        prefix = self.prefix.split("/")
        levels = wanted.split("/")[: len(prefix) + 1]
        kinds = ("link", "request", "answer")
        return any(covers("/".join(levels), f"{self.prefix}/{kind}") for kind in kinds)

    def client_id(self, name: str) -> str:
        return f"{self.prefix.replace('/', '.')}.{name}"


def check_topic(topic: str, wildcards: bool = False) -> str:
    """The topic, if MQTT and Mosquitto's ACL file can both hold it."""
    levels = topic.split("/")
    if wildcards:
        levels = [level for level in levels[: -1 if levels[-1] == "#" else None] if level != "+"]
    if any("+" in level or "#" in level for level in levels):
        rule = "+ must fill a level, and # the last one" if wildcards else "it cannot hold + or #"
        raise InputError(f"{topic!r} is no MQTT topic: {rule}.")
    if not topic or topic != topic.strip() or not topic.isprintable() or len(topic.encode()) > 1000:
        raise InputError(
            f"{topic!r:.80} is no MQTT topic: use 1 to 1,000 printable bytes, with no space at the ends."
        )
    return topic


def covers(wanted: str, topic: str) -> bool:
    """Whether a filter, with its wildcards, takes in a topic, or all that another filter does."""
    pattern, levels = wanted.split("/"), topic.split("/")
    if topic.startswith("$") and pattern[0] in ("+", "#"):
        return False
    if pattern[-1] == "#":
        pattern, levels = pattern[:-1], levels[: len(pattern) - 1]
    fits = len(pattern) == len(levels) and "#" not in levels
    return fits and all(a in ("+", b) for a, b in zip(pattern, levels, strict=True))


def as_level(text: str) -> str:
    """Any text as one level of a topic: what has a meaning there is percent-encoded."""

    def encode(found: re.Match[str]) -> str:
        return "".join(f"%{byte:02X}" for byte in found[0].encode(errors="surrogatepass"))

    text = re.sub(r"[%/+#]|^[$ ]| $", encode, text)
    return re.sub(r"[^ -~]", lambda found: found[0] if found[0].isprintable() else encode(found), text)


def parse_broker(url: str) -> tuple[Address, bool]:
    """The broker's address, and whether it is reached over TLS."""
    scheme, _, rest = url.partition("://")
    if "@" in url:
        raise InputError(
            "a broker's URL must not hold credentials, which would end up in logs. "
            "Give them in the environment or in a password file."
        )
    if scheme not in ("mqtt", "mqtts") or not rest:
        raise InputError(f'"{url}" is no broker URL. Write mqtts://host:8883, or mqtt://127.0.0.1:1883.')
    return Address.parse(rest.removesuffix("/"), 8883 if scheme == "mqtts" else 1883), scheme == "mqtts"
