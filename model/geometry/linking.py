"""Builds the communication graph from the sensors' positions."""

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Indices, Matrix, distinct, runs
from .distances import mean_neighbours, spacing
from .graph import components, neighbours_of

NEAREST = 10
_GROUPED = 32  # sensors for each agent, above which pairs of agents are quicker to test than pairs of sensors


def links_within(positions: Matrix, owner: Indices, reach: float, box: bool = False) -> Indices:
    """A link between any two agents that have sensors within `reach` of each other."""
    norm = np.inf if box else 2
    agents = int(owner.max()) + 1
    if len(owner) >= _GROUPED * agents:
        return _group_links(positions, owner, reach, norm)
    tree = cKDTree(positions)
    expected = min(mean_neighbours(tree, reach, box) * len(owner), agents * (agents - 1)) / 2
    limits.require(expected, limits.LINKS, "links", "Set network.agents to a smaller number.")
    return distinct_links(owner[tree.query_pairs(reach, p=norm, output_type="ndarray")])


def links_to_nearest(positions: Matrix, owner: Indices) -> Indices:
    """Links for when the support is not known yet: each sensor's owner to those of its nearest sensors."""
    if len(owner) >= _GROUPED * (owner.max() + 1):
        return links_within(positions, owner, spacing(cKDTree(positions, balanced_tree=False), NEAREST))
    _, nearest = cKDTree(positions).query(positions, k=list(range(1, min(NEAREST + 1, len(owner)) + 1)))
    ends = owner[np.asarray(nearest)]
    return distinct_links(np.column_stack([np.repeat(owner, ends.shape[1]), ends.ravel()]))


def bridged(positions: Matrix, owner: Indices, links: Indices) -> tuple[Indices, float]:
    """The links plus the shortest bridges that connect them (Borůvka), and the longest bridge's length."""
    agents, longest = int(owner.max()) + 1, 0.0
    while (piece := components(neighbours_of(agents, links))[owner]).any():
        distance, nearest = _nearest_in_other_piece(positions, piece)
        starts = np.array([members[distance[members].argmin()] for _, members in runs(piece)])
        links = distinct_links(np.vstack([links, np.column_stack([owner[starts], owner[nearest[starts]]])]))
        longest = max(longest, float(distance[starts].max()))
    return links, longest


def _nearest_in_other_piece(positions: Matrix, piece: Indices) -> tuple[Matrix, Indices]:
    """Two pieces differ in some bit of their numbers, so one pair of searches for each bit finds them all."""
    distance = np.full(len(piece), np.inf)
    nearest = np.zeros(len(piece), dtype=np.int64)
    for bit in range(int(piece.max()).bit_length()):
        sides = [np.flatnonzero((piece >> bit) & 1 == side) for side in (0, 1)]
        for here, there in (sides, sides[::-1]):
            found, index = map(np.asarray, cKDTree(positions[there]).query(positions[here]))
            better = found < distance[here]
            distance[here[better]], nearest[here[better]] = found[better], there[index[better]]
    return distance, nearest


def _group_links(positions: Matrix, owner: Indices, reach: float, norm: float) -> Indices:
    groups = [np.asfortranarray(positions.take(members, axis=0)) for _, members in runs(owner)]
    low = np.array([members.min(axis=0) for members in groups]) - reach
    high = np.array([members.max(axis=0) for members in groups]) + reach

    def facing(agent: int, other: int) -> Matrix:
        return groups[agent][((groups[agent] >= low[other]) & (groups[agent] <= high[other])).all(axis=1)]

    links: list[tuple[int, int]] = []
    for a in range(len(groups)):
        for b in np.flatnonzero(((low[:a] <= high[a]) & (high[:a] >= low[a])).all(axis=1)).tolist():
            here, there = facing(a, b), facing(b, a)
            if len(here) and len(there) and np.min(cKDTree(here).query(there, p=norm)[0]) <= reach:
                links.append((b, a))
    return distinct_links(np.array(links, dtype=np.int64).reshape(-1, 2))


def distinct_links(pairs: Indices) -> Indices:
    """A row (a, b) with a < b for each pair of different agents, in order."""
    low, high = pairs.min(axis=1).astype(np.int64), pairs.max(axis=1)
    keys = distinct((low << 32 | high)[low != high])
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])
