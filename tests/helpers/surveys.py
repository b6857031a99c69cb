"""One small survey, to be written in many forms; and a way to follow the advice of a message."""

import re
import shlex

import numpy as np

_RANDOM = np.random.default_rng(7)
IDS = [f"S{at}" for at in range(12)]
LON = _RANDOM.uniform(10, 12, 12).round(4).tolist()
LAT = _RANDOM.uniform(46, 48, 12).round(4).tolist()
VALUES = _RANDOM.uniform(5, 25, 12).round(3).tolist()
ROWS = list(zip(IDS, LON, LAT, VALUES, strict=True))


def lines(header, row, rows=ROWS):
    """A file with `row` filled in from id, lon, lat, value and the row's number, at."""
    cells = ({"id": one, "lon": lon, "lat": lat, "value": value} for one, lon, lat, value in rows)
    return "".join([header + "\n", *(row.format(at=at, **own) + "\n" for at, own in enumerate(cells))])


CLEAN = lines("sensor,lon,lat,value", "{id},{lon},{lat},{value}")


def readings_of(data):
    """Each reading with its place, in an order that does not depend on the file's."""
    return sorted(map(tuple, np.column_stack([data.sites.coordinates[data.sensor], data.value]).tolist()))


def is_the_survey(data):
    return data.sites.axes == ("lon", "lat") and readings_of(data) == sorted(row[1:] for row in ROWS)


def flags_in(message):
    """The arguments of each --set in a message, as a shell would pass them."""
    found = re.findall(r"""--set ((?:'[^']*'|"[^"]*"|[^\s'"])+)""", str(message))
    return [shlex.split(argument)[0] for argument in found]
