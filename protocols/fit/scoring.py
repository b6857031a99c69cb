"""Carries out a search of the likelihood: one exchange for its rows, and one sum for each batch of candidates."""

import hashlib
from collections.abc import Awaitable, Callable, Hashable
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np

from ...model.arrays import Indices, Matrix, Vector
from ...model.fitting.likelihood import BlockPlaces, Blocks, Likelihood
from ...model.fitting.rows import Sample, nearest_predecessor, scored_rows, typical_gap, typical_void
from ...model.fitting.search import Batch, Scoring
from ...model.layout import Layout
from ...model.observations import Observations
from ...model.posterior.nearby import Pairs, affordable_support, widest_support
from ...model.settings import UNSTRETCHED, Anisotropy
from ..network.neighbourhood import Neighbourhood
from ..network.tree_exchange import TreeChannel

T = TypeVar("T")


async def follow(
    net: Neighbourhood,
    key: Hashable,
    start: Callable[[], Scoring[T]],
    likelihood_for: Callable[[Batch], Awaitable[Likelihood]],
) -> T:
    """The outcome of the search that `start` makes. `key` names all that it depends on."""
    shared, totals, keys = net.layout.shared(key, lambda: _SharedSearch(start)), list[Vector](), [b""]
    while isinstance(step := shared.after(totals, keys), Batch):
        net.note("kernel")
        totals.append(await net.sum((await likelihood_for(step)).sums(step.candidates)))
        keys.append(hashlib.blake2b(keys[-1] + totals[-1].tobytes(), digest_size=16).digest())
    return step


class _SharedSearch(Generic[T]):
    """The steps of one search. Each follows from the sums so far, so agents in one process take it once."""

    def __init__(self, start: Callable[[], Scoring[T]]) -> None:
        self._start = start
        self._steps: dict[bytes, Batch | T] = {}
        self._waiting: dict[bytes, Scoring[T]] = {}

    def after(self, totals: list[Vector], keys: list[bytes]) -> Batch | T:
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


class Conditioning:
    """For one map: which sensors are scored, and on which predecessors. Every agent works out the same.

    The neighbours are chosen under `anisotropy`, or with None under the one that was given.
    """

    def __init__(self, layout: Layout, anisotropy: Anisotropy | None, noiseless: bool) -> None:
        anisotropy = anisotropy or layout.space.anisotropy
        levels = layout.levels(anisotropy)
        self._tree = levels.tree((0, len(levels)))
        positions, rows = levels.positions, scored_rows(levels)
        self.gap, self.void = typical_gap(positions, rows), typical_void(levels)
        nearest = nearest_predecessor(positions, rows)
        # Twins are averaged later on. With no noise, any difference between them would have no likelihood at all.
        scored = nearest >= 1e-4 * self.gap * noiseless
        self.rows = rows[scored]
        self.owner = layout.owner[self.rows[:, -1]]

    @classmethod
    def of(cls, layout: Layout, anisotropy: Anisotropy | None, noiseless: bool) -> Self:
        return layout.shared(
            ("likelihood", anisotropy, noiseless), lambda: cls(layout, anisotropy, noiseless)
        )

    def longest(self, exact: bool, box: bool) -> float:
        """The bound on a fitted range."""
        return self._affordable[box] if exact else self._widest

    @cached_property
    def _widest(self) -> float:
        return widest_support(self._tree)

    @cached_property
    def _affordable(self) -> tuple[float, float]:
        return affordable_support(self._tree, box=False), affordable_support(self._tree, box=True)


class SensorRows:
    """An agent's rows of the likelihood of one map. `columns` is [J, y] at its own sensors."""

    def __init__(self, net: Neighbourhood, observed: Observations, columns: Matrix, noiseless: bool) -> None:
        self._net, self._noiseless = net, noiseless
        self._own = np.column_stack([observed.count, observed.error, columns])
        # The candidates' own anisotropy takes east and north as the first two axes, which on the globe takes a turn.
        layout = net.layout
        turned = layout.sites.geographic and layout.space.anisotropy is None
        self._positions = layout.stretched(UNSTRETCHED)[1].data if turned else layout.positions
        self._fetched: dict[Conditioning, tuple[Indices, Blocks]] = {}
        self._sampled: dict[tuple[Conditioning, Sample], Likelihood] = {}

    async def likelihood_for(self, batch: Batch) -> Likelihood:
        layout, sample = self._net.layout, batch.sample
        plan = Conditioning.of(layout, batch.anisotropy, self._noiseless)
        if plan not in self._fetched:
            self._fetched = {plan: await self._fetch(plan)}
        if (plan, sample) not in self._sampled:
            numbers, blocks = self._fetched[plan]
            rows = np.flatnonzero(numbers < sample.rows)
            blocks = blocks[rows, -sample.predecessors - 1 :]
            self._sampled = {
                (plan, sample): Likelihood(blocks, BlockPlaces(self._positions, layout.sensors), robust=False)
            }
        return self._sampled[plan, sample]

    async def _fetch(self, plan: Conditioning) -> tuple[Indices, Blocks]:
        """What was observed at the own scored sensors' predecessors, and the numbers of those rows."""
        net = self._net
        numbers = np.flatnonzero(plan.owner == net.me)
        sensors = plan.rows[numbers]
        sensors = np.hstack([sensors[:, -2::-1], sensors[:, -1:]])  # so that any last part holds the nearest
        read = sensors >= 0
        readers = net.own.searchsorted(sensors[np.nonzero(read)[0], -1])
        channel = TreeChannel.wanting(net, Pairs(readers, sensors[read]))
        known = np.zeros((*sensors.shape, self._own.shape[1]))
        known[read] = (await channel.exchange(self._own))[channel.places(sensors[read])]
        return numbers, Blocks(
            sensors.clip(0), np.zeros(sensors.shape), known[..., 0], known[..., 1], known[..., 2:]
        )
