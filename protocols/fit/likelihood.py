"""Scores batches of covariances by their restricted likelihood: one exchange in all, and one sum a batch."""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...model.arrays import Indices, Matrix, Vector
from ...model.covariance.likelihood import Blocks, Candidates, restricted
from ...model.covariance.predecessors import longest_support, scored_rows, typical_gap
from ...model.geometry.distances import separation
from ..network.exchange import Channel, Pattern
from ..network.layout import Layout
from ..network.neighbourhood import Neighbourhood

_ROUGH_ROWS = 1_000  # enough to tell the families apart, and to come close


class Conditioning:
    """Which sensors are scored, and on which predecessors. Every agent works out the same."""

    def __init__(self, layout: Layout, box: bool, noiseless: bool) -> None:
        self._layout, self.box = layout, box
        positions, rows = layout.positions, scored_rows(layout.positions, layout.rank)
        self.gap = typical_gap(positions, rows)
        if noiseless:
            # Twins are averaged later on. Here, any difference between them would have no likelihood at all.
            close = separation(positions[rows[:, :-1]], positions[rows[:, -1:]]) < 1e-4 * self.gap
            rows = rows[~(close & (rows[:, :-1] >= 0)).any(axis=1)]
        self.rows = rows
        self.owner = layout.owner[rows[:, -1]]
        self.pattern = Pattern(len(layout), rows[np.nonzero(rows >= 0)[0], -1], rows[rows >= 0])

    @classmethod
    def of(cls, layout: Layout, box: bool, noiseless: bool) -> Self:
        return layout.shared(("likelihood", box, noiseless), lambda: cls(layout, box, noiseless))

    @cached_property
    def bound(self) -> tuple[float, bool]:
        return longest_support(self._layout.tree, self.box)


class Fits(NamedTuple):
    """For each candidate: −2 log L = freedom · log s + determinants + squares / s, if all variances are s times its."""

    determinants: Vector
    squares: Vector
    freedom: float

    def deviance(self, scale_free: bool) -> tuple[Vector, Vector]:
        """−2 log L, and the s that it holds for."""
        scale = self.squares / self.freedom if scale_free else np.ones(len(self.squares))
        return self.freedom * np.log(scale) + self.determinants + self.squares / scale, scale

    def excess(self, candidate: int, scale: float) -> float:
        """How far the sum of squares is above what the candidate expects, in std."""
        return (self.squares[candidate] / scale - self.freedom) / (2 * self.freedom) ** 0.5

    def with_scatter(self, noise: Vector, scatter: float, repeats: float) -> "Fits":
        """Adds the likelihood of the sum of squares within sensors."""
        if not repeats:
            return self
        determinants, squares = self.determinants + repeats * np.log(noise), self.squares + scatter / noise
        return Fits(determinants, squares, self.freedom + repeats)


class Scorer:
    def __init__(
        self, net: Neighbourhood, plan: Conditioning, mine: Indices, blocks: Blocks, unseen: Matrix
    ) -> None:
        self._net, self._mine, self._blocks, self._unseen = net, mine, blocks, unseen
        self._rows = len(plan.rows)

    @classmethod
    async def open(
        cls, net: Neighbourhood, plan: Conditioning, count: Vector, columns: Matrix, unseen: Matrix
    ) -> Self:
        """Fetch the counts and the rows of [J, y] of the own sensors' predecessors."""
        channel = Channel.of(net, plan.pattern)
        known = await channel.exchange(np.column_stack([count, columns]))
        mine = np.flatnonzero(plan.owner == net.me)
        rows = places_in(channel.sensors, plan.rows[mine])
        blocks = Blocks(rows, net.layout.positions[channel.sensors], known[:, 0], known[:, 1:], plan.box)
        return cls(net, plan, mine, blocks, unseen)

    async def __call__(self, batches: list[Candidates], rough: bool) -> list[Fits]:
        stride = math.ceil(self._rows / _ROUGH_ROWS) if rough else 1
        rows = np.flatnonzero(self._mine % stride == 0)
        terms = await self._net.sum(np.vstack([self._blocks.terms(batch, rows) for batch in batches]))
        determinants, squares = restricted(terms, self._unseen)
        parameters = len(self._unseen) - round(np.trace(self._unseen))
        freedom = max(1, math.ceil(self._rows / stride) - parameters)
        found: list[Fits] = []
        first = 0
        for batch in batches:
            part = slice(first, first := first + len(batch.variance))
            logs = determinants[part] + freedom * np.log(batch.variance)
            found.append(Fits(logs, squares[part] / batch.variance, freedom))
        return found


def places_in(sensors: Indices, wanted: Indices) -> Indices:
    """Where each wanted sensor stands in `sensors`. A −1 stays."""
    order = np.argsort(sensors)
    return np.where(wanted < 0, -1, order[np.searchsorted(sensors, wanted, sorter=order)])
