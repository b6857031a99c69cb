"""Warnings about readings that were used as they stand, but may not be what they were taken for."""

import numpy as np

from ...model.arrays import Indices
from ...model.geometry.sites import Sites
from ...model.notices.files import some
from ..crs import look_like_degrees
from .account import Account
from .advice import flag
from .dataset import Dataset
from .dirt.fixes import strays
from .dirt.mixtures import dividing_column
from .selection import Selected
from .sensors.coordinates import RowPlaces
from .settings import DataSettings
from .sources import InputFile


def warn_of_mixture(
    log: InputFile, sensor: Indices, part: Selected, settings: DataSettings, account: Account
) -> None:
    if divided := dividing_column(log, sensor, part.value, part.time):
        column, cells = log.table.names[divided[0]], divided[1]
        when, choice = (
            " at one time" * (part.time is not None),
            {**settings.where, column: max(cells, key=bool)},
        )
        account.warn(
            f'The readings of one sensor{when} differ with column "{column}", which has {some(cells)}, and were '
            f"mapped as one field. If these are different quantities, choose one, as in {flag('where', choice)}"
        )


def warn_of_strays(data: Dataset, account: Account) -> None:
    if len(far := np.flatnonzero(strays(data.sites))):
        place = ", ".join(f"{coordinate:.10g}" for coordinate in data.sites.coordinates[far[0], :2])
        account.warn(
            f"The sensor(s) {some([data.ids[at] for at in far])} lie far from all others (the first at {place}), "
            "so most of a map around them all is empty. Check for a lost sign or swapped coordinates."
        )


def warn_of_degrees(
    sites: Sites, places: RowPlaces, source: InputFile, settings: DataSettings, account: Account
) -> None:
    decided = (settings.x and settings.y) or settings.position_order or places.crs
    if sites.axes == ("x", "y") and not decided and look_like_degrees(sites.coordinates):
        names = [
            source.table.names[source.facts[axis]] if source.table.names else source.facts[axis] + 1
            for axis in source.axes
        ]
        example = f", as in {flag('lon', names[0])} {flag('lat', names[1])}" if len(names) == 2 else "."
        account.warn(
            "x and y look like degrees, but were taken as planar. If they are longitude and latitude, "
            f"name their columns with data.lon and data.lat{example}"
        )
