"""Nested dissection: an order in which to eliminate the unknowns of local equations, and who does which part.

A line of sensors cuts the layout in two halves whose equations do not touch; each half is cut again, and so on.
The halves can then be eliminated at the same time, and the cut after them. Only the pattern is used, no numbers.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Indices, Matrix, runs

_LEAF = 3  # sensors that are not cut further
_OWN_LEAF = 48  # the same, where one agent owns them all


class Front(NamedTuple):
    """A dense block: it eliminates `inner`, and passes what that does to `border` on to its parent."""

    inner: Indices
    border: Indices
    children: list[int]
    places: list[Indices]  # where each child's border stands among inner and border


class Dissection:
    """For equations in which sensor `reader[k]` has a coefficient for `read[k]`. Children precede their parents.

    Coefficient k belongs to the front `entry_front[k]`, at the flat place `entry_place[k]` of its block.
    """

    def __init__(self, positions: Matrix, owner: Indices, reader: Indices, read: Indices) -> None:
        self.reader, self.read = reader, read
        self._positions, self._owner = positions, owner
        self._side = np.zeros(len(owner), dtype=np.int8)
        self._cuts: list[tuple[Indices, list[int]]] = []
        self._split(np.arange(len(owner)), np.array([reader, read])[:, reader != read])

        self.front_of = np.empty(len(owner), dtype=np.int64)
        for number, (inner, _) in enumerate(self._cuts):
            self.front_of[inner] = number
        self.entry_front = np.minimum(self.front_of[reader], self.front_of[read])
        self.entry_place = np.empty(len(reader), dtype=np.int64)
        self.fronts: list[Front] = []
        self.parent = np.full(len(self._cuts), -1)
        self.level = np.zeros(len(self._cuts), dtype=np.int64)
        for number, entries in runs(self.entry_front):
            self._add_front(number, entries)
        self.host: Indices = np.array([self._host(front.inner) for front in self.fronts])
        self.border_size: Indices = np.array([len(front.border) for front in self.fronts])
        self.numbers = sum((len(front.inner) + len(front.border)) ** 2 for front in self.fronts)

    def _split(self, sensors: Indices, edges: Indices) -> list[int]:
        """Cut these sensors up, and return the last fronts among them."""
        alone = len(sensors) <= _OWN_LEAF and len(np.unique(self._owner[sensors])) == 1
        cut, children = sensors, list[int]()
        if len(sensors) > _LEAF and not alone:
            where = self._positions[sensors]
            order = sensors[np.argsort(where[:, np.ptp(where, axis=0).argmax()], kind="stable")]
            side = self._side
            side[order] = np.arange(len(order)) >= len(order) // 2
            ends = np.unique(edges[:, side[edges[0]] != side[edges[1]]])
            cut = min((ends[side[ends] == half] for half in (1, 0)), key=len)
            side[cut] = 2
            halves = [(sensors[side[sensors] == h], edges[:, (side[edges] == h).all(axis=0)]) for h in (0, 1)]
            children = [front for half in halves for front in self._split(*half)]
        if not len(cut):
            return children
        self._cuts.append((cut, children))
        return [len(self._cuts) - 1]

    def _add_front(self, number: int, entries: Indices) -> None:
        inner, children = self._cuts[number]
        reader, read = self.reader[entries], self.read[entries]
        touched = np.unique(
            np.concatenate([reader, read, *(self.fronts[child].border for child in children)])
        )
        border = touched[self.front_of[touched] > number]
        members = np.append(inner, border)
        order = np.argsort(members)

        def place(sensors: Indices) -> Indices:
            return order[np.searchsorted(members, sensors, sorter=order)]

        self.entry_place[entries] = place(reader) * len(members) + place(read)
        self.fronts.append(Front(inner, border, children, [place(self.fronts[c].border) for c in children]))
        self.parent[children] = number
        self.level[number] = self.level[children].max(initial=-1) + 1

    def _host(self, inner: Indices) -> int:
        """The owner of the middle sensor along the cut, which keeps routes short."""
        where = self._positions[inner]
        order = np.argsort(where[:, np.ptp(where, axis=0).argmax()], kind="stable")
        return int(self._owner[inner[order[len(inner) // 2]]])
