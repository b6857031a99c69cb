"""What the names in a header say about their columns."""

import re
import unicodedata
from functools import lru_cache

_UNIT = re.compile(r"[(\[].*?[)\]]")
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
_WORD = re.compile(r"[^\W_]+")

_THINGS = ("sensor", "mote", "device", "node", "logger", "station", "stn", "monitor", "gauge", "well", "site")
_ID_ENDINGS = ("", "id", "code", "no", "nr", "num", "number", "index")
_IDS = (*(thing + ending for thing in _THINGS for ending in _ID_ENDINGS), "locationid", "aqsid")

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
# Other names, tried only after those above.
_OTHER_THINGS = (
    *(
        "stations",
        "sensors",
        "sta",
        "st",
        "buoy",
        "platform",
        "probe",
        "instrument",
        "piezometer",
        "borehole",
    ),
    *(
        "bore",
        "hole",
        "poste",
        "estacion",
        "estacao",
        "stazione",
        "sensore",
        "messstelle",
        "monitoringlocation",
    ),
    *("gage", "meter", "box", "dh", "drillhole", "samplingpoint", "entity", "locations"),
    *("wmo", "aqssite", "loc", "location", "point", "plot", "sample"),
)
_OTHER_NAMES = {
    "sensor": (
        *(
            name
            for thing in (*_THINGS, *_OTHER_THINGS)
            for word in (
                "id",
                "identifier",
                "code",
                "no",
                "nr",
                "num",
                "number",
                "numer",
                "abbr",
                "ref",
                "cod",
            )
            for name in (thing + word, word + thing)
        ),
        *(
            "icao",
            "idema",
            "serial",
            "mac",
            "wmo",
            "indicativo",
            "bhid",
            "deveui",
            "borehole",
            "buoy",
            "estacion",
            "stazione",
            "messstelle",
        ),
    ),
    "x": (
        "xlocation",
        "xloc",
        "xutm",
        "utme",
        "utmeast",
        "east",
        "rechtswert",
        "xkoordinate",
        "coordinatex",
        "ostwert",
        "utmest",
        "xcentroid",
        "centroidx",
        "xcoördinaat",
    ),
    "y": (
        "ylocation",
        "yloc",
        "yutm",
        "utmn",
        "utmnorth",
        "north",
        "hochwert",
        "ykoordinate",
        "coordinatey",
        "nordwert",
        "utmnord",
        "ycentroid",
        "centroidy",
        "ycoördinaat",
    ),
    "z": ("zlocation", "zloc"),
    "lon": (
        "longitud",
        "longitudine",
        "geolaenge",
        "laenge",
        "länge",
        "längengrad",
        "geolänge",
        "lengtegraad",
        "lengdegrad",
        "længdegrad",
        "경도",
        "經度",
        "долгота",
        "经度",
        "経度",
    ),
    "lat": (
        "latitud",
        "latitudine",
        "geobreite",
        "breite",
        "breitengrad",
        "breedtegraad",
        "breddegrad",
        "위도",
        "широта",
        "纬度",
        "緯度",
    ),
    "time": (
        "observed",
        "dt",
        "lastseen",
        "lastupdated",
        "createdat",
        "observedat",
        "ts",
        "unixtime",
        "messdatum",
        "yyyymmdd",
        "yyyymmddhh",
        "yyyymmddhhmm",
        "aaaammjj",
        "aaaammjjhh",
        "zeitstempel",
    ),
    "value": (),
}
_POSITION = re.compile(
    r"(?:the|wkt)?geom(?:etry)?|wkt|geojson|shape|point|(?:geo|gps)?(?:position|location|point(?:2d)?|coords?)|gps|pos"
    r"|.*(?:coordinates?|coordonn.es|coordenadas|koordinaten|latl(?:on|ng).*|l(?:on|ong|ng)lat.*|latitudelongitude)|xy"
)
_LEADING_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0(?![^\0])")
_UNITS = {"m", "km", "cm", "mm", "ft", "deg", "dd", "utc", "gmt", "wgs84"}

ROLES = tuple(_NAMES)
_ALL_NAMES = {name for names in (*_NAMES.values(), *_OTHER_NAMES.values()) for name in names}
_TOLD = 1000  # the rank of a name that has a telling word
_RANKS = {
    role: {name: at for at, name in [*enumerate(names), *enumerate(_OTHER_NAMES[role], _TOLD + 1)][::-1]}
    for role, names in _NAMES.items()
}
_ALL_TELLING = {word for telling in _TELLING.values() for word in telling}


@lru_cache(maxsize=1 << 15)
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
    place = _RANKS[role].get(_without_unit(name))
    if (place is None or place > _TOLD) and not _TELLING.get(role, set()).isdisjoint(words(name)):
        return _TOLD
    return place


def is_usual(name: str, role: str) -> bool:
    """Whether the name leaves no doubt of the role. "sample id" and "east" may mean something else."""
    return (place := rank(name, role)) is not None and place <= _TOLD


def is_long(name: str) -> bool:
    """Beside a latitude, a name such as "dec_long_va" is the longitude."""
    return "long" in words(name)


def is_position(name: str) -> bool:
    """Whether the name suits a column with both coordinates in each cell."""
    return _POSITION.fullmatch(plain_name(name)) is not None


def id_key(text: str) -> str:
    """What is left of an id, or of several with zero bytes between them, without case and leading zeros."""
    return _LEADING_ZEROS.sub("", text.casefold())


def has_role(name: str) -> bool:
    return _without_unit(name) in _ALL_NAMES or (
        len(words(name)) <= 3 and not _ALL_TELLING.isdisjoint(words(name))
    )
