"""validation.png: for one map the variogram and leave-one-out, and over time the errors and one sensor.

Of a mixed network, each test's predictions.
"""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...model.arrays import Vector
from ...model.field import BAND
from ...model.kernels import Covariance
from ...views.figure import new_figure, plain
from ..result import SensorTable
from ..scene import save_figure
from .holdout import Cells, Trial
from .scores import CellAccuracy, Validated, Validation

_SHOWN_SENSORS, _SHOWN_STEPS = 5_000, 240


def plot_validation(found: Validated, path: Path) -> Path:
    """Draws the picture into `path`, and returns that."""
    label = plain(found.job.data.name)
    draw = _of_one_map if found.validation.stations is None else _over_time
    return save_figure((draw if found.validation.calibration is None else _of_mixed)(found, label), path)


def _of_mixed(found: Validated, label: str) -> Figure:
    tests = found.validation.tests
    figure = new_figure(0.6 + 4.2 * len(tests), 4.2)
    for number, (test, scores) in enumerate(tests.items(), 1):
        axes, trial = figure.add_subplot(1, len(tests), number), found.trials[test]
        rows = np.flatnonzero(np.isfinite(trial.mean[:, 0]))
        rows = rows[:: len(rows) // _SHOWN_SENSORS + 1]
        read, dots = found.cells.average[rows, 0], partial(axes.scatter, s=12, alpha=0.6, linewidths=0)
        if scores.references_alone is not None:
            name = f"by the references alone: {scores.references_alone.rmse:.3g}"
            dots(trial.rivals["references_alone"][rows, 0], read, color="0.6", label=name)
        dots(trial.mean[rows, 0], read, color="C0", label=f"by the network: {scores.rmse:.3g}")
        axes.axline((read.mean(), read.mean()), slope=1, color="0.4", linewidth=0.8)
        axes.set(xlabel=f"{label}, predicted", ylabel=f"{label}, as read")
        axes.set_title(f"{test.capitalize()} left out: the band covers {scores.coverage:.0%}")
        axes.legend(loc="best", title="RMSE")
    return figure


def _of_one_map(found: Validated, label: str) -> Figure:
    validation, sensors, figure = found.validation, found.result.sensors, new_figure(13, 4.2)
    left, middle, right = (figure.add_subplot(1, 3, number) for number in (1, 2, 3))
    covariance = found.job.blueprint.model.covariance_of(validation.kernel, validation.noise)
    _variogram(left, validation, sensors, covariance)
    _predictions(middle, sensors, np.asarray(found.table["loo_mean"]), label)
    middle.set_title(f"Leave-one-out: RMSE {validation.rmse:.4g}")
    _residuals(right, np.asarray(found.table["standardized"]))
    right.set_title(f"The 95% band covers {validation.coverage:.1%}")
    for axes in (left, middle):
        axes.xaxis.set_major_locator(MaxNLocator(6))
    return figure


def _over_time(found: Validated, label: str) -> Figure:
    figure = new_figure(13, 6.4)
    grid = figure.add_gridspec(2, 2, width_ratios=(1, 2.6))
    sensor, steps = _example(found.cells, found.trials["stations"])
    for row, (test, trial) in enumerate(found.trials.items()):
        if (accuracy := getattr(found.validation, test)) is not None:
            _errors(figure.add_subplot(grid[row, 0]), accuracy, f"{test.capitalize()} left out")
            axes = figure.add_subplot(grid[row, 1])
            _series(axes, found, trial, sensor, steps)
            title = f"Sensor {plain(found.job.data.ids[sensor])}, of median error"
            axes.set(title=title, ylabel=label, xlabel="step")
    return figure


def _variogram(axes: Axes, validation: Validation, sensors: SensorTable, covariance: Covariance) -> None:
    bins, kernel = validation.variogram, covariance.kernel
    distance = np.array([each.distance for each in bins])
    pairs = np.array([each.pairs for each in bins])
    label = f"{kernel.terms[0].family.name} kernel plus noise"
    if kernel.product and len(sensors.sites.axes) > 1:  # it depends on the direction
        axes.plot(distance, [each.expected for each in bins], color="C1", label=label)
    else:
        along = np.linspace(0, 1.05 * distance.max(initial=0), 200)
        noise = covariance.of_average(sensors.count[sensors.used].astype(np.float64)).mean()
        axes.plot(along, kernel.sill - kernel.at(along) + noise, color="C1", label=label)
    sizes = 8 + 70 * pairs / pairs.max(initial=1)
    axes.scatter(
        distance, [each.semivariance for each in bins], sizes, label="sensors, sized by pairs", zorder=3
    )
    axes.set(title="Variogram about the mean", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    axes.set_xlabel("distance (km)" if sensors.sites.geographic else "distance")
    axes.legend(loc="lower right")


def _predictions(axes: Axes, sensors: SensorTable, predicted: Vector, name: str) -> None:
    shown = slice(None, None, len(sensors.ids) // _SHOWN_SENSORS + 1)
    axes.scatter(predicted[shown], sensors.average[shown], 12, alpha=0.7, linewidths=0)
    if (suspect := sensors.suspect & sensors.used).any():
        axes.scatter(predicted[suspect], sensors.average[suspect], 40, "C3", marker="x", label="suspect")
        axes.legend(loc="lower right")
    centre = float(np.nanmean(predicted))
    axes.axline((centre, centre), slope=1, color="0.4", linewidth=0.8)
    axes.set(xlabel=f"{name}, predicted by the other sensors", ylabel=f"{name}, the sensor's average")


def _residuals(axes: Axes, standard: Vector) -> None:
    standard, w = np.clip(standard[np.isfinite(standard)], -5, 5), np.linspace(-5, 5, 200)
    axes.axvspan(-BAND, BAND, color="0.92")
    axes.hist(standard, np.linspace(-5, 5, 21).tolist(), density=True, alpha=0.8)
    axes.plot(w, np.exp(-w * w / 2) / np.sqrt(2 * np.pi), color="C1", label="expected")
    axes.set(xlabel="residual, in std (cut off at ±5)", ylabel="density")
    axes.legend(loc="upper right")


def _example(cells: Cells, stations: Trial) -> tuple[int, slice]:
    """A sensor that is predicted as well as most are, and the steps in which it has most readings."""
    residual = cells.average - stations.mean
    rows = np.flatnonzero(np.isfinite(residual).any(axis=1))
    sensor = int(rows[np.argsort(np.nanmean(np.square(residual[rows]), axis=1))[len(rows) // 2]])
    length = min(_SHOWN_STEPS, residual.shape[1])
    first = int(np.convolve(np.isfinite(residual[sensor]), np.ones(length), "valid").argmax())
    return sensor, slice(first, first + length)


def _errors(axes: Axes, accuracy: CellAccuracy, title: str) -> None:
    pairs: dict[str, tuple[float, float]] = {}
    rivals = accuracy.step_means, accuracy.separate_maps, accuracy.interpolation
    for name, rival in zip(("each step's mean", "separate maps", "straight lines"), rivals, strict=True):
        if rival is not None:
            pairs[name] = rival.model_rmse, rival.rmse
    own, other = np.array(list(pairs.values())).T
    places = np.arange(len(pairs))
    axes.barh(places - 0.2, own, 0.4, label="the model")
    axes.barh(places + 0.2, other, 0.4, color="0.65")
    axes.set_yticks(places + 0.2, list(pairs))
    axes.set(title=title, xlabel="RMSE, each pair on the same cells", ylim=(len(pairs) - 0.4, -1.1))
    axes.legend(loc="upper right")


def _series(axes: Axes, found: Validated, trial: Trial, sensor: int, steps: slice) -> None:
    step, mean = np.arange(steps.start, steps.stop), trial.mean[sensor, steps]
    lower, upper = found.result.transform.band(trial.level[sensor, steps], trial.level_std[sensor, steps])
    axes.vlines(step, lower, upper, "C0", alpha=0.25, linewidth=3, label="95% band")
    axes.plot(step, mean, ".-", markersize=3, linewidth=1, label="predicted without them")
    axes.plot(step, found.cells.average[sensor, steps], "k.", markersize=3, label="readings")
    axes.margins(y=0.2)
    axes.legend(loc="upper right", ncols=3)
