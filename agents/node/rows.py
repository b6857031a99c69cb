"""A node's readings as rows: from the arguments of `observe`, and on to the batch that the agent is given."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...model.arrays import Vector
from ...model.errors import InputError
from ...model.geometry.sites import numbers
from ...model.marks import stands_for_none
from ...model.schema import suggest
from ..blueprint import Blueprint
from ..events import UNKNOWN, Observe
from .store import BelowLimit, Row

Named = Mapping[str, ArrayLike]


class RowForm:
    """What the readings of one network may bring."""

    def __init__(self, blueprint: Blueprint) -> None:
        settings, sites = blueprint.model.settings, blueprint.roster.sites
        self._axes, self._timed = sites.axes, blueprint.window is not None
        self.covariates = settings.reading_covariates(sites.covariates)
        self.quantities = [None, *settings.calibration.quantities]

    def require_known(self, covariates: Collection[str], secondary: Collection[str]) -> None:
        for names, known, what, key in (
            (covariates, self.covariates, "covariate", "calibration.covariates"),
            (secondary, [*filter(None, self.quantities)], "secondary quantity", "data.secondary"),
        ):
            if unknown := [str(name) for name in names if name not in known]:
                advice = suggest(unknown[0], known) if known else f"Name it in {key}."
                raise InputError(f'the network has no {what} "{unknown[0]}". {advice}')

    def values(self, sensor: str, value: ArrayLike | None, secondary: Named) -> dict[str | None, Vector]:
        """A column for each quantity, all of one length. A secondary one has NaN where it was not measured."""
        columns: dict[str | None, Vector] = {name: _optional(each, name) for name, each in secondary.items()}
        if value is not None or not secondary:
            given = math.nan if value is None else value
            columns = {None: numbers(given, f'the readings of sensor "{sensor}"').ravel(), **columns}
        if len({len(column) for column in columns.values()}) > 1:
            raise InputError("each secondary quantity needs one value for each reading, or NaN.")
        return columns

    def rows(
        self,
        sensor: str,
        times: Vector,
        values: Mapping[str | None, Vector],
        position: ArrayLike | None,
        covariates: Named,
    ) -> list[Row]:
        """Of `values`, as given by the method of that name."""
        positions = self._positions(sensor, position, len(times))
        known = _covariates(covariates, len(times))
        columns = [(quantity, column.tolist()) for quantity, column in values.items()]
        return [
            Row(sensor, time, column[at], quantity, positions[at], known[at])
            for at, time in enumerate(times.tolist())
            for quantity, column in columns
            if not math.isnan(column[at])
        ]

    def batch(self, rows: Sequence[Row], sensors: Mapping[str, int], on_tracks: bool) -> Observe:
        """`sensors` gives the numbers that the agent knows them by."""
        censored = np.array([isinstance(row.value, BelowLimit) for row in rows], np.int64)
        quantities = np.array([self.quantities.index(row.quantity) for row in rows], np.int64)
        covariates: dict[str, Vector] = {}
        if any(row.covariates for row in rows):
            known = list(map(known_covariates, rows))
            covariates = {
                name: np.array([own.get(name, UNKNOWN) for own in known]) for name in self.covariates
            }
        return Observe(
            sensors=np.array([sensors[row.sensor] for row in rows], np.int64),
            values=np.array([row.value for row in rows], np.float64),
            times=np.array([row.time for row in rows], np.float64) if self._timed else None,
            censored=censored if censored.any() else None,
            positions=np.array([row.position for row in rows], np.float64) if on_tracks else None,
            covariates=covariates,
            quantities=quantities if quantities.any() else None,
        )

    def _positions(
        self, sensor: str, position: ArrayLike | None, count: int
    ) -> Sequence[tuple[float, ...] | None]:
        if position is None:
            return [None] * count
        given, width = numbers(position, f'the position of sensor "{sensor}"'), len(self._axes)
        if given.ndim < 2:  # a flat list is one position, or places on a line
            given = given.reshape(-1, 1) if width == 1 else given[None]
        if given.shape not in ((1, width), (count, width)):
            raise InputError(
                f'sensor "{sensor}": {count} reading(s) need one position, or one each, '
                f"with the coordinates {', '.join(self._axes)}."
            )
        return list(map(tuple, np.broadcast_to(given, (count, width)).tolist()))


def _covariates(given: Named, count: int) -> list[tuple[tuple[str, float], ...]]:
    """Of each reading, those that are known."""
    if not given:
        return [()] * count
    columns: list[Vector] = []
    for name, each in given.items():
        if len(column := _optional(each, name)) not in (1, count):
            raise InputError(f'{count} reading(s) need one "{name}", or one each, not {len(column)}.')
        columns.append(np.broadcast_to(column, count))
    return [
        tuple((name, value) for name, value in zip(given, own, strict=True) if not math.isnan(value))
        for own in np.column_stack(columns).tolist()
    ]


def _optional(values: ArrayLike, name: str) -> Vector:
    """Numbers, of which NaN or None stands for one that is not known."""
    try:
        column = np.asarray(values, dtype=np.float64).ravel()
    except (TypeError, ValueError) as error:
        raise InputError(f'"{name}" must be numbers: {error}.') from None
    numbers(np.where(np.isnan(column), 0, column), f'"{name}"')
    return column


def known_covariates(row: Row) -> dict[str, float]:
    """Without the marks for no reading."""
    return {name: value for name, value in row.covariates if not stands_for_none(value, None)}
