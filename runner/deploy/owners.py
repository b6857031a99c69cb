"""Keeps each sensor with its gateway when a network that was grouped by number is deployed again."""

import itertools
import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ...files.inputs.dataset import Dataset
from ...model.geometry.roster import Roster, group
from ...model.geometry.space import ground_positions
from ..network import PER_SENSOR_UP_TO
from .previous import Previous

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
