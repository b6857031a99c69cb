"""`exchange`, and the sparse matrices that agents apply with it."""

from collections import Counter
from typing import Self

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices, Matrix, ShortIndices, Vector, distinct, lookup, runs
from ...model.posterior.nearby import Pairs
from ..messages import Share
from .mailbox import Fanout, Mailbox
from .neighbourhood import Neighbourhood

_DENSE_ENTRIES = 4096


class Pattern:
    """Which sensors each sensor reads, for the whole layout. It must follow from the roster."""

    def __init__(self, size: int, reader: Indices, read: Indices) -> None:
        self._keys = [distinct(a.astype(np.int64) << 32 | b) for a, b in ((reader, read), (read, reader))]
        self._starts = [np.searchsorted(keys, np.arange(size + 1) << 32) for keys in self._keys]

    def pairs(self, own: Indices, backwards: bool = False) -> Pairs:
        """Each own sensor with those it reads; `backwards`, with those that read it."""
        starts = self._starts[backwards]
        counts = starts[own + 1] - starts[own]
        row = np.repeat(np.arange(len(own)), counts)
        places = np.arange(len(row)) + (starts[own] - (np.cumsum(counts) - counts))[row]
        return Pairs(row, self._keys[backwards][places] & 0xFFFFFFFF)


class Channel:
    """Brings an agent the rows of the sensors that its own sensors read, relayed where no link is direct.

    `sensors` lists the rows that `exchange` returns: the agent's own, then the others.
    """

    def __init__(self, net: Neighbourhood, reads: Pairs, read_by: Pairs) -> None:
        self.net, owner = net, net.layout.owner
        foreign = reads.sensor[owner[reads.sensor] != net.me]
        halo = distinct(owner[foreign] << 32 | foreign)
        self.sensors = np.concatenate([net.own, halo & 0xFFFFFFFF])
        self._due = _Due(_tally(halo >> 32))

        readers = owner[read_by.sensor]
        foreign = readers != net.me
        wanted = distinct(readers[foreign] << 32 | read_by.row[foreign])
        audiences: dict[tuple[int, ...], list[int]] = {}
        rows, first = (wanted & 0xFFFFFFFF).tolist(), 0
        rows_for = _tally(wanted >> 32)
        for agent, count in rows_for.items():
            audiences.setdefault(tuple(rows[first : first + count]), []).append(agent)
            first += count
        routes = net.mesh.routes(net.me, rows_for)
        self._parcels = [
            (np.array(rows), Fanout(routes[agent] for agent in agents)) for rows, agents in audiences.items()
        ]

    @classmethod
    def of(cls, net: Neighbourhood, pattern: Pattern) -> Self:
        return cls(net, pattern.pairs(net.own), pattern.pairs(net.own, backwards=True))

    def places(self, wanted: Indices | ShortIndices) -> Indices:
        """Where each wanted sensor stands in `sensors`."""
        return lookup(self.sensors, len(self.net.layout))(wanted)

    async def exchange(self, values: Array) -> Array:
        """Give a row for each own sensor; get a row for each of `sensors`. The values must be finite."""
        if self._parcels or self._due.origins:
            values = self.net.mailbox.pin(values)
        parcels = [(values.take(rows, axis=0), fanout) for rows, fanout in self._parcels]
        received = await _swap(self.net.mailbox, parcels, self._due, values.shape[1:])
        return np.concatenate([values, *received]) if received else values

    async def transpose(self, reads: Pairs, read_by: Pairs, entries: Vector) -> Vector:
        """From an entry for each pair of `reads` to one for each of `read_by`: each goes to its column's owner."""
        net, owner = self.net, self.net.layout.owner
        going = _by_column(reads, entries, owner)
        coming, found = dict(runs(owner[read_by.sensor])), np.empty(len(read_by.row))
        if net.me in going:
            found[coming.pop(net.me)] = going.pop(net.me)
        routes = net.mesh.routes(net.me, going)
        parcels = [(values, Fanout([routes[agent]])) for agent, values in going.items()]
        due = _Due({agent: len(places) for agent, places in coming.items()})
        for places, values in zip(coming.values(), await _swap(net.mailbox, parcels, due, ()), strict=True):
            found[places] = values
        return found


class Operator:
    """An agent's rows of a sparse matrix, with an entry for each pair that a channel `reads`.

    `matrix` has a column for each of the channel's sensors.
    """

    def __init__(self, channel: Channel, reads: Pairs, entries: Vector) -> None:
        self.channel = channel
        self.matrix = _local_matrix(channel, reads, entries)

    async def __call__(self, values: Matrix) -> Matrix:
        """The agent's rows of the product with a batch of vectors: one exchange."""
        known = await self.channel.exchange(values)
        # SciPy's loop for several is slow on two.
        if known.shape[1:] == (2,) and not isinstance(self.matrix, np.ndarray):
            return np.column_stack([self.matrix @ column for column in known.T])
        return self.matrix @ known

    async def squares(self) -> Vector:
        """The sum of squares of each own row."""
        return self.squares_along(1)

    def squares_along(self, axis: int) -> Vector:
        if isinstance(matrix := self.matrix, np.ndarray):
            return np.square(matrix).sum(axis=axis)
        # scipy's own square would sort each row first.
        squared = sparse.csr_array((np.square(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        return np.asarray(squared.sum(axis=axis), dtype=np.float64)


class _Due:
    """The agents that rows are due from, and how many from each."""

    def __init__(self, rows_from: dict[int, int]) -> None:
        self.origins = list(rows_from)
        self._rows = list(rows_from.values())
        self._row: tuple[int, ...] | None = None
        self._shapes: list[tuple[int, ...]] = []

    def shapes(self, row: tuple[int, ...]) -> list[tuple[int, ...]]:
        if row != self._row:
            shapes = {rows: (rows, *row) for rows in set(self._rows)}
            self._row, self._shapes = row, [shapes[rows] for rows in self._rows]
        return self._shapes


async def _swap(
    mailbox: Mailbox, parcels: list[tuple[Array, Fanout]], due: _Due, row: tuple[int, ...]
) -> list[Array]:
    step = mailbox.next_step()
    for values, fanout in parcels:
        fanout.send(
            Share(epoch=mailbox.epoch, step=step, round=mailbox.round + 1, values=values), mailbox.out
        )
    return [share.values for share in await mailbox.collect(step, due.origins, Share, due.shapes(row))]


def _by_column(reads: Pairs, entries: Vector, owner: Indices) -> dict[int, Vector]:
    """For each agent, the entries in the columns of its sensors, column after column."""
    order = np.argsort(reads.sensor.astype(np.int64) << 32 | reads.row)
    return {agent: entries[order[places]] for agent, places in runs(owner[reads.sensor[order]])}


def _tally(labels: Indices) -> dict[int, int]:
    return Counter(labels.tolist())


def _local_matrix(channel: Channel, reads: Pairs, entries: Vector) -> Matrix | sparse.csr_array:
    shape, column = (len(channel.net.own), len(channel.sensors)), channel.places(reads.sensor)
    if shape[0] * shape[1] <= _DENSE_ENTRIES:
        matrix = np.zeros(shape)
        matrix[reads.row, column] = entries
        return matrix
    starts = np.searchsorted(reads.row, np.arange(shape[0] + 1))
    return sparse.csr_array((entries, column.astype(np.int32), starts.astype(np.int32)), shape)
