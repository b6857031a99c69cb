"""The sections of a config that only deployments read: `[live]` and `[deploy]`."""

from typing import Annotated

from pydantic import Field

from ...agents.node.settings import AddressText, LiveSettings, Topic
from ...model.schema import Section

__all__ = ["DeploySettings", "LiveSettings"]

_UserName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.-]*$")]
_OneLine = Annotated[str, Field(pattern=r"^[^\x00-\x1f]+$")]


class DeploySettings(Section):
    """Where the agents will run. With no keys: on this host, from the folder that `deploy` writes."""

    host: str = "127.0.0.1"  # of every agent not in `addresses`; `{agent}` stands for its label
    port: Annotated[int, Field(strict=True, ge=1, le=65535)] = 7400  # agents on one host count up from it
    addresses: dict[str, str] = Field(default_factory=dict[str, str])  # agent id -> host or host:port
    prefix: Topic = "fieldmesh"  # of the network's MQTT topics
    broker_ca: str | None = None  # of a broker with its own certificate: a file, or "system"
    plain_listener: AddressText | None = None  # of the broker, for devices that know no TLS
    days: Annotated[int, Field(strict=True, ge=1, le=10_000)] = 1825  # for which certificates are valid
    root: _OneLine | None = None  # where the written folder will stand on the hosts
    user: _UserName | None = None  # who runs the services
    command: _OneLine | None = None  # the path of `fieldmesh` on the hosts
