"""What all agents know: where the sensors are, who owns each, and who is linked to whom."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Indices, Mask, Matrix, Vector, runs
from .graph import neighbours_of
from .sites import GEOGRAPHIC, Sites
from .space import ground_positions


class Membership(NamedTuple):
    """The sensors that have one cell in a column of the data. The roster marks them by a covariate of 0 and 1."""

    column: str
    cell: str
    trusted: bool  # the cell calls them references

    @property
    def name(self) -> str:
        """Of that covariate. No formula can have it."""
        return json.dumps(self)

    @classmethod
    def named(cls, name: str) -> "Membership | None":
        try:
            column, cell, trusted = json.loads(name)
        except (ValueError, TypeError):
            return None
        return cls(str(column), str(cell), bool(trusted))


@dataclass(frozen=True, eq=False)
class Roster:
    sensors: tuple[str, ...]
    sites: Sites
    agents: tuple[str, ...]
    owner: Indices  # of each sensor
    links: Indices  # a row (a, b) with a < b for each link
    gateway: Indices | None = None  # of each sensor, where one agent stands in for their owners
    gateways: tuple[str, ...] = ()  # and the names of those

    @cached_property
    def neighbours(self) -> list[tuple[int, ...]]:
        return neighbours_of(len(self.agents), self.links)

    @cached_property
    def owned(self) -> list[Indices]:
        """Each agent's sensors, rising."""
        found = dict(runs(self.owner))
        return [found.get(agent, np.zeros(0, dtype=np.int64)) for agent in range(len(self.agents))]


def typical_row(track: Matrix, geographic: bool) -> int:
    """The one that is nearest to the track's median. It stands for a moving sensor in the roster."""
    ground = ground_positions(Sites(track[:, :2], GEOGRAPHIC)) if geographic else track[:, :2]
    return int(np.argmin(np.square(ground - np.median(ground, axis=0)).sum(axis=1)))


def group(positions: Matrix, count: int) -> Indices:
    """An owner for each sensor: compact groups of nearly equal size, by halving along the longest axis."""
    owner, axes = np.empty(len(positions), dtype=np.int64), np.ascontiguousarray(positions.T)
    pending = [(np.arange(len(positions)), 0, count)]
    while pending:
        sensors, first, groups = pending.pop()
        if groups == 1:
            owner[sensors] = first
            continue
        half = groups // 2
        lower = _lowest(max(axes.take(sensors, axis=1), key=np.ptp), len(sensors) * half // groups)
        pending += [(sensors[lower], first, half), (sensors[~lower], first + half, groups - half)]
    return owner


def _lowest(values: Vector, count: int) -> Mask:
    """So many of them. Of equal ones the first are taken."""
    edge = np.partition(values, count)[count]
    lower = values < edge
    lower[np.flatnonzero(values == edge)[: count - np.count_nonzero(lower)]] = True
    return lower
