"""The covariates at places that come without: from `predict.rasters`, or else from the sensors' own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...files.crs import settled_system, span, system_of
from ...files.inputs.dataset import Dataset
from ...files.places.rasters import Raster
from ...model.arrays import Mask
from ...model.errors import InputError
from ...model.geometry.grid import interpolated_covariates
from ...model.geometry.sites import Sites
from ...model.notices import places as say
from ...model.notices.notice import Notice
from ..config import Config

_DISAGREEMENT = 0.5  # of the spread of the sensors' own values


@dataclass(frozen=True, eq=False)
class CovariateSource:
    sensors: Sites
    rasters: Mapping[str, Raster]

    @classmethod
    def of(cls, config: Config, data: Dataset) -> Self:
        known = data.visited[0] if data.sites.covariates else data.sites
        if data.position is not None:  # a place that was passed often would be all of a point's neighbours
            known = known[np.unique(known.coordinates, axis=0, return_index=True)[1]]
        return cls(known, rasters_of(config, data))

    @property
    def guessed(self) -> list[str]:
        return [name for name in self.sensors.covariates if name not in self.rasters]

    def at(self, places: Sites) -> Sites:
        """What the places have stays. NaN marks what nobody knows."""
        absent = [name for name in self.guessed if name not in places.covariates]
        known = Sites(
            self.sensors.coordinates, places.axes, {name: self.sensors.covariates[name] for name in absent}
        )
        columns = {**_filled(places, self.rasters).covariates, **interpolated_covariates(known, places)}
        return Sites(
            places.coordinates, places.axes, {name: columns[name] for name in self.sensors.covariates}
        )

    @staticmethod
    def known(places: Sites) -> Mask:
        return ~np.isnan(sum(places.covariates.values(), np.zeros(len(places))))


def takes_candidates(config: Config) -> bool:
    """Whether the network may add columns to the mean: where the user has left those, and the kernel, to it."""
    mean, kernel, time = config.settings.mean, config.settings.kernel, config.settings.time
    is_open = mean.kind in ("constant", "polynomial") and (mean.covariates, mean.candidates) == (None, None)
    is_fitted = time.terms is None if time else None in (kernel.variance, kernel.extent)
    return is_open and is_fitted and config.settings.transform.scale != "angle"


def rasters_of(config: Config, data: Dataset, *, named: bool = True) -> dict[str, Raster]:
    """Those that the mean names, or else the others."""
    settings = config.settings
    crs = system_of(data.sites, settled_system(settings.output.crs, data.crs))
    if settings.predict.rasters and len(data.sites.axes) == 1:
        raise InputError("predict.rasters: a raster needs two coordinates, and the sensors have one.")
    for name in settings.predict.rasters.keys() & set(data.sites.axes):
        raise InputError(f'predict.rasters: "{name}" is a coordinate. Give the covariate another name.')
    return {
        name: Raster(config.path(file), name, f"{config.path(file).name} (predict.rasters.{name})", crs)
        for name, file in settings.predict.rasters.items()
        if (name in settings.variables()) == named
    }


def with_rasters(config: Config, data: Dataset) -> Dataset:
    """Sensors that lack a covariate take the raster's. Those that still lack it are skipped."""
    rasters, plane = rasters_of(config, data), data.sites.coordinates[:, :2]
    notices = [notice for raster in rasters.values() for notice in raster.notices()]
    candidates = dict(data.candidates)
    for name, raster in rasters_of(config, data, named=False).items():
        candidates.pop(name, None)
        # The raster's own numbers, since a column of that name may be in another unit.
        if (
            takes_candidates(config)
            and data.position is None
            and not np.isnan(column := raster.at(plane)).any()
        ):
            candidates[name] = column
        else:
            notices.append(say.raster_unused(name))
    sites, notes = _filled(data.sites, rasters), list[str]()
    for name, raster in rasters.items():
        own = data.sites.covariates.get(name, np.full(len(sites), np.nan))
        if np.isnan(sites.covariates[name]).all():
            raise raster.elsewhere(plane, "sensors")
        if taken := np.count_nonzero(np.isnan(own) & ~np.isnan(sites.covariates[name])):
            notes.append(f'Took "{name}" at {taken:,} sensor(s) from {raster.who}.')
        notices += _disagreement(name, own, raster, data.sites)
    if (lost := ~CovariateSource.known(sites)).all():
        raise InputError("no sensor is left: predict.rasters has no data where they are.")
    if names := [data.ids[at] for at in np.flatnonzero(lost).tolist()]:
        notices.append(say.sensors_off_the_rasters(len(names), names[:5]))
    data = replace(
        data,
        sites=sites,
        candidates=candidates,
        notes=(*data.notes, *notes),
        notices=(*data.notices, *notices),
    )
    data = data.without_sensors(lost) if names else data
    return _along_tracks(data, rasters) if rasters and data.position is not None else data


def _along_tracks(data: Dataset, rasters: Mapping[str, Raster]) -> Dataset:
    """The same for each reading of the sensors that move."""
    moving, before = data.moving, len(data.stacked().value)

    def filled(part: Dataset) -> Dataset:
        places, away = part.places, moving[part.sensor]
        unknown = np.full(len(places), np.nan)
        own = {
            name: np.where(away, part.covariates.get(name, unknown), data.sites.covariates[name][part.sensor])
            for name in rasters
        }
        places = _filled(replace(places, covariates=own), rasters)
        part = replace(part, covariates={**part.covariates, **places.covariates})
        return part.without_readings(~CovariateSource.known(places))

    data = data.each_quantity(filled)
    if lost := before - len(data.stacked().value):
        data = replace(data, notices=(*data.notices, say.readings_off_the_rasters(lost)))
    return data


def _filled(places: Sites, rasters: Mapping[str, Raster]) -> Sites:
    columns = dict(places.covariates)
    for name, raster in rasters.items():
        column = columns[name] = np.array(columns.get(name, np.full(len(places), np.nan)))
        column[np.isnan(column)] = raster.at(places.coordinates[np.isnan(column), :2])
    return Sites(places.coordinates, places.axes, columns)


def _disagreement(name: str, own: np.ndarray, raster: Raster, sensors: Sites) -> list[Notice]:
    """A mean that was fitted to feet and is drawn from metres gives a wrong map."""
    rows = np.flatnonzero(~np.isnan(own))[:: max(1, len(own) // 2_000)]
    gaps = np.abs(raster.at(sensors.coordinates[rows, :2]) - own[rows])
    gaps = gaps[~np.isnan(gaps)]
    if len(gaps) < 3 or np.median(gaps) <= _DISAGREEMENT * own[rows].std():
        return []
    return [say.raster_disagrees(name, raster.who, float(np.median(gaps)), span(sensors.coordinates))]
