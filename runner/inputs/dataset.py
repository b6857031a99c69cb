"""Readings with their sensors, however they were obtained."""

from collections.abc import Callable
from dataclasses import dataclass

from ...model.arrays import Indices, Vector
from ...model.geometry.sites import Sites


@dataclass(frozen=True, eq=False)
class Dataset:
    """`ids` and `sites` have a row for each sensor; `sensor`, `value` and `time` one for each reading."""

    ids: tuple[str, ...]
    sites: Sites
    sensor: Indices
    value: Vector
    time: Vector | None = None  # POSIX seconds; a time with no zone is taken as UTC
    name: str = "value"  # of the quantity, for labels
    notes: tuple[str, ...] = ()  # what was read, and how
    warnings: tuple[str, ...] = ()  # what was skipped or guessed
    truth: Callable[[Sites], Vector] | None = None  # known for generated readings only
    error: Vector | None = None  # each reading's own std
