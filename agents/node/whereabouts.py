"""Where moving sensors are, as far as one node knows: its own by their fixes, and others by their rows."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...model.arrays import Matrix, runs
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...model.observations import HeldReadings
from ..blueprint import Blueprint
from .places import Tracks
from .rows import known_covariates
from .store import Row


class Whereabouts:
    def __init__(self, own: Tracks) -> None:
        self._own = own
        self._seen: dict[str, Row] = {}
        self.outermost: Matrix | None = None  # of the positions in the latest estimate, along each axis

    def see(self, held: HeldReadings, blueprint: Blueprint) -> None:
        """What the latest estimate was made from."""
        self._seen, self.outermost = last_rows(held, blueprint), None
        if not np.isnan(position := held.table.position).all():
            rows = np.append(np.nanargmin(position, axis=0), np.nanargmax(position, axis=0))
            self.outermost = position[rows]

    def of(self, roster: Roster) -> Sites:
        return moved_to(roster.sites, roster.sensors, self._seen | self._own.latest())


def moved_to(sites: Sites, sensors: Sequence[str], latest: Mapping[str, Row]) -> Sites:
    """The sensors' sites, with those that have a `latest` reading where that was taken."""
    if not latest:
        return sites
    coordinates = sites.coordinates.copy()
    covariates = {name: column.copy() for name, column in sites.covariates.items()}
    for place, sensor in enumerate(sensors):
        if (row := latest.get(sensor)) is not None:
            coordinates[place] = row.position
            for name, value in known_covariates(row).items():
                if name in covariates:
                    covariates[name][place] = value
    return Sites(coordinates, sites.axes, covariates)


def last_rows(held: HeldReadings, blueprint: Blueprint) -> dict[str, Row]:
    """Of each moving sensor. Within a step, the rows of one quantity stand in the order in which they were read."""
    table, roster = held.table, blueprint.roster
    if not table.position.size:
        return {}
    names = blueprint.model.settings.reading_covariates(roster.sites.covariates)
    found = dict[str, Row]()
    for place, rows in runs(table.place):
        last = rows[np.lexsort((-table.quantity[rows], table.step[rows]))[-1]]
        if not np.isnan(table.position[last, 0]):
            covariates = (
                zip(names, table.covariates[last].tolist(), strict=True) if table.covariates.size else ()
            )
            found[roster.sensors[place]] = Row(
                sensor=roster.sensors[place],
                time=float(table.step[last]) * held.width / 1000,
                value=float(table.average[last]),
                position=tuple(table.position[last].tolist()),
                covariates=tuple(pair for pair in covariates if not math.isnan(pair[1])),
            )
    return found
