"""Simulations from Python. docs/python.md is the manual."""

import asyncio
from collections.abc import Coroutine, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..model.arrays import Indices, Vector
from ..model.errors import InputError
from ..model.geometry.sites import Sites, numbers
from .config import Config, load_config, make_config
from .fleet.launch import run_job
from .inputs.dataset import Dataset
from .job import Job, check_outputs, prepare
from .outputs.files import write_result
from .result import Result

AnyPath: TypeAlias = str | PathLike[str]
SensorReadings: TypeAlias = ArrayLike | Sequence[ArrayLike]
Table: TypeAlias = Mapping[str, Any]


class Options(TypedDict, total=False):
    """Of `estimate`. From `seed` on, these are the keys and sections of a config."""

    ids: Sequence[str]
    geographic: bool
    covariates: Mapping[str, ArrayLike]
    point_covariates: Mapping[str, ArrayLike]
    plugins: Mapping[str, object]
    trace: AnyPath
    seed: int
    kernel: Table
    noise: Table
    mean: Table
    transform: Table
    solver: Table
    suspects: Table
    network: Table
    faults: Table
    predict: Table


class RunOptions(TypedDict, total=False):
    """Of `run`. `overrides` are as for `--set`. Files are written only if `out` is given."""

    overrides: Sequence[str]
    out: AnyPath
    plot: bool
    plugins: Mapping[str, object]
    trace: AnyPath


def estimate(
    positions: ArrayLike,
    readings: SensorReadings,
    points: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Result:
    """The field at `points`, or on a grid. For each sensor: a row of `positions`, and one reading or several."""
    return _wait_for(estimate_async(positions, readings, points, **options))


async def estimate_async(
    positions: ArrayLike,
    readings: SensorReadings,
    points: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Result:
    """`estimate`, with the agents as tasks of the running loop."""
    for key in options.keys() - Options.__optional_keys__:
        raise TypeError(f"estimate() got an unexpected keyword argument '{key}'")
    arrays = ("ids", "geographic", "covariates", "point_covariates", "plugins", "trace")
    config = make_config(
        {key: _plain(value) for key, value in options.items() if key not in arrays}, Path(), "settings"
    )
    sites = Sites.of(positions, options.get("covariates"), geographic=options.get("geographic", False))
    data = Dataset(_ids(options.get("ids"), len(sites)), sites, *_flatten(readings, len(sites)))
    asked = None if points is None else _points(points, options.get("point_covariates"), sites)
    return await _run(prepare(config, data, asked, options.get("plugins")), options.get("trace"))


def run(source: AnyPath | Table, **options: Unpack[RunOptions]) -> Result:
    """What `fieldmesh run` does. `source` is a config file, a table of readings, or a config as a dict."""
    return _wait_for(run_async(source, **options))


async def run_async(source: AnyPath | Table, **options: Unpack[RunOptions]) -> Result:
    """`run`, with the agents as tasks of the running loop."""
    for key in options.keys() - RunOptions.__optional_keys__:
        raise TypeError(f"run() got an unexpected keyword argument '{key}'")
    config = _config(source, options.get("overrides", ()))
    job = prepare(config, plugins=options.get("plugins"))
    if (out := options.get("out")) is not None:
        check_outputs(job, Path(out))
    result = await _run(job, options.get("trace"))
    if out is not None:
        write_result(result, Path(out), config.settings.output, plot=options.get("plot", True))
    return result


async def _run(job: Job, trace: AnyPath | None) -> Result:
    # The last bits of a product depend on the number of threads, and a result must not.
    with threadpool_limits(1, "blas"):
        return await run_job(job, None if trace is None else Path(trace))


def _wait_for(work: Coroutine[Any, Any, Result]) -> Result:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:  # as in Jupyter, where this thread's loop is taken
            return thread.submit(asyncio.run, work).result()
    return asyncio.run(work)


def _config(source: AnyPath | Table, overrides: Sequence[str]) -> Config:
    if isinstance(source, Mapping):
        return make_config(_plain(source), Path(), "settings", overrides)
    return load_config(Path(source), overrides)


def _plain(value: Any) -> Any:
    """As TOML would give it: numpy's numbers and paths are welcome in settings."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def _ids(given: Sequence[str] | None, count: int) -> tuple[str, ...]:
    ids = tuple(map(str, range(count) if given is None else given))
    if not len(ids) == len(set(ids)) == count:
        raise InputError(f"ids must hold a different id for each of the {count} sensors.")
    return ids


def _flatten(readings: Any, count: int) -> tuple[Indices, Vector]:
    """The sensor and the value of each reading."""
    if not hasattr(readings, "__len__") or len(readings) != count:
        raise InputError(f"readings must hold a number, or a list of them, for each of the {count} sensors.")
    if isinstance(readings, np.ndarray) and readings.dtype != object and readings.ndim <= 2:
        values = numbers(readings, "readings")
        return np.repeat(np.arange(count), values.size // max(count, 1)), values.ravel()
    lists = [numbers(own, f"the readings of sensor {place}").ravel() for place, own in enumerate(readings)]
    return np.repeat(np.arange(count), [len(own) for own in lists]), np.concatenate([np.zeros(0), *lists])


def _points(points: ArrayLike, covariates: Mapping[str, ArrayLike] | None, sensors: Sites) -> Sites:
    sites = Sites.of(points, covariates, geographic=sensors.geographic, what="points")
    if sites.axes != sensors.axes:
        raise InputError(f"points must have a row of {', '.join(sensors.axes)} for each place.")
    if sites.covariates.keys() != sensors.covariates.keys():
        raise InputError(
            f"point_covariates must have the same names as covariates: {list(sensors.covariates)}."
        )
    return sites
