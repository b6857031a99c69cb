"""`[time]` on real networks and at scale: `python -m benchmarks.maps.over_time [PART ...]`."""

import asyncio
import csv
import os
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from fieldmesh.model.clock import spelled
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.geometry.space import Space
from fieldmesh.model.means.linear import LinearMean, LinearPrior
from fieldmesh.model.model import Model
from fieldmesh.model.posterior.kalman import NO_CELLS, Belief, StepCells, advance
from fieldmesh.model.posterior.process import Process, SpaceTimeModel
from fieldmesh.model.posterior.readout import Gamma, Readout
from fieldmesh.model.settings import ModelSettings
from fieldmesh.runner import Result, estimate
from fieldmesh.runner.validation import holdout
from fieldmesh.runner.validation.validate import validate_job

from ..measure import FIELDMESH, measure_cpu, show
from .span import config_of

DATA = Path(os.environ.get("FIELDMESH_DATA", "../shared/data")).absolute()
WORK = Path("out/bench").absolute()
HOUR, TEST_MONTHS = 3600.0, (3, 6, 9, 12)
HOURLY, ROOT = {"time": {"step": "1h"}}, {"transform": {"scale": "sqrt"}}
STEPS = {"ozone2": "auto", "epa_aqs": "auto", "intel": "5min", "sensor_community": "10min"}
Array = Any


def _table(path: Path) -> dict[str, Array]:
    with path.open() as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def _seconds(dates: Array) -> Array:
    return np.char.rstrip(dates, "Z").astype("datetime64[s]").astype(float)


def _network(name: str, file: str = "readings.csv", step: float = HOUR) -> tuple[Array, Array, Array, Array]:
    """Ids, positions, the steps' times, and a table of sensors × steps with NaN in the gaps."""
    sensors, log = _table(DATA / name / "sensors.csv"), _table(DATA / name / file)
    times, order = _seconds(log["time"]), np.argsort(sensors["sensor"])
    steps = np.arange(times.min(), times.max() + 1, step)
    values = np.full((len(order), len(steps)), np.nan)
    rows = order[np.searchsorted(sensors["sensor"], log["sensor"], sorter=order)]
    values[rows, np.searchsorted(steps, times)] = log["value"].astype(float)
    return sensors["sensor"], np.column_stack([sensors["lon"], sensors["lat"]]).astype(float), steps, values


def _estimate(positions: Array, steps: Array, values: Array, points: Array = None, **settings: Any) -> Result:
    readings, times = [row[~np.isnan(row)] for row in values], [steps[~np.isnan(row)] for row in values]
    return estimate(positions, readings, positions[:1] if points is None else points, times=times, **settings)


def _in_test_months(steps: Array) -> Array:
    return np.isin(steps.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1, TEST_MONTHS)


def _fit_on_other_months() -> dict[str, Any]:
    _, positions, steps, values = _network("aqi36")
    values[:, _in_test_months(steps)] = np.nan
    summary = _estimate(positions, steps, values, geographic=True, **HOURLY, **ROOT).summary
    return {"time": summary.time, "noise": summary.noise}


def gaps() -> None:
    """The benchmark's masked cells of the Beijing year."""
    ids, positions, steps, values = _network("aqi36")
    _, _, test_steps, truth = _network("aqi36", "test.csv")
    row, column = np.nonzero(~np.isnan(truth))
    truth, column = truth[row, column], np.searchsorted(steps, test_steps[column])

    def scores(filled: Array, lower: Array, upper: Array) -> list[float]:
        inside = (lower[row, column] <= truth) & (truth <= upper[row, column])
        return [float(np.abs(filled[row, column] - truth).mean()), float(100 * inside.mean())]

    settings = [f"data.sensors={DATA / 'aqi36/sensors.csv'}", "time.step=1h"]
    cost = measure_cpu(
        *FIELDMESH,
        "run",
        DATA / "aqi36/readings.csv",
        *(f"--set={each}" for each in settings),
        "--out=aqi36",
        cwd=WORK,
    )
    series = _table(WORK / "aqi36/series.csv")
    assert (series["sensor"][:: len(steps)] == ids).all()
    bands = ("filled_median", "filled_lower", "filled_upper")
    as_run = scores(*(series[name].astype(float).reshape(values.shape) for name in bands))
    split = _estimate(
        positions, steps, values, geographic=True, band={"calibrate": True}, **_fit_on_other_months(), **ROOT
    ).series
    lines = np.array([np.interp(steps, steps[~np.isnan(each)], each[~np.isnan(each)]) for each in values])
    rows: list[list[object]] = [
        ["fieldmesh run, fitted on all visible readings", *(f"{each:.2f}" for each in as_run), *cost],
        [
            "fitted on the eight other months",
            *(f"{each:.2f}" for each in scores(*(getattr(split, name) for name in bands))),
            "",
            "",
        ],
        ["interpolation in time", f"{scores(lines, lines, lines)[0]:.2f}", "", "", ""],
    ]
    show("Filled gaps, aqi36", ["", "MAE", "coverage, %", "CPU seconds", "MB"], rows)


def forecasts() -> None:
    """From every hour of the test months, with the filter that a live node runs."""
    _, positions, steps, values = _network("aqi36")
    fit, sites = _fit_on_other_months(), Sites.of(positions, geographic=True)
    model = Model(ModelSettings(**HOURLY))
    covariance = model.covariance_of({}, fit["noise"], fit["time"])
    prior = LinearPrior(LinearMean(model.settings.mean, sites), np.zeros(1), 0.0)
    process = Process(SpaceTimeModel(covariance, prior, Space(sites, None), HOUR, len(sites)), sites)
    errors: dict[int, list[Array]] = {1: [], 6: []}
    state, sensors = None, np.arange(len(sites))
    for step, tested in enumerate(_in_test_months(steps)[:-6]):
        now = values[:, step]
        seen = sensors[~np.isnan(now)]
        cells = StepCells(seen, np.sqrt(now[seen]), np.full(len(seen), covariance.noise))
        future = state = advance(process, state, cells)
        for ahead in range(1, 7) if tested else ():
            future = advance(process, future, NO_CELLS)
            if ahead in errors:
                belief, later = Belief.at_last(process, future), values[:, step + ahead]
                root, _ = Readout(process, Gamma(process, belief, flat=True), belief).readings(sensors)
                errors[ahead].append([np.square(root.clip(0)) - later + 0 * now, now - later])
    rows: list[list[object]] = []
    for ahead, found in errors.items():
        ours, last = np.sqrt(np.nanmean(np.square(found), axis=(0, 2))).tolist()
        rows.append([ahead, ours, last, 100 * (1 - ours / last)])
    show("Forecasts, aqi36", ["hours ahead", "RMSE", "of the last value", "gain, %"], rows)


def stations() -> None:
    """Each fold's ten stations from the other twenty."""
    ids, positions, steps, values = _network("beijing_folds")
    folds = _table(DATA / "beijing_folds/folds.csv")
    fold = np.array([folds["test_fold"][folds["sensor"] == name][0] for name in ids])
    errors: list[float] = []
    for tested in (fold == each for each in np.unique(fold)):
        given = positions[~tested], steps, values[~tested], positions[tested]
        field = _estimate(*given, geographic=True, **HOURLY).field
        errors.append(_rmse(field.mean.reshape(len(steps), -1).T - values[tested]))
    header = ["fold 0", "fold 1", "fold 2", "mean"]
    show("Unseen stations, beijing_folds: RMSE", header, [[*errors, f"{np.mean(errors):.2f}"]])


def rain() -> None:
    """Each of the authors' five folds of gauges from the other four."""
    _, positions, steps, values = _network("catalonia", step=24 * HOUR)
    fold, scored = _table(DATA / "catalonia/sensors.csv")["fold"], list[Array]()
    for tested in (fold == each for each in np.unique(fold)):
        given = positions[~tested], steps, values[~tested], positions[tested]
        field = _estimate(*given, geographic=True, time={"step": "1d"}, network={"agents": 2}).field
        scored.append([values[tested].T.ravel(), field.mean, field.reading_lower, field.reading_upper])
    table = np.hstack(scored)
    truth, mean, lower, upper = table[:, np.isfinite(table[0])]
    covered = ((lower <= truth) & (truth <= upper))[mean > 5].mean()
    row = [f"{_rmse(mean - truth):.3f}", mean.min(), f"{mean.sum() / truth.sum():.3f}", f"{covered:.1%}"]
    show("Daily rain, catalonia", ["RMSE", "lowest", "total / true", "coverage over 5 mm"], [row])


def networks() -> None:
    """What `fieldmesh validate` finds on four more networks, with a separate map for every step, not a sample."""
    rows: list[list[object]] = []
    for name, step in STEPS.items():
        with patch.multiple(holdout, _MAPS=10**6, _MAPPED_SENSORS=10**9):
            found = asyncio.run(validate_job(config_of(name, time={"step": step}))).validation
        assert found.time and found.stations and found.stretches
        maps, lines = found.stations.separate_maps, found.stretches.interpolation
        assert maps and lines
        stations = maps.model_rmse, maps.rmse, 100 * found.stations.coverage
        stretches = lines.model_rmse, lines.rmse, 100 * found.stretches.coverage
        rows.append([name, spelled(found.time["step"]), *stations, *stretches])
    columns = ["stations", "separate maps", "coverage, %", "stretches", "straight lines", "coverage, %"]
    show("Left out: RMSE", ["data", "step", *columns], rows)


def _made_up(sensors: int, steps: int) -> tuple[Array, Array, Array, Array]:
    """Positions, times, the true field, and readings with a tenth missing. The field is a sum of travelling waves."""
    random = np.random.default_rng(1)
    positions, hours = random.random((sensors, 2)) * sensors**0.5, np.arange(steps)
    numbers = random.standard_normal((300, 2)) / np.abs(random.standard_normal((300, 1))) / 6
    in_space = np.exp(1j * (positions @ numbers.T + random.uniform(0, 7, 300)))
    in_time = np.exp(1j * np.outer(random.standard_t(3, 300) / 10, hours))
    truth = 20 + (in_space @ in_time).real * 3 / 150**0.5
    values = truth + 0.3 * random.standard_normal((sensors, 1)) + 0.5 * random.standard_normal(truth.shape)
    values[random.random(values.shape) < 0.1] = np.nan
    return positions, HOUR * (450_000 + hours), truth, values


def growth() -> None:
    """Memory is what Python traces, so without the libraries."""
    rows: list[list[object]] = []
    for sensors, steps in ((30, 1_000), (30, 10_000), (300, 1_000)):
        positions, times, _, values = _made_up(sensors, steps)
        seconds, result = _timed(lambda: _estimate(positions, times, values, **HOURLY))  # noqa: B023
        given = {"time": result.summary.time, "noise": result.summary.noise}
        answer, _ = _timed(lambda: _estimate(positions, times, values, **given))  # noqa: B023
        tracemalloc.start()
        result = _estimate(positions, times, values, **HOURLY)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        rows.append([sensors, steps, seconds, answer, peak / 1e6, held / 1e6, (peak - held) / 1e6])
    header = [
        "sensors",
        "steps",
        "CPU seconds",
        "with the terms given",
        "peak MB",
        "data and result",
        "the rest",
    ]
    show("Ten times the steps, or the sensors", header, rows)


def large() -> None:
    positions, times, truth, values = _made_up(5_000, 500)
    start = time.perf_counter()
    seconds, result = _timed(lambda: _estimate(positions, times, values, positions[:2_000] + 0.3, **HOURLY))
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    error = result.series.mean - truth
    row = [
        time.perf_counter() - start,
        seconds,
        peak / 1000,
        _rmse(error),
        100 * np.mean(np.abs(error) < 1.96 * result.series.std),
    ]
    show(
        "5,000 sensors, 500 steps, 2,000 points",
        ["seconds", "CPU seconds", "MB in a process", "RMSE", "coverage, %"],
        [row],
    )


def peer() -> None:
    """A month of the Beijing network, with one day in five hidden at each station."""
    import gpboost

    _, degrees, steps, values = _network("beijing_folds")
    positions = (degrees - degrees.mean(axis=0)) * [85.2, 111.2]
    hidden = (np.arange(len(steps)) // 24 + np.arange(len(values))[:, None]) % 5 == 0
    visible = np.where(hidden, np.nan, values)
    whole, result = _timed(lambda: _estimate(positions, steps, visible, **HOURLY, **ROOT))
    given = {"time": result.summary.time, "noise": result.summary.noise}
    answer, _ = _timed(lambda: _estimate(positions, steps, visible, **given, **ROOT))

    def places(cells: Array) -> Array:
        row, column = np.nonzero(cells)
        return np.column_stack([column, positions[row]])

    def fit() -> Any:
        options = {"cov_function": "matern_space_time", "cov_fct_shape": 0.5, "gp_approx": "vecchia"}
        model = gpboost.GPModel(gp_coords=places(~hidden), num_parallel_threads=1, **options)
        return model.fit(np.sqrt(values[~hidden]), np.ones((np.count_nonzero(~hidden), 1)))

    theirs_fit, model = _timed(fit)
    ones = np.ones((np.count_nonzero(hidden), 1))
    theirs_answer, found = _timed(
        lambda: model.predict(gp_coords_pred=places(hidden), X_pred=ones, predict_var=True)
    )
    ours = result.series.filled_median[hidden] - values[hidden]
    theirs = found["mu"].clip(0) ** 2 - values[hidden]
    rows: list[list[object]] = [
        ["fieldmesh", whole - answer, answer, np.abs(ours).mean(), _rmse(ours)],
        [
            f"GPBoost {gpboost.__version__}, Vecchia",
            theirs_fit,
            theirs_answer,
            np.abs(theirs).mean(),
            _rmse(theirs),
        ],
    ]
    show("Beside GPBoost", ["", "fit, CPU seconds", "answer, CPU seconds", "MAE", "RMSE"], rows)


def _rmse(errors: Array) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def _cpu() -> float:
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    before, found = _cpu(), work()
    return _cpu() - before, found


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    parts = {part.__name__: part for part in (gaps, forecasts, stations, rain, networks, peer, growth, large)}
    for name in sys.argv[1:] or parts:
        if name in ("growth", "large") or (DATA / "aqi36").is_dir():
            with threadpool_limits(1):
                parts[name]()
        else:
            print(f"\nSkipped {name}: there is no {DATA / 'aqi36'}. Set FIELDMESH_DATA.")
