"""Finds readings in what devices publish: a bare number, a value in JSON, or SenML (RFC 8428)."""

import json
import math
import re
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

from ...model.errors import InputError
from ...model.units import canonical
from .store import BelowLimit

PAYLOAD_BYTES = 1 << 18
SENML_RELATIVE = 2**28  # a time below this counts from now
SENML_VERSION = 10
_MILLISECONDS = 1e11  # as seconds this is the year 5138; as milliseconds, 1973

PathStep: TypeAlias = (
    str | int | tuple[str, str]
)  # a key, an index, or the item of a list whose key has a value
_STEP = re.compile(r'\.([^.\[\]]+)|\[(-?\d+)\]|\["([^"]*)"\]|\[([^=\]]+)=([^\]]*)\]')
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)

# A string, or what C's printf makes of a number that is none. Only the latter is a group.
_TEXT_OR_NAN = re.compile(r'"(?:[^"\\]|\\.)*+"?|(-?\b(?:nan|inf)\b)')
# Tasmota states a unit beside its readings, in a key of its own for each kind of them.
_UNIT_KEYS = {
    "TempUnit": ("Temperature", "DewPoint", "HeatIndex"),
    "PressureUnit": ("Pressure", "SeaPressure"),
}
# Each unit with the usual one of its kind, and the factor and offset that lead there.
_UNITS = {
    "°C": ("°C", 1.0, 0.0),
    "°F": ("°C", 5 / 9, -160 / 9),
    "K": ("°C", 1.0, -273.15),
    "hPa": ("hPa", 1.0, 0.0),
    "mbar": ("hPa", 1.0, 0.0),
    "Pa": ("hPa", 0.01, 0.0),
    "kPa": ("hPa", 10.0, 0.0),
    "mmHg": ("hPa", 1.33322387415, 0.0),
    "inHg": ("hPa", 33.8638864, 0.0),
}


class Measured(NamedTuple):
    value: float
    time: float | None = None  # None: now
    dated: bool = False  # the time is absolute, so the reading can be told from a repeat of itself
    cached: bool = False  # the sender repeats its last value in reports of other things


class Absent(InputError):
    """The message is sound but holds no such reading, as when a device reports only its battery."""


@lru_cache(1024)
def parse_path(path: str) -> tuple[PathStep, ...]:
    text = path.removeprefix("$")
    text = text if text.startswith((".", "[")) else f".{text}"
    steps: list[PathStep] = []
    at = 0
    while at < len(text):
        if not (found := _STEP.match(text, at)):
            raise InputError(f'"{path}" is no JSON path. Write a.b, a[0], a["b.c"] or a[type=P1].value.')
        key, index, quoted, field, wanted = found.groups()
        steps.append(int(index) if index else (field, wanted) if field else key or quoted)
        at = found.end()
    return tuple(steps)


def from_number(payload: bytes) -> list[Measured]:
    return [Measured(_reading(_text(payload), "the payload"))]


def from_json(
    payload: bytes,
    path: str,
    time_path: str | None = None,
    default: float | None = None,
    zone: tzinfo = UTC,
    now: float = 0.0,
    wanted: str | None = None,
) -> list[Measured]:
    """`default` stands for a last key that is left out, as The Things Stack leaves out zeros. `null` is no reading.

    A reading whose unit the message states is given in the unit `wanted`, or else in the usual one of its kind.
    """
    document = _json(payload)
    *parents, last = parse_path(path)
    parent = _follow(document, tuple(parents))
    value = _follow(parent, (last,))
    if value is None and (default is None or parent is None or (isinstance(parent, dict) and last in parent)):
        raise Absent(f'the message has no "{path}"')
    time = (
        None if time_path is None else _time(_follow(document, parse_path(time_path)), time_path, zone, now)
    )
    number = _reading(default if value is None else value, f'"{path}"')
    for key, kinds in _UNIT_KEYS.items():
        if (
            isinstance(last, str)
            and last.startswith(kinds)
            and isinstance(stated := _follow(document, (key,)), str)
        ):
            number = _converted(number, stated, wanted)
    zigbee = isinstance(document, dict) and "linkquality" in document
    return [Measured(number, time, time is not None, zigbee)]


def from_senml(
    payload: bytes, now: float, name: str | None = None, unit: str | None = None, wanted: str | None = None
) -> list[Measured]:
    """The records whose name, with or without the base name, is `name`, and whose unit is `unit`.

    They are converted if a unit is `wanted`.
    """
    pack = _json(payload)
    if not isinstance(pack, list) or not all(isinstance(record, dict) for record in pack):
        raise InputError("a SenML pack is a list of objects")
    base: dict[str, Any] = {}
    found: list[Measured] = []
    quantities: set[str] = set()
    for record, following in zip_longest(pack, pack[1:]):
        _require_understood(record)
        base |= {key: record[key] for key in ("bn", "bt", "bu", "bv") if key in record}
        full, its_unit = f"{base.get('bn', '')}{record.get('n', '')}", record.get("u", base.get("bu"))
        numeric = "v" in record or ("bv" in base and _is_bare(record, following))
        if numeric and name in (None, full, record.get("n")) and unit in (None, its_unit):
            time = _number(base.get("bt", 0), "bt") + _number(record.get("t", 0), "t")
            value = _number(base.get("bv", 0), "bv") + _number(record.get("v", 0), "v")
            if wanted and isinstance(its_unit, str):
                value = _converted(value, "°C" if its_unit == "Cel" else its_unit, wanted)
            dated = time >= SENML_RELATIVE
            found.append(Measured(value, time if dated else now + time if time else None, dated))
            quantities.add(f"{full} ({its_unit or 'no unit'})")
    if len(quantities) > 1:
        raise InputError(f"the pack holds {', '.join(sorted(quantities)):.200}: choose one with name or unit")
    if not found:
        raise Absent(f"the pack has no number of name {name or 'any'} and unit {unit or 'any'}")
    return found


def _converted(value: float, stated: str, wanted: str | None) -> float:
    """Between units that are unknown, or of different kinds, it stays as it is."""
    given = _unit(stated)
    if given is None or (goal := _unit(wanted or given[0])) is None or goal[0] != given[0] or goal == given:
        return value
    return type(value)((value * given[1] + given[2] - goal[2]) / goal[1])


@lru_cache(64)
def _unit(spelling: str) -> tuple[str, float, float] | None:
    return _UNITS.get(canonical(spelling[:40]))


def _is_bare(record: dict[str, Any], following: dict[str, Any] | None) -> bool:
    """Whether its value is the base value. Not so if it holds another kind, or only sets the base for the next."""
    if record.keys() & {"vs", "vb", "vd", "s"}:
        return False
    return bool(record.keys() & {"n", "t", "u"}) or following is None or "bv" in following


def _require_understood(record: dict[str, Any]) -> None:
    if _number(record.get("bver", SENML_VERSION), "bver") > SENML_VERSION:
        raise InputError(f"SenML version {record['bver']} is newer than {SENML_VERSION}")
    for key in record:
        if key.endswith("_"):
            raise InputError(f"the SenML field {key!r:.40} must be understood, and is not")


def _text(payload: bytes) -> str:
    if len(payload) > PAYLOAD_BYTES:
        raise InputError(f"a payload of {len(payload):,} bytes is past the limit of {PAYLOAD_BYTES:,}")
    try:
        return payload.decode("utf-8-sig").rstrip("\0")  # firmware in C often sends the terminator too
    except UnicodeDecodeError:
        raise InputError("the payload is not UTF-8 text") from None


def _json(payload: bytes) -> Any:
    text = _text(payload)
    try:
        return json.loads(
            _TEXT_OR_NAN.sub(_as_python_spells, text) if "nan" in text or "inf" in text else text
        )
    except (ValueError, RecursionError):
        raise InputError(f"the payload is not JSON: {text!r:.60}") from None


def _as_python_spells(found: re.Match[str]) -> str:
    return "NaN" if found[1] else found[0]


def _follow(value: Any, steps: tuple[PathStep, ...]) -> Any:
    """What the steps lead to, or None."""
    for step in steps:
        if isinstance(step, str):
            value = value.get(step) if isinstance(value, dict) else None
        elif not isinstance(value, list):
            return None
        elif isinstance(step, int):
            value = value[step] if -len(value) <= step < len(value) else None
        else:
            items = (item for item in value if isinstance(item, dict) and str(item.get(step[0])) == step[1])
            value = next(items, None)
    return value


def _reading(value: Any, what: str) -> float:
    """A number, or a limit of detection such as "<0.5"."""
    if isinstance(value, str) and (limit := re.fullmatch(r"\s*(?:<=?|≤)\s*(\S+)\s*", value)):
        return BelowLimit(_number(limit[1], what))
    return _number(value, what)


def _number(value: Any, what: str) -> float:
    if type(value) in (int, float, str):
        text = str(value).strip()
        if _NUMBER.fullmatch(text) and math.isfinite(number := float(text)):
            return number
    raise InputError(f"{what} is not a finite number: {value!r:.60}")


def _time(value: Any, path: str, zone: tzinfo, now: float) -> float:
    if value is None:
        raise InputError(f'the message has no time at "{path}"')
    if isinstance(value, str) and not _NUMBER.fullmatch(value):
        try:
            moment = datetime.fromisoformat(value)
        except ValueError:
            raise InputError(f'"{path}" is not an ISO 8601 time: {value!r:.60}') from None
        # When summer time ends, one hour comes twice.
        both = (moment.replace(tzinfo=moment.tzinfo or zone, fold=fold).timestamp() for fold in (0, 1))
        return min(both, key=lambda time: abs(time - now))
    number = _number(value, f'"{path}"')
    return number / 1000 if number > _MILLISECONDS else number
