"""Who runs where, and with which readings. A sensor keeps its gateway from one deployment to the next."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from ...agents.blueprint import Blueprint
from ...agents.events import Observe
from ...agents.live_steps import live_window
from ...agents.node.settings import MqttSettings, NodeSettings, TcpSettings
from ...agents.node.setup import NodeSetup, check_sources, index_of, require_secure
from ...agents.sharing.roster import require_room
from ...files.inputs.dataset import Dataset
from ...model.arrays import Indices, runs
from ...model.errors import InputError
from ...model.geometry.roster import Roster, group
from ...model.geometry.space import ground_positions
from ...model.schema import parse, suggest
from ...protocols.log import Log
from ...transport.carrier import OPERATOR, Address, Topics, label
from ..calibration import settle_calibration
from ..config import Config, load_config
from ..job import batch_of, build_blueprint, load_data
from ..network import PER_SENSOR_UP_TO
from ..scales import require_admitted, settle_scale
from ..steps import with_zone
from .outlets import Outlets
from .previous import Prefix, Previous, series_key

Owners = dict[str, tuple[str, ...]]  # each agent's sensors


def keep_owners(wanted: object, data: Dataset, previous: Previous, retire: Collection[str]) -> Owners | None:
    """None where `network.agents` says it all, or asks for a network that has nothing to do with the last."""
    agents, before = _agents(wanted, len(data.ids), previous, retire), previous.owners()
    number = {agent: place for place, agent in enumerate(agents)}
    owner = np.array([number.get(before.get(sensor, ""), -1) for sensor in data.ids])
    if not (kept := owner >= 0).any():
        return None
    positions, free = ground_positions(data.sites), np.flatnonzero(~kept)
    idle = np.setdiff1d(np.arange(len(agents)), owner)[: len(free)]
    if len(idle):
        owner[free] = idle[group(positions[free], len(idle))]
    elif len(free):
        owner[free] = owner[kept][cKDTree(positions[kept]).query(positions[free])[1]]
    return {
        agent: tuple(data.ids[each] for each in np.flatnonzero(owner == place))
        for agent, place in number.items()
    }


def with_idle_agents(roster: Roster, agents: tuple[str, ...]) -> Roster:
    """An agent with no sensor yet has no place, so it is linked to the first two that have."""
    place = np.array([agents.index(agent) for agent in roster.agents])
    idle = np.setdiff1d(np.arange(len(agents)), place)
    links = np.vstack([place[roster.links], *itertools.product(place[:2], idle)])
    return replace(roster, agents=agents, owner=place[roster.owner], links=np.unique(np.sort(links), axis=0))


def _agents(wanted: object, sensors: int, previous: Previous, retire: Collection[str]) -> list[str]:
    before = previous.agents
    numbered = all(re.fullmatch(r"gateway-\d+", agent) for agent in before)
    if wanted is None and sensors > PER_SENSOR_UP_TO:
        wanted = len(before)
    if not isinstance(wanted, int) or wanted > sensors:
        return []
    if not numbered and (wanted < len(before) or wanted == sensors):
        return []
    staying = sorted(before, key=lambda agent: agent in retire)[:wanted]
    new = (name for number in itertools.count(1) if (name := f"gateway-{number}") not in before)
    return [*(agent for agent in before if agent in staying), *itertools.islice(new, wanted - len(staying))]


class Placement:
    """All that follows from a run's config for its nodes, short of keys and files."""

    def __init__(
        self, config: Config, previous: Previous | None = None, retire: Collection[str] = ()
    ) -> None:
        read = load_data(config)
        config, self.data = settle_scale(with_zone(config), read)
        config, settled = _with_calibration(config, self.data)
        self.config = config
        self.notes = settled.notes[len(read.notes) :]  # of what was settled
        self.previous = previous or Previous()
        self.blueprint = self._build(retire)
        self.agents = self.blueprint.roster.agents
        with config.blamed():
            require_admitted(config, self.data)
            self.addresses = self._place()
            self._check_live()
            self.outlets = Outlets(config, self.data, self.blueprint.roster, self.addresses)
        before = self.previous.positions()
        # The roster has only some place on a moving sensor's track, which changes as that grows.
        places = zip(self.data.ids, self.data.sites.coordinates.tolist(), self.data.moving, strict=True)
        self.just_moved = [
            sensor for sensor, at, moves in places if not moves and before.get(sensor, at) != at
        ]
        self._table = self.data.stacked()
        ledger, none = self.previous.ledger, Prefix.of(np.zeros(0))
        keys = [
            series_key(sensor, name) for sensor in self.just_moved for name in (None, *self.data.secondary)
        ]
        self.moved = ledger.moved | {key: ledger.readings.get(key, none) for key in keys}
        current = self._current_rows()
        owners = self.blueprint.roster.owner[self._table.sensor[current]]
        self._rows = {agent: current[rows] for agent, rows in runs(owners)}

    @property
    def has_tracks(self) -> bool:
        """As far as the config tells."""
        sources = self.config.settings.live.sources
        return bool(self.data.moving.any()) or any(source.position_paths for source in sources)

    def readings(self, agent: int) -> Observe | None:
        if (rows := self._rows.get(agent)) is None:
            return None
        return batch_of(self._table, rows, timed=self.blueprint.window is not None)

    def prefixes(self) -> dict[str, Prefix]:
        """All that the files hold, for the ledger."""
        return {key: Prefix.of(self._table.value[rows]) for key, rows in self._series()}

    def sensors(self, agent: int) -> list[str]:
        roster = self.blueprint.roster
        return [roster.sensors[sensor] for sensor in roster.owned[agent].tolist()]

    def settings(self, agent: int | None) -> NodeSettings:
        """Of an agent, or of the operator, with no keys yet, and with the paths of the run's config."""
        run = self.config.settings
        known = (
            range(len(self.agents)) if agent is None else (agent, *self.blueprint.roster.neighbours[agent])
        )
        own = set(() if agent is None else self.sensors(agent))
        sources = tuple(
            source for source in run.live.sources if source.sensor in own or source.sensor is None
        )
        name = OPERATOR if agent is None else label(self.agents[agent])
        own_files = {
            key: path.replace("{agent}", name)
            for key in ("certificate", "key")
            if (path := getattr(run.live, key))
        }
        return NodeSettings(
            agent=None if agent is None else self.agents[agent],
            transport="mqtt" if run.network.transport == "mqtt" else "tcp",
            tcp=TcpSettings(addresses={self.agents[each]: str(self.addresses[each]) for each in known}),
            mqtt=self._mqtt,
            valid_range=run.data and run.data.valid_range,
            wander=run.data and run.data.wander,
            live=run.live.model_copy(update={"sources": sources, **own_files}),
            moved=tuple(sorted(own & self.moved.keys())),
            plugins=run.plugins,
            **({} if agent is None else self.outlets.settings(agent)),
        )

    @cached_property
    def _mqtt(self) -> MqttSettings:
        return mqtt_settings(self.config)

    def _build(self, retire: Collection[str]) -> Blueprint:
        config, run = self.config, self.config.settings
        kept = keep_owners(run.network.agents, self.data, self.previous, retire) or {}
        if kept:
            network = run.network.model_copy(
                update={"agents": {agent: own for agent, own in kept.items() if own}}
            )
            config = replace(config, settings=run.model_copy(update={"network": network}))
        with config.blamed():
            window = live_window(run.model(), run.live.window)
        built = build_blueprint(config, self.data, window)
        if all(kept.values()):
            return built
        return Blueprint(
            with_idle_agents(built.roster, tuple(kept)), built.model, built.consensus, built.window
        )

    def _current_rows(self) -> Indices:
        """Without those that the files already held when their sensor moved."""
        values = self._table.value
        current = np.full(len(values), True)
        if self.moved:
            for key, rows in self._series():
                if prefix := self.moved.get(key):
                    current[rows[: prefix.length_in(values[rows])]] = False
        return np.flatnonzero(current)

    def _series(self) -> Iterator[tuple[str, Indices]]:
        """The rows of each sensor and quantity."""
        table, names = self._table, [None, *self.data.secondary]
        quantity = 0 if table.quantity is None else table.quantity
        for code, rows in runs(table.sensor * len(names) + quantity):
            yield series_key(table.ids[code // len(names)], names[code % len(names)]), rows

    def _place(self) -> list[Address]:
        deploy = self.config.settings.deploy
        for agent in deploy.addresses:
            index_of(agent, self.agents, "deploy.addresses")
        wanted = [
            Address.parse(
                _bracketed(deploy.addresses.get(agent, deploy.host).replace("{agent}", label(agent))), 0
            )
            for agent in self.agents
        ]
        taken = Counter(address for address in wanted if address.port)
        if twice := [address for address, count in taken.items() if count > 1]:
            raise InputError(f"deploy: two agents have the address {twice[0]}.")
        following: dict[str, int] = {}
        for agent, (host, port) in enumerate(wanted):
            if not port:
                port = following.get(host, deploy.port)
                while Address(host, port) in taken:
                    port += 1
                if port > 65535:
                    raise InputError(f"deploy.port: the agents on {host} need ports past 65535. Lower it.")
                wanted[agent], following[host] = Address(host, port), port + 1
        return wanted

    def _check_live(self) -> None:
        live, sensors = self.config.settings.live, self.blueprint.roster.sensors
        if self.blueprint.consensus == "share":
            require_room(self.blueprint, len(sensors))
        if self.blueprint.window is not None and len(self.data.value) and self.data.time is None:
            raise InputError("live.window needs the time of each reading, and the readings have none.")
        check_sources(live.sources, self.blueprint, self.data.unit)
        known = set(sensors) if live.sources else set[str]()
        for source in live.sources:
            if source.sensor is not None and source.sensor not in known:
                advice = suggest(source.sensor, list(sensors[:20]))
                raise InputError(f'live.sources: there is no sensor "{source.sensor}". {advice}')
        topics = Topics(self.config.settings.deploy.prefix)
        for topic in (*(source.topic for source in live.sources), *filter(None, [live.results])):
            if topics.overlaps(topic):
                raise InputError(
                    f'live: "{topic}" reaches into the network\'s own topics under "{topics.prefix}".'
                )


def _with_calibration(config: Config, data: Dataset) -> tuple[Config, Dataset]:
    """By the sensors and the names alone: whatever has no reading in the files may have one tomorrow."""
    run = config.settings
    named = tuple(data.secondary) or (run.data and run.data.secondary) or run.calibration.quantities
    calibration = run.calibration.model_copy(update={"quantities": named})
    config = replace(config, settings=run.model_copy(update={"calibration": calibration}))
    return settle_calibration(config, data.take(np.zeros(0, np.int64)))


def mqtt_settings(config: Config) -> MqttSettings:
    deploy, broker = config.settings.deploy, config.settings.network.broker
    given = {"prefix": deploy.prefix, "ca": None if deploy.broker_ca == "system" else deploy.broker_ca}
    settings = parse(
        MqttSettings, given | ({"broker": broker} if broker else {}), f"{config.source}: network"
    )
    with config.blamed():
        require_secure(settings.broker)
    return settings


def node_setup(
    config: str | PathLike[str],
    agent: str,
    *,
    store: str | PathLike[str] | None = None,
    overrides: Sequence[str] = (),
) -> NodeSetup:
    """What `Node` needs to run one agent straight from a run's config, with no keys, and so on loopback.

    Args:
        config: The config of a run.
        agent: The id of the agent to run.
        store: The SQLite file for its readings. By default it is in a folder beside the config, named after that.
        overrides: Keys to set, each as `section.key=value`.

    Raises:
        InputError: The config is at fault, or has no such agent.
    """
    path = Path(config)
    plan = Placement(load_config(path, overrides))
    index = index_of(agent, plan.agents, str(path))
    for warning in plan.data.warnings:
        Log(agent=agent).warning("readings", cause=warning)
    kept = path.with_suffix(".state") / f"{label(agent)}.sqlite" if store is None else Path(store)
    settings = plan.settings(index).model_copy(update={"store": str(kept.absolute())})
    return NodeSetup(settings, plan.config.base.absolute(), plan.blueprint, index, plan.readings(index))


def _bracketed(host: str) -> str:
    return f"[{host}]" if host.count(":") > 1 and not host.startswith("[") else host
