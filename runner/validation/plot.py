"""validation.png: the variogram against the kernel, and the leave-one-out predictions against the averages."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...model.covariance.kernels import Covariance
from ...model.field import BAND
from ...views.figure import new_figure, plain
from ..result import Result, SensorTable
from ..scene import save_figure
from .scores import Validation

_SHOWN = 5_000  # sensors, at most


def plot_validation(validation: Validation, result: Result, covariance: Covariance, path: Path) -> Path:
    figure = new_figure(13, 4.2)
    left, middle, right = (figure.add_subplot(1, 3, number) for number in (1, 2, 3))
    name = plain(result.data.name if result.data else "value")
    _variogram(left, validation, result.sensors, covariance)
    _predictions(middle, result.sensors, f"log {name}" if validation.scale == "log" else name)
    middle.set_title(f"Leave-one-out: RMSE {validation.rmse:.4g}")
    _residuals(right, result.sensors)
    right.set_title(f"The 95% band covers {validation.coverage:.1%}")
    for axes in (left, middle):
        axes.xaxis.set_major_locator(MaxNLocator(6))
    return save_figure(figure, path)


def _variogram(axes: Axes, validation: Validation, sensors: SensorTable, covariance: Covariance) -> None:
    bins, kernel = validation.variogram, covariance.kernel
    distance, pairs = np.array([each.distance for each in bins]), np.array([each.pairs for each in bins])
    label = f"{kernel.family.name} kernel plus noise"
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


def _predictions(axes: Axes, sensors: SensorTable, name: str) -> None:
    shown = slice(None, None, len(sensors.ids) // _SHOWN + 1)
    axes.scatter(sensors.loo_mean[shown], sensors.average[shown], 12, alpha=0.7, linewidths=0)
    if (suspect := sensors.suspect & sensors.used).any():
        axes.scatter(
            sensors.loo_mean[suspect], sensors.average[suspect], 40, "C3", marker="x", label="suspect"
        )
        axes.legend(loc="lower right")
    centre = float(np.nanmean(sensors.loo_mean))
    axes.axline((centre, centre), slope=1, color="0.4", linewidth=0.8)
    axes.set(xlabel=f"{name}, predicted by the other sensors", ylabel=f"{name}, the sensor's average")


def _residuals(axes: Axes, sensors: SensorTable) -> None:
    standard = (sensors.average - sensors.loo_mean) / sensors.loo_std
    standard, w = np.clip(standard[np.isfinite(standard)], -5, 5), np.linspace(-5, 5, 200)
    axes.axvspan(-BAND, BAND, color="0.92")
    axes.hist(standard, np.linspace(-5, 5, 21).tolist(), density=True, alpha=0.8)
    axes.plot(w, np.exp(-w * w / 2) / np.sqrt(2 * np.pi), color="C1", label="expected")
    axes.set(xlabel="residual, in std (cut off at ±5)", ylabel="density")
    axes.legend(loc="upper right")
