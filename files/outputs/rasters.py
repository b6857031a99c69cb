"""The field as ESRI ASCII grids and as a GeoTIFF. North is up, and each point is the centre of its cell."""

import math
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from ...model import limits
from ...model.arrays import Vector
from ...model.errors import InputError
from ...model.extras import is_installed
from ...model.geometry.grid import Lattice, eastings, find_lattice
from ...model.geometry.sites import Sites
from ..crs import WGS84, WGS84_FOR_ESRI, parsed, same_places, spellings
from .atomic import remove_companions, replacing
from .table import number_rows


class RasterBand(NamedTuple):
    name: str
    values: Vector
    unit: str
    tags: dict[str, str]


def raster_lattice(points: Sites, grid: tuple[int, ...] | None) -> Lattice:
    """The lattice for a raster file, or an error that says why there is none."""
    if len(points.axes) != 2:
        raise InputError(
            f'output.formats: a raster is flat, but these points have {", ".join(points.axes)}. Write "netcdf".'
        )
    lattice = find_lattice(np.column_stack([eastings(points), points.coordinates[:, 1]]))
    if lattice is None:
        cause = (
            "these points are not on one" if grid is None else f"this one is {' by '.join(map(str, grid))}"
        )
        raise InputError(
            f"output.formats: a raster needs a regular grid of at least 2 by 2 points, but {cause}. "
            'Set predict.grid, or write "geojson".'
        )
    limits.require(
        lattice.x.size * lattice.y.size, limits.RASTER_CELLS, "raster cells", "Use a coarser grid."
    )
    return lattice


def projection_text(sites: Sites, name: str | None) -> str | None:
    """The content of a .prj file that is read back as the named system, if one is known."""
    if name is None:
        return WGS84_FOR_ESRI if sites.geographic else None
    for text in spellings(name):
        if same_places(name, _prj_as_read(text), sites):
            return text
    raise InputError(
        f'output.formats: the .prj file of an "ascii" grid cannot hold the system "{name:.80}". Write "geotiff".'
    )


def _prj_as_read(text: str) -> str | None:
    if not is_installed("rasterio"):
        return text
    with TemporaryDirectory() as folder:
        path = Path(folder, "trial.asc")
        path.write_text("ncols 1\nnrows 1\nxllcorner 5\nyllcorner 5\ncellsize 1\n1\n", "ascii")
        path.with_suffix(".prj").write_text(text, "utf-8")
        return system_in(path)


def system_in(path: Path) -> str | None:
    """As GDAL reads it."""
    import rasterio

    with warnings.catch_warnings(action="ignore"), rasterio.open(path.absolute()) as file:
        return file.crs.to_wkt(version="WKT2_2019") if file.crs else None


def write_ascii_grid(path: Path, lattice: Lattice, values: Vector, projection: str | None) -> list[Path]:
    """One layer, with a .prj file beside it if `projection` is known."""
    x, y, image = lattice.x, lattice.y, lattice.raster(values)
    # The format has one cell size. GDAL, and so QGIS, also reads a pair.
    square = abs(x.step - y.step) * y.size <= 1e-3 * x.step
    header = {
        "ncols": x.size,
        "nrows": y.size,
        "xllcorner": x.edges[0],
        "yllcorner": y.edges[0],
        **({"cellsize": x.step} if square else {"dx": x.step, "dy": y.step}),
        "NODATA_value": (nodata := _nodata(values)),
    }
    rows_at_once = max(1, 200_000 // x.size)
    with replacing(path) as draft, draft.open("wb") as file:
        file.write("".join(f"{key} {value}\n" for key, value in header.items()).encode())
        for start in range(0, y.size, rows_at_once):
            rows = number_rows(image[start : start + rows_at_once], str(nodata).encode())
            file.write(b"\n".join(rows).replace(b",", b" ") + b"\n")
    remove_companions(path, path.with_suffix(".prj"))
    if projection is None:
        return [path]
    with replacing(path.with_suffix(".prj")) as draft:
        draft.write_bytes(projection.encode())
    return [path, path.with_suffix(".prj")]


def _nodata(values: Vector) -> float:
    """The customary -9999, or more nines where the field itself comes near that."""
    lowest = float(values.min(initial=0, where=np.isfinite(values)))
    return -9999 if lowest > -9000 else 1 - 10.0 ** (math.ceil(math.log10(-lowest)) + 1)


def write_geotiff(
    path: Path, lattice: Lattice, bands: Sequence[RasterBand], sites: Sites, crs: str | None
) -> list[Path]:
    """Bands of 64-bit floats, whose holes are NaN. A system that TIFF has no keys for goes into a file beside it."""
    from rasterio import Env
    from rasterio.io import MemoryFile
    from rasterio.transform import Affine

    x, y = lattice.x, lattice.y
    options: dict[str, Any] = {
        "width": x.size,
        "height": y.size,
        "count": len(bands),
        "transform": Affine(x.step, 0, x.edges[0], 0, -y.step, y.edges[1]),
        "crs": parsed(crs).to_wkt() if crs else WGS84 if sites.geographic else None,
        "compress": "deflate",
        "predictor": 3,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    # Through memory, as GDAL would take some folder names for addresses, and only logs a full disk.
    with Env(GDAL_PAM_ENABLED=False), MemoryFile() as memory:
        with memory.open(driver="GTiff", dtype="float64", nodata=np.nan, **options) as file:
            _fill(file, lattice, bands)
        with replacing(path) as draft:
            draft.write_bytes(memory.getbuffer())
    remove_companions(path, *(path.with_suffix(suffix) for suffix in (".tfw", ".tifw", ".wld", ".prj")))
    if crs is None or same_places(crs, system_in(path), sites):
        return [path]
    with replacing(beside := path.with_name(f"{path.name}.aux.xml")) as draft:
        draft.write_text(f"<PAMDataset><SRS>{escape(options['crs'])}</SRS></PAMDataset>\n", "utf-8")
    return [path, beside]


def _fill(file: Any, lattice: Lattice, bands: Iterable[RasterBand]) -> None:
    for number, band in enumerate(bands, 1):
        file.write(lattice.raster(band.values), number)
        file.set_band_description(number, band.name)
        if band.unit:
            file.set_band_unit(number, band.unit)
        if band.tags:
            file.update_tags(number, **band.tags)
