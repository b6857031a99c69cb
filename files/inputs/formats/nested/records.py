"""Finds the records in a JSON document, and makes each a flat row. Numbers are text already."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, TypeAlias

from .....model import limits
from ...columns.names import has_role, plain_name, rank
from ..header import is_figure
from ..table import END
from .series import along_times

Fields: TypeAlias = dict[str, str]

POINT = ("\0x", "\0y", "\0z")  # the fields of a feature's geometry; no key of the file is so named

_WRAPPERS = ("properties", "attributes", "fields")  # what they hold belongs to the record itself
_NAME_LISTS = ("fields", "columns", "columnNames", "header", "headers", "keys")
_ROW_LISTS = ("data", "rows", "values", "records")
_REMARKS = ("note", "option", "siteProperty")  # WaterML's lists that have values but no readings
_KINDS = ("value_type", "parameter", "variable", "quantity", "type", "name", "key", "n")
_SAMPLE = 20  # items of a list that show what it holds


def records_of(document: Any, layer: str | None) -> Iterator[Fields]:
    if isinstance(document, list):
        if _is_grid(document):
            return _rows_of(_from_rows(document[0], document[1:]), 1)
        if document and isinstance(document[0], list) and all(type(cell) is str for cell in document[0]):
            return _rows_of(_from_rows([*range(1, len(document[0]) + 1)], document), 1)
        return (row for item in document for row in _page_or_record(item, layer))
    return _in_envelope(document, layer, 1)


def list_of_positions(document: Any) -> str | None:
    """The one list with positions, in a document that lists its stations and its readings apart."""
    collections = _split(document, 1)[1] if isinstance(document, dict) else {}
    placed = [path for path, items in collections.items() if _has_position(items)]
    return placed[0] if len(placed) == 1 else None


def _has_position(items: list[Any]) -> bool:
    return any(_roles(key) & {"lon", "x"} for key in next(_rows_of(items[:1], 1), dict[str, str]()))


def _page_or_record(item: Any, layer: str | None) -> Iterator[Fields]:
    """JSON Lines may hold a whole answer of a server on each line."""
    if isinstance(item, dict) and not _is_record(item):
        return _in_envelope(item, layer, 2)
    return _rows_of([item], 1)


def _is_record(node: dict[str, Any]) -> bool:
    return (
        "geometry" in node
        or not any(isinstance(value, list) for value in node.values())
        or any(has_role(key) and not isinstance(value, list) for key, value in node.items())
    )


def _in_envelope(node: dict[str, Any], layer: str | None, depth: int) -> Iterator[Fields]:
    """The records of the likeliest collection. Of the rest, only an id, place, time or unit concerns them."""
    if (items := _own_collection(node)) is not None:
        return _rows_of(items, depth)
    fields, collections = _split(node, depth)
    named = [path for path in collections if layer in (path, path.rpartition(".")[2])]
    if not collections and [] in node.values() and not any(map(_roles, fields)):
        return iter(())
    if not collections:
        return _rows_of(_keyed(node) or _keyed_below(node, depth) or [node], depth)
    path = max(named or collections, key=lambda path: _merit(collections[path]))
    if not named and (keyed := _keyed(node)):
        return _rows_of(keyed, depth)
    collections[path] = along_times(node, collections[path])
    firsts = {own: next(_rows_of(items[:1], depth), {}) for own, items in collections.items()}
    first = firsts[path]
    alike = [path] if named else [own for own, row in firsts.items() if _are_alike(row, first) or own == path]
    roles = {role for key in first for role in _roles(key)}
    shared = {key: cell for key, cell in fields.items() if _roles(key) and not _roles(key) & roles}
    shared |= _units(fields, first)
    # Lists of the same kind stand under the ids of their sensors, or under names of regions or quantities.
    label = "series" if roles & {"sensor", "lon", "x"} else "id"
    labels = {own: {label: own.rpartition(".")[2]} if len(alike) > 1 else {} for own in alike}
    return ({**shared, **labels[own], **row} for own in alike for row in _rows_of(collections[own], depth))


def _are_alike(row: Fields, other: Fields) -> bool:
    return len(row) > 1 and row.keys() == other.keys()


def _roles(key: str) -> set[str]:
    if key in POINT:
        return {"lon", "lat"}
    roles = {role for role in ("sensor", "x", "y", "lon", "lat", "time") if rank(key, role) is not None}
    return roles | ({"unit"} if plain_name(key) in ("unit", "units") else set())


def _units(fields: Fields, row: Fields) -> Fields:
    """From an object such as "units": {"temp": "°C"}."""
    parts = ((*key.rpartition("."), cell) for key, cell in fields.items())
    return {
        f"{leaf} unit": cell for parent, _, leaf, cell in parts if parent.endswith("units") and leaf in row
    }


def _merit(items: list[Any]) -> tuple[bool, bool, int]:
    keys = [key for row in islice(_rows_of(items[:3], 1), 3) for key in row]
    return "value" in keys, any(map(_roles, keys)), len(items)


def _rows_of(items: list[Any], depth: int) -> Iterator[Fields]:
    for item in items:
        if isinstance(item, dict):
            yield from _rows(item, depth + 1)
        elif isinstance(item, list):
            _require_depth(depth)
            yield from _rows_of(item, depth + 1)


def _rows(record: dict[str, Any], depth: int) -> Iterator[Fields]:
    """One row, or one for each of the readings that the record lists."""
    fields, collections = _split(record, depth)
    series: dict[str, list[Any]] = {}
    for path, items in collections.items():
        if path.rpartition(".")[2] in _REMARKS:
            continue
        if pairs := _pairs(items):
            fields = pairs | fields
        elif _lists_readings(items):
            series[path] = items
    if not series:
        yield fields
        return
    # The record's own numbers stand in its first row only, lest one reading count as many.
    repeated = {key: cell for key, cell in fields.items() if _roles(key) or not is_figure(cell)}
    for path, items in series.items():
        parent, label = path.rpartition(".")[2], {"series": path} if len(series) > 1 else {}
        for row in _rows_of(items, depth):
            yield fields | label | {f"{parent}.{key}" if key in repeated else key: row[key] for key in row}
            fields = repeated


def _split(node: dict[str, Any], depth: int, prefix: str = "") -> tuple[Fields, dict[str, list[Any]]]:
    """An object's plain values, also those of objects within it, and its collections, each under its path."""
    _require_depth(depth)
    fields, collections = dict[str, str](), dict[str, list[Any]]()
    feature = node.get("type") == "Feature"
    for key, value in node.items():
        path = prefix + key.replace(END, " ")
        if type(value) is str:
            if not (feature and key in ("type", "id")):
                fields[path] = value if END not in value else value.replace(END, " ")
        elif isinstance(value, dict):
            if (point := _point(key, value)) is not None:
                fields |= point
            elif (items := _own_collection(value)) is not None:
                collections[path] = items
            else:
                inner, lists = _split(value, depth + 1, prefix if key in _WRAPPERS else path + ".")
                fields |= inner
                collections |= lists
        elif not isinstance(value, list):
            fields[path] = "" if value is None else str(value).lower()
        elif plain_name(key).endswith("code") and (code := _only_value(value)) is not None:
            fields[path] = code
        elif any(isinstance(item, dict) for item in value[:_SAMPLE]):
            collections[path] = value
        elif _is_grid(value):
            collections[path] = _from_rows(value[0], value[1:])
        elif all(type(item) is str for item in value) and key != "bbox":
            if plain_name(key) in ("value", "values", "readings"):
                collections[path] = [{"value": item} for item in value]
            elif len(value) <= 3:
                fields[path] = f"[{', '.join(value)}]".replace(END, " ")
    if feature and type(own := node.get("id")) is str:
        fields.setdefault("id", own.replace(END, " "))
    return fields, collections


def _only_value(items: list[Any]) -> str | None:
    """WaterML wraps a code in a list, as in "siteCode": [{"value": "01646500"}]."""
    match items:
        case [{"value": str(code)}]:
            return code.replace(END, " ")
        case _:
            return None


def _require_depth(depth: int) -> None:
    if depth > limits.JSON_DEPTH:
        raise RecursionError


def _point(key: str, node: dict[str, Any]) -> Fields | None:
    """None if the object is no geometry. A shape that is no point has no position."""
    match node:
        case {"type": "Point", "coordinates": [*cells]} | {"type": "MultiPoint", "coordinates": [[*cells]]}:
            pass
        case {"type": str(), "coordinates": list()} | {"type": "GeometryCollection"}:
            cells = []
        case {"x": x, "y": y} if key == "geometry":
            cells = [x, y, node.get("z")]
        case _:
            return None
    texts = [cell.replace(END, " ") if type(cell) is str else "" for cell in cells]
    return dict(zip(POINT, [*texts, "", ""][: max(2, len(texts))], strict=False))


def _own_collection(node: dict[str, Any]) -> list[Any] | None:
    """The records of an object that holds names and rows apart, or a list for each column."""
    for key in _NAME_LISTS:
        if isinstance(names := node.get(key), list) and names:
            rows = next((node[key] for key in _ROW_LISTS if isinstance(node.get(key), list)), None)
            if rows and isinstance(rows[0], list):
                return _from_rows(_with_units(names, node.get("columnUnits")), rows)
    lists = {key: value for key, value in node.items() if isinstance(value, list) and len(value) > 1}
    if len(lists) < 2 or len({len(value) for value in lists.values()}) > 1 or not any(map(has_role, lists)):
        return None
    if any(isinstance(value[0], dict | list) for value in lists.values()):
        return None
    if all(len(value) <= 3 for value in lists.values()) and len(lists) < len(node):
        return None  # a position and the like, in a record
    rest = {key: value for key, value in node.items() if type(value) is str and _roles(key)}
    return [rest | row for row in _from_rows(list(lists), list(map(list, zip(*lists.values(), strict=True))))]


def _with_units(names: list[Any], units: Any) -> list[Any]:
    if not isinstance(units, list) or len(units) != len(names):
        return names
    return [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]


def _is_grid(rows: list[Any]) -> bool:
    """A list of lists, of which the first has names."""
    first = rows[0] if len(rows) > 1 else None
    return isinstance(first, list) and any(type(name) is str and has_role(name) for name in first)


def _from_rows(names: list[Any], rows: list[Any]) -> list[Any]:
    labels = [str(name.get("name", name.get("id")) if isinstance(name, dict) else name) for name in names]
    return [dict(zip(labels, row, strict=False)) for row in rows if isinstance(row, list)]


def _keyed(node: dict[str, Any]) -> list[Any]:
    """The records of an object that has one under each id; or, as pandas writes it, a column under each name."""
    values = list(node.values())
    if len(values) < 2 or not all(isinstance(value, dict) for value in values):
        return []
    if not values[0].keys() & values[1].keys():
        return []
    if any(map(has_role, node)) and not any(map(has_role, values[0])):
        cells = {label: dict[str, Any]() for column in values for label in column}
        for key, column in node.items():
            for label, cell in column.items():
                cells[label][key] = cell
        return list(cells.values())
    has_ids = any(rank(key, "sensor") is not None for key in values[0])
    return values if has_ids else [{"id": key, **value} for key, value in node.items()]


def _keyed_below(node: dict[str, Any], depth: int) -> list[Any]:
    _require_depth(depth)
    inner = (value for value in node.values() if isinstance(value, dict))
    return max((_keyed(value) or _keyed_below(value, depth + 1) for value in inner), key=len, default=[])


def _pairs(items: list[Any]) -> Fields:
    """The fields that a list such as [{"type": "P1", "value": 3}, {"type": "P2", "value": 2}] stands for."""
    if not all(isinstance(item, dict) and "value" in item for item in items) or not items:
        return {}
    kind = next((key for key in _KINDS if all(type(item.get(key)) is str for item in items)), None)
    if kind is None or len({item[kind] for item in items}) < len(items):
        return {}
    if any(_roles(key) & {"time", "x", "lon"} for key in items[0]):
        return {}
    pairs = {item[kind]: item["value"] for item in items}
    pairs |= {f"{item[kind]} unit": item["unit"] for item in items if "unit" in item}
    return {key.replace(END, " "): cell.replace(END, " ") for key, cell in pairs.items() if type(cell) is str}


def _lists_readings(items: list[Any]) -> bool:
    """Other lists, such as tags or layers of cloud, are passed over."""
    return any(
        key == "value"
        or _roles(key) - {"sensor", "unit"}
        or isinstance(value, list)
        or (isinstance(value, dict) and "value" in value and "unit" in item)
        for item in items[:3]
        if isinstance(item, dict)
        for key, value in item.items()
    )
