"""The `[network]` section, and the roster that follows from it."""

import csv
import math
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictInt, field_validator, model_validator

from ..files.inputs.disk import read_text
from ..model import limits
from ..model.arrays import Indices, Matrix, runs
from ..model.errors import InputError
from ..model.geometry import graph
from ..model.geometry.linking import bridged, distinct_links, links_to_nearest, links_within
from ..model.geometry.roster import Roster, group
from ..model.geometry.sites import Sites
from ..model.geometry.space import Space, ground_positions
from ..model.kernels import Kernel
from ..model.model import Model
from ..model.posterior.nearby import exact_is_possible, require_exact
from ..model.schema import Positive, Section, suggest
from ..protocols.network.consensus import Consensus
from ..transport.memory import AgentId

PER_SENSOR_UP_TO = 2_000
GROUPED_FROM = 100  # sensors, in a run that is not about the network
_ALL_LINKED = 8  # sharing agents. Then no record needs passing on, and no agent depends on another.
_GROUP_SIZE = 20_000
_Count = Annotated[StrictInt, Field(ge=1)]


class NetworkSettings(Section):
    agents: dict[str, tuple[AgentId, ...]] | Literal["per-sensor"] | _Count | None = None
    radio_range: Positive | None = None
    transport: Literal["memory", "tcp", "mqtt"] = "memory"
    consensus: Consensus = "tree"
    processes: _Count | None = None
    broker: str | None = None
    topology: Literal["ring", "line", "nearest", "tree", "complete"] | None = None
    links: tuple[tuple[AgentId, AgentId], ...] | str | None = None  # pairs of agents, or a file of them

    @property
    def graph_keys(self) -> list[str]:
        """Those of the keys that choose the links that were given."""
        return [key for key in ("radio_range", "topology", "links") if getattr(self, key) is not None]

    @model_validator(mode="after")
    def _one_graph(self) -> Self:
        if len(self.graph_keys) > 1:
            raise ValueError(f"{' and '.join(self.graph_keys)} each choose the links, so give only one.")
        return self

    @field_validator("agents", mode="before")
    @classmethod
    def _known_form(cls, given: object) -> object:
        if given in (None, "per-sensor") or isinstance(given, dict) or (type(given) is int and given >= 1):
            return given
        raise ValueError(f'should be "per-sensor", a number from 1, or a table of sensors, not {given!r}.')


def build_roster(
    ids: tuple[str, ...], sites: Sites, model: Model, network: NetworkSettings, base: Path
) -> Roster:
    """`base` is the folder that the path of a file of links starts from."""
    limits.require(len(ids), limits.SENSORS, "sensors", "Split the region, or average nearby sensors.")
    model.check(sites)
    ground = ground_positions(sites)
    agents, owner = _owners(ids, ground, network)
    positions = Space(sites, model.settings.kernel.stretch).positions(sites)
    support, box = _exact_reach(positions, model)
    if shares := network.consensus == "share":
        _check_sharing(len(ids), len(agents))
    if shares and (every_pair := sharing_links(len(agents), network)) is not None:
        links = every_pair
    elif network.radio_range is not None:
        links = links_within(ground, owner, network.radio_range)
        _check_range(agents, ground, owner, links, network.radio_range)
    elif network.topology is not None:
        links = _of_topology(network.topology, ground, owner)
    elif network.links is not None:
        links = _listed_links(agents, network.links, base)
    elif support is None:
        links, _ = bridged(ground, owner, links_to_nearest(positions, owner))
    else:
        links, _ = bridged(ground, owner, links_within(positions, owner, support, box))
    return Roster(ids, sites, agents, owner, links)


def sharing_links(agents: int, network: NetworkSettings) -> Indices | None:
    """A few sharing agents are all linked, so that none has to relay. None where the usual links hold."""
    few = not network.graph_keys and agents <= _ALL_LINKED
    return np.column_stack(np.triu_indices(agents, 1)) if few else None


def _check_sharing(sensors: int, agents: int) -> None:
    what = 'with network.consensus = "share"'
    limits.require(
        sensors, limits.SHARED_SENSORS, f"sensors {what}", 'Each node does the whole work: use "tree".'
    )
    limits.require(agents, limits.SHARING_AGENTS, f"agents {what}", "Set network.agents to a smaller number.")


def _owners(
    ids: tuple[str, ...], positions: Matrix, network: NetworkSettings
) -> tuple[tuple[str, ...], Indices]:
    wanted = network.agents
    if isinstance(wanted, dict):
        return tuple(wanted), _listed_owners(ids, wanted)
    if wanted is None and network.consensus == "share" and len(ids) > limits.SHARING_AGENTS:
        wanted = _ALL_LINKED
    if wanted is None and len(ids) > PER_SENSOR_UP_TO:
        wanted = 2 * math.ceil(len(ids) / _GROUP_SIZE / 2)
    count = wanted if isinstance(wanted, int) else len(ids)
    if count > len(ids):
        raise InputError(f"network.agents: {count:,} agents cannot share {len(ids):,} sensors.")
    limits.require(count, limits.AGENTS, "agents", "Set network.agents to a smaller number.")
    if count == len(ids):
        return ids, np.arange(count)
    return tuple(f"gateway-{number}" for number in range(1, count + 1)), group(positions, count)


def _listed_owners(ids: tuple[str, ...], listed: dict[str, tuple[str, ...]]) -> Indices:
    places = {sensor: place for place, sensor in enumerate(ids)}
    owner = np.full(len(ids), -1)
    for number, (agent, sensors) in enumerate(listed.items()):
        if not sensors:
            raise InputError(f'network.agents: "{agent}" owns no sensor.')
        for sensor in sensors:
            if sensor not in places:
                raise InputError(f'network.agents: "{agent}" lists the unknown sensor "{sensor}".')
            if owner[places[sensor]] >= 0:
                raise InputError(f'network.agents: sensor "{sensor}" is listed twice.')
            owner[places[sensor]] = number
    if owner.min() < 0:
        raise InputError(f'network.agents: no agent owns sensor "{ids[owner.argmin()]}".')
    return owner


def _exact_reach(positions: Matrix, model: Model) -> tuple[float | None, bool]:
    """The support, where it is given and the exact solve will run with it; and whether it spans a box."""
    method = model.settings.solver.method
    if model.settings.kernel.extent is None or method == "neighbours":
        return None, False
    kernel = Kernel(*(term for term in model.terms().values() if not term.own))
    if method == "exact":
        require_exact(positions, kernel.support, kernel.product)
    # With no support all sensors read each other, which the spanning tree does better than a link for each pair.
    compact = all(term.family.compact for term in kernel.terms)
    exact = compact and exact_is_possible(positions, kernel.support, kernel.product)
    return (kernel.support if exact else None), kernel.product


def _of_topology(name: str, positions: Matrix, owner: Indices) -> Indices:
    agents = np.arange(owner.max() + 1)
    line = np.column_stack([agents[:-1], agents[1:]])
    match name:
        case "line":
            return line
        case "ring":
            return distinct_links(np.vstack([line, [0, agents[-1]]]))
        case "complete":
            pairs = len(agents) * (len(agents) - 1) // 2
            limits.require(pairs, limits.LINKS, "links", "Set network.agents to a smaller number.")
            return np.column_stack(np.triu_indices(len(agents), 1))
        case "nearest":
            return bridged(positions, owner, links_to_nearest(positions, owner))[0]
        case _:
            return _shortest_tree(positions, owner)


def _shortest_tree(positions: Matrix, owner: Indices) -> Indices:
    """On a grid, bridges of equal length can close a ring, so a search picks a tree from them."""
    agents = int(owner.max()) + 1
    bridges, _ = bridged(positions, owner, np.zeros((0, 2), dtype=np.int64))
    parents = graph.shallow_tree(graph.neighbours_of(agents, bridges), list(range(agents)))
    return distinct_links(np.array(list(parents.items())))


def _listed_links(agents: tuple[str, ...], given: tuple[tuple[str, str], ...] | str, base: Path) -> Indices:
    numbers, source, pairs = {agent: number for number, agent in enumerate(agents)}, "network.links", given
    if isinstance(pairs, str):
        source, rows = pairs, csv.reader(read_text(base / pairs).splitlines())
        pairs = [tuple(cell.strip() for cell in row) for row in rows if row]
        if pairs and numbers.keys().isdisjoint(pairs[0]) and not any(map(str.isdigit, pairs[0])):  # a header
            del pairs[0]
    for pair in pairs:
        if len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(
                f'{source}: a link is two different agents with a comma between, not "{",".join(pair):.80}".'
            )
        for agent in (agent for agent in pair if agent not in numbers):
            raise InputError(f'{source}: there is no agent "{agent}". {suggest(agent, list(agents[:20]))}')
    links = distinct_links(
        np.array([[numbers[a], numbers[b]] for a, b in pairs], dtype=np.int64).reshape(-1, 2)
    )
    if pieces := _pieces(agents, links):
        raise InputError(f"{source} leaves the network disconnected, {pieces}. Add links that join them.")
    return links


def _check_range(
    agents: tuple[str, ...], positions: Matrix, owner: Indices, links: Indices, reach: float
) -> None:
    if pieces := _pieces(agents, links):
        _, needed = bridged(positions, owner, links)
        unit = 10.0 ** (math.floor(math.log10(needed)) - 3)
        raise InputError(
            f"network.radio_range = {reach:g} leaves the network disconnected, {pieces}. "
            f"A range of {(math.floor(needed / unit) + 1) * unit:.10g} would join them."
        )


def _pieces(agents: tuple[str, ...], links: Indices) -> str | None:
    """The pieces of a network in words, if there are several."""
    pieces = [members for _, members in runs(graph.components(graph.neighbours_of(len(agents), links)))]
    if len(pieces) == 1:
        return None
    pieces.sort(key=len, reverse=True)
    named = [
        ", ".join(agents[agent] for agent in piece[:5])
        + (f" and {len(piece) - 5:,} more" if len(piece) > 5 else "")
        for piece in pieces[:6]
    ]
    others = " and others" if len(pieces) > 6 else ""
    return f"in {len(pieces):,} pieces: agents [{'], ['.join(named)}]{others}"
