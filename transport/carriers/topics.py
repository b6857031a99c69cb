"""The MQTT topics of a network. Each names its writer, so that the broker's ACL can vouch for senders."""

import re
from dataclasses import dataclass

from ...model.errors import InputError
from .carrier import Address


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

    def presence(self, node: str) -> str:
        return f"{self.prefix}/presence/{node}"

    def overlaps(self, wanted: str) -> bool:
        """Whether a topic or a filter reaches into the network's own topics."""
        prefix = self.prefix.split("/")
        levels = wanted.split("/")[: len(prefix) + 1]
        kinds = ("link", "request", "answer", "presence")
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
