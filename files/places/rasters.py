"""A covariate from a raster, in any format that GDAL reads. Only the parts under the places are read."""

import re
import warnings
from collections.abc import Generator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...model import limits
from ...model.arrays import Matrix, Vector, runs
from ...model.errors import InputError
from ...model.extras import require_extra
from ...model.notices.files import some
from ...model.notices.notice import Notice
from ...model.notices.places import first_raster_band
from ..crs import conversion, span, system_advice

_WINDOW = 1024  # cells along a side of what is read at once
_MARKS = (-32768, -32767, -9999, -99999)  # of holes, in files that declare none


@dataclass(frozen=True)
class Raster:
    path: Path
    name: str  # of the covariate, which picks a variable where the file has several
    who: str  # starts messages
    crs: str | None  # of the places that it is asked about

    def at(self, plane: Matrix) -> Vector:
        """Bilinear between the centres of cells. NaN outside the raster, and in a cell with no data."""
        values = np.full(len(plane), np.nan)
        with self._opened() as file:
            cells = self._cells(file, plane)
            inside = np.flatnonzero(((cells >= -1e-6) & (cells <= np.add(file.shape, 1e-6))).all(axis=1))
            cells = cells[inside].clip(0, np.subtract(file.shape, 1e-6))
            corners = (cells // _WINDOW).astype(np.int64)
            for _, rows in runs(corners[:, 0] << 32 | corners[:, 1]):
                values[inside[rows]] = _sampled(file, cells[rows])
            return values * file.scales[0] + file.offsets[0]

    def notices(self) -> list[Notice]:
        with self._opened() as file:
            return [first_raster_band(self.who, file.count)] if file.count > 1 else []

    def elsewhere(self, plane: Matrix, what: str) -> InputError:
        """The error for places of which it covers none."""
        with self._opened() as file:
            return InputError(
                f"{self.who} has no value at any of the {what}. It spans {span(np.reshape(file.bounds, (2, 2)))}, "
                f"and they span {span(plane)}. {system_advice(self.crs is not None or not file.crs)}"
            )

    def _cells(self, file: Any, plane: Matrix) -> Matrix:
        """The row and the column of each place, with fractions."""
        convert = conversion(self.crs, file.crs.to_wkt() if file.crs else None, self.who)
        x, y = np.nan_to_num((convert(plane) if convert else plane).T, nan=1e300, posinf=1e300, neginf=1e300)
        if self.crs is not None and file.crs and file.crs.is_geographic:
            x = x - 360 * np.round((x - (file.bounds.left + file.bounds.right) / 2) / 360)
        inverse = ~file.transform
        with np.errstate(all="ignore"):
            x, y = x - file.transform.c, y - file.transform.f
            return np.column_stack([inverse.d * x + inverse.e * y, inverse.a * x + inverse.b * y])

    @contextmanager
    def _opened(self) -> Generator[Any]:
        require_extra("rasterio", "predict.rasters")
        import rasterio
        from rasterio.errors import RasterioError

        if not self.path.exists():
            raise InputError(f"{self.who}: there is no such file.")
        try:
            with warnings.catch_warnings(action="ignore"), ExitStack() as opened:
                file = opened.enter_context(rasterio.open(self.path.absolute()))
                if not file.count:
                    file = opened.enter_context(rasterio.open(self._variable(file.subdatasets)))
                if file.transform.is_identity or file.transform.is_degenerate:
                    raise InputError(
                        f"{self.who} does not say where it lies, or its cells are not evenly spaced."
                    )
                yield file
        except RasterioError as error:
            raise InputError(f"{self.who} cannot be read as a raster: {error!s:.200}") from None

    def _variable(self, addresses: list[str]) -> str:
        variables = {re.split("[:/]", address)[-1]: address for address in addresses}
        if self.name not in variables:
            raise InputError(
                f"{self.who} holds the variables {some(list(variables))}. Call the covariate by one of these "
                "names, or save that one by itself."
            )
        return variables[self.name]


def _sampled(file: Any, cells: Matrix) -> Vector:
    low = np.maximum(cells.min(axis=0).astype(np.int64) - 1, 0)
    high = np.minimum(cells.max(axis=0).astype(np.int64) + 2, file.shape)
    window = tuple(zip(low.tolist(), high.tolist(), strict=True))
    image = file.read(1, window=window, masked=True).astype(np.float64).filled(np.nan)
    image[~(np.abs(image) < min(limits.MAGNITUDE, 1e38))] = np.nan
    if file.nodata is None:
        image[np.isin(image, _MARKS)] = np.nan
    image, cells = np.pad(image, 1, constant_values=np.nan), cells - low + 1
    first = np.floor(cells - 0.5).astype(np.int64)
    total, weight = np.zeros(len(cells)), np.zeros(len(cells))
    for step in np.ndindex(2, 2):
        value = image[tuple((first + step).T)]
        share = np.prod(1 - np.abs(cells - 0.5 - first - step), axis=1) * np.isfinite(value)
        total, weight = total + share * np.nan_to_num(value), weight + share
    own = image[tuple(cells.astype(np.int64).T)]
    return np.divide(total, weight, out=np.full(len(cells), np.nan), where=np.isfinite(own))
