"""What the names in a header say about their columns: the role, and the unit."""

import re
import unicodedata
from functools import lru_cache

from ...model.units import canonical, is_unit

_THINGS = "sensor mote device node logger station stn monitor gauge well site".split()
_OTHER_THINGS = """stations sensors sta st buoy platform probe instrument piezometer borehole bore hole poste estacion
    estacao stazione sensore messstelle monitoringlocation gage meter box dh drillhole samplingpoint entity locations
    wmo aqssite loc location point plot sample pedon profile cast""".split()
# As bare names, most of these are counts of traffic.
_VEHICLES = (
    "vehicle bus car van bike bicycle tram taxi truck drone uav ship vessel boat glider drifter robot".split()
)
_MOVABLE = re.compile(
    "|".join([*_VEHICLES, *"buoy platform probe instrument meter box serial mac deveui".split()])
)
_IDS = [thing + ending for thing in _THINGS for ending in ("", *"id code no nr num number index".split())]
_OTHER_IDS = [
    name
    for thing in (*_THINGS, *_OTHER_THINGS, *_VEHICLES)
    for word in "id identifier code no nr num number numer abbr ref cod".split()
    for name in (thing + word, word + thing)
]
# For each role, its names without spaces or case. The earlier wins where a header has several.
_USUAL = {
    "sensor": " ".join([*_IDS, "locationid aqsid", *(thing + "name" for thing in _THINGS), "id"]),
    "x": "x easting eastings xcoord xcoordinate coordx utmx pointx posx xpos",
    "y": "y northing northings ycoord ycoordinate coordy utmy pointy posy ypos",
    "z": "z zcoord zcoordinate coordz pointz posz zpos",
    "lon": "lon longitude long lng",
    "lat": "lat latitude",
    "time": "time timestamp datetime date datum",
    "value": "value",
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
_OTHER = {
    "sensor": " ".join(_OTHER_IDS)
    + " icao idema serial mac wmo indicativo bhid deveui borehole buoy estacion stazione messstelle vehicle vessel",
    "x": "xlocation xloc xutm utme utmeast east rechtswert xkoordinate coordinatex ostwert utmest xcentroid centroidx "
    "xcoördinaat",
    "y": "ylocation yloc yutm utmn utmnorth north hochwert ykoordinate coordinatey nordwert utmnord ycentroid "
    "centroidy ycoördinaat",
    "z": "zlocation zloc",
    "lon": "longitud longitudine geolaenge laenge länge längengrad geolänge lengtegraad lengdegrad længdegrad "
    "경도 經度 долгота 经度 経度",
    "lat": "latitud latitudine geobreite breite breitengrad breedtegraad breddegrad 위도 широта 纬度 緯度",
    "time": "observed dt lastseen lastupdated createdat observedat ts unixtime messdatum yyyymmdd yyyymmddhh "
    "yyyymmddhhmm aaaammjj aaaammjjhh zeitstempel",
    "value": "",
}
ROLES = tuple(_USUAL)
_TOLD = 1000  # the rank of a name that has a telling word
_RANKS = {
    role: {
        name: at
        for at, name in [*enumerate(names.split()), *enumerate(_OTHER[role].split(), _TOLD + 1)][::-1]
    }
    for role, names in _USUAL.items()
}
_POSITION = re.compile(
    r"(?:the|wkt)?geom(?:etry)?|wkt|geojson|shape|point|(?:geo|gps)?(?:position|location|point(?:2d)?|coords?)|gps|pos"
    r"|.*(?:coordinates?|coordonn.es|coordenadas|koordinaten|latl(?:on|ng).*|l(?:on|ong|ng)lat.*|latitudelongitude)|xy"
)
# All of the name must speak of the sample's level: a "snow depth" or a "well depth" is none.
_LEVEL = re.compile(
    r"(?:top|bottom|upper|lower|min|max|mid|sample|sampling|soil|layer|horizon|hzn?|sensor|probe|activity|ctd)*"
    r"(?:(?P<depth>depth|dep[tb]|deph|tiefe|profondeur|profundidad|profondità|diepte|from|to|top|bot(?:tom)?)"
    r"|(?P<pressure>pres|press|pressure|plev|prdm)|(?P<height>height|hght|elevation|elev|altitude|alt|rl|level|lev))"
    r"(?:top|bottom|upper|lower|min|max|mid|from|to|von|bis|level|adjusted|heightmeasuremeasurevalue|dbar|db|hpa|mb|in)*"
)
_ENDING_UNITS = {"m", "km", "cm", "mm", "ft", "deg", "dd", "utc", "gmt", "wgs84"}
_BRACKETS = re.compile(r"\s*[(\[（]([^\[\]]{1,30})[)\]）]$")
# As THREDDS servers and HOBO loggers write a unit.
_STATED = re.compile(r'(.+)\[unit="(.*)"\]|(.+?), (\S{1,12}) \(LGR S/N.*')
_ENDING = re.compile(
    r"(.+?)[_ ](?:in )?(mm|cm|km|m|ft|pp[mbt]|h[pP]a|k[pP]a|mb|kt|mph|pct|deg_?[cCfF]|[mu]g_?(?:m3|[lL]|kg))"
    r"|(.*(?i:temp|dew).*)_([cfkCFK])"
    r"|(.+?),? ((?:[°%]|[mµμu]g/).*)"
)


@lru_cache(maxsize=1 << 15)
def words(name: str) -> tuple[str, ...]:
    """The words of a name, without case, punctuation or a unit in brackets."""
    name = re.sub(r"[(\[].*?[)\]]|(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name[:200]))
    return tuple(re.findall(r"[^\W_]+", name.casefold()))


def plain_name(name: str) -> str:
    return "".join(words(name))


def _without_unit(name: str) -> str:
    parts = words(name)
    return "".join(parts[:-1] if len(parts) > 1 and parts[-1] in _ENDING_UNITS else parts)


def rank(name: str, role: str) -> int | None:
    """How well a name suits a role: the lower the better, and None for not at all."""
    if name == role:
        return -1
    place = _RANKS[role].get(_without_unit(name))
    if (place is None or place > _TOLD) and not _TELLING.get(role, set()).isdisjoint(words(name)):
        return _TOLD
    return place


def suits(name: str, *roles: str) -> bool:
    return any(rank(name, role) is not None for role in roles)


def is_usual(name: str, *roles: str) -> bool:
    """Whether the name leaves no doubt of one of the roles. "sample id" and "east" may mean something else."""
    return any((place := rank(name, role)) is not None and place <= _TOLD for role in roles)


@lru_cache(maxsize=1 << 15)
def has_role(name: str) -> bool:
    """A long name that merely has a telling word may be prose."""
    is_listed = any(_without_unit(name) in ranks for ranks in _RANKS.values())
    return is_listed or (len(words(name)) <= 3 and suits(name, *_TELLING))


def is_movable(name: str) -> bool:
    """Whether a column of ids names instruments or vehicles, rather than places or samples."""
    return _MOVABLE.search(plain_name(name)) is not None


def is_position(name: str) -> bool:
    """Whether the name suits a column with both coordinates in each cell."""
    return _POSITION.fullmatch(plain_name(name)) is not None


def kind_of_level(name: str) -> str | None:
    """Whether the name is that of a "depth", a "pressure" or a "height"."""
    found = _LEVEL.fullmatch(_without_unit(name))
    return found and found.lastgroup


def id_key(text: str) -> str:
    """What is left of an id without case, spaces and leading zeros, as after a visit to a spreadsheet."""
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0$|(?<!\d) | (?!\d)", "", text.casefold())


def label_key(text: str) -> str:
    """What is left of the name of a class or of a line, however it was typed."""
    return unicodedata.normalize("NFKC", text).casefold().strip(" .")


def name_and_unit(header: str) -> tuple[str, str]:
    """ "Temp (°C)" and "rain_mm" have a unit; "Nitrate (as N)" has none."""
    if len(header) > 200:
        return header, ""
    if stated := _STATED.fullmatch(header):
        return stated[1] or stated[3], stated[2] or stated[4] or ""
    if (brackets := _BRACKETS.search(header)) and brackets.start():
        unit = brackets[1].strip().removeprefix("in ")
        if is_unit(unit) or re.search(r"[°%µμ³²]|\w/\w", unit):
            return header[: brackets.start()], unit
    if ending := _ENDING.fullmatch(header):
        name, unit = filter(None, ending.groups())
        return name, unit if ending[6] else canonical(unit)
    return header, ""
