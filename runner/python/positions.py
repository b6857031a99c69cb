"""The `positions` and `points` of `estimate`. Named columns count by their names, and others by their order."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...model.arrays import Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR
from ...model.notices.files import some
from .frames import (
    columns_of,
    find_role,
    floats,
    has_geometry,
    has_named_rows,
    index_of,
    is_columns,
    is_frame,
    is_shuffled,
    points_of,
)


@dataclass(frozen=True, eq=False)
class Positions:
    """NaN marks a missing coordinate. `geographic` is None where nothing tells."""

    coordinates: Matrix
    labels: tuple[Any, ...] = ()  # of the coordinates' columns
    geographic: bool | None = None
    crs: str | None = None
    ids: list[Any] | None = None
    index: list[Hashable] | None = None  # of a frame's rows
    columns: Mapping[Any, Any] = field(default_factory=dict[Any, Any])  # the frame's others
    reordered: bool = False
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.coordinates)

    def one_each(self, column: Any, what: str) -> Vector:
        """A series with the index of the places, in another order, is matched by it."""
        values, labels = floats(column, what), index_of(column)
        if values.shape != (len(self),):
            raise InputError(f"{what} needs one number for each of the {len(self)} points.")
        if labels is None or not is_shuffled(labels, self.index) or labels == list(range(len(labels))):
            return values
        row = {label: at for at, label in enumerate(labels)}
        return values[[row[label] for label in self.index or ()]]


def read_positions(
    given: Any, what: str, reserved: Collection[Any] = (), like: "Positions | None" = None
) -> Positions:
    """The columns `reserved` are no coordinates. Points have those that the sensors, `like`, have."""
    if not (is_frame(given) or isinstance(given, Mapping)):
        return Positions(_matrix(floats(given, what), what), index=index_of(given))
    if isinstance(given, Mapping) and not (is_columns(given) and _named_axes(list(given), like)):
        return Positions(_matrix(floats(list(given.values()), what), what), ids=list(given))
    columns, index = columns_of(given, what), index_of(given)
    found = (
        _from_geometry(given, what, like)
        if has_geometry(given)
        else _from_columns(columns, what, reserved, like)
    )
    others = {label: column for label, column in columns.items() if label not in found.labels}
    label = find_role(list(others), "sensor")
    named_rows = has_named_rows(given) or getattr(getattr(given, "index", None), "name", None) is not None
    ids = list(others[label]) if label is not None else index if named_rows else None
    return replace(found, ids=ids, index=index, columns=others)


def _matrix(array: Any, what: str) -> Matrix:
    if array.ndim not in (1, 2):
        raise InputError(
            f"{what} must have a row of 1, 2 or 3 coordinates for each place, not shape {array.shape}."
        )
    return array[:, None] if array.ndim == 1 else array


def _from_geometry(frame: Any, what: str, like: Positions | None) -> Positions:
    if like is not None and frame.crs and (like.crs or like.geographic):
        frame = frame.to_crs(like.crs or 4326)
    points, crs = points_of(frame, what)
    if like is not None:
        points = points[:, : max(like.coordinates.shape[1], 2)]
    elif len(np.unique(points, axis=0)) == len(np.unique(points[:, :2], axis=0)):
        points = points[:, :2]  # one height at each place is that of the ground
    geographic = bool(frame.crs.is_geographic) if frame.crs else None
    return Positions(points, (), geographic, None if geographic and frame.crs.to_epsg() == 4326 else crs)


def _named_axes(labels: list[Any], like: Positions | None) -> tuple[list[Any], bool | None] | None:
    """The labels of the coordinates in their order, and whether those are degrees."""
    if like is not None and like.labels and all(label in labels for label in like.labels):
        return list(like.labels), like.geographic
    x, y, z, lon, lat = (find_role(labels, role) for role in (*PLANAR, *GEOGRAPHIC))
    depth = [z] if z is not None and (like is None or like.coordinates.shape[1] == 3) else []
    planar_wanted = like is not None and not like.geographic and x is not None
    if lon is not None and lat is not None and not planar_wanted:
        return [lon, lat, *depth], True
    if x is None:
        return None
    return ([x] if y is None else [x, y, *depth]), None


def _from_columns(
    columns: Mapping[Any, Any], what: str, reserved: Collection[Any], like: Positions | None
) -> Positions:
    labels = list(columns)
    roles = [find_role(labels, role) for role in ("sensor", "value", "time")]
    free = [label for label in labels if label not in roles and label not in reserved]
    chosen, geographic = _named_axes(
        [label for label in labels if label not in reserved or label in PLANAR[:2]], like
    ) or ([], None)
    spare, warnings = [label for label in free if label not in chosen], list[str]()
    wanted = 3 if like is None else like.coordinates.shape[1]
    numeric = all(np.asarray(columns[label]).dtype.kind in "iuf" for label in spare)
    if (
        spare
        and numeric
        and not geographic
        and len(chosen) + len(spare) <= wanted
        and (len(labels) <= 3 or not chosen)
    ):
        if chosen and like is None:
            warnings.append(
                f"{what}: took {some(list(map(str, spare)))} as a further coordinate. Drop it if it is none."
            )
        chosen += spare
    if not chosen:
        raise InputError(
            f"{what} has the columns {some(list(map(str, labels)))}. Call the coordinates x and y, or lon and lat, "
            "or pass only those."
        )
    parts = [floats(columns[label], f'{what}: column "{label}"') for label in chosen]
    if any(part.shape != parts[0].shape or part.ndim != 1 for part in parts):
        raise InputError(
            f"{what}: each of the columns {some(list(map(str, chosen)))} needs one number for each place."
        )
    reordered = chosen != [label for label in labels if label in chosen]
    return Positions(
        np.column_stack(parts), tuple(chosen), geographic, reordered=reordered, warnings=tuple(warnings)
    )


def read_covariates(given: Any, places: Positions, names: Collection[str], what: str) -> dict[str, Any]:
    """Those that are given, and of `names` the others that the frame of the places has. Each is still as given."""
    if given is None:
        found = {}
    elif isinstance(given, Mapping):
        found = dict(given)
    elif is_frame(given):
        found = {label: given[label] for label in columns_of(given, what)}
    elif isinstance(getattr(given, "name", None), str):
        found = {given.name: given}
    else:
        raise InputError(f'{what} need their names. Pass a frame, or a dict such as {{"height": heights}}.')
    found = {str(name): column for name, column in found.items()}
    return {name: places.columns[name] for name in names if name in places.columns} | found
