"""The sensors that take part in an estimate."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.spatial import cKDTree

from .arrays import Indices, Matrix, runs
from .geometry.distances import shuffled_ranks
from .geometry.levels import Levels
from .geometry.roster import Roster
from .geometry.space import Space, local_axes
from .kernels import Covariance
from .posterior.nearby import Nearby
from .settings import Anisotropy

T = TypeVar("T")
_REMEMBERED = 24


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
        self.gateway = self.owner if roster.gateway is None else roster.gateway[sensors]
        self._levels: tuple[Anisotropy | None, Levels] | None = None
        self._memo: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.sensors)

    def name(self, sensor: int) -> str:
        return self.roster.sensors[self.sensors[sensor]]

    def places_of(self, sensors: Indices) -> Indices:
        """Where each of some sensors of the roster stands here, or −1."""
        places = np.minimum(np.searchsorted(self.sensors, sensors), len(self) - 1)
        return np.where(self.sensors[places] == sensors, places, -1)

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
        def build() -> Nearby:
            anisotropy = covariance.anisotropy
            return Nearby(*self.stretched(anisotropy), covariance, lambda: self.levels(anisotropy))

        return self.shared(covariance, build)

    def stretched(self, anisotropy: Anisotropy | None) -> tuple[Space, cKDTree]:
        """The space of an anisotropy that need not be the given one, and the sensors in it."""
        if anisotropy == self.space.anisotropy:
            return self.space, self.tree

        def build() -> tuple[Space, cKDTree]:
            space = Space(self.roster.sites, anisotropy)
            return space, cKDTree(space.positions(self.sites), balanced_tree=False)

        return self.shared(("stretched", anisotropy), build)

    def levels(self, anisotropy: Anisotropy | None) -> Levels:
        """Only the last is remembered: a fit passes through several, and each holds trees of all the sensors."""
        if self._levels is None or self._levels[0] != anisotropy:
            positions = Space(self.roster.sites, anisotropy).positions(self.sites)
            on_globe = self.sites.geographic and anisotropy is None  # an anisotropy turns the axes itself
            axes = local_axes(positions.mean(axis=0)) if on_globe else None
            self._levels = anisotropy, Levels(positions, self.rank, axes)
        return self._levels[1]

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
