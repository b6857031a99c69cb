"""Carries out a search of the restricted likelihood: one exchange for its rows, and one sum for each batch."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...model.arrays import Indices, Matrix, Vector
from ...model.covariance.cost import affordable_support, widest_support
from ...model.covariance.fitting.likelihood import Blocks
from ...model.covariance.fitting.rows import nearest_predecessor, scored_rows, typical_gap, typical_void
from ...model.covariance.fitting.search import Batch, Found, Scoring
from ...model.covariance.nearby import Pairs
from ...model.settings import Anisotropy
from ..network.layout import Layout
from ..network.neighbourhood import Neighbourhood
from ..network.tree_exchange import TreeChannel


class Conditioning:
    """Which sensors are scored, and on which predecessors. Every agent works out the same.

    The neighbours are chosen under `anisotropy`, or with None under the one that was given.
    """

    def __init__(self, layout: Layout, anisotropy: Anisotropy | None, noiseless: bool) -> None:
        anisotropy = anisotropy or layout.space.anisotropy
        self._tree, levels = layout.stretched(anisotropy)[1], layout.levels(anisotropy)
        positions, rows = levels.positions, scored_rows(levels)
        self.gap, self.void = typical_gap(positions, rows), typical_void(levels)
        nearest = nearest_predecessor(positions, rows)
        # Twins are averaged later on. With no noise, any difference between them would have no likelihood at all.
        scored = nearest >= 1e-4 * self.gap * noiseless
        self.rows, self.remote = rows[scored], nearest[scored] >= self.void
        self.owner = layout.owner[self.rows[:, -1]]

    @classmethod
    def of(cls, layout: Layout, anisotropy: Anisotropy | None, noiseless: bool) -> Self:
        return layout.shared(
            ("likelihood", anisotropy, noiseless), lambda: cls(layout, anisotropy, noiseless)
        )

    def longest(self, exact: bool, box: bool) -> float:
        """The bound on a fitted support."""
        return self._affordable[box] if exact else self._widest

    @cached_property
    def _widest(self) -> float:
        return widest_support(self._tree)

    @cached_property
    def _affordable(self) -> tuple[float, float]:
        return affordable_support(self._tree, box=False), affordable_support(self._tree, box=True)


class SharedSearch:
    """The steps of one search. Each follows from the sums so far, so agents in one process take it once."""

    def __init__(self, start: Callable[[], Scoring[Found]]) -> None:
        self._start = start
        self._steps: dict[bytes, Batch | Found] = {}
        self._waiting: dict[bytes, Scoring[Found]] = {}

    def after(self, totals: list[Vector], keys: list[bytes]) -> Batch | Found:
        """`keys` names the sums so far: before the first, and after each."""
        if keys[-1] not in self._steps:
            search = self._waiting.pop(keys[-2], None) if totals else None
            try:
                if search is None:
                    search = self._start()
                    step = next(search)
                    for total in totals:
                        step = search.send(total)
                else:
                    step = search.send(totals[-1])
                self._steps[keys[-1]], self._waiting[keys[-1]] = step, search
            except StopIteration as end:
                self._steps[keys[-1]] = end.value
        return self._steps[keys[-1]]


class Observed(NamedTuple):
    """An agent's own rows of what the likelihood reads. `columns` is [J, y]."""

    readings: Vector  # how many
    error: Vector
    columns: Matrix


class Scorer:
    """`positions` are those that the candidates' own anisotropy is to stretch."""

    def __init__(self, net: Neighbourhood, observed: Observed, positions: Matrix) -> None:
        self._net, self._observed, self._positions = net, observed, positions
        self._opened: dict[Conditioning, tuple[Indices, Blocks]] = {}

    async def follow(self, shared: SharedSearch, noiseless: bool) -> Found:
        totals, keys = list[Vector](), [b""]
        while isinstance(step := shared.after(totals, keys), Batch):
            self._net.note("kernel")
            plan = Conditioning.of(self._net.layout, step.anisotropy, noiseless)
            mine, blocks = self._opened.get(plan) or await self._open(plan)
            rows = np.flatnonzero((mine < step.sample.rows) & (plan.remote[mine] | (not step.sample.remote)))
            totals.append(await self._net.sum(blocks.terms(step.candidates, rows, step.sample.predecessors)))
            keys.append(hashlib.blake2b(keys[-1] + totals[-1].tobytes(), digest_size=16).digest())
        return step

    async def _open(self, plan: Conditioning) -> tuple[Indices, Blocks]:
        """Fetch what was observed at the own scored sensors' predecessors."""
        net = self._net
        mine = np.flatnonzero(plan.owner == net.me)
        sensors = plan.rows[mine]
        read = sensors >= 0
        readers = net.own.searchsorted(sensors[np.nonzero(read)[0], -1])
        channel = TreeChannel.wanting(net, Pairs(readers, sensors[read]))
        known = await channel.exchange(np.column_stack(self._observed))
        rows = np.full(sensors.shape, -1)
        rows[read] = channel.column
        blocks = Blocks(rows, self._positions[channel.sensors], known[:, 0], known[:, 1], known[:, 2:])
        self._opened = {plan: (mine, blocks)}
        return mine, blocks
