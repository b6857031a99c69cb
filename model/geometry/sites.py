"""Places, in the user's own coordinates: those of sensors, or of points to estimate at."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array, Indices, Mask, Matrix, Vector
from ..errors import InputError

PLANAR = ("x", "y", "z")
GEOGRAPHIC = ("lon", "lat")
GEOGRAPHIC_3D = (*GEOGRAPHIC, "z")  # z in metres


@dataclass(frozen=True, eq=False)
class Sites:
    """A row of `coordinates` for each place. `axes` is x, (x, y), (x, y, z), (lon, lat) or (lon, lat, z)."""

    coordinates: Matrix
    axes: tuple[str, ...]
    covariates: Mapping[str, Vector] = field(default_factory=dict[str, Vector])

    @classmethod
    def of(
        cls,
        coordinates: ArrayLike,
        covariates: Mapping[str, ArrayLike] | None = None,
        *,
        geographic: bool = False,
        what: str = "positions",
    ) -> Self:
        """Check what a user gave. A flat list is places on a line."""
        matrix = numbers(coordinates, what)
        if matrix.ndim == 1:
            matrix = matrix[:, None]
        if matrix.ndim != 2 or matrix.shape[1] not in ((2, 3) if geographic else (1, 2, 3)):
            wanted = "lon and lat, or lon, lat and z," if geographic else "1, 2 or 3 coordinates"
            raise InputError(f"{what} must have a row of {wanted} for each place, not shape {matrix.shape}.")
        if geographic:
            _check_degrees(matrix, what)
        columns = {
            name: numbers(column, f'covariate "{name}"') for name, column in (covariates or {}).items()
        }
        for name, column in columns.items():
            if column.shape != (len(matrix),):
                raise InputError(f'covariate "{name}" needs one number for each of the {len(matrix)} {what}.')
        return cls(matrix, (GEOGRAPHIC_3D if geographic else PLANAR)[: matrix.shape[1]], columns)

    @property
    def geographic(self) -> bool:
        return self.axes[:2] == GEOGRAPHIC

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Sites":
        covariates = {name: column[rows] for name, column in self.covariates.items()}
        return Sites(self.coordinates[rows], self.axes, covariates)

    def followed_by(self, more: "Sites") -> "Sites":
        """Both sets of places, with the covariates that both have."""
        shared = [name for name in more.covariates if name in self.covariates]
        covariates = {name: np.append(self.covariates[name], more.covariates[name]) for name in shared}
        return Sites(np.vstack([self.coordinates, more.coordinates]), self.axes, covariates)

    def variables(self) -> dict[str, Vector]:
        """Coordinates and covariates by name, as formulas know them."""
        return {**self.covariates, **dict(zip(self.axes, self.coordinates.T, strict=True))}


def numbers(values: ArrayLike, what: str) -> Array:
    """The values as finite floats, or an error that names the first that is not."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}.") from None
    wrong = ~(np.abs(array) <= limits.MAGNITUDE)
    if wrong.any():
        where = np.argwhere(np.atleast_1d(wrong))[0]
        found = np.atleast_1d(array)[tuple(where)]
        raise InputError(
            f"{what} must be finite and below {limits.MAGNITUDE:g}, but row {where[0]} has {found}."
        )
    return array


def _check_degrees(coordinates: Matrix, what: str) -> None:
    lon, lat = np.abs(coordinates[:, :2]).max(axis=0, initial=0)
    if lat > 90:
        advice = (
            "Are lon and lat swapped?" if lon <= 90 and lat <= 360 else "Call projected coordinates x and y."
        )
        raise InputError(f"{what}: a latitude of {lat:g} degrees is past the pole. {advice}")
    if lon > 360:
        raise InputError(f"{what}: {lon:g} is no longitude. Call projected coordinates x and y.")
