"""From settings to connections: a node's carrier, a client's call, and the credentials for a broker."""

import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Generator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from ....model.errors import InputError
from ....model.schema import suggest
from ....transport.carriers import tcp, tls
from ....transport.carriers.carrier import OPERATOR, Address, Broker, Carrier, label
from ....transport.carriers.topics import Topics, parse_broker
from .live import LiveSettings
from .settings import AccessSettings, MqttSettings, read_bytes


@contextmanager
def open_carrier(
    settings: AccessSettings, base: Path, me: str, peers: Collection[str], patience: float, quiet: float = 0.0
) -> Generator[Carrier]:
    """`me` and `peers` are agents' ids. `quiet` is how long a link may rest."""
    if settings.transport == "mqtt":
        from ....transport.carriers.mqtt import MqttCarrier

        broker, topics = network_broker(settings.mqtt, base), Topics(settings.mqtt.prefix)
        yield MqttCarrier(label(me), {label(peer) for peer in peers}, broker, topics, patience, quiet=quiet)
        return
    keys = _keys(settings, base)
    addresses = {label(peer): _address(settings, peer) for peer in peers}
    own = Address.parse(settings.tcp.listen) if settings.tcp.listen else _address(settings, me)
    with tcp.listen(own, keys is not None) as listener:
        yield tcp.TcpCarrier(label(me), listener, addresses, keys, patience, patience + quiet)


@asynccontextmanager
async def open_call(
    settings: AccessSettings,
    base: Path,
    agent: str | None,
    patience: float,
    address: Address | None,
    insist: bool = False,
) -> AsyncGenerator[Callable[[bytes], Awaitable[bytes]]]:
    """Reach the node of `agent`, or whichever listens at `address`, as a client."""
    me = OPERATOR if settings.agent is None else label(settings.agent)
    if address is None and agent is None:
        raise InputError("say which node to ask, with --id.")
    if address is None and agent is not None and settings.transport == "mqtt":
        from ....transport.carriers.mqtt import call

        broker, topics = network_broker(settings.mqtt, base), Topics(settings.mqtt.prefix)
        calling = call(me, label(agent), broker, topics, patience, insist)
    else:
        keys, address = _keys(settings, base), address or _address(settings, agent or "")
        calling = tcp.call(me, address, agent and label(agent), keys, patience)
    async with calling as ask:
        yield ask


def own_expiry(settings: AccessSettings, base: Path) -> float | None:
    """When the node's certificate ends, if its transport uses one."""
    files = settings.tcp.tls if settings.transport == "tcp" else None
    return files and tls.expiry_of(read_bytes(base / files.certificate))


def network_broker(settings: MqttSettings, base: Path) -> Broker:
    broker = _broker("MQTT", settings.broker, settings, base)
    require_secure(settings.broker)
    return broker


def require_secure(url: str) -> None:
    address, secure = parse_broker(url)
    if not secure and not address.loopback:
        raise InputError(f"The broker at {address} is not on loopback, so it needs TLS. Write mqtts://.")


def live_broker(live: LiveSettings, network: MqttSettings, base: Path) -> Broker:
    """Devices may have a broker of their own, and many of them know no TLS."""
    if live.broker is None or (live.broker == network.broker and not (live.username or live.ca)):
        return network_broker(network, base)
    return _broker("LIVE", live.broker, live, base)


def _broker(role: str, url: str, settings: MqttSettings | LiveSettings, base: Path) -> Broker:
    """The environment goes before the config."""

    def variable(name: str) -> str | None:
        return os.environ.get(f"FIELDMESH_{role}_{name}") or None

    def file(name: str, configured: str | None) -> Path | None:
        return Path(given) if (given := variable(name)) else base / configured if configured else None

    address, secure = parse_broker(url)
    username, password = variable("USERNAME") or settings.username, variable("PASSWORD")
    if password is None and (secret := file("PASSWORD_FILE", settings.password_file)):
        tls.require_private(secret)
        password = read_bytes(secret).decode(errors="replace").rstrip("\r\n")
    if password is not None and username is None:
        raise InputError(f"The password for {url} needs a user name. Set FIELDMESH_{role}_USERNAME.")
    return Broker(address, tls.toward_broker(file("CA", settings.ca)) if secure else None, username, password)


def _keys(settings: AccessSettings, base: Path) -> tls.Mutual | None:
    files = settings.tcp.tls
    return files and tls.mutual(base / files.ca, base / files.certificate, base / files.key)


def _address(settings: AccessSettings, agent: str) -> Address:
    addresses = settings.tcp.addresses
    if agent not in addresses:
        raise InputError(f'tcp.addresses has no agent "{agent}". {suggest(agent, list(addresses)[:20])}')
    return Address.parse(addresses[agent])
