"""Names for the shapes of arrays, and for their parts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
ShortIndices: TypeAlias = NDArray[np.int32]  # for a table that is large and lasts
Mask: TypeAlias = NDArray[np.bool_]

_BATCH_ENTRIES = 1 << 16


@dataclass(frozen=True, eq=False)
class Columns:
    """Vectors that travel as one matrix. A subclass names them, and their order is part of the format."""

    @classmethod
    def width(cls) -> int:
        return len(fields(cls))

    @classmethod
    def unpack(cls, matrix: Matrix) -> Self:
        return cls(*matrix.reshape(-1, cls.width()).T)

    def pack(self) -> Array:
        """Along a new last axis."""
        return np.stack(list(vars(self).values()), axis=-1)


def in_batches(count: int, entries: int) -> Iterator[slice]:
    """Of so many blocks with so many entries each, as many at a time as stay in the processor's cache."""
    size = max(1, _BATCH_ENTRIES // max(entries, 1))
    return (slice(first, first + size) for first in range(0, count, size))


def runs(labels: Indices) -> list[tuple[int, Indices]]:
    """Each distinct label in rising order, with the places that hold it."""
    if not len(labels):
        return []
    # NumPy sorts those in linear time.
    short = len(labels) > 1_000 and 0 <= labels.min() <= labels.max() < 1 << 16
    order = (labels.astype(np.uint16) if short else labels).argsort(kind="stable")
    ordered = labels[order]
    starts = [0, *((ordered[1:] != ordered[:-1]).nonzero()[0] + 1).tolist()]
    spans = zip(ordered[starts].tolist(), starts, [*starts[1:], len(labels)], strict=True)
    return [(label, order[start:end]) for label, start, end in spans]


def sorting(keys: Sequence[NDArray[Any]]) -> Indices | slice:
    """As `np.lexsort`. Readings mostly come in order, and then it is a slice, which copies nothing."""
    rising = np.full(len(keys[0][1:]), True)
    for key in keys:
        rising = (key[1:] > key[:-1]) | (rising & (key[1:] == key[:-1]))
    return slice(None) if rising.all() else np.lexsort(keys)


def distinct(values: Indices) -> Indices:
    """As `np.unique`, whose hash table is several times slower than a sort."""
    ordered = np.sort(values)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def lookup(numbers: Indices, bound: int) -> Callable[[Indices | ShortIndices], Indices]:
    """Tells where any of these distinct numbers, all below `bound`, stand among them."""
    if len(numbers) * 500 < bound:  # then a table would cost more than all the searches
        order = np.argsort(numbers)
        ordered = numbers[order]
        return lambda wanted: order[ordered.searchsorted(wanted)]
    table = np.empty(bound, dtype=np.int64)
    table[numbers] = np.arange(len(numbers))
    return table.take
