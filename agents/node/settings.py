"""The config of one node, with its `[live]` section. docs/live/deployment.md explains each key."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, StrictBool, StrictInt, model_validator

from ...model.clock import Seconds, Zone, zone_of
from ...model.errors import InputError
from ...model.schema import NonNegative, Number, Positive, Section, parse
from ...transport.carrier import Address, Topics, as_level, check_topic, parse_broker
from ..web.settings import HomeAssistantSettings, WebSettings
from . import payloads


def _url(url: str) -> str:
    parse_broker(url)
    return url


def _path(path: str) -> str:
    payloads.parse_path(path)
    return path


BrokerUrl = Annotated[str, AfterValidator(_url)]
Topic = Annotated[str, AfterValidator(check_topic)]
JsonPath = Annotated[str, AfterValidator(_path)]

_PATHS = ("path", "time_path", "position_paths", "covariate_paths", "secondary_paths")
_KEYS = {"number": (), "json": (*_PATHS, "zone", "default", "cached"), "senml": ("name", "unit")}


class Source(Section):
    """A topic that carries readings. `{sensor}` in the topic or name stands for each sensor's id."""

    topic: Annotated[str, AfterValidator(lambda topic: check_topic(topic, wildcards=True))]
    sensor: str | None = None
    format: Literal["number", "json", "senml"] | None = None  # json if there is a path, else number
    path: JsonPath | None = None
    time_path: JsonPath | None = None
    position_paths: Annotated[tuple[JsonPath, ...], Field(min_length=1)] | None = None  # of each coordinate
    covariate_paths: dict[str, JsonPath] | None = None  # this and the next go by name
    secondary_paths: dict[str, JsonPath] | None = None
    convert_from: str | None = None  # the unit of its readings, unless a message states another
    zone: Zone | None = None  # of a time that names none; default: UTC
    default: Number | None = None
    cached: StrictBool | None = None  # the value is repeated in other reports; default: if from Zigbee2MQTT
    name: str | None = None
    unit: str | None = None

    def __hash__(self) -> int:
        return hash((self.topic, self.sensor, self.path, self.name))

    @property
    def kind(self) -> str:
        return self.format or ("json" if self.path or self.secondary_paths else "number")

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        for kind, keys in _KEYS.items():
            for key in keys:
                if kind != self.kind and getattr(self, key) is not None:
                    raise ValueError(f'{key} goes with format = "{kind}".')
        if self.kind == "json" and not (self.path or self.secondary_paths):
            raise ValueError('format = "json" needs the path of the value.')
        if self.zone and not self.time_path:
            raise ValueError("zone goes with time_path.")
        if self.sensor is None and "{sensor}" not in f"{self.topic}{self.name}":
            raise ValueError("say whose readings these are: give sensor, or put {sensor} in the topic.")
        return self

    def of(self, sensor: str) -> Self:
        """This source with the sensor filled in."""
        topic = self.topic.replace("{sensor}", as_level(sensor))
        name = self.name and self.name.replace("{sensor}", sensor)
        return self.model_copy(update={"sensor": sensor, "topic": topic, "name": name})

    def spellings(self, sensor: str) -> list[Self]:
        """A device puts a name such as hall/door into its topic as it is, so that is heard too."""
        found = [self.of(sensor)]
        if (plain := self.topic.replace("{sensor}", sensor)) != found[0].topic and not plain.startswith("$"):
            with suppress(InputError):
                check_topic(sensor.strip())  # which must bring in no wildcard
                found.append(found[0].model_copy(update={"topic": check_topic(plain, wildcards=True)}))
        return found

    def read(self, payload: bytes, now: float, unit: str | None = None) -> list[payloads.Measured]:
        """`unit` is the network's, to which readings of the mapped quantity are converted."""
        given = self.convert_from
        if self.kind == "json":
            found = self._from_json(payloads.JsonMessage(payload), now, given or unit)
        elif self.kind == "senml":
            found = payloads.from_senml(payload, now, self.name, self.unit, given or unit)
        else:
            found = payloads.from_number(payload)
        if not (given and unit):
            return found
        return [
            each if each.quantity else each._replace(value=payloads.converted(each.value, given, unit))
            for each in found
        ]

    def _from_json(
        self, message: payloads.JsonMessage, now: float, unit: str | None
    ) -> list[payloads.Measured]:
        values: list[tuple[str | None, float]] = []
        if self.path and (value := message.reading(self.path, self.default, unit)) is not None:
            values.append((None, value))
        secondary = self.secondary_paths or {}
        values += message.readings(secondary).items()
        if not values:
            raise payloads.Absent(f'the message has no "{self.path or next(iter(secondary.values()))}"')
        time = message.time(self.time_path, zone_of(self.zone), now) if self.time_path else None
        position = message.position(self.position_paths) if self.position_paths else None
        covariates = tuple(message.readings(self.covariate_paths or {}).items())
        guessed = message.from_zigbee or self.topic.startswith("zigbee2mqtt/")
        return [
            payloads.Measured(
                value=value,
                time=time,
                dated=time is not None,
                cached=guessed if self.cached is None else self.cached,
                quantity=quantity,
                position=position,
                covariates=covariates,
            )
            for quantity, value in values
        ]


class LiveSettings(Section):
    """Times are in seconds."""

    window: Positive | None = None  # only readings this recent count; None keeps all
    every: Positive = 60.0  # between estimates
    history: Seconds = 30 * 86_400.0  # for which past maps are kept
    timeout: Annotated[float, Field(strict=True, ge=0.5)] = 20.0  # of silence, before a peer is lost
    watchdog: Positive = 300.0  # without progress, after which an estimate is started again
    broker: BrokerUrl | None = None  # of the sources and results; default: the network's
    ca: str | None = None  # this and the next four go with `broker`
    username: str | None = None
    password_file: str | None = None
    certificate: str | None = None  # of this client; `{agent}` stands for the agent's label, also in `key`
    key: str | None = None
    qos: Literal[0, 1] = 1
    sources: tuple[Source, ...] = ()
    results: Topic | None = None  # `{agent}` stands for the agent's label
    trace_size: Annotated[StrictInt, Field(ge=1)] = 64_000_000  # bytes of one file of a node's trace
    trace_keep: Annotated[StrictInt, Field(ge=0)] = 10  # older files

    @model_validator(mode="after")
    def _credentials_need_a_broker(self) -> Self:
        if self.broker is None and (
            self.ca or self.username or self.password_file or self.certificate or self.key
        ):
            raise ValueError("ca, username, password_file, certificate and key go with live.broker.")
        return self

    def sources_of(self, sensors: list[str], own: Topics) -> list[Source]:
        """A sensor's id as it is must lead neither to another's topic, nor into the network's `own`."""
        spelled = [
            source.spellings(sensor)
            for source in self.sources
            for sensor in sensors
            if source.sensor in (None, sensor)
        ]
        taken = {first.topic for first, *_ in spelled}
        plain = (source for _, *others in spelled for source in others if source.topic not in taken)
        return [first for first, *_ in spelled] + [
            source for source in plain if not own.overlaps(source.topic)
        ]


FORMAT = 1
NODE_FILE = "node.toml"


def _address(text: str) -> str:
    Address.parse(text)
    return text


AddressText = Annotated[str, AfterValidator(_address)]


class TlsSettings(Section):
    ca: str
    certificate: str
    key: str


class TcpSettings(Section):
    listen: AddressText | None = None  # default: this agent's own address
    tls: TlsSettings | None = None
    addresses: dict[str, AddressText] = Field(default_factory=dict[str, str])  # by agent id


class MqttSettings(Section):
    broker: BrokerUrl = "mqtt://127.0.0.1:1883"
    prefix: Topic = "fieldmesh"
    ca: str | None = None  # default: the system's authorities
    username: str | None = None
    password_file: str | None = None
    certificate: str | None = None  # of this client, for a broker that asks for one
    key: str | None = None


class AccessSettings(Section):
    """How to reach the network. Paths are relative to the file."""

    format: StrictInt = FORMAT
    agent: str | None = None  # None for the operator, who only asks
    transport: Literal["tcp", "mqtt"] = "tcp"
    tcp: TcpSettings = Field(default_factory=TcpSettings)
    mqtt: MqttSettings = Field(default_factory=MqttSettings)


class NodeSettings(AccessSettings):
    network: str = "network.json"  # the roster and the model
    readings: str | None = None  # those that the node starts with
    store: str | None = "readings.sqlite"  # None: in memory
    signing_key: str | None = None  # where the nodes share records
    valid_range: tuple[float, float] | None = None
    wander: NonNegative | None = None  # as `data.wander`
    moved: tuple[str, ...] = ()  # sensors that stood elsewhere under an earlier deployment
    live: LiveSettings = Field(default_factory=LiveSettings)
    plugins: dict[str, str] = Field(default_factory=dict[str, str])
    quantity: str = "value"  # for labels
    unit: str | None = None
    web: WebSettings = Field(default_factory=WebSettings)
    home_assistant: HomeAssistantSettings | None = None

    @model_validator(mode="after")
    def _range_in_order(self) -> Self:
        if self.valid_range and self.valid_range[0] > self.valid_range[1]:
            raise ValueError("valid_range must be [low, high] with low <= high.")
        return self


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_bytes(path).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML in UTF-8: {error}.") from None


def require_format(found: object, path: Path) -> None:
    if found != FORMAT:
        raise InputError(f"{path}: format: this fieldmesh reads format {FORMAT}, not {found!r:.20}.")


def load_settings(path: Path) -> NodeSettings:
    given = read_toml(path)
    if "format" not in given:
        raise InputError(f"{path} is not a node's config. `fieldmesh deploy` writes one for each agent.")
    require_format(given["format"], path)
    return parse(NodeSettings, given, str(path))
