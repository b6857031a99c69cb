"""The `positions` and `points` of `estimate`: an array, a dict by id, a frame or a geometry, as coordinates."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...files.inputs.formats import points_of
from ...model.arrays import Matrix
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR
from ...model.notices import files as say
from ...model.notices.files import some
from ...model.notices.notice import Notice
from .frames import columns_of, has_geometry, is_columns, is_frame
from .matching import array_of, find_role, floats, has_named_rows, index_of


@dataclass(frozen=True, eq=False)
class Positions:
    """Named columns count by their names, and others by their order. NaN marks a missing coordinate."""

    coordinates: Matrix
    labels: tuple[Any, ...] = ()  # of the coordinates' columns
    geographic: bool | None = None  # None where nothing tells
    crs: str | None = None
    ids: list[Any] | None = None
    index: list[Any] | None = None  # of a frame's rows
    columns: Mapping[Any, Any] = field(default_factory=dict[Any, Any])  # all of the frame's
    notices: tuple[Notice, ...] = ()

    def column(self, given: Any) -> Any:
        """Text may name a column."""
        if isinstance(given, str) and self.columns and (given not in self.columns or given in self.labels):
            labels = some(list(map(str, self.columns)))
            raise InputError(f'positions has no column "{given}" beside its coordinates. It has {labels}.')
        return array_of(self.columns.get(given, given)) if isinstance(given, str) else given

    def covariates(self, given: Any, names: Collection[str], what: str) -> dict[str, Any]:
        """Those that are given, and of `names` the others that the frame has. Each is still as given."""
        if isinstance(given, Mapping) or is_frame(given):
            given = columns_of(given, what)
        elif isinstance(getattr(given, "name", None), str):
            given = {given.name: given}
        elif given is not None:
            raise InputError(
                f'{what} need their names. Pass a frame, or a dict such as {{"height": heights}}.'
            )
        own = {
            name: array_of(self.columns[name])
            for name in names
            if name in self.columns and name not in self.labels
        }
        return own | {str(name): column for name, column in (given or {}).items()}


def read_positions(
    given: Any, what: str, reserved: Collection[Any], like: Positions | None = None
) -> Positions:
    """The columns `reserved` are no coordinates. Points have those that the sensors, `like`, have."""
    by_id = isinstance(given, Mapping) and not (is_columns(given) and _named_axes(list(given), like)[0])
    if by_id or not (is_frame(given) or isinstance(given, Mapping)):
        array = floats(list(given.values()) if by_id else given, what)
        if array.ndim not in (1, 2):
            raise InputError(
                f"{what} must have a row of 1, 2 or 3 coordinates for each place, not shape {array.shape}."
            )
        return Positions(
            array[:, None] if array.ndim == 1 else array,
            ids=list(given) if by_id else None,
            index=index_of(given),
        )
    columns, index = columns_of(given, what), index_of(given)
    found = (
        _from_geometry(given, what, like)
        if has_geometry(given)
        else _from_columns(columns, what, reserved, like)
    )
    if (label := find_role(list(columns), "sensor")) is not None:
        found = replace(found, ids=list(array_of(columns[label])))
    elif has_named_rows(given) or getattr(getattr(given, "index", None), "name", None) is not None:
        found = replace(found, ids=index)
    return replace(found, index=index, columns=columns)


def _from_geometry(frame: Any, what: str, like: Positions | None) -> Positions:
    if like is not None and frame.crs and (like.crs or like.geographic):
        frame = frame.to_crs(like.crs or 4326)
    points = points_of(frame.geometry.to_numpy(), what)
    # One height at each place is that of the ground.
    has_levels = len(np.unique(np.nan_to_num(points), axis=0)) > len(
        np.unique(np.nan_to_num(points[:, :2]), axis=0)
    )
    points = points[:, : 3 if (like.coordinates.shape[1] == 3 if like else has_levels) else 2]
    if not frame.crs:
        return Positions(points)
    return Positions(
        points, (), frame.crs.is_geographic, None if frame.crs.to_epsg() == 4326 else frame.crs.to_wkt()
    )


def _named_axes(labels: list[Any], like: Positions | None) -> tuple[list[Any], bool | None]:
    """The labels of the coordinates in their order, and whether those are degrees."""
    if like is not None and like.labels and all(label in labels for label in like.labels):
        return list(like.labels), like.geographic
    x, y, z, lon, lat = (find_role(labels, role) for role in (*PLANAR, *GEOGRAPHIC))
    depth = [z] if z is not None and (like is None or like.coordinates.shape[1] == 3) else []
    if lon is not None and lat is not None and (like is None or like.geographic or x is None):
        return [lon, lat, *depth], True
    return [] if x is None else [x] if y is None else [x, y, *depth], None


def _from_columns(
    columns: Mapping[Any, Any], what: str, reserved: Collection[Any], like: Positions | None
) -> Positions:
    labels, notices = list(columns), ()
    chosen, geographic = _named_axes(
        [label for label in labels if label not in reserved or label in PLANAR[:2]], like
    )
    taken = {*chosen, *reserved, *(find_role(labels, role) for role in ("sensor", "value", "time"))}
    spare = [label for label in labels if label not in taken]
    fit = len(chosen) + len(spare) <= (like.coordinates.shape[1] if like else 3) and (
        len(labels) <= 3 or not chosen
    )
    if (
        spare
        and fit
        and not geographic
        and all(np.asarray(array_of(columns[label])).dtype.kind in "iuf" for label in spare)
    ):
        notices = (say.column_taken_as_coordinate(list(map(str, spare))),) if chosen else ()
        chosen += spare
    if not chosen:
        raise InputError(
            f"{what} has the columns {some(list(map(str, labels)))}. Call the coordinates x and y, or lon and lat, or "
            "pass only those."
        )
    parts = [floats(columns[label], f'{what}: column "{label}"') for label in chosen]
    if any(part.shape != parts[0].shape or part.ndim != 1 for part in parts):
        raise InputError(
            f"{what}: each of the columns {some(list(map(str, chosen)))} needs one number for each place."
        )
    return Positions(np.column_stack(parts), tuple(chosen), geographic, notices=notices)
