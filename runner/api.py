"""Simulations from Python. docs/python.md is the manual."""

import asyncio
from collections.abc import Coroutine, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, TypeVar, Unpack

from threadpoolctl import threadpool_limits

from .config import Config, RunConfig
from .fleet.launch import run_job
from .job import Job, check_outputs, prepare
from .python.arguments import read_arguments
from .python.notebook import as_html
from .python.settings import config_from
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
    network: Keys
    faults: Keys
    predict: Keys
    plugins: Mapping[str, object]


class Options(Sections, total=False):
    """Of `estimate`."""

    ids: Sequence[str]
    geographic: bool
    covariates: Data
    point_covariates: Data
    times: Data
    point_times: Data
    errors: Data
    name: str
    unit: str
    crs: Any
    trace: AnyPath


class ValidateOptions(Sections, total=False):
    """`overrides` are as for `--set`. Files are written only if `out` is given."""

    data: Keys
    output: Keys
    overrides: Sequence[str]
    out: AnyPath
    plot: bool


class RunOptions(ValidateOptions, total=False):
    trace: AnyPath


def estimate(positions: Data, readings: Data, points: Data = None, **options: Unpack[Options]) -> Result:
    """The field at `points`, or on a grid. For each sensor: a row of `positions`, and one reading or several."""
    return _wait_for(estimate_async(positions, readings, points, **options))


async def estimate_async(
    positions: Data, readings: Data, points: Data = None, **options: Unpack[Options]
) -> Result:
    """`estimate`, with the agents as tasks of the running loop."""
    config = _config("estimate", Options, {"output": {"crs": options.get("crs")}}, options)
    data, asked = read_arguments(config, positions, readings, points, options)
    return await _run(prepare(config, data, asked, options.get("plugins")), options.get("trace"))


def run(source: AnyPath | Data, **options: Unpack[RunOptions]) -> Result:
    """What `fieldmesh run` does. `source` is a config file, a table of readings, a frame, or a config as a dict."""
    return _wait_for(run_async(source, **options))


async def run_async(source: AnyPath | Data, **options: Unpack[RunOptions]) -> Result:
    """`run`, with the agents as tasks of the running loop."""
    job = prepare(_config("run", RunOptions, source, options), plugins=options.get("plugins"))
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


def validate(source: AnyPath | Data, **options: Unpack[ValidateOptions]) -> Validation:
    """What `fieldmesh validate` does, for any `source` of `run`. It returns the content of validation.json."""
    return _wait_for(validate_async(source, **options))


async def validate_async(source: AnyPath | Data, **options: Unpack[ValidateOptions]) -> Validation:
    """`validate`, with the agents as tasks of the running loop."""
    config = _config("validate", ValidateOptions, source, options)
    with threadpool_limits(1, "blas"):
        found = await validate_job(config, plugins=options.get("plugins"))
    if (out := options.get("out")) is not None:
        write_validated(found, Path(out), plot=options.get("plot", True))
    return found.validation


def _config(function: str, known: Any, source: Any, options: Mapping[str, Any]) -> Config:
    for key in options.keys() - known.__optional_keys__:
        raise TypeError(f"{function}() got an unexpected keyword argument '{key}'")
    keys = RunConfig.model_fields.keys() - {"plugins"}
    sections = {key: value for key, value in options.items() if key in keys and value is not None}
    return config_from(source, sections, options.get("overrides", ()))


async def _run(job: Job, trace: AnyPath | None) -> Result:
    # The last bits of a product depend on the number of threads, and a result must not.
    with threadpool_limits(1, "blas"):
        return replace(await run_job(job, None if trace is None else Path(trace)), view=as_html)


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
