"""Simulations from Python. docs/python.md is the manual."""

import asyncio
from collections.abc import Coroutine, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, TypeVar, Unpack

from ..model.errors import InputError
from ..model.machine import one_blas_thread
from .config import Config, RunConfig
from .fleet.launch import run_job
from .job import Job, check_outputs, check_validation_outputs, prepare
from .python.arguments import read_arguments
from .python.frames import config_from
from .python.notebook import as_html
from .result import Result
from .validation.scores import Validation
from .validation.validate import validate_job, write_validated
from .writing import write_result

AnyPath: TypeAlias = str | PathLike[str]
Keys: TypeAlias = Mapping[str, Any]
Data: TypeAlias = Any  # an array, a list, a dict or a frame

T = TypeVar("T")


class Sections(TypedDict, total=False):
    """The keys and sections of a config, and the user's own objects by name."""

    seed: int
    kernel: Keys
    noise: Keys
    mean: Keys
    transform: Keys
    time: Keys
    solver: Keys
    suspects: Keys
    band: Keys
    calibration: Keys
    network: Keys
    faults: Keys
    predict: Keys
    plugins: Mapping[str, object]


class ArrayOptions(Sections, total=False):
    """What may be told of readings that come as arrays."""

    ids: Sequence[str]
    geographic: bool
    covariates: Data
    times: Data
    errors: Data
    reference: Data
    secondary: Data
    name: str
    unit: str
    crs: Any
    output: Keys


class Options(ArrayOptions, total=False):
    """Of `estimate`."""

    point_covariates: Data
    point_times: Data
    trace: AnyPath


class TableOptions(Sections, total=False):
    """`overrides` are as for `--set`. Files are written only if `out` is given."""

    data: Keys
    output: Keys
    overrides: Sequence[str]
    out: AnyPath
    plot: bool


class RunOptions(TableOptions, total=False):
    trace: AnyPath


class ValidateOptions(TableOptions, ArrayOptions, total=False):
    """Those of arrays go with `readings`."""


def estimate(positions: Data, readings: Data, points: Data = None, **options: Unpack[Options]) -> Result:
    """Estimate the field from readings that are already sorted out. Nothing is guessed from the values.

    Args:
        positions: A row of 1 to 3 coordinates for each sensor; or a frame, GeoPandas points, or a dict by id.
        readings: For each sensor a number or a list of them; or the name of a column of `positions`. A dict,
            series or frame with labels is matched to the sensors by those. NaN is skipped and counted.
        points: Where to estimate, like `positions`. Default: a grid around the sensors.
        ids: Of the sensors. Default: from `positions` or `readings`; else "0", "1" and so on. An id that
            several rows have at different positions is a moving sensor.
        geographic: Whether the coordinates are longitude and latitude. Default: as their names or system say.
        covariates, point_covariates: A dict or a frame, with a number for each sensor and for each point. Those
            of `calibration` may be shaped as `readings`.
        times: Shaped as `readings`, or one row for all: POSIX seconds, datetimes or ISO text. No zone means UTC.
        point_times: With `time`: one for each point. Default: every step.
        errors: Each reading's standard deviation: shaped as `readings`, one for each sensor, or one for all.
        reference: The sensors to trust: their ids, True or False for each row of `positions`, or a cell for a column
            of it, as in {"kind": "reference"}.
        secondary: Other quantities, each shaped as `readings` with NaN where it is not known: a dict, a frame, or
            the names of columns of `positions`.
        name, unit, crs: Of the quantity and of the coordinates, for pictures and files.
        seed, kernel, noise, mean, transform, time, solver, suspects, band, calibration, network, faults, predict: As
            in a config, with a dict for each section.
        plugins: Your own kernels and means, by name.
        trace: A file to record the agents' messages in.

    Returns:
        The field, the sensors' table and a summary. A run that did not converge returns too: see `summary.converged`.

    Raises:
        InputError: An argument or a setting is wrong.
        RunError: The network gave no answer.
    """
    return _wait_for(estimate_async(positions, readings, points, **options))


async def estimate_async(
    positions: Data, readings: Data, points: Data = None, **options: Unpack[Options]
) -> Result:
    """`estimate`, with the agents as tasks of the running loop. It can be cancelled."""
    config = _config("estimate", Options, {"output": {"crs": options.get("crs")}}, options)
    data, asked = read_arguments(config, positions, readings, points, options)
    trace = options.get("trace")
    return await _run(prepare(config, data, asked, options.get("plugins"), quick=trace is None), trace)


def run(source: AnyPath | Data, **options: Unpack[RunOptions]) -> Result:
    """Estimate the field from a table of readings, as `fieldmesh run` does.

    Args:
        source: The path of a config or of a table of readings, a config as a dict, or a frame. A frame is read
            by the rules for files.
        data, output: These sections of a config. The keys of any section go on top of those of `source`.
        seed, kernel, noise, mean, transform, time, solver, suspects, band, calibration, network, faults, predict: As
            in a config, with a dict for each section.
        plugins: Your own kernels and means, by name.
        overrides: As for `--set`, such as ["kernel.support=500"].
        out: The folder for the output files. Without it, none are written.
        plot: False leaves the picture and the page out of `out`.
        trace: A file to record the agents' messages in.

    Returns:
        The field, the sensors' table and a summary. A run that did not converge returns too: see `summary.converged`.

    Raises:
        InputError: A file or a setting is wrong, or leaves a choice that the message lists.
        RunError: The network gave no answer.
    """
    return _wait_for(run_async(source, **options))


async def run_async(source: AnyPath | Data, **options: Unpack[RunOptions]) -> Result:
    """`run`, with the agents as tasks of the running loop. It can be cancelled."""
    job = prepare(
        _config("run", RunOptions, source, options),
        plugins=options.get("plugins"),
        quick=options.get("trace") is None,
    )
    if (out := options.get("out")) is not None:
        check_outputs(job, Path(out))
    result = await _run(job, options.get("trace"))
    if out is not None:
        write_result(
            result,
            Path(out),
            job.config.settings.output,
            plot=options.get("plot", True),
            backdrop=job.backdrop(),
        )
    return result


def validate(source: AnyPath | Data, readings: Data = None, **options: Unpack[ValidateOptions]) -> Validation:
    """Score the model on readings that it was not given, as `fieldmesh validate` does.

    Args:
        source: The path of a config or of a table of readings, a config as a dict, or a frame.
            With `readings`, the sensors' positions.
        readings, ids, geographic, covariates, times, errors, reference, secondary, name, unit, crs: As for `estimate`.
        data, output: These sections of a config. The keys of any section go on top of those of `source`.
        seed, kernel, noise, mean, transform, time, solver, suspects, band, calibration, network, faults, predict: As
            in a config, with a dict for each section.
        plugins: Your own kernels and means, by name.
        overrides: As for `--set`, such as ["kernel.support=500"].
        out: The folder for validation.json and its tables. Without it, none are written.
        plot: False leaves the picture out of `out`.

    Returns:
        The keys of validation.json as attributes, such as `rmse`, `coverage` and `verdict`.

    Raises:
        InputError: A file or a setting is wrong, or leaves a choice that the message lists.
        RunError: The network gave no answer.
    """
    return _wait_for(validate_async(source, readings, **options))


async def validate_async(
    source: AnyPath | Data, readings: Data = None, **options: Unpack[ValidateOptions]
) -> Validation:
    """`validate`, with the agents as tasks of the running loop. It can be cancelled."""
    if readings is None:
        config, data = _config("validate", TableOptions, source, options), None
    elif "data" in options:
        raise InputError(
            "the section data tells how to read a table, so it does not go with readings as arrays."
        )
    else:
        config = _config("validate", ValidateOptions, {"output": {"crs": options.get("crs")}}, options)
        data, _ = read_arguments(config, source, readings, None, options)
    if (out := options.get("out")) is not None:
        check_validation_outputs(config, Path(out))
    with one_blas_thread():
        found = await validate_job(config, data, plugins=options.get("plugins"))
    if out is not None:
        write_validated(found, Path(out), plot=options.get("plot", True))
    return found.validation


# Each twin takes the same arguments, and `help()` should list them there too.
for _blocking, _twin in ((estimate, estimate_async), (run, run_async), (validate, validate_async)):
    _twin.__doc__ = f"{_twin.__doc__}\n\n    {_blocking.__doc__}"


def _config(function: str, known: Any, source: Any, options: Mapping[str, Any]) -> Config:
    for key in options.keys() - known.__optional_keys__:
        raise TypeError(f"{function}() got an unexpected keyword argument '{key}'")
    keys = RunConfig.model_fields.keys() - {"plugins"}
    sections = {key: value for key, value in options.items() if key in keys and value is not None}
    return config_from(source, sections, options.get("overrides", ()))


async def _run(job: Job, trace: AnyPath | None) -> Result:
    with one_blas_thread():
        return replace(await run_job(job, None if trace is None else Path(trace), keep=True), view=as_html)


def _wait_for(work: Coroutine[Any, Any, T]) -> T:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _in_a_thread(work)
    return asyncio.run(work)


def _in_a_thread(work: Coroutine[Any, Any, T]) -> T:
    """As in Jupyter, where this thread's loop is taken. Its stop button interrupts this thread alone."""
    loop = asyncio.new_event_loop()
    task = loop.create_task(work)

    async def outcome() -> T:
        return await task

    def drive() -> T:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            return runner.run(outcome())

    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(drive).result()
        except KeyboardInterrupt:
            with suppress(RuntimeError):  # the loop has just closed
                loop.call_soon_threadsafe(task.cancel)
            raise
