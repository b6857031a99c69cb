"""What a run gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol

from ..files.inputs.dataset import Dataset
from ..files.outputs.netcdf import Cube, Quantity, as_dataset
from ..files.outputs.table import as_frame
from ..model.arrays import Indices, Mask, Matrix, Vector
from ..model.errors import InputError, RunError
from ..model.field import AreaTable, Field, Series
from ..model.geometry.roster import Roster
from ..model.geometry.sites import Sites
from ..model.notices.notice import Notice
from ..model.outliers import FieldEvent
from ..model.schema import Record
from ..model.settings import ModelSettings, TransformSettings
from ..model.transform import Transform

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

    from ..files.places.polygons import Polygons


class SuspectSpan(Record):
    """A span in which a sensor was far from what its neighbours predict. `end` is not part of it."""

    sensor: str
    start: str
    end: str


class Summary(Record):
    """The content of summary.json. docs/files/outputs.md explains each key."""

    format: int = 1
    converged: bool
    hyperparameters: dict[str, float]
    standard_errors: dict[str, float | None]
    kernel: dict[str, Any]
    noise: dict[str, float]
    fitted: list[str]
    scale: str
    sensors_used: int
    agents: int
    partial: bool
    lost_agents: list[str]
    lost_sensors: list[str]
    suspects: list[str]
    left_out: list[str]
    rounds: int
    messages: int
    bytes: int
    warnings: list[str]  # the texts of `notices`
    notices: list[Notice] = []  # noqa: RUF012
    unit: str | None = None
    cleaned: dict[str, int] = {}  # noqa: RUF012  (pydantic copies it)
    span: tuple[str, str] | None = None  # the times of the first and the last reading
    time: dict[str, Any] | None = None  # the [time] section with its terms, as a config gives it
    strays: list[SuspectSpan] = []  # noqa: RUF012
    method: str = "exact"
    structure: bool = True
    transform: dict[str, Any] = {}  # noqa: RUF012  (the [transform] section that was used)
    events: list[FieldEvent] = []  # noqa: RUF012
    calibrated: bool = False  # whether the band was held to the sensors' errors
    calibration: dict[str, Any] | None = None  # of a mixed network: its classes and its terms
    seconds: float | None = None  # on the virtual clock
    rmse: float | None = None  # this and the coverage are against a generated truth
    coverage: float | None = None


@dataclass(frozen=True, eq=False)
class SensorTable:
    """A row for each sensor that has readings and was not lost.

    `average`, `mean` and `std` are in the readings' unit, and the other numbers on the scale of the model.
    """

    ids: tuple[str, ...]
    sites: Sites
    count: Indices
    average: Vector
    mu: Vector
    z_ml: Vector
    mean: Vector
    std: Vector
    loo_mean: Vector  # what all other sensors predict for this one's average
    loo_std: Vector  # the std of that prediction's error
    score: Vector  # how far the average is from what the neighbours predict, in std
    suspect: Mask
    used: Mask
    error: Vector | None = None  # the variance that each average has beyond τ² + σ² / count
    offset: Vector | None = None  # with [time]: how far its cells lie above what its neighbours predict
    drift: Vector | None = None  # and how much that grows in a day
    offset_std: Vector | None = None
    drift_std: Vector | None = None

    def named(self, rows: Mask) -> list[str]:
        """The ids of these rows."""
        return [self.ids[row] for row in rows.nonzero()[0]]

    def columns(self) -> dict[str, Any]:
        """The columns of sensors.csv, in order."""
        names = ("count", "average", "mu", "z_ml", "mean", "std", "suspect", "score", "used")
        if self.offset is not None:
            names += ("offset", "drift", "offset_std", "drift_std")
        coordinates = dict(zip(self.sites.axes, self.sites.coordinates.T, strict=True))
        return {"sensor": self.ids, **coordinates, **{name: getattr(self, name) for name in names}}


@dataclass(frozen=True, eq=False)
class CalibrationTable:
    """reading = gain × truth + offset, for each sensor of the `SensorTable`. On the scale of the model."""

    ids: tuple[str, ...]
    gain: Vector
    offset: Vector
    gain_std: Vector
    offset_std: Vector

    def columns(self) -> dict[str, Any]:
        """The columns of calibration.csv, in order."""
        return {"sensor": self.ids} | {name: column for name, column in vars(self).items() if name != "ids"}


class Fitted(Protocol):
    """What a result asks of its `FittedField`."""

    def predict(self, points: Any, covariates: Any, times: Any) -> Field: ...

    def sample(self, points: Any, draws: int, seed: int, covariates: Any, times: Any) -> Matrix: ...

    def place(self, add: int, candidates: Any) -> Matrix: ...

    def save(self, path: str | PathLike[str]) -> None: ...

    def picture_of(self, result: "Result") -> "Figure": ...


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The field at the points asked, the sensors' table and the summary.

    Where the points are a grid, `grid` has the number along each axis. The first axis varies fastest, and
    every axis rises. With `[time]`, `steps` has each step's start. If `each_step`, the field holds all points
    at the first step, then all at the second, and so on; otherwise each point once, at its own time.
    """

    field: Field
    sensors: SensorTable
    summary: Summary
    grid: tuple[int, ...] | None = None
    data: Dataset | None = None  # for plots; a replay may have only some of the readings
    steps: Vector | None = None
    series: Series | None = None
    each_step: bool = False
    areas: AreaTable | None = None
    calibration: CalibrationTable | None = None
    view: "Callable[[Result], str] | None" = None  # makes the HTML that a notebook shows
    roster: Roster | None = None  # this and the model, with the scale that was used, are for pictures
    model: ModelSettings | None = None
    truth: Vector | None = None  # of generated readings, for each row of the field
    convergence: dict[str, Any] | None = None  # the columns of convergence.csv
    draws: Matrix | None = None  # with `predict.draws`: draws × the rows of the field
    threshold: float | None = None  # of the columns `chance_above`
    polygons: "Polygons | None" = None  # of the areas, for pictures
    fitted: Fitted | None = None  # the posterior, which the methods below ask

    def predict(self, points: Any, covariates: Any = None, times: Any = None) -> Field:
        """The field at other points, as `field` has it, with no new fit.

        Args:
            points: A row of coordinates for each; or a frame, or GeoPandas points.
            covariates: A dict or a frame, with a number for each point. Default: the columns of `points`.
            times: With `[time]`: one for each point, or one for all. Default: every step.
        """
        return self._kept().predict(points, covariates, times)

    def sample(
        self, points: Any, draws: int, seed: int = 1, covariates: Any = None, times: Any = None
    ) -> Matrix:
        """Draws of the field given the readings, in their unit: draws × the rows that `predict` gives.

        Args:
            points, covariates, times: As for `predict`.
            draws: How many.
            seed: The same seed and points give the same draws.
        """
        return self._kept().sample(points, draws, seed, covariates, times)

    def place(self, add: int, candidates: Any = None) -> Matrix:
        """The positions for more sensors, best first: they leave the run's areas, or else its points, least variance.

        Args:
            add: How many.
            candidates: The places that may be chosen, as the points of `predict`. Default: the run's points.
        """
        return self._kept().place(add, candidates)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted field to a file for `load`. The file holds the sensors' positions and summaries.

        Args:
            path: The file. One that exists is replaced.
        """
        self._kept().save(path)

    def plot(self) -> "Figure":
        """The picture of field.png, as a matplotlib figure."""
        return self._kept().picture_of(self)

    def _kept(self) -> Fitted:
        """`fitted`, or an error that says why there is none."""
        if self.fitted is None:
            raise RunError(
                "this result holds no fitted field: it is of a replay or a study, or a process was lost as the "
                "run ended. Run again."
            )
        return self.fitted

    def to_frame(self, table: str = "field") -> "pandas.DataFrame":
        """The table of field.csv, or that of "sensors", "series", "areas", "calibration" or "convergence".

        Times are in UTC.
        """
        if table == "convergence" and self.convergence is not None:
            return as_frame(self.convergence)
        tables = {
            "field": self.field,
            "sensors": self.sensors,
            "series": self.series,
            "areas": self.areas,
            "calibration": self.calibration,
        }
        if (found := tables.get(table)) is None:
            made = ", ".join(name for name, one in tables.items() if one is not None)
            raise InputError(f'this result has no table "{table}". It has: {made}.')
        return as_frame(found.columns())

    def to_xarray(self) -> "xarray.Dataset":
        """The field as field.nc holds it."""
        return as_dataset(Cube(self.field, self.grid, self.quantity, self.data and self.data.crs, self.draws))

    def _repr_html_(self) -> str | None:
        return self.view(self) if self.view else None

    @property
    def transform(self) -> Transform:
        """The scale that was used, with its offset and bounds."""
        return Transform(TransformSettings(**self.summary.transform))

    @property
    def quantity(self) -> Quantity:
        name, unit = (self.data.name, self.data.unit) if self.data else ("value", "")
        if not unit and self.summary.scale == "angle":
            unit = "degree"
        return Quantity(name, unit, tuple(self.summary.warnings), self.threshold)

    def __repr__(self) -> str:
        state = "converged" if self.summary.converged else "not converged"
        return (
            f"<Result: {len(self.field.points):,} points from {self.summary.sensors_used:,} sensors, {state}>"
        )
