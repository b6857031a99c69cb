"""validation.png with `[time]`: the errors beside those of simpler ways, and one sensor as it was predicted."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from ...model.field import BAND
from ...views.figure import new_figure, plain
from ..scene import save_figure
from .over_time import Trial
from .scores import CellAccuracy, Validation
from .time_scores import TimeTrials

_SHOWN = 240  # steps


def plot_over_time(validation: Validation, trials: TimeTrials, path: Path) -> Path:
    figure = new_figure(13, 6.4)
    grid, data = figure.add_gridspec(2, 2, width_ratios=(1, 2.6)), trials.cells.data
    name = plain(data.name if validation.scale == "linear" else f"{validation.scale} {data.name}")
    sensor, steps = _example(trials)
    tests = (
        ("Stations", validation.stations, trials.stations),
        ("Stretches", validation.stretches, trials.stretches),
    )
    for row, (title, accuracy, trial) in enumerate(tests):
        if accuracy is not None:
            _errors(figure.add_subplot(grid[row, 0]), accuracy, f"{title} left out")
            axes = figure.add_subplot(grid[row, 1])
            _series(axes, trials, trial, sensor, steps)
            axes.set(title=f"Sensor {plain(data.ids[sensor])}, of median error", ylabel=name, xlabel="step")
    return save_figure(figure, path)


def _example(trials: TimeTrials) -> tuple[int, slice]:
    """A sensor that is predicted as well as most are, and the steps in which it has most readings."""
    residual, rows = trials.cells.average - trials.stations.mean, np.flatnonzero(trials.scored)
    sensor = int(rows[np.argsort(np.nanmean(np.square(residual[rows]), axis=1))[len(rows) // 2]])
    length = min(_SHOWN, residual.shape[1])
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


def _series(axes: Axes, trials: TimeTrials, trial: Trial, sensor: int, steps: slice) -> None:
    step, mean, std = np.arange(steps.start, steps.stop), trial.mean[sensor, steps], trial.std[sensor, steps]
    axes.vlines(step, mean - BAND * std, mean + BAND * std, "C0", alpha=0.25, linewidth=3, label="95% band")
    axes.plot(step, mean, ".-", markersize=3, linewidth=1, label="predicted without them")
    axes.plot(step, trials.cells.average[sensor, steps], "k.", markersize=3, label="readings")
    axes.margins(y=0.2)
    axes.legend(loc="upper right", ncols=3)
