"""The config of one node, as `fieldmesh deploy` writes it. docs/live/deployment.md explains each key."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, StrictInt, model_validator

from ....model.errors import InputError
from ....model.schema import Section, parse
from ....transport.carriers.carrier import Address
from ...web.settings import HomeAssistantSettings, WebSettings
from .live import BrokerUrl, LiveSettings, Topic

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
    moved: tuple[str, ...] = ()  # sensors that stood elsewhere under an earlier deployment
    live: LiveSettings = Field(default_factory=LiveSettings)
    plugins: dict[str, str] = Field(default_factory=dict[str, str])
    quantity: str = "value"  # this and the unit are for labels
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
