"""Tables as GeoJSON points (RFC 7946), a feature to a line."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import orjson

from ....model.geometry.sites import Sites
from ..atomic import replacing
from ..table import CHUNK, Column, iso_times, number_rows
from .crs import degrees


def write_geojson(path: Path, sites: Sites, properties: Mapping[str, Column], crs: str | None) -> Path:
    """`crs` is the system that the sites are in; the file has longitude and latitude in WGS 84."""
    fields = b",".join(orjson.dumps(name).replace(b"%", b"%%") + b":%b" for name in properties)
    feature = (
        b'{"type":"Feature","geometry":{"type":"Point","coordinates":[%b]},"properties":{' + fields + b"}}"
    )
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(b'{"type":"FeatureCollection","features":[')
        for start in range(0, len(sites), CHUNK):
            rows = slice(start, start + CHUNK)
            places = number_rows(degrees(sites[rows], crs))
            cells = zip(places, *(_values(column[rows]) for column in properties.values()), strict=True)
            file.write((b",\n" if start else b"\n") + b",\n".join(map(feature.__mod__, cells)))
        file.write(b"\n]}\n")
    return path


def _values(column: Column) -> list[bytes]:
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        return [b'"%b"' % text.encode() for text in iso_times(column)]
    if isinstance(column, np.ndarray):
        return number_rows(column[:, None], b"null")
    return [orjson.dumps(text) for text in column]
