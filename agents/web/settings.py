"""The sections `[web]` and `[home_assistant]`. docs/live/web.md explains each key."""

import re
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from ...model import limits
from ...model.errors import InputError
from ...model.geometry.sites import Sites
from ...model.schema import Number, Section
from ...transport.carriers.carrier import Address, label
from ...transport.carriers.topics import check_topic
from ...views.backdrop import PageSettings


def _address(text: str) -> str:
    Address.parse(text)
    return text


def _host(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,253}|[0-9A-Fa-f.]*:[0-9A-Fa-f.]*:[0-9A-Fa-f:.]*", text):
        raise ValueError(f"{text!r:.60} is no host's name. Leave out the scheme and the port.")
    return text.lower()


class WebSettings(PageSettings):
    """With no `listen` there is no server, and the other keys shape field.html."""

    listen: Annotated[str, AfterValidator(_address)] | None = None
    hosts: tuple[Annotated[str, AfterValidator(_host)], ...] = ()
    certificate: str | None = None
    key: str | None = None
    token_file: str | None = None


class HomeAssistantSettings(Section):
    points: Annotated[
        dict[Annotated[str, Field(min_length=1, max_length=200)], tuple[Number, ...]],
        Field(min_length=1, max_length=limits.NAMED_POINTS),
    ]
    agent: str | None = None  # that publishes them; default: the first
    prefix: Annotated[str, AfterValidator(check_topic)] = "homeassistant"
    device_class: Annotated[str, Field(pattern=r"^[a-z0-9_]+$")] | None = None

    def sites(self, sensors: Sites) -> Sites:
        return points_like(
            sensors, [(f"home_assistant.points.{name}", row) for name, row in self.points.items()]
        )


class PointTopics(NamedTuple):
    """Names stand in topics as labels, which hold only what discovery allows: letters, digits, `-` and `_`."""

    discovery: str  # Home Assistant's prefix
    network: str  # the network's
    agent: str

    @property
    def device(self) -> str:
        return f"{label(self.network)}_{label(self.agent)}"

    @property
    def birth(self) -> str:
        return f"{self.discovery}/status"

    @property
    def availability(self) -> str:
        return f"{self.network}/points/{label(self.agent)}"

    def config(self, entity: str) -> str:
        return f"{self.discovery}/sensor/{self.device}/{entity}/config"

    def state(self, point: str) -> str:
        return f"{self.availability}/{point}"


def points_like(sensors: Sites, rows: list[tuple[str, tuple[float, ...]]]) -> Sites:
    """Points from their coordinates and then their covariates. Each comes with its name, for an error."""
    names, axes = (*sensors.axes, *sensors.covariates), len(sensors.axes)
    for where, row in rows:
        if len(row) != len(names):
            raise InputError(f"{where}: a point of this network is the numbers {','.join(names)}.")
    covariates = {name: [row[at] for _, row in rows] for at, name in enumerate(names) if at >= axes}
    places = [row[:axes] for _, row in rows]
    return Sites.of(places, covariates, geographic=sensors.geographic, what="points")
