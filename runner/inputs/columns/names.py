"""What the names in a header say about their columns."""

import re
import unicodedata
from functools import lru_cache

_UNIT = re.compile(r"[(\[].*?[)\]]")
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WORD = re.compile(r"[^\W_]+")

_THINGS = ("sensor", "mote", "device", "node", "logger", "station", "stn", "monitor", "gauge", "well", "site")
_ID_ENDINGS = ("", "id", "code", "no", "nr", "num", "number", "index")
_IDS = (*(thing + ending for thing in _THINGS for ending in _ID_ENDINGS), "locationid")

# For each role, its names without spaces or case. The earlier wins where a header has several.
_NAMES = {
    "sensor": (*_IDS, *(thing + "name" for thing in _THINGS), "id"),
    "x": ("x", "easting", "eastings", "xcoord", "xcoordinate", "coordx", "utmx", "pointx", "posx", "xpos"),
    "y": ("y", "northing", "northings", "ycoord", "ycoordinate", "coordy", "utmy", "pointy", "posy", "ypos"),
    "z": ("z", "zcoord", "zcoordinate", "coordz", "pointz", "posz", "zpos"),
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "time": ("time", "timestamp", "datetime", "date", "datum"),
    "value": ("value",),
}
# Words that give a role also as part of a longer name, such as SITE_LATITUDE.
_TELLING = {
    "x": {"easting"},
    "y": {"northing"},
    "lon": {"longitude", "lon", "lng"},
    "lat": {"latitude", "lat"},
    "time": {"timestamp", "datetime", "date", "time"},
}
_UNITS = {"m", "km", "cm", "mm", "ft", "deg", "dd", "utc", "gmt", "wgs84"}

ROLES = tuple(_NAMES)
_ALL_NAMES = {name for names in _NAMES.values() for name in names}
_ALL_TELLING = {word for telling in _TELLING.values() for word in telling}


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The words of a name, without case, punctuation or a unit in brackets."""
    name = _CAMEL_HUMP.sub(" ", _UNIT.sub(" ", unicodedata.normalize("NFKC", name[:200])))
    return tuple(_WORD.findall(name.casefold()))


def plain_name(name: str) -> str:
    return "".join(words(name))


def _without_unit(name: str) -> str:
    parts = words(name)
    return "".join(parts[:-1] if len(parts) > 1 and parts[-1] in _UNITS else parts)


def rank(name: str, role: str) -> int | None:
    """How well a name suits a role: the lower the better, and None for not at all."""
    if name == role:
        return -1
    if (bare := _without_unit(name)) in _NAMES[role]:
        return _NAMES[role].index(bare)
    return len(_NAMES[role]) if _TELLING.get(role, set()).intersection(words(name)) else None


def has_role(name: str) -> bool:
    return _without_unit(name) in _ALL_NAMES or (
        len(words(name)) <= 3 and not _ALL_TELLING.isdisjoint(words(name))
    )
