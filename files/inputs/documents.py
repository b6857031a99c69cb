"""JSON, JSON Lines and GeoJSON as a table. No library knows where a portal keeps its records, so this finds them."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from ...model import limits
from ...model.errors import InputError, LimitError
from ..crs import WGS84, is_geographic, within_degrees
from .header import is_figure
from .names import has_role, is_position, plain_name, suits
from .table import Table, require_cells, require_fill, require_width

Fields: TypeAlias = dict[str, str]
Collections: TypeAlias = dict[str, list[Any]]

_POINT = ("\0x", "\0y", "\0z")  # the fields of a feature's geometry
_KEY_ROLES = ("sensor", "x", "y", "lon", "lat", "time")
_WRAPPERS = ("properties", "attributes", "fields")  # what they hold belongs to the record itself
_NAME_LISTS = ("fields", "columns", "columnNames", "header", "headers", "keys")
_ROW_LISTS = ("data", "rows", "values", "records")
_REMARKS = ("note", "option", "siteProperty")  # WaterML's lists that have values but no readings
_KINDS = ("value_type", "parameter", "variable", "quantity", "type", "name", "key", "n")
_TIMES = ("time", "timestamp", "date", "datetime")
_SPACE = re.compile(r"[\s\x1e]*")  # with the separator of JSON text sequences
# What may stand before JSON that was copied from a page or a script, and then how JSON begins.
_OPENING = re.compile(
    r'(?:\s*+(?://|```|#)[^\n]*+\n)*+(?:\s*+(?:var|let|const) \w+ ?=)?[\s\x1e]*+(?=\{\s*+["}]|\[\s*+[{\[\]])'
)
# Numbers stay text until a column is needed, so that an id keeps its digits.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)


def is_json(text: str) -> bool:
    return _OPENING.match(text) is not None


def read_json(text: str, name: str, layer: str | None, of_sensors: bool) -> Table:
    """`layer` is the key of the records, where a document has several lists."""
    limits.require(len(text), limits.JSON_CHARACTERS, f"characters in {name}", "Split it, or save it as CSV.")
    try:
        documents, broken = _documents(text.rstrip("`; \n"), name)
        document = documents[0] if len(documents) == 1 else documents
        if of_sensors and layer is None and isinstance(document, dict):  # it may list its stations apart
            placed = [
                path
                for path, items in _split(document, 1)[1].items()
                if _roles(*_first(items)) & {"lon", "x"}
            ]
            layer = placed[0] if len(placed) == 1 else None
        columns = _columns(_records(document, layer), name)
    except RecursionError:
        raise LimitError(f"{name} is nested past the limit of {limits.JSON_DEPTH} levels.") from None
    table = Table.of(name, columns, "record")
    own = [at for at, path in enumerate(columns) if path not in _POINT]
    coordinates = [table.columns[list(columns).index(axis)] for axis in _POINT if axis in columns]
    names = _shortened([table.names[at] for at in own])
    cells = [table.columns[at] for at in own]
    table = replace(
        table, names=names, columns=cells, remarks=("JSON",), flaws={"json": broken} if broken else {}
    )
    if len(coordinates) < 2:
        return table
    crs, x, y = _stated_crs(documents[0], name), coordinates[0].floats, coordinates[1].floats
    points = np.zeros((0, 2)) if x is None or y is None else np.column_stack([x, y])[~np.isnan(x + y)]
    # GeoJSON is in degrees by its standard, but some programs write their own coordinates without a word.
    geographic = is_geographic(crs, points) if crs else not len(points) or within_degrees(points)
    return table.with_points(coordinates, geographic, crs or (WGS84 if geographic else None))


def _documents(text: str, name: str) -> tuple[list[Any], list[int]]:
    """One, or several in a row; and the lines that a logger of JSON Lines has broken."""
    documents, broken = list[Any](), list[int]()
    at = opening.end() if (opening := _OPENING.match(text)) else 0
    try:
        while at < len(text):
            document, end = _DECODER.raw_decode(text, at)
            documents.append(document)
            at = space.end() if (space := _SPACE.match(text, end)) else end
    except json.JSONDecodeError as error:
        documents.clear()
        for number, line in enumerate(text.split("\n"), 1):
            try:
                documents += [_DECODER.decode(line.strip())] if line.strip() else []
            except json.JSONDecodeError:
                broken.append(number)
            if len(broken) > len(documents) + 100:
                break
        if len(documents) <= len(broken):
            cause = error.msg.removesuffix(" at").removesuffix(" starting")
            raise InputError(f"{name}, line {error.lineno}: this is not valid JSON ({cause}).") from None
    return documents, broken


def _columns(records: Iterator[Fields], name: str) -> dict[str, list[str | None]]:
    rows, paths, given = list[Fields](), dict[str, str](), 0
    for record in records:
        rows.append(record)
        paths |= record
        given += len(record)
        require_fill(len(paths) * len(rows) - given, name)
        if not len(rows) % 1000:
            require_cells(given, name)
    require_width(len(paths), name)
    require_cells(given, name)
    if rows and not paths:
        raise InputError(f"{name} is JSON with no records in it.")
    return {path: [row.get(path) or None for row in rows] for path in paths}


def _shortened(paths: list[str]) -> tuple[str, ...]:
    """ "position.x" is x, and "pm25.value" is pm25, unless that name is taken."""
    names, taken = list[str](), set(paths)
    for path in paths:
        parent, _, leaf = path.rpartition(".")
        short = parent if leaf == "value" else ""
        if leaf.casefold() in ("x", "y", "z", "long", "sitecode"):
            short = leaf
        names.append(short if short and short not in taken else path)
        taken.add(short)
    return tuple(names)


def _stated_crs(document: Any, name: str) -> str | None:
    """As older GeoJSON and ArcGIS's JSON name it."""
    match document:
        case {"crs": {"properties": {"name": str(stated)}}} | {"crs": str(stated)}:
            if code := re.search(r"(EPSG|ESRI)\D(?:.*\D)?(\d{4,6})$", stated[:200], re.IGNORECASE):
                return f"{code[1].upper()}:{code[2]}"
            if re.search("CRS:?84|WGS ?84$", stated[:200], re.IGNORECASE):
                return WGS84
            if re.match(r"\+proj=|[A-Z]+\[", stated):
                return stated
            raise InputError(f"{name} names a coordinate system that is not known: {stated[:80]!r}.")
        case {"spatialReference": {"latestWkid": str(code)} | {"wkid": str(code)}}:
            return f"{'ESRI' if len(code) > 5 else 'EPSG'}:{code}"
        case _:
            return None


def _roles(*keys: str) -> set[str]:
    found = {role for key in keys for role in _KEY_ROLES if suits(key, role)}
    found.update(("lon", "lat") if _POINT[0] in keys or _POINT[1] in keys else ())
    return found | {"unit" for key in keys if plain_name(key) in ("unit", "units")}


def _first(items: list[Any]) -> Fields:
    return next(_rows_of(items[:1], 1), {})


def _records(document: Any, layer: str | None) -> Iterator[Fields]:
    if isinstance(document, dict):
        yield from _in_envelope(document, layer)
        return
    if _is_grid(document):
        document = _from_rows(document[0], document[1:])
    elif document and isinstance(document[0], list) and all(type(cell) is str for cell in document[0]):
        document = _from_rows([*range(1, len(document[0]) + 1)], document)
    for item in document:
        # JSON Lines may hold a whole answer of a server on each line.
        lists = isinstance(item, dict) and [key for key, value in item.items() if isinstance(value, list)]
        is_page = lists and "geometry" not in item and not any(has_role(key) for key in item.keys() - lists)
        yield from _in_envelope(item, layer) if is_page else _rows_of([item], 1)


def _in_envelope(node: dict[str, Any], layer: str | None) -> Iterator[Fields]:
    """The records of the likeliest collection. Of the rest, only an id, place, time or unit concerns them."""

    def merit(path: str) -> tuple[bool, bool, int]:
        keys = [key for row in islice(_rows_of(collections[path][:3], 1), 3) for key in row]
        return "value" in keys, bool(_roles(*keys)), len(collections[path])

    if (items := _own_collection(node)) is not None:
        return _rows_of(items, 1)
    fields, collections = _split(node, 1)
    named = [path for path in collections if layer in (path, path.rpartition(".")[2])]
    if not collections:
        is_empty = [] in node.values() and not _roles(*fields)
        return _rows_of([] if is_empty else _keyed_within(node, 1) or [node], 1)
    if not named and (keyed := _keyed(node)):
        return _rows_of(keyed, 1)
    path = max(named or collections, key=merit)
    for key, times in node.items():
        if plain_name(key).removesuffix("s") in _TIMES and _is_plain(times):
            collections[path] = [_along(record, times) for record in collections[path]]
            break
    first = _first(collections[path])
    alike = [own for own, items in collections.items() if _first(items).keys() == first.keys()]
    alike = alike if len(first) > 1 and not named else [path]
    roles, shared = _roles(*first), Fields()
    for key, cell in fields.items():
        parent, _, leaf = key.rpartition(".")
        if parent.endswith("units") and leaf in first:  # as in "units": {"temp": "°C"}
            shared[f"{leaf} unit"] = cell
        elif _roles(key) and not _roles(key) & roles:
            shared[key] = cell
    # Lists of the same kind stand under the ids of their sensors, or under names of regions or quantities.
    label = "series" if roles & {"sensor", "lon", "x"} else "id"
    labels = {own: {label: own.rpartition(".")[2]} if len(alike) > 1 else {} for own in alike}
    return ({**shared, **labels[own], **row} for own in alike for row in _rows_of(collections[own], 1))


def _rows_of(items: list[Any], depth: int) -> Iterator[Fields]:
    """A row for each record, or one for each of the readings that it lists."""
    _require_depth(depth)
    for item in items:
        if isinstance(item, list):
            yield from _rows_of(item, depth + 1)
        if not isinstance(item, dict):
            continue
        (fields, collections), series = _split(item, depth + 1), Collections()
        for path, inner in collections.items():
            if path.rpartition(".")[2] in _REMARKS:
                continue
            if pairs := _pairs(inner):
                fields = pairs | fields
            elif any(map(_is_reading, inner[:3])):
                series[path] = inner
        if not series:
            yield fields
            continue
        # The record's own numbers stand in its first row only, lest one reading count as many.
        repeated = {key: cell for key, cell in fields.items() if _roles(key) or not is_figure(cell)}
        for path, inner in series.items():
            parent = path.rpartition(".")[2]
            label = {"series": path} if len(series) > 1 else {}
            for row in _rows_of(inner, depth + 1):
                yield (
                    fields | label | {f"{parent}.{key}" if key in repeated else key: row[key] for key in row}
                )
                fields = repeated


def _split(node: dict[str, Any], depth: int, prefix: str = "") -> tuple[Fields, Collections]:
    """An object's plain values, also those of objects within it, and its collections, each under its path."""
    _require_depth(depth)
    fields = Fields()
    collections = Collections()
    is_feature = node.get("type") == "Feature"
    for key, value in node.items():
        path = prefix + key
        match value:
            case str():
                if not (is_feature and key in ("type", "id")):
                    fields[path] = value
            case {"type": "Point", "coordinates": [*cells]} | {
                "type": "MultiPoint",
                "coordinates": [[*cells]],
            }:
                fields.update(
                    zip(_POINT, (cell if type(cell) is str else "" for cell in cells), strict=False)
                )
            case {"type": str(), "coordinates": list()} | {"type": "GeometryCollection"}:
                fields.update(dict.fromkeys(_POINT[:2], ""))  # a shape that is no point has no position
            case {"x": str(), "y": str()} if key == "geometry":
                fields.update((axis, str(value.get(axis[1]) or "")) for axis in _POINT)
            case dict() if (items := _own_collection(value)) is not None:
                collections[path] = items
            case dict():
                inner, lists = _split(value, depth + 1, prefix if key in _WRAPPERS else path + ".")
                fields |= inner
                collections |= lists
            case [{"value": str(code)}] if plain_name(key).endswith("code"):  # as WaterML wraps it
                fields[path] = code
            case list() if any(isinstance(item, dict) for item in value[:20]):
                collections[path] = value
            case list() if _is_grid(value):
                collections[path] = _from_rows(value[0], value[1:])
            case list() if plain_name(key) in ("value", "values", "readings") and _is_plain(value):
                collections[path] = [{"value": item} for item in value]
            case list():
                if len(value) <= 3 and all(type(item) is str for item in value):
                    fields[path] = f"[{', '.join(value)}]"
            case _:
                fields[path] = "" if value is None else str(value).lower()
    if is_feature and type(own := node.get("id")) is str:
        fields.setdefault("id", own)
    return fields, collections


def _require_depth(depth: int) -> None:
    if depth > limits.JSON_DEPTH:
        raise RecursionError


def _is_plain(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not any(isinstance(item, dict | list) for item in node)


def _is_grid(rows: list[Any]) -> bool:
    """A list of lists, of which the first has names."""
    first = rows[0] if len(rows) > 1 else None
    return isinstance(first, list) and any(type(name) is str and has_role(name) for name in first)


def _from_rows(names: list[Any], rows: list[Any]) -> list[Any]:
    labels = [str(name.get("name", name.get("id")) if isinstance(name, dict) else name) for name in names]
    return [dict(zip(labels, row, strict=False)) for row in rows if isinstance(row, list | tuple)]


def _own_collection(node: dict[str, Any]) -> list[Any] | None:
    """The records of an object that holds names and rows apart, or a list for each column."""
    lists = {key: value for key, value in node.items() if isinstance(value, list) and value}
    if len(lists) < 2:
        return None
    names, rows = (
        next((lists[key] for key in keys if key in lists), None) for keys in (_NAME_LISTS, _ROW_LISTS)
    )
    if names and rows and isinstance(rows[0], list):
        if len(units := lists.get("columnUnits", ())) == len(names):
            names = [f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=True)]
        return _from_rows(names, rows)
    lists = {key: value for key, value in lists.items() if len(value) > 1}
    lengths = {len(value) for value in lists.values()}
    if (
        len(lists) < 2
        or len(lengths) > 1
        or not any(map(has_role, lists))
        or not all(map(_is_plain, lists.values()))
    ):
        return None
    if max(lengths) <= 3 and len(lists) < len(node):
        return None  # a position and the like, in a record
    rest = {key: value for key, value in node.items() if type(value) is str and _roles(key)}
    return [rest | row for row in _from_rows(list(lists), list(zip(*lists.values(), strict=True)))]


def _keyed(node: dict[str, Any]) -> list[Any]:
    """The records of an object that has one under each id; or, as pandas writes it, a column under each name."""
    values = list(node.values())
    if (
        len(values) < 2
        or not all(isinstance(one, dict) for one in values)
        or not values[0].keys() & values[1].keys()
    ):
        return []
    if any(map(has_role, node)) and not any(map(has_role, values[0])):
        rows = dict.fromkeys(row for column in values for row in column)
        require_fill(len(rows) * len(values) - sum(map(len, values)), "its columns")
        return [{key: column.get(row) for key, column in node.items()} for row in rows]
    return values if "sensor" in _roles(*values[0]) else [{"id": key, **value} for key, value in node.items()]


def _keyed_within(node: dict[str, Any], depth: int) -> list[Any]:
    _require_depth(depth)
    inner = (_keyed_within(value, depth + 1) for value in node.values() if isinstance(value, dict))
    return _keyed(node) or max(inner, key=len, default=[])


def _pairs(items: list[Any]) -> Fields:
    """The fields that a list such as [{"type": "P1", "value": 3}, {"type": "P2", "value": 2}] stands for."""
    if not items or not all(isinstance(item, dict) and "value" in item for item in items):
        return {}
    kind = next((key for key in _KINDS if all(type(item.get(key)) is str for item in items)), None)
    if (
        kind is None
        or len({item[kind] for item in items}) < len(items)
        or _roles(*items[0]) & {"time", "x", "lon"}
    ):
        return {}
    pairs = {item[kind]: item["value"] for item in items}
    pairs |= {f"{item[kind]} unit": item.get("unit") for item in items}
    return {key: cell for key, cell in pairs.items() if type(cell) is str}


def _is_reading(item: Any) -> bool:
    """Other items of a record's lists, such as tags or layers of cloud, are passed over."""
    if not isinstance(item, dict):
        return False
    nested = (
        isinstance(one, list) or (isinstance(one, dict) and "value" in one and "unit" in item)
        for one in item.values()
    )
    return "value" in item or bool(_roles(*item) - {"sensor", "unit"}) or any(nested)


def _along(record: Any, times: list[Any]) -> Any:
    """Where the times are listed once, a record's lists of that length become one list of timed readings."""
    lists: Collections = {}

    def rest(node: Any, path: tuple[str, ...]) -> Any:
        _require_depth(len(path))
        if path and (path[-1] in ("geometry", "bbox") or is_position(path[-1])):
            return node
        if _is_plain(node) and len(node) == len(times):
            label = ".".join(part for part in path if part not in ("properties", "data", "values"))
            lists[label or "value"] = node
            return None
        if not isinstance(node, dict):
            return node
        inner = {key: rest(value, (*path, key)) for key, value in node.items()}
        return {key: value for key, value in inner.items() if value is not None}

    others = rest(record, ())
    if not lists or not isinstance(others, dict):
        return record
    return others | {"readings": _from_rows(["time", *lists], list(zip(times, *lists.values(), strict=True)))}
