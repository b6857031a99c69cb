"""A study: one run for each combination of some keys' values and each seed. docs/network/studies.md is the manual."""

import asyncio
import hashlib
import itertools
import json
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...files.inputs.disk import find_files
from ...model.errors import FieldmeshError, InputError, RunError
from ...model.machine import one_blas_thread
from ..config import Config
from ..fleet.launch import run_job
from ..job import check_folder, prepare
from ..python.frames import config_from
from .tables import SCORES, Row, Study, shown

_JOURNAL, _FORMAT = "journal.jsonl", 1
_WRITE_EVERY = 2.0  # seconds between two versions of runs.csv, while the study goes on


class _Run(NamedTuple):
    labels: Row  # the varied keys, and the seed
    config: Config | InputError
    key: str | None  # stands for all that its row depends on, where that can be told


def study(
    config: Any,
    vary: Mapping[str, Sequence[Any]] | None = None,
    seeds: int | Iterable[int] = 1,
    executor: Executor | int | None = None,
    *,
    out: str | PathLike[str] | None = None,
    overrides: Sequence[str] = (),
    plugins: Mapping[str, object] | None = None,
    plot: bool = True,
    on_progress: Callable[[str, int, int], None] | None = None,
) -> Study:
    """What `fieldmesh study` does: a run for each combination of the varied values and each seed.

    Args:
        config: Any `source` of `run`.
        vary: The values of each key to vary, as in `{"faults.loss": [0, 0.2]}`.
        seeds: How many, counted on from the config's `seed`; or the seeds themselves.
        executor: Any `concurrent.futures.Executor`, a Dask client, or a number of processes. By default, a process
            for each core.
        out: A folder for the files. Rows that it already holds for the same config and inputs are not run again.
        overrides: As for `--set`, for all runs.
        plugins: The user's own objects, by name. Rows made with these are never taken from `out`.
        plot: Whether to write the plots too.
        on_progress: Told "runs", how many are done, and how many there are.

    Returns:
        The rows, in the order of the values and then of the seeds. A run that fails is a row with its `error`.
    """
    if isinstance(executor, int) and executor < 1:
        raise InputError("a study needs one worker or more.")
    varied = _values_by_key(vary or {})
    runs = _plan(config, varied, seeds, overrides, lasting=out is not None and not plugins)
    folder = None if out is None else Path(out)
    if folder is not None:
        check_folder(folder)
    known = _read_journal(folder) if folder else {}
    scores: dict[int, Row] = {}
    for number, run in enumerate(runs):
        if isinstance(run.config, InputError):
            scores[number] = _failed(run.config)
        elif run.key in known:
            scores[number] = known[run.key or ""]

    def so_far() -> Study:
        return Study(list(varied), [runs[number].labels | scores[number] for number in sorted(scores)])

    waiting = {number: run.config for number, run in enumerate(runs) if number not in scores}
    written = time.monotonic()
    try:
        with _started(waiting, plugins, executor) as futures:
            for future in as_completed(futures):
                number = futures[future]
                scores[number] = future.result()
                if folder is not None:
                    _note(folder, runs[number].key, scores[number])
                    if time.monotonic() > written + _WRITE_EVERY:
                        so_far().write_runs(folder)
                        written = time.monotonic()
                if on_progress is not None:
                    on_progress("runs", len(scores), len(runs))
    except BrokenExecutor as error:
        raise RunError(f"a worker of the study died, perhaps for want of memory: {error}") from None
    finally:
        if folder is not None and scores:
            so_far().write_runs(folder)
    done = so_far()
    return done if folder is None else replace(done, written=done.write(folder, plot=plot))


def _values_by_key(vary: Mapping[str, Any]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for key, values in vary.items():
        if key == "seed":
            raise InputError("the seed is not varied like other keys: give the seeds, or their number.")
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"vary: {key} needs a list of values, not {values!r:.60}.")
        varied[key] = [
            value.tolist() if isinstance(value, np.generic | np.ndarray) else value for value in values
        ]
        if not varied[key] or len(set(map(shown, varied[key]))) < len(varied[key]):
            raise InputError(f"vary: {key} needs one value or more, and each only once.")
    return varied


def _plan(
    source: Any,
    varied: dict[str, list[Any]],
    seeds: int | Iterable[int],
    overrides: Sequence[str],
    lasting: bool,
) -> list[_Run]:
    """A combination that makes no config gives failed rows. If none makes one, that is a slip, and is raised."""
    variants: list[tuple[Row, Config | InputError]] = []
    for values in itertools.product(*varied.values()):
        labels = dict(zip(varied, values, strict=True))
        try:
            settings = [f"{key}={_toml(value)}" for key, value in labels.items()]
            variants.append((labels, config_from(source, {}, [*overrides, *settings])))
        except InputError as error:
            variants.append((labels, error))
    configs = [config for _, config in variants if isinstance(config, Config)]
    if not configs:
        raise InputError(str(variants[0][1]))
    first = configs[0].settings.seed
    chosen = list(range(first, first + seeds)) if isinstance(seeds, int) else [int(seed) for seed in seeds]
    if not chosen or min(chosen) < 0:
        raise InputError("a study needs one seed or more, and none may be negative.")
    runs: list[_Run] = []
    for labels, config in variants:
        stamp = _fingerprint(config) if lasting and isinstance(config, Config) else None
        for seed in chosen:
            seeded = config
            if isinstance(config, Config):
                seeded = replace(config, settings=config.settings.model_copy(update={"seed": seed}))
            runs.append(_Run(labels | {"seed": seed}, seeded, stamp and f"{stamp}-{seed}"))
    return runs


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)


def _fingerprint(config: Config) -> str | None:
    """Of the release, the settings but for the seed, and the files that they name. None if a frame stands for one."""
    settings = config.settings
    if config.held:
        return None
    digest = hashlib.blake2b(version("fieldmesh").encode(), digest_size=16)
    digest.update(settings.model_dump_json(exclude={"seed"}).encode())
    names = settings.input_files()
    try:
        for source in (reference.rpartition(":")[0] for reference in settings.plugins.values()):
            spec = None if source.endswith(".py") else find_spec(source)
            names.append(spec.origin if spec and spec.origin else source)
        for path in find_files(names, config.base).values():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "blake2b").digest())
    except (InputError, OSError, ImportError, ValueError):  # the run will say what is wrong with it
        return None
    return digest.hexdigest()


@contextmanager
def _started(
    configs: Mapping[int, Any], plugins: Mapping[str, object] | None, executor: Any
) -> Generator[dict[Future[Row], int]]:
    """Each run's future, with its number. Those that have not ended by the exit are given up."""
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())  # for an executor of threads
        if configs and (executor is None or isinstance(executor, int)):
            import loky  # unlike the standard pool, it takes functions from a notebook, and needs no guard of main

            executor = loky.ProcessPoolExecutor(min(executor or loky.cpu_count(), len(configs)))
            stack.callback(executor.shutdown, kill_workers=True)
        elif hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        futures: dict[Future[Row], int] = {}
        stack.callback(lambda: [future.cancel() for future in futures])
        for number, config in configs.items():
            futures[executor.submit(_score, config, plugins)] = number
        yield futures


def _score(config: Config, plugins: Mapping[str, object] | None) -> Row:
    """One run, in a worker."""
    try:
        with one_blas_thread():
            summary = asyncio.run(run_job(prepare(config, plugins=plugins))).summary
    except Exception as error:  # whatever it is, the other runs go on
        return _failed(error)
    return {name: getattr(summary, name) for name in SCORES} | {"converged": summary.converged, "error": None}


def _failed(error: Exception) -> Row:
    cause = str(error) if isinstance(error, FieldmeshError) else f"{type(error).__name__}: {error}"
    return dict.fromkeys(SCORES) | {"converged": False, "error": cause}


def _read_journal(folder: Path) -> dict[str, Row]:
    """The scores of the runs that have ended, by their keys."""
    known: dict[str, Row] = {}
    with suppress(FileNotFoundError):
        for line in (folder / _JOURNAL).read_bytes().splitlines():
            with suppress(ValueError, KeyError, TypeError):  # a line that a kill cut short is run again
                entry = json.loads(line)
                if entry["format"] == _FORMAT:
                    known[entry["key"]] = {
                        name: entry["row"][name] for name in (*SCORES, "converged", "error")
                    }
    return known


def _note(folder: Path, key: str | None, row: Row) -> None:
    """A run that failed is left out, and so tried again: its cause may have passed."""
    if key is not None and row["error"] is None:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / _JOURNAL).open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps({"format": _FORMAT, "key": key, "row": row}))
