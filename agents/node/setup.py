"""All that one node starts from: its settings, the blueprint, its deployed readings, and its connections."""

import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Generator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from ...model.arrays import runs
from ...model.errors import InputError
from ...model.schema import Floats, Integers, Record, parse, suggest
from ...transport import tcp, tls
from ...transport.carrier import OPERATOR, Address, Broker, Carrier, Topics, label, parse_broker
from ..blueprint import Blueprint, BlueprintRecord
from ..events import Observe
from ..live_steps import live_window
from ..plugins import load_plugins
from ..web.settings import WebSettings
from .payloads import conversion
from .rows import RowForm
from .settings import (
    FORMAT,
    NODE_FILE,
    AccessSettings,
    LiveSettings,
    MqttSettings,
    NodeSettings,
    Source,
    load_settings,
    read_bytes,
    require_format,
)


@dataclass(frozen=True, eq=False)
class NodeSetup:
    settings: NodeSettings
    base: Path  # that the paths in the settings start from
    blueprint: Blueprint
    index: int
    readings: Observe | None = None

    @property
    def agent(self) -> str:
        return self.blueprint.roster.agents[self.index]

    @property
    def pace(self) -> float | None:
        """The seconds between windows, where each node ends them by its own clock."""
        return self.settings.live.every if self.blueprint.consensus == "share" else None

    @property
    def quiet(self) -> float:
        """For how long a link may rest unprobed. Sharing nodes hear from each other at each window's end anyway."""
        return min(self.pace or 0.0, 15 * self.settings.live.timeout)

    def sensors(self) -> dict[str, int]:
        """The agent's own sensors, each with its place in the roster."""
        roster = self.blueprint.roster
        return {roster.sensors[place]: place for place in roster.owned[self.index].tolist()}

    def serving(self, listen: str) -> "NodeSetup":
        """The same, with a web server at this address."""
        web = parse(WebSettings, self.settings.web.model_dump() | {"listen": listen}, "--web")
        return replace(self, settings=self.settings.model_copy(update={"web": web}))


class _Series(Record):
    values: Floats
    times: Floats | None = None
    errors: Floats | None = None
    censored: Integers | None = None
    positions: Floats | None = None
    quantities: Integers | None = None
    covariates: dict[str, Floats] | None = None


_COLUMNS = [name for name in _Series.model_fields if name != "covariates"]


class _ReadingsFile(Record):
    format: int = FORMAT
    sensors: dict[str, _Series]


def load_setup(path: Path, plugins: Mapping[str, object] | None = None) -> NodeSetup:
    """`path` is a node's config, or the folder that holds it. `plugins` add to those that it names."""
    path = path / NODE_FILE if path.is_dir() else path
    settings, base = load_settings(path), path.absolute().parent
    if settings.agent is None:
        raise InputError(f"{path} names no agent, so it serves only for `fieldmesh query`.")
    network = base / settings.network
    record = parse(BlueprintRecord, _read_json(network, "version"), str(network))
    code = {**load_plugins(settings.plugins, base), **(plugins or {})}
    window = live_window(record.model, settings.live.window)
    blueprint = Blueprint.from_record(record.model_copy(update={"window": window}), code)
    index = index_of(settings.agent, blueprint.roster.agents, str(path))
    check_sources(settings.live.sources, blueprint, settings.unit)
    setup = NodeSetup(settings, base, blueprint, index)
    if settings.readings is None:
        return setup
    return NodeSetup(settings, base, blueprint, index, _read_readings(base / settings.readings, setup))


def index_of(agent: str, agents: tuple[str, ...], source: str) -> int:
    if agent not in agents:
        raise InputError(f'{source}: there is no agent "{agent}". {suggest(agent, list(agents[:20]))}')
    return agents.index(agent)


def check_sources(sources: Sequence[Source], blueprint: Blueprint, unit: str | None) -> None:
    """Refuse what they would bring and the network could not use."""
    axes, form = blueprint.roster.sites.axes, RowForm(blueprint)
    for source in sources:
        try:
            form.require_known(source.covariate_paths or {}, source.secondary_paths or {})
            if source.position_paths and len(source.position_paths) != len(axes):
                raise InputError(f"position_paths needs a path for each of {', '.join(axes)}, in that order.")
            if source.convert_from and not unit:
                raise InputError("convert_from needs data.unit, to convert to.")
            if source.convert_from and unit and conversion(source.convert_from, unit) is None:
                raise InputError(f'convert_from: "{source.convert_from}" cannot be converted to "{unit}".')
        except InputError as error:
            raise InputError(f'live.sources, "{source.topic}": {error}') from None


def dump_readings(readings: Observe, sensors: tuple[str, ...]) -> bytes:
    """The content of a node's readings.json."""
    columns = {name: column for name in _COLUMNS if (column := getattr(readings, name)) is not None}
    series = {
        sensors[sensor]: _Series(
            **{name: column[rows] for name, column in columns.items()},
            covariates={name: column[rows] for name, column in readings.covariates.items()} or None,
        )
        for sensor, rows in runs(readings.sensors)
    }
    return _ReadingsFile(sensors=series).model_dump_json(exclude_none=True).encode()


def _read_readings(path: Path, setup: NodeSetup) -> Observe | None:
    found = parse(_ReadingsFile, _read_json(path, "format"), str(path)).sensors
    own = setup.sensors()
    windowed = setup.blueprint.window is not None
    for sensor, series in found.items():
        if sensor not in own:
            raise InputError(f'{path}: sensor "{sensor}" does not belong to agent "{setup.agent}".')
        timed = series.times is not None and series.times.shape == series.values.shape
        if series.values.ndim != 1 or (windowed and not timed):
            raise InputError(
                f'{path}: sensor "{sensor}" needs a list of values, and with a window their times.'
            )
    if not found:
        return None
    sensors = np.repeat([own[sensor] for sensor in found], [len(each.values) for each in found.values()])
    width = len(setup.blueprint.roster.sites.axes)

    def joined(name: str, columns: list[Any]) -> Any:
        if all(column is None for column in columns):
            return None
        for (sensor, series), column in zip(found.items(), columns, strict=True):
            shape = (len(series.values), width) if name == "positions" else series.values.shape
            if column is None or column.shape != shape:
                raise InputError(f'{path}: the {name} of sensor "{sensor}" do not fit its values.')
        return np.concatenate(columns)

    wanted = [name for name in _COLUMNS if windowed or name != "times"]
    covariates = [series.covariates or {} for series in found.values()]
    return Observe(
        sensors=sensors,
        **{name: joined(name, [getattr(series, name) for series in found.values()]) for name in wanted},
        covariates={
            name: joined("covariates", [each.get(name) for each in covariates])
            for name in dict.fromkeys(chain.from_iterable(covariates))
        },
    )


def _read_json(path: Path, version_key: str) -> dict[str, Any]:
    try:
        content = orjson.loads(read_bytes(path))
    except orjson.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}.") from None
    require_format(content.get(version_key) if isinstance(content, dict) else None, path)
    return content


@contextmanager
def open_carrier(
    settings: AccessSettings, base: Path, me: str, peers: Collection[str], patience: float, quiet: float = 0.0
) -> Generator[Carrier]:
    """`me` and `peers` are agents' ids. `quiet` is how long a link may rest."""
    if settings.transport == "mqtt":
        from ...transport.mqtt import MqttCarrier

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
        from ...transport.mqtt import call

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
    if live.broker is None or (
        live.broker == network.broker and not (live.username or live.ca or live.certificate)
    ):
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
    certificate, key = file("CERTIFICATE", settings.certificate), file("KEY", settings.key)
    if (certificate is None) != (key is None) or (certificate and not secure):
        raise InputError(f"A client certificate for {url} needs both its file and its key, and mqtts://.")
    own = certificate and key and (certificate, key)
    context = tls.toward_broker(file("CA", settings.ca), own) if secure else None
    return Broker(address, context, username, password)


def _keys(settings: AccessSettings, base: Path) -> tls.Mutual | None:
    files = settings.tcp.tls
    return files and tls.mutual(base / files.ca, base / files.certificate, base / files.key)


def _address(settings: AccessSettings, agent: str) -> Address:
    addresses = settings.tcp.addresses
    if agent not in addresses:
        raise InputError(f'tcp.addresses has no agent "{agent}". {suggest(agent, list(addresses)[:20])}')
    return Address.parse(addresses[agent])
