"""The file of a fitted field: a line of text with its version, a checksum, and a record in msgpack.

It holds numbers and settings only. It names no plug-in's source, so opening it runs no code.
"""

import glob
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...agents.blueprint import Blueprint, BlueprintRecord
from ...agents.events import Estimate, Report
from ...agents.plugins import load_plugins
from ...files.inputs.dataset import Dataset
from ...files.outputs.atomic import replacing
from ...model.errors import InputError, PeerError
from ...model.geometry.sites import Sites
from ...model.notices.notice import Notice
from ...model.posterior.placement import Aims
from ...model.schema import Floats, Integers, Record, parse, stated
from ...protocols.handover import Handover
from ...transport.wire import decode_record, encode_record
from ..config import Config, make_config
from ..job import Job, places_for, with_system
from ..predict.choice import Chosen
from ..predict.grids import PredictSettings
from ..steps import Stepped
from .advice import aims_in_areas

VERSION = 1
_HEAD = (
    "fieldmesh fitted field, version {}. It holds the sensors' positions and summaries of their readings.\n"
)
_ANY_HEAD = re.compile(rb"fieldmesh fitted field, version (\d{1,9})\.[^\n]*\n")
_CHECKSUM = 32  # bytes of SHA-256
_FREE_SECTIONS = ("predict", "output", "data", "web", "plugins")  # that the fit did not depend on


@dataclass(frozen=True, eq=False, repr=False)
class KeptRun:
    """What is kept of a run."""

    job: Job  # a loaded one has no readings
    reports: list[Report]
    handover: Handover
    span: tuple[str, str] | None
    stored_aims: Aims | None = None  # they stand for the run's areas, which a file does not hold

    @property
    def estimate(self) -> Estimate:
        return self.reports[0].estimate

    @cached_property
    def area_aims(self) -> Aims | None:
        return aims_in_areas(self.job.areas, self.estimate) if self.job.areas else self.stored_aims


class _StoredAims(Record):
    coordinates: Floats
    covariates: dict[str, Floats]
    aim: Integers
    shares: Floats

    @classmethod
    def of(cls, aims: Aims) -> "_StoredAims":
        nodes, aim, shares = aims
        return cls(coordinates=nodes.coordinates, covariates=dict(nodes.covariates), aim=aim, shares=shares)

    def restored(self, axes: tuple[str, ...]) -> Aims:
        return Aims(Sites(self.coordinates, axes, self.covariates), self.aim, self.shares)


class _Points(Record):
    """Those of the run."""

    coordinates: Floats
    covariates: dict[str, Floats]
    grid: tuple[int, ...] | None
    times: Floats | None
    blank: Integers | None


class _Stored(Record):
    blueprint: BlueprintRecord
    estimate: Estimate
    reports: tuple[dict[str, Any], ...]  # each without the estimate, which all share
    handover: Handover
    points: _Points
    data: dict[str, Any]  # the keys of [data] that a table of points is read by
    name: str
    unit: str
    crs: str | None
    labels: tuple[str, ...]
    covariates: tuple[str, ...]  # that a point needs
    span: tuple[str, str] | None
    notices: tuple[Notice, ...]
    aims: _StoredAims | None = None


def write_field(fitted: KeptRun, path: Path) -> None:
    from ...files.inputs.points import CARRIED  # only a run that reads a table loads Arrow

    job, data, settings = fitted.job, fitted.job.data, fitted.job.config.settings.data
    of_points = {*data.sites.axes, *CARRIED}  # the other keys of [data] tell of the readings' files
    points = _Points(
        coordinates=job.points.coordinates,
        covariates=dict(job.points.covariates),
        grid=job.grid,
        times=job.times,
        blank=job.blank,
    )
    aims = fitted.area_aims
    stored = _Stored(
        blueprint=job.blueprint.record(),
        estimate=fitted.estimate,
        reports=tuple({k: v for k, v in stated(each).items() if k != "estimate"} for each in fitted.reports),
        handover=fitted.handover,
        points=points,
        data=settings.model_dump(mode="json", include=of_points, exclude_defaults=True) if settings else {},
        name=data.name,
        unit=data.unit,
        crs=data.crs,
        labels=data.labels,
        covariates=tuple(data.sites.covariates),
        span=fitted.span,
        notices=job.notices,
        aims=aims and _StoredAims.of(aims),
    )
    body = encode_record(stored)
    with replacing(path) as draft:
        draft.write_bytes(_HEAD.format(VERSION).encode() + hashlib.sha256(body).digest() + body)


def read_field(path: Path, plugins: Mapping[str, object], overrides: Sequence[str]) -> KeptRun:
    stored = _read(path)
    config = _config(stored, str(path), overrides)
    with config.blamed():
        own = {**load_plugins(config.settings.plugins, config.base), **plugins}
        blueprint = Blueprint.from_record(stored.blueprint, own)
    reports = [parse(Report, {**each, "estimate": stored.estimate}, str(path)) for each in stored.reports]
    predict, aims = config.settings.predict, None
    if stored.aims is not None and not (_names_points(predict) or predict.mask):
        aims = stored.aims.restored(blueprint.roster.sites.axes)
    return KeptRun(_job(stored, config, blueprint), reports, stored.handover, stored.span, aims)


def _names_points(predict: PredictSettings) -> bool:
    return bool(predict.points or predict.grid or predict.cell or predict.bounds)


def _read(path: Path) -> _Stored:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if (head := _ANY_HEAD.match(content)) is None:
        raise InputError(f"{path} is no fitted field. Make one with: fieldmesh run ... --save FILE")
    if int(head[1]) != VERSION:
        raise InputError(
            f"{path} is a fitted field of version {int(head[1])}, and this fieldmesh reads version {VERSION}. "
            "Upgrade fieldmesh."
        )
    checksum = content[head.end() : head.end() + _CHECKSUM]
    body = content[head.end() + _CHECKSUM :]
    if hashlib.sha256(body).digest() != checksum:
        raise InputError(f"{path} is damaged: it was cut short or changed. Copy it again, or save it again.")
    try:
        return decode_record(_Stored, body)
    except PeerError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _config(stored: _Stored, source: str, overrides: Sequence[str]) -> Config:
    for override in overrides:
        if override.partition(".")[0].strip() not in _FREE_SECTIONS:
            raise InputError(
                f"--set {override}: the field is fitted already, so only these sections can be set: "
                f"{', '.join(_FREE_SECTIONS)}. For another model, run again."
            )
    given = {"data": {**stored.data, "readings": glob.escape(source)}}  # which stands for them
    config = make_config(given, Path(), source, overrides)
    return replace(config, settings=config.settings.model_copy(update=dict(stored.blueprint.model)))


def _job(stored: _Stored, config: Config, blueprint: Blueprint) -> Job:
    """At the run's own points, unless `[predict]` names others."""
    sites, points, predict = blueprint.roster.sites, stored.points, config.settings.predict
    data = Dataset(
        ids=blueprint.roster.sensors,
        sites=replace(sites, covariates={name: sites.covariates[name] for name in stored.covariates}),
        sensor=np.zeros(0, dtype=np.int64),
        value=np.zeros(0),
        name=stored.name,
        unit=stored.unit,
        crs=stored.crs,
        labels=stored.labels,
    )
    config, data = with_system(config, data)
    steps, given = range(*(stored.estimate.steps or (0, 0))), None
    if not _names_points(predict):
        columns = {name: column.copy() for name, column in points.covariates.items()}
        for column in columns.values():
            column[[] if points.blank is None else points.blank] = np.nan
        given = Chosen(Sites(points.coordinates, sites.axes, columns), points.grid, points.times)
    chosen = places_for(config, data, given, None, Stepped(config, data, steps) if steps else None)
    return Job(
        config=config,
        blueprint=blueprint,
        data=data,
        readings={},
        points=chosen.points,
        grid=chosen.grid,
        notices=tuple({each.text: each for each in (*stored.notices, *chosen.notices)}.values()),
        times=chosen.times,
        blank=chosen.blank,
        steps=len(steps),
        areas=chosen.areas,
    )
