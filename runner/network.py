"""The `[network]` section, and the roster that follows from it."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, StrictInt, field_validator

from ..model import limits
from ..model.arrays import Indices, Matrix, runs
from ..model.errors import InputError
from ..model.geometry import graph
from ..model.geometry.linking import bridged, links_to_nearest, links_within
from ..model.geometry.roster import Roster, group
from ..model.geometry.sites import Sites
from ..model.geometry.space import Space, ground_positions
from ..model.kernels import Kernel
from ..model.model import Model
from ..model.posterior.nearby import exact_is_possible, require_exact
from ..model.schema import Positive, Section
from ..protocols.network.consensus import Consensus
from ..transport.memory import AgentId

PER_SENSOR_UP_TO = 2_000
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

    @field_validator("agents", mode="before")
    @classmethod
    def _known_form(cls, given: object) -> object:
        if given in (None, "per-sensor") or isinstance(given, dict) or (type(given) is int and given >= 1):
            return given
        raise ValueError(f'should be "per-sensor", a number from 1, or a table of sensors, not {given!r}.')


def build_roster(ids: tuple[str, ...], sites: Sites, model: Model, network: NetworkSettings) -> Roster:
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
        _check_connected(agents, ground, owner, links, network.radio_range)
    elif support is None:
        links, _ = bridged(ground, owner, links_to_nearest(positions, owner))
    else:
        links, _ = bridged(ground, owner, links_within(positions, owner, support, box))
    return Roster(ids, sites, agents, owner, links)


def sharing_links(agents: int, network: NetworkSettings) -> Indices | None:
    """A few sharing agents are all linked, so that none has to relay. None where the usual links hold."""
    few = network.radio_range is None and agents <= _ALL_LINKED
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


def _check_connected(
    agents: tuple[str, ...], positions: Matrix, owner: Indices, links: Indices, reach: float
) -> None:
    pieces = [members for _, members in runs(graph.components(graph.neighbours_of(len(agents), links)))]
    if len(pieces) == 1:
        return
    pieces.sort(key=len, reverse=True)
    named = [
        ", ".join(agents[agent] for agent in piece[:5])
        + (f" and {len(piece) - 5:,} more" if len(piece) > 5 else "")
        for piece in pieces[:6]
    ]
    _, needed = bridged(positions, owner, links)
    unit = 10.0 ** (math.floor(math.log10(needed)) - 3)
    raise InputError(
        f"network.radio_range = {reach:g} leaves the network disconnected, in {len(pieces):,} pieces: agents "
        f"[{'], ['.join(named)}]{' and others' * (len(pieces) > 6)}. "
        f"A range of {(math.floor(needed / unit) + 1) * unit:.10g} would join them."
    )
