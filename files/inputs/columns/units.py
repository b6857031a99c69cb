"""Units of measurement, as files write them. They label the results; readings are never converted."""

import re
import unicodedata

_ATOM = (
    r"(?:[kcdmµμun]?m|[kmµμun]?g|[mµμud]?[lL]|[mµμun]?mol|[hkMm]?Pa|[md]?bar|mb|[km]?Bq|pCi|[mµμun]Sv|[dmµμu]?S"
    r"|[kmM]?W|[kM]?J|[kM]?Wh|m?V|m?A|s|h|d|yr|ha|t|[CFK]|%|‰|[°º] ?[CFK]?"
    r"|(?i:pp[mbt]v?|[mun]g|hpa|kpa|sec|min|hr|day|year|ft|feet|met(?:er|re)s?|in|inch(?:es)?|mi|nmi|kts?|knots?|mph|kph"
    r"|(?:milli|centi|kilo)met(?:er|re)s?|ntu|fnu|psu|psi|db\(?a?\)?|lux|md|cfu|mpn|inhg|mmhg|percent|pct"
    r"|celsius|fahrenheit|kelvin|deg(?:rees?)?[ _]?(?:[cfkt]|celsius|fahrenheit|north|east)?))"
    r"(?:\^?-?[123]|[²³]|⁻[¹²³])?"
)
_UNIT = re.compile(rf"(?:0\.0*1 ?)?{_ATOM}(?:(?:[ *·.]| ?/ ?(?:100 ?)?){_ATOM}){{0,3}}|(?i:[mun]?g/\w+)")
_BRACKETS = re.compile(r"\s*[(\[]([^\[\]]{1,30})[)\]]$")
_STATED = re.compile(r'(.+)\[unit="(.*)"\]')  # by THREDDS servers
_ENDING = re.compile(
    r"(.+?)[_ ](?:in )?(mm|cm|km|m|ft|pp[mbt]|h[pP]a|k[pP]a|mb|kt|mph|pct|deg_?[cCfF]|[mu]g_?(?:m3|[lL]|kg))"
    r"|(.*(?i:temp|dew).*)_([cfkCFK])"
    r"|(.+?),? ((?:[°%]|[mµμu]g/).*)"
)
_SPELLINGS = {
    "°C": ("c", "degc", "degreec", "degreesc", "celsius", "degreecelsius", "degreescelsius", "ºc", "°c"),
    "°F": ("f", "degf", "degreef", "degreesf", "fahrenheit", "degreesfahrenheit", "ºf", "°f"),
    "K": ("k", "kelvin"),
    "%": ("pct", "percent"),
    "hPa": ("hpa",),
    "ug/m3": ("ugm3",),
    "mg/m3": ("mgm3",),
    "ug/l": ("ugl",),
    "mg/l": ("mgl",),
    "mg/kg": ("mgkg",),
    "ug/kg": ("ugkg",),
}
_SYMBOLS = {spelling: symbol for symbol, spellings in _SPELLINGS.items() for spelling in spellings}
METRES = {"km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}


def is_unit(text: str) -> bool:
    return len(text) <= 40 and _UNIT.fullmatch(text) is not None


def name_and_unit(header: str) -> tuple[str, str]:
    """ "Temp (°C)" and "rain_mm" have a unit; "Nitrate (as N)" has none."""
    if len(header) > 200:
        return header, ""
    if stated := _STATED.fullmatch(header):
        return stated[1], stated[2]
    if (brackets := _BRACKETS.search(header)) and brackets.start():
        unit = brackets[1].strip().removeprefix("in ")
        if is_unit(unit) or re.search(r"[°%µμ³²]|\w/\w", unit):
            return header[: brackets.start()], unit
    if ending := _ENDING.fullmatch(header):
        name, unit = filter(None, ending.groups())
        return name, _SYMBOLS.get(unit.replace("_", "").casefold(), unit)
    return header, ""


def same_unit(first: str, second: str) -> bool:
    return _plain(first) == _plain(second)


def _plain(unit: str) -> str:
    text = re.sub(
        r"[ _^/]", "", unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("μ", "u")
    ).casefold()
    return _SYMBOLS.get(text, text).casefold()
