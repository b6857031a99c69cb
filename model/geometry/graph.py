"""Graphs of agents. Every tie is broken by the agents' order, so that all agents derive the same trees."""

from collections.abc import Collection, Sequence
from typing import TypeAlias

import numpy as np

from ..arrays import Indices

Neighbours: TypeAlias = Sequence[tuple[int, ...]]


def neighbours_of(size: int, links: Indices) -> list[tuple[int, ...]]:
    """Each agent's neighbours, rising, from a row (a, b) for each link."""
    keys = np.sort(np.concatenate([links[:, 0] * size + links[:, 1], links[:, 1] * size + links[:, 0]]))
    edges = np.searchsorted(keys, np.arange(size + 1) * size).tolist()
    ends = (keys % size).tolist()
    return [tuple(ends[edges[agent] : edges[agent + 1]]) for agent in range(size)]


def search(neighbours: Neighbours, start: int, targets: Collection[int] | None = None) -> dict[int, int]:
    """Breadth first: each agent reached with the one it was reached from. Stops once it has all `targets`."""
    parents = {start: start}
    missing = None if targets is None else set(targets) - {start}
    queue = [start]
    for agent in queue:
        if missing is not None and not missing:
            break
        fresh = [other for other in neighbours[agent] if other not in parents]
        parents.update(dict.fromkeys(fresh, agent))
        queue += fresh
        if missing:
            missing.difference_update(fresh)
    return parents


def depths(parents: dict[int, int]) -> dict[int, int]:
    depth: dict[int, int] = {}
    for agent, parent in parents.items():
        depth[agent] = depth.get(parent, -1) + 1
    return depth


def components(neighbours: Neighbours) -> Indices:
    """For each agent, the number of its connected piece."""
    labels = np.full(len(neighbours), -1, dtype=np.int64)
    pieces = 0
    for agent in range(len(neighbours)):
        if labels[agent] < 0:
            labels[list(search(neighbours, agent))] = pieces
            pieces += 1
    return labels


def shallow_tree(neighbours: Neighbours, members: list[int]) -> dict[int, int]:
    """A spanning tree from near the centre: the agent least far from the remotest ones found so far."""
    far = dict.fromkeys(members, 0)
    trees = [search(neighbours, members[0])]
    for _ in range(4):
        remotest = next(reversed(trees[-1]))
        for agent, depth in depths(search(neighbours, remotest)).items():
            far[agent] = max(far[agent], depth)
        trees.append(search(neighbours, min(far, key=far.__getitem__)))
    return min(trees, key=lambda tree: max(depths(tree).values()))


def slim_tree(neighbours: Neighbours, order: list[int], most: int) -> dict[int, int]:
    """A spanning tree from the first of `order`, which is breadth first, with `most` children to an agent at most.

    Each agent joins the neighbour nearest the root that has room, or if none has, the one with fewest children.
    """
    parents, depth, children = {order[0]: order[0]}, {order[0]: 0}, dict.fromkeys(order, 0)
    for agent in order[1:]:
        joined = (other for other in neighbours[agent] if other in parents)
        parent = min(
            joined, key=lambda other: (max(children[other] + 1, most), depth[other], children[other])
        )
        parents[agent], depth[agent] = parent, depth[parent] + 1
        children[parent] += 1
    return parents
