"""The sensors that take part in an estimate."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.spatial import cKDTree

from ...model.arrays import Indices, Matrix, runs
from ...model.covariance.kernels import Covariance
from ...model.covariance.nearby import Nearby
from ...model.geometry.distances import shuffled_ranks
from ...model.geometry.roster import Roster
from ...model.geometry.space import Space

T = TypeVar("T")
_REMEMBERED = 16


class Layout:
    """Some of the roster's sensors, numbered afresh from 0. `sensors` gives their places in the roster.

    A layout holds nothing but what follows from the roster and from what all agents agree on. So agents in one
    process may share it, and with it the cost of working these things out.
    """

    def __init__(self, roster: Roster, space: Space, seed: int, sensors: Indices) -> None:
        self.roster = roster
        self.space = space
        self.seed = seed
        self.sensors = sensors
        self.sites = roster.sites if len(sensors) == len(roster.sensors) else roster.sites[sensors]
        self.owner = roster.owner[sensors]
        self._memo: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.sensors)

    def name(self, sensor: int) -> str:
        return self.roster.sensors[self.sensors[sensor]]

    def owned(self, agent: int) -> Indices:
        return self._owned.get(agent, self.sensors[:0])

    @cached_property
    def positions(self) -> Matrix:
        return self.space.positions(self.sites)

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.positions, balanced_tree=False)

    @cached_property
    def rank(self) -> Indices:
        """Each sensor's place in the seeded random order. Its predecessors are those of lower rank."""
        return shuffled_ranks(len(self), self.seed)

    def nearby(self, covariance: Covariance) -> Nearby:
        return self.shared(covariance, lambda: Nearby(self.tree, covariance))

    def without(self, sensors: Indices) -> "Layout":
        return self.shared(
            ("without", sensors.tobytes()),
            lambda: Layout(self.roster, self.space, self.seed, np.delete(self.sensors, sensors)),
        )

    def shared(self, key: Hashable, build: Callable[[], T]) -> T:
        """Remember something that every agent could work out alone. It must not depend on private readings."""
        self._memo[key] = value = self._memo.pop(key) if key in self._memo else build()
        if len(self._memo) > _REMEMBERED:
            del self._memo[next(iter(self._memo))]
        return value

    @cached_property
    def _owned(self) -> dict[int, Indices]:
        return dict(runs(self.owner))
