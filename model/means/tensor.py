"""The penalised tensor spline: cubic B-splines on even knots, with a Gaussian prior on their coefficients.

The coefficients form a Matérn field on the lattice of knots, with precision (I + length² Λ)^order / scale²;
Λ is the lattice's Laplacian. The intercept and the covariates have a flat prior.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import limits
from ..arrays import Indices, Matrix, Vector, distinct
from ..errors import InputError
from ..geometry.sites import Sites
from ..geometry.space import EARTH_RADIUS, central_longitude, unwrapped
from ..settings import MeanSettings
from .linear import Covariates, LinearMean, centre_and_scale
from .prior import Prior

# The four B-splines that are not zero in a cell, as polynomials in the place within it.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Strength(NamedTuple):
    """The prior: each coefficient has about this variance, and they vary smoothly over this length."""

    variance: float
    length: float
    order: int


def check_tensor_spline(settings: MeanSettings, sensors: Sites) -> None:
    knots = settings.knots_per_axis or ()
    if len(knots) != len(sensors.axes):
        raise InputError(
            f"mean.knots_per_axis needs a number for each coordinate: {', '.join(sensors.axes)}."
        )
    size = math.prod(count + 2 for count in knots)
    limits.require(size, limits.SPLINE_COEFFICIENTS, "spline coefficients", "Lower mean.knots_per_axis.")
    Covariates(settings.covariates or (), sensors)


class TensorSpline:
    """The first `size` parameters are coefficients, the last axis varying fastest. Those of `flat` follow.

    The knots span the sensors' bounding box. Beyond it the spline stays level.
    """

    def __init__(self, settings: MeanSettings, sensors: Sites) -> None:
        self.flat = LinearMean(MeanSettings(covariates=settings.covariates), sensors)
        self._longitude = central_longitude(sensors) if sensors.geographic else 0.0
        centre, half = centre_and_scale(unwrapped(sensors, self._longitude))
        self._cells = np.array(settings.knots_per_axis) - 1
        self._low, self._step = centre - half, 2 * half / self._cells
        self.shape: tuple[int, ...] = tuple((self._cells + 3).tolist())
        self.size = math.prod(self.shape)
        self.width = self.size + len(self.flat.names)
        self.spacing: Vector = self._step.copy()  # of the knots, as a distance
        if sensors.geographic:
            self.spacing[2:] /= 1000
            self.spacing[:2] *= math.radians(EARTH_RADIUS) * np.array(
                [max(math.cos(math.radians(centre[1])), 0.05), 1]
            )
        axes = list(zip(self.shape, self.spacing, strict=True))
        self._laplacian = sparse.csr_array((1, 1))
        for n, h in axes:
            self._laplacian = sparse.csr_array(sparse.kronsum(_path_laplacian(n) / h**2, self._laplacian))
        spectra = ((2 - 2 * np.cos(np.pi * np.arange(n) / n)) / h**2 for n, h in axes)
        self._spectrum: Vector = np.ravel(reduce(np.add.outer, spectra))

    def basis(self, sites: Sites) -> sparse.csr_array:
        place = ((unwrapped(sites, self._longitude) - self._low) / self._step).clip(0, self._cells)
        cell = np.minimum(place.astype(np.int64), self._cells - 1)
        entries, columns = np.ones((len(sites), 1)), np.zeros((len(sites), 1), dtype=np.int64)
        for axis, count in enumerate(self.shape):
            splines = np.vander(place[:, axis] - cell[:, axis], 4, increasing=True) @ _CUBIC
            shape = len(sites), 4 * entries.shape[1]
            entries = (entries[:, :, None] * splines[:, None]).reshape(shape)
            columns = (columns[:, :, None] * count + cell[:, axis, None, None] + np.arange(4)).reshape(shape)
        entries = np.hstack([entries, self.flat.basis(sites)])
        columns = np.hstack([columns, np.tile(np.arange(self.size, self.width), (len(sites), 1))])
        starts = np.arange(len(sites) + 1) * entries.shape[1]
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(sites), self.width))

    def penalty(self, strength: Strength) -> tuple[sparse.coo_array, float]:
        """The prior's precision on the coefficients, and the log of its determinant."""
        smoother = sparse.csr_array(sparse.eye_array(self.size) + strength.length**2 * self._laplacian)
        values = (1 + strength.length**2 * self._spectrum) ** strength.order
        gain = float(np.mean(1 / values)) / strength.variance
        precision = gain * reduce(lambda a, b: a @ b, [smoother] * strength.order)
        return sparse.coo_array(precision), float(np.log(gain * values).sum())


def _path_laplacian(count: int) -> sparse.csr_array:
    difference = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
    return sparse.csr_array(difference.T @ difference)


@dataclass(frozen=True, eq=False)
class TensorPrior(Prior):
    """μ(s) = level + basis(s) · γ. It is too wide for rows of A⁻¹J, so the MAP step works those out locally."""

    spline: TensorSpline
    gamma: Vector
    level: float

    def at(self, points: Sites, anchors: Indices, carried: Matrix) -> tuple[Vector, Matrix]:
        basis = self.spline.basis(points)
        return self.level + basis @ self.gamma, basis.toarray()

    def local_basis(self, sensors: Sites, points: Sites) -> tuple[Indices, Matrix]:
        basis = self.spline.basis(sensors)
        columns = distinct(np.append(basis.indices, self.spline.basis(points).indices).astype(np.int64))
        return columns, basis[:, columns].toarray()
