"""Units of measurement: the one table of their spellings, conversion between them, and how a CF file writes them."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache
from typing import Any

_DEGREES = r"(?:deg(?:rees?|\.)?|°)"
# Each symbol with its spellings, in small plain letters. A symbol may also stand above or below a stroke.
_SPELLINGS = {
    "°C": rf"{_DEGREES}? ?(?:c|celsius|centigrade)",
    "°F": rf"{_DEGREES}? ?(?:f|fahrenheit)",
    "K": rf"{_DEGREES}? ?(?:k|kelvins?)",
    "°": rf"{_DEGREES}(?: ?(?:t|true|compass))?",
    "%": r"(?:%|pct|percent) ?(?:r\.?h\.?|relative humidity|vwc)?|rh ?%",
    "‰": "‰|per ?mille?|parts per thousand",
    "ppm": "ppmv?|parts per million",
    "ppb": "ppbv?|parts per billion",
    "pptv": "pptv|parts per trillion",
    "ppt": "ppt",
    "Pa": "pa|pascals?",
    "hPa": "hpa|hectopascals?",
    "kPa": "kpa|kilopascals?",
    "mbar": "mb|mbars?|millibars?",
    "inHg": "in ?hg",
    "mmHg": "mm ?hg",
    "psi": "psi",
    "mph": "mph|mi/hr?|miles per hour",
    "km/h": "kph|kmh|kmph|km/hr?",
    "m/s": "mps|m/s",
    "ft/s": "fps",
    "kn": "kn|kts?|knots?",
    "μg/m³": r"(?:ug ?/? ?m3|micrograms/cubic meter)(?: \(?(?:lc|sc|25 c)\)?)?",
    "mg/m³": "mg ?/? ?m3",
    "μg/L": "ug ?/? ?l",
    "mg/L": "mg ?/? ?l",
    "μg/kg": "ug ?/? ?kg",
    "mg/kg": "mg ?/? ?kg",
    "μS/cm": "us/cm|umhos?/cm",
    "mS/cm": "ms/cm|mmhos?/cm",
    "W/m²": "w ?/? ?m2",
    "ft³/s": "cfs",
    "dB": "db|decibels?",
    "dBA": r"db ?\(?a\)?",
    "dBm": "dbm",
    "lx": "lx|lux",
    "μg": "ug|mcg|micrograms?",
    "mg": "milligrams?",
    "mm": "millimet(?:er|re)s?",
    "cm": "centimet(?:er|re)s?",
    "m": "met(?:er|re)s?",
    "km": "kilomet(?:er|re)s?",
    "in": "inch(?:es)?",
    "ft": "foot|feet",
    "mi": "miles?",
    "nmi": "nmi|nautical miles?",
    "m²": "m2|square met(?:er|re)s?",
    "m³": "m3|cubic met(?:er|re)s?",
    "L": "l|lit(?:er|re)s?",
    "s": "secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "hrs?|hours?",
    "d": "days?",
}
# What UDUNITS does not know, or takes for something else: `mph` for milliphot, `nmi` for nanomile, `pH` for picohenry.
_UDUNITS = {
    "°": "degree",
    "‰": "1e-3",
    "mph": "mile/h",
    "kn": "knot",
    "nmi": "nautical_mile",
    "gal": "gallon",
    "dB": "0.1 lg(re 1)",
    "dBA": "0.1 lg(re 1)",
    **dict.fromkeys(("pH", "PH", "ph", "psu", "PSU", "NTU", "ntu", "FNU", "AQI", "Beaufort"), "1"),
}
# A difference has no zero point: converted as a temperature, a std of 0.3 °C would become 273.45 K.
_DIFFERENCES = {"°C": "K", "°F": "degR", "dBm": _UDUNITS["dB"]}
# What passes for a unit where a file may as well hold a word, as below a header or behind a number.
_ATOM = (
    r"(?:[kcdmµμun]?m|[kmµμun]?g|[mµμud]?[lL]|[mµμun]?mol|[hkMm]?Pa|[md]?bar|mb|[km]?Bq|pCi|[mµμun]Sv|[dmµμu]?S"
    r"|[kmM]?W|[kM]?J|[kM]?Wh|m?V|m?A|s|h|d|yr|ha|t|[CFK]|%|‰|[°º] ?[CFK]?"
    r"|(?i:pp[mbt]v?|[mun]g|hpa|kpa|sec|min|hr|day|year|ft|feet|met(?:er|re)s?|in|inch(?:es)?|mi|nmi|kts?|knots?|mph|kph"
    r"|(?:milli|centi|kilo)met(?:er|re)s?|ntu|fnu|psu|psi|db\(?a?\)?|lux|md|cfu|mpn|inhg|mmhg|percent|pct"
    r"|celsius|fahrenheit|kelvin|deg(?:rees?)?[ _]?(?:[cfkt]|celsius|fahrenheit|north|east)?))"
    r"(?:\^?-?[123]|[²³]|⁻[¹²³])?"
)
_UNIT = re.compile(rf"(?:0\.0*1 ?)?{_ATOM}(?:(?:[ *·.]| ?/ ?(?:100 ?)?){_ATOM}){{0,3}}|(?i:[mun]?g/\w+)")
_SALTY = re.compile(r"salin|\bp?sal\b|\btds\b", re.IGNORECASE)


def canonical(unit: str) -> str:
    """The usual symbol of a unit, such as "μg/m³" for "ug m-3". What the table lacks keeps its letters."""
    plain = _typed(unit).replace(" per cubic", "/cubic")
    plain = re.sub(r"[ .*·]([a-zA-Z]+)-([123])\b", lambda power: f"/{power[1]}{power[2].strip('1')}", plain)
    if symbol := _symbol(plain):
        return symbol
    joined = "/".join(_symbol(part) or _printed(part) for part in re.split(" ?/ ?| per ", plain))
    return _symbol(_typed(joined)) or joined


def is_unit(text: str) -> bool:
    return len(text) <= 40 and _UNIT.fullmatch(text) is not None


def same_unit(first: str, second: str) -> bool:
    return canonical(first).casefold() == canonical(second).casefold()


def converter(source: str, target: str) -> Callable[[Any], Any] | None:
    """What takes numbers from one unit to the other. None where that needs more knowledge, as from ppb to μg/m³."""
    if same_unit(source, target):
        return lambda values: values
    symbols = canonical(source), canonical(target)
    # Pint would work out any arithmetic, and takes angles and decibels for plain ratios.
    if not all(re.fullmatch(r"(?!ppt|dB|°$|p[Hh])(?:[°%‰/²³μa-zA-Z]){1,20}", symbol) for symbol in symbols):
        return None
    try:
        first, second = map(_registry().Unit, symbols)
    except Exception:  # its parser passes on whatever it meets
        return None
    if not first.is_compatible_with(second):
        return None
    return lambda values: _registry().convert(values, first, second)


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in ("ppb = 1e-9", "pptv = 1e-12", "kn = knot"):
        registry.define(definition)
    return registry


def in_udunits(unit: str, quantity: str = "", *, difference: bool = False) -> str:
    """A unit as UDUNITS reads it rightly, or "" if it cannot be told.

    Args:
        unit: In any spelling.
        quantity: The name of what is measured. Of salinity, "ppt" is parts per thousand; else it may be per trillion.
        difference: Whether the values are differences, as a standard deviation is.
    """
    symbol = canonical(unit)
    if symbol == "ppt":
        return _UDUNITS["‰"] if _SALTY.search(quantity.replace("_", " ")) else ""
    if difference and symbol in _DIFFERENCES:
        return _DIFFERENCES[symbol]
    meant = _typed("/".join(_UDUNITS.get(part, part) for part in symbol.split("/")))
    return unit if meant == _typed(unit) else re.sub("°(?=[CF])", "deg", meant)


def _typed(unit: str) -> str:
    """As on a plain keyboard, but for the degree sign."""
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", unit.strip()))
    return text.translate(str.maketrans("μ−", "u-", "^"))


def _printed(part: str) -> str:
    part = re.sub("^u(?=(?:[AVWSsm]|Sv|mol|Pa)$)", "μ", part)
    return re.sub("(?<=[a-z])[23]$", lambda power: "²" if power[0] == "2" else "³", part)


def _symbol(text: str) -> str | None:
    small = text.lower().replace("_", " ")
    return next((symbol for symbol, forms in _SPELLINGS.items() if re.fullmatch(forms, small)), None)
