"""JSON that lists its times once, and in each record a list of readings as long as that."""

from collections.abc import Iterator
from typing import Any

from .....model import limits
from ...columns.names import is_position, plain_name

_TIMES = ("time", "times", "timestamp", "timestamps", "date", "dates", "datetime", "datetimes")
_GEOMETRY = ("geometry", "bbox")


def along_times(envelope: dict[str, Any], records: list[Any]) -> list[Any]:
    """The records, each with its lists turned into one list of timed readings."""
    for key, times in envelope.items():
        if plain_name(key) in _TIMES and _is_plain_list(times):
            return [_timed(record, times) if isinstance(record, dict) else record for record in records]
    return records


def _is_plain_list(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not any(isinstance(item, dict | list) for item in node)


def _timed(record: dict[str, Any], times: list[Any]) -> dict[str, Any]:
    lists: dict[str, list[Any]] = {}
    rest = dict(_without_lists(record, len(times), (), lists))
    rows = zip(times, *lists.values(), strict=True)
    return (
        rest | {"readings": [dict(zip(["time", *lists], row, strict=True)) for row in rows]}
        if lists
        else record
    )


def _without_lists(
    node: dict[str, Any], length: int, path: tuple[str, ...], lists: dict[str, list[Any]]
) -> Iterator[tuple[str, Any]]:
    """The object's other items. Lists of that length go to `lists`, under their paths."""
    if len(path) > limits.JSON_DEPTH:
        raise RecursionError
    for key, value in node.items():
        if key in _GEOMETRY or is_position(key):
            yield key, value
        elif isinstance(value, dict):
            yield key, dict(_without_lists(value, length, (*path, key), lists))
        elif _is_plain_list(value) and len(value) == length:
            own = [part for part in (*path, key) if part not in ("properties", "data", "values")]
            lists[".".join(own) or "value"] = value
        else:
            yield key, value
