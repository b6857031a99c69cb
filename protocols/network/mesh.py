"""The agents that can reach each other in one epoch, and the paths between them."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import sparse

from ...model.chebyshev import chebyshev_steps
from ...model.geometry import graph

GOSSIP_TOLERANCE = 1e-13
_DENSE = 1000
_CHILDREN = 3


class Mesh:
    """One connected piece of the communication graph. It follows from the roster and the view."""

    def __init__(self, neighbours: graph.Neighbours, members: list[int], bushy: "Mesh | None" = None) -> None:
        self.neighbours = neighbours
        self.members = members
        self._bushy = bushy

    @cached_property
    def slim(self) -> "Mesh":
        """The same, with a tree of few children to an agent: a little deeper, but with no busy root."""
        return self if self._bushy else Mesh(self.neighbours, self.members, self)

    @cached_property
    def parent(self) -> dict[int, int]:
        """The spanning tree. Its root comes first, and is its own parent."""
        if self._bushy:
            return graph.slim_tree(self.neighbours, list(self._bushy.parent), _CHILDREN)
        return graph.shallow_tree(self.neighbours, self.members)

    @cached_property
    def children(self) -> dict[int, tuple[int, ...]]:
        found: dict[int, list[int]] = {agent: [] for agent in self.members}
        for agent, parent in self.parent.items():
            if agent != parent:
                found[parent].append(agent)
        return {agent: tuple(children) for agent, children in found.items()}

    @cached_property
    def diameter_bound(self) -> int:
        return 2 * max(graph.depths((self._bushy or self).parent).values())

    def routes(self, origin: int, targets: Collection[int]) -> dict[int, tuple[int, ...]]:
        """A shortest path to each target, without the origin."""
        parents = graph.search(self.neighbours, origin, targets)
        routes: dict[int, tuple[int, ...]] = {}
        for target in targets:
            path = [target]
            while (before := parents[path[-1]]) != origin:
                path.append(before)
            routes[target] = tuple(reversed(path))
        return routes

    def metropolis(self, agent: int) -> list[float]:
        """The weight of each neighbour in gossip."""
        degree = len(self.neighbours[agent])
        return [1 / (1 + max(degree, len(self.neighbours[other]))) for other in self.neighbours[agent]]

    @cached_property
    def gossip_steps(self) -> tuple[tuple[float, float], ...]:
        """The momentum that suits the spectrum of the weights' Laplacian."""
        if len(self.members) == 1:
            return ()
        return chebyshev_steps(*self.spectrum, GOSSIP_TOLERANCE)

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """Bounds on the Laplacian's eigenvalues above zero. They are coarse, so that all machines find the same."""
        low, high = self._spectrum()
        return 1.05 ** math.floor(math.log(low, 1.05) - 0.37), 1.05 ** math.ceil(math.log(high, 1.05) + 0.37)

    def _spectrum(self) -> tuple[float, float]:
        """The Laplacian's smallest eigenvalue above zero, and its largest."""
        size = len(self.members)
        starts = np.cumsum([0, *(len(self.neighbours[agent]) for agent in self.members)])
        ends = np.searchsorted(
            self.members, np.concatenate([self.neighbours[agent] for agent in self.members])
        )
        entries = np.concatenate([self.metropolis(agent) for agent in self.members])
        weights = sparse.csr_array((entries, ends, starts), shape=(size, size))
        laplacian = sparse.csc_array(sparse.diags_array(weights.sum(axis=1)) - weights)
        if size <= _DENSE:
            values = np.linalg.eigvalsh(laplacian.toarray())
            return float(values[1]), float(values[-1])
        from scipy.sparse.linalg import eigsh

        start = np.cos(np.arange(size, dtype=np.float64))
        smallest = eigsh(laplacian, k=2, sigma=-1e-9, v0=start, return_eigenvectors=False)
        largest = eigsh(laplacian, k=1, which="LA", v0=start, tol=1e-6, return_eigenvectors=False)
        return float(smallest.max()), float(largest[0])
