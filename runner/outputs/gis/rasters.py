"""The field as ESRI ASCII grids and as a GeoTIFF. North is up, and each point is the centre of its cell."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ....model.arrays import Vector
from ..atomic import replacing
from ..table import number_rows
from .lattice import Lattice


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
    if projection is None:
        return [path]
    with replacing(path.with_suffix(".prj")) as draft:
        draft.write_bytes(projection.encode())
    return [path, path.with_suffix(".prj")]


def _nodata(values: Vector) -> float:
    """The customary -9999, or more nines where the field itself comes near that."""
    lowest = float(values.min(initial=0, where=np.isfinite(values)))
    return -9999 if lowest > -9000 else 1 - 10.0 ** (math.ceil(math.log10(-lowest)) + 1)


def write_geotiff(path: Path, lattice: Lattice, layers: Mapping[str, Vector], crs: str | None) -> Path:
    """A named band of 64-bit floats for each layer. Holes are NaN."""
    from rasterio.io import MemoryFile
    from rasterio.transform import Affine

    x, y = lattice.x, lattice.y
    transform = Affine(x.step, 0, x.edges[0], 0, -y.step, y.edges[1])
    shape = {"width": x.size, "height": y.size, "count": len(layers), "dtype": "float64"}
    options: dict[str, Any] = {
        **shape,
        "compress": "deflate",
        "predictor": 3,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    # Through memory, as GDAL would take some folder names for addresses, and only logs a full disk.
    with MemoryFile() as memory:
        with memory.open(driver="GTiff", crs=crs, transform=transform, nodata=np.nan, **options) as file:
            for band, (name, values) in enumerate(layers.items(), 1):
                file.write(lattice.raster(values), band)
                file.set_band_description(band, name)
        with replacing(path) as draft:
            draft.write_bytes(memory.getbuffer())
    return path
