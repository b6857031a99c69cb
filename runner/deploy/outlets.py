"""Each node's share of `[web]` and `[home_assistant]`: its settings, its files, and its rights on the broker."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from ...agents.node.settings import NodeSettings, read_bytes
from ...agents.node.setup import index_of
from ...agents.web.guard import require_protection
from ...agents.web.settings import PointTopics
from ...files.inputs.dataset import Dataset
from ...model.errors import InputError
from ...model.geometry.roster import Roster
from ...transport.carrier import Address, label
from ..config import Config

_KEYS = {"quantity", "unit", "web", "home_assistant"}
_FILES = ("plan", "certificate", "key", "token_file")


class Outlets:
    def __init__(self, config: Config, data: Dataset, roster: Roster, addresses: Sequence[Address]) -> None:
        run = config.settings
        self._config, self._data, self._agents = config, data, roster.agents
        run.web.backdrop(config.base, roster.sites.axes)
        self._listen = _count_up(run.web.listen, addresses) if run.web.listen else None
        if run.web.listen:
            # The token may come from each node's environment, so only the node can miss it.
            require_protection(Address.parse(run.web.listen), tls=bool(run.web.certificate), token=True)
        self._publisher: int | None = None
        if (home := run.home_assistant) is not None:
            home.sites(roster.sites)
            home.unit_for(data.unit, run.transform.scale)
            self._publisher = index_of(home.agent or roster.agents[0], roster.agents, "home_assistant.agent")

    def settings(self, agent: int) -> dict[str, Any]:
        """Keys of `NodeSettings`, with the paths of the run's config."""
        run, name = self._config.settings, label(self._agents[agent])
        own = {key: path.replace("{agent}", name) for key in _FILES if (path := getattr(run.web, key))}
        return {
            "quantity": self._data.name,
            "unit": self._data.unit or None,
            "web": run.web.model_copy(update=own | {"listen": self._listen and self._listen[agent]}),
            "home_assistant": run.home_assistant if agent == self._publisher else None,
        }

    def for_folder(self, settings: NodeSettings) -> tuple[dict[str, Any], dict[str, bytes]]:
        """Those keys as a node.toml holds them, and the files that go beside it."""
        content = settings.model_dump(include=_KEYS, exclude_defaults=True)
        named = [key for key in _FILES if key in content.get("web", ())]
        files = {f"web-{key}": read_bytes(self._config.base / content["web"][key]) for key in named}
        for key in named:
            content["web"][key] = f"web-{key}"
        return content, files

    def rights(self, agent: int | None) -> Iterator[str]:
        """Lines of Mosquitto's ACL, for an agent or for the operator, as whom Home Assistant signs in."""
        run = self._config.settings
        if run.home_assistant is None or self._publisher is None or agent not in (None, self._publisher):
            return
        topics = PointTopics(run.home_assistant.prefix, run.deploy.prefix, self._agents[self._publisher])
        own = (topics.config("+"), topics.event_config, topics.availability, topics.state("+"))
        if agent is None:
            yield from (f"topic read {topic}" for topic in own)
            yield f"topic readwrite {topics.birth}"
        else:
            yield from (f"topic readwrite {topic}" for topic in own)
            yield f"topic read {topics.birth}"


def _count_up(listen: str, addresses: Sequence[Address]) -> list[str]:
    """Agents on one host cannot share a port."""
    first = Address.parse(listen)
    before = Counter[str]()
    found = list[str]()
    for address in addresses:
        host = "" if address.loopback else address.host
        if (port := first.port + before[host]) > 65535:
            raise InputError(
                "web.listen: the agents of one host count up from its port, past 65535. Lower it."
            )
        found.append(str(first._replace(port=port)))
        before[host] += 1
    return found
