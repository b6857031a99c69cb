"""Finds readings in what devices publish: a bare number, a value in JSON, or SenML (RFC 8428)."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from datetime import datetime, tzinfo
from functools import lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple, TypeAlias

from ...model.errors import InputError
from ...model.geometry.sites import numbers
from ...model.units import converter
from .store import BelowLimit

PAYLOAD_BYTES = 1 << 18
SENML_RELATIVE = 2**28  # a time below this counts from now
SENML_VERSION = 10
_MILLISECONDS = 1e11  # as seconds this is the year 5138; as milliseconds, 1973

# A key, an index, or the item of a list whose key has a value.
PathStep: TypeAlias = str | int | tuple[str, str]
_STEP = re.compile(r'\.([^.\[\]]+)|\[(-?\d+)\]|\["([^"]*)"\]|\[([^=\]]+)=([^\]]*)\]')
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)

# A string, or what C's printf makes of a number that is none. Only the latter is a group.
_TEXT_OR_NAN = re.compile(r'"(?:[^"\\]|\\.)*+"?|(-?\b(?:nan|inf)\b)')
# Tasmota states a unit beside its readings, in a key of its own for each kind of them. Each has its usual unit here.
_UNIT_KEYS = {
    "TempUnit": (("Temperature", "DewPoint", "HeatIndex"), "°C"),
    "PressureUnit": (("Pressure", "SeaPressure"), "hPa"),
}


class Measured(NamedTuple):
    value: float
    time: float | None = None  # None: now
    dated: bool = False  # the time is absolute, so the reading can be told from a repeat of itself
    cached: bool = False  # the sender repeats its last value in reports of other things
    quantity: str | None = None  # this and the next two are as in `Row`
    position: tuple[float, ...] | None = None
    covariates: tuple[tuple[str, float], ...] = ()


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


class JsonMessage:
    """Each method takes a path into it."""

    def __init__(self, payload: bytes) -> None:
        self._document = _json(payload)

    @property
    def from_zigbee(self) -> bool:
        return isinstance(self._document, dict) and "linkquality" in self._document

    def reading(self, path: str, default: float | None = None, wanted: str | None = None) -> float | None:
        """`default` stands for a last key that is left out, as The Things Stack leaves out zeros. `null` is no reading.

        A reading whose unit the message states is given in the unit `wanted`, or else in the usual one of its kind.
        """
        *parents, last = parse_path(path)
        parent = _follow(self._document, tuple(parents))
        value = _follow(parent, (last,))
        if value is None and (
            default is None or parent is None or (isinstance(parent, dict) and last in parent)
        ):
            return None
        number = _reading(default if value is None else value, f'"{path}"')
        for key, (kinds, usual) in _UNIT_KEYS.items():
            if isinstance(last, str) and last.startswith(kinds) and isinstance(stated := self._at(key), str):
                number = converted(number, stated, wanted or usual)
        return number

    def readings(self, paths: Mapping[str, str]) -> dict[str, float]:
        """By name, those of them that it holds. A probe that has failed, and sends NaN, costs only its own."""
        found: dict[str, float] = {}
        for name, path in paths.items():
            failed = isinstance(value := self._at(path), float) and math.isnan(value)
            if not failed and (number := self.reading(path)) is not None:
                found[name] = number
        return found

    def position(self, paths: Sequence[str]) -> tuple[float, ...]:
        if lacking := [path for path in paths if self._at(path) is None]:
            raise InputError(f'the message has no position at "{lacking[0]}"')
        coordinates = [_number(self._at(path), f'"{path}"') for path in paths]
        return tuple(numbers(coordinates, "the position").tolist())

    def time(self, path: str, zone: tzinfo, now: float) -> float:
        return _time(self._at(path), path, zone, now)

    def _at(self, path: str) -> Any:
        return _follow(self._document, parse_path(path))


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
        full = f"{base.get('bn', '')}{record.get('n', '')}"
        its_unit = record.get("u", base.get("bu"))
        numeric = "v" in record or ("bv" in base and _is_bare(record, following))
        if numeric and name in (None, full, record.get("n")) and unit in (None, its_unit):
            time = _number(base.get("bt", 0), "bt") + _number(record.get("t", 0), "t")
            value = _number(base.get("bv", 0), "bv") + _number(record.get("v", 0), "v")
            if wanted and isinstance(its_unit, str):
                value = converted(value, "°C" if its_unit == "Cel" else its_unit, wanted)
            dated = time >= SENML_RELATIVE
            found.append(Measured(value, time if dated else now + time if time else None, dated))
            quantities.add(f"{full} ({its_unit or 'no unit'})")
    if len(quantities) > 1:
        raise InputError(f"the pack holds {', '.join(sorted(quantities)):.200}: choose one with name or unit")
    if not found:
        raise Absent(f"the pack has no number of name {name or 'any'} and unit {unit or 'any'}")
    return found


def converted(value: float, stated: str, wanted: str) -> float:
    """Between units that are unknown, or of different kinds, it stays as it is."""
    convert = conversion(stated[:40], wanted)
    return value if convert is None else type(value)(convert(float(value)))


conversion = lru_cache(64)(converter)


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
