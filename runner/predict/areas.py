"""The questions about `predict.areas`. How many nodes an area needs depends on the kernel, so they are made late."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from scipy.spatial import cKDTree

from ...agents.events import Areas, Estimate
from ...files.places.polygons import Polygons, lattice_nodes
from ...model import limits
from ...model.arrays import Indices, Matrix, Vector, runs
from ...model.geometry.grid import KM_PER_DEGREE
from ...model.geometry.roster import group
from ...model.geometry.sites import Sites
from ...model.geometry.space import ground_positions
from .covariates import CovariateSource

_LEAST, _LEAST_WITH_RASTERS = 500, 4_000  # nodes of an area; a raster may be rough where the field is smooth
_PER_GAP = 5.5  # nodes along the way from one sensor to the next
_ALONG_OUTLINE = 20_000  # nodes at most, in a sliver
_MOST_OVER_TIME = 3_000  # nodes: their whole covariance is held
_ASK_AREAS = 64  # areas that share one round of queries


@dataclass(frozen=True, eq=False)
class _Cut:
    """One area's nodes that have all covariates. `covered` is their share of it."""

    sites: Sites
    shares: Vector
    spacing: float
    covered: float


@dataclass(frozen=True, eq=False)
class AreaQuestions:
    polygons: Polygons
    covariates: CovariateSource

    def __len__(self) -> int:
        return len(self.polygons.names)

    def require_one_filter(self) -> None:
        """With `[time]`. The agents also count the sensors around an area, but only after the fit."""
        sensors: Any = shapely.points(self.covariates.sensors.coordinates)
        inside = np.bincount(shapely.STRtree(sensors).query(self.polygons.shapes, "contains")[0], minlength=1)
        what = f'sensors in the area "{self.polygons.names[inside.argmax()]}"'
        limits.require(
            int(inside.max()), limits.EXACT_SENSORS, what, "With [time], split it into smaller ones."
        )

    def batches(self, estimate: Estimate) -> Iterator[tuple[Sites, Areas]]:
        """Neighbouring areas together, each batch with its middle."""
        centres = np.array([shape.centroid.coords[0] for shape in self.polygons.shapes])
        for _, rows in runs(group(centres, -(-len(self) // _ASK_AREAS))):
            cuts = [self._cut(self.polygons.shapes[row], estimate) for row in rows]
            for part in _within_size([len(cut.shares) for cut in cuts], estimate):
                middle = self._sites(centres[rows[part]].mean(axis=0, keepdims=True))
                yield middle, self._record(rows[part], [cuts[at] for at in part])

    def _record(self, rows: Indices, cuts: list[_Cut]) -> Areas:
        return Areas(
            coordinates=np.vstack([cut.sites.coordinates for cut in cuts]),
            covariates={
                name: np.concatenate([cut.sites.covariates[name] for cut in cuts])
                for name in self.covariates.sensors.covariates
            },
            shares=np.concatenate([cut.shares for cut in cuts]),
            sizes=np.array([len(cut.shares) for cut in cuts]),
            spacings=np.array([cut.spacing for cut in cuts]),
            rows=rows,
            names=tuple(self.polygons.names[row] for row in rows),
            covered=np.array([cut.covered for cut in cuts]),
        )

    def _cut(self, shape: Any, estimate: Estimate) -> _Cut:
        scale = self._scale(shape)
        area, outline = shape.area * scale.prod(), shape.length * scale.max()
        least = _LEAST_WITH_RASTERS if self.covariates.rasters else _LEAST
        most = min(limits.AREA_NODES, max(_LEAST, 100 * limits.AREA_NODES // len(self)))
        along = max(_ALONG_OUTLINE, most)
        if estimate.time is not None:
            least, most, along = least // 2, _MOST_OVER_TIME, _MOST_OVER_TIME
        finest = max(math.sqrt(area / most), outline / along)
        spacing = max(math.sqrt(area / least), finest)
        sites, shares = self._nodes(shape, spacing / scale)
        needed = max(self._spacing_for(sites, shares, estimate), finest)
        if needed < spacing:
            spacing, (sites, shares) = needed, self._nodes(shape, needed / scale)
        sites = self.covariates.at(sites)
        known = self.covariates.known(sites)
        covered = float(shares[known].sum())
        return _Cut(sites[known], shares[known] / (covered or 1), spacing, covered)

    def _scale(self, shape: Any) -> Vector:
        """The length of a step of 1 in each coordinate."""
        if not self.covariates.sensors.geographic:
            return np.ones(2)
        return KM_PER_DEGREE * np.array([math.cos(math.radians(shape.centroid.y)), 1])

    def _nodes(self, shape: Any, cell: Vector) -> tuple[Sites, Vector]:
        nodes, areas = lattice_nodes(shape, cell)
        sites = self._sites(nodes)
        areas = areas * np.cos(np.radians(nodes[:, 1])) if sites.geographic else areas
        return sites, areas / areas.sum()

    def _sites(self, plane: Matrix) -> Sites:
        sensors = self.covariates.sensors
        if sensors.geographic:
            plane = plane - np.outer(np.trunc(plane[:, 0] / 360), [360, 0])
        return Sites(plane, sensors.axes)

    def _spacing_for(self, sites: Sites, shares: Vector, estimate: Estimate) -> float:
        """The variance of an average grows as the cube of the gaps between sensors, and so does what nodes add."""
        gaps = 0.9 * np.asarray(self._tree.query(ground_positions(sites), k=[4])[0])[:, 0]
        kernel = estimate.kernel
        terms = estimate.time["terms"] if estimate.time else (kernel, kernel.get("second") or {})
        shortest = min(
            (term.get("support", term.get("length", math.inf)) for term in terms), default=math.inf
        )
        ratio = (kernel.get("anisotropy") or {}).get("ratio", 1.0)
        gaps = np.minimum(gaps * ratio**0.25, shortest * ratio)
        return float(np.cbrt(shares @ gaps**3)) / _PER_GAP

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(np.unique(ground_positions(self.covariates.sensors), axis=0), balanced_tree=False)


def _within_size(sizes: list[int], estimate: Estimate) -> list[Indices]:
    """Runs of areas that one agent can hold at once."""
    loads = (
        np.divide(sizes, limits.AREA_NODES)
        if estimate.time is None
        else np.square(sizes) / _MOST_OVER_TIME**2 / 3
    )
    return [rows for _, rows in runs(np.cumsum(loads).astype(np.int64))]
