import asyncio
import re
import runpy
import threading
from pathlib import Path

import numpy as np
import oracle
import pytest
from networks import scenario

from fieldmesh.model.errors import InputError
from fieldmesh.runner import estimate, estimate_async, run, validate

ROOT = Path(__file__).parents[2]
CASE = scenario(1, 10)


async def test_both_forms_work_inside_a_running_loop_and_leave_no_task():
    tasks = asyncio.all_tasks()
    awaited = await estimate_async(CASE.positions, CASE.readings, CASE.points, **CASE.model)
    blocking = estimate(CASE.positions, CASE.readings, CASE.points, **CASE.model)
    oracle.assert_matches(awaited.field, CASE.oracle())
    assert awaited.field.mean.tobytes() == blocking.field.mean.tobytes()
    assert asyncio.all_tasks() == tasks


async def test_a_cancelled_run_leaves_no_task():
    tasks = asyncio.all_tasks()
    running = asyncio.create_task(estimate_async(CASE.positions, CASE.readings, **CASE.model))
    for _ in range(10):
        await asyncio.sleep(0)
    assert len(asyncio.all_tasks() - tasks) == 11
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running
    assert asyncio.all_tasks() == tasks


async def test_a_notebook_s_stop_button_ends_the_work(monkeypatch):
    started, ended = threading.Event(), []

    async def endless(*_, **__):
        started.set()
        try:
            await asyncio.Event().wait()
        finally:
            ended.append(True)

    def interrupted(_):
        started.wait()
        raise KeyboardInterrupt

    monkeypatch.setattr("fieldmesh.runner.api.run_job", endless)
    monkeypatch.setattr("concurrent.futures.Future.result", interrupted)
    with pytest.raises(KeyboardInterrupt):
        estimate(CASE.positions, CASE.readings, **CASE.model)
    assert ended


def test_readings_may_be_a_vector_or_a_matrix_and_settings_numpy_numbers():
    matrix = np.random.default_rng(0).random((10, 3))
    kernel = CASE.model["kernel"] | {"support": np.float32(0.5)}
    thrice = estimate(CASE.positions, matrix, CASE.points, kernel=kernel, noise={"variance": 0.3})
    once = estimate(CASE.positions, matrix.mean(axis=1), CASE.points, kernel=kernel, noise={"variance": 0.1})
    np.testing.assert_allclose(thrice.field.mean, once.field.mean)
    assert thrice.sensors.count.tolist() == [3] * 10


def test_the_default_grid_covers_the_sensors_with_square_cells():
    result = estimate(CASE.positions * [3, 1], CASE.readings, **CASE.model)
    x, y = (np.unique(axis) for axis in result.field.points.coordinates.T)
    assert result.grid == (len(x), len(y))
    assert x[1] - x[0] == pytest.approx(y[1] - y[0])
    assert y[0] <= CASE.positions[:, 1].min() and y[-1] >= CASE.positions[:, 1].max()


def test_the_default_grid_goes_the_short_way_across_the_date_line():
    result = estimate([[179, 10], [-179, 11], [-178, 9]], [1, 2, 3], geographic=True, **CASE.model)
    assert np.ptp(result.field.points.coordinates[:, 0]) == pytest.approx(3)


def test_no_points_give_the_sensors_alone():
    result = estimate(CASE.positions, CASE.readings, np.zeros((0, 2)), **CASE.model)
    assert (len(result.field.mean), len(result.sensors.mean)) == (0, 10)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"readings": [1, 2]}, "each of the 10 sensors"),
        ({"readings": [np.nan] * 10}, "finite"),
        ({"readings": ["warm"] * 10}, "must be numbers"),
        ({"readings": [[]] * 10}, "no readings"),
        ({"points": [[1, 2, 3]]}, "a row of x, y"),
        ({"positions": np.zeros((10, 4))}, "1, 2 or 3 coordinates"),
        ({"ids": ["a"] * 9}, "an id for each"),
        ({"covariates": {"height": np.ones(10)}, "mean": {"covariates": ["height"]}}, "point_covariates"),
        ({"kernel": {"rang": 1}}, 'unknown key "rang"'),
    ],
)
def test_wrong_arguments_are_named(change, words):
    with pytest.raises(InputError, match=words):
        estimate(
            **{
                "positions": CASE.positions,
                "readings": CASE.readings,
                "points": CASE.points,
                **CASE.model,
                **change,
            }
        )


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_first_program_in_the_docs_runs(page, tmp_path, capsys):
    program = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)[0]
    (tmp_path / "program.py").write_text(program, "utf-8")
    runpy.run_path(str(tmp_path / "program.py"))
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("calibration.csv", {"data": {"reference": ["s0", "s1"]}}),
        ("sensors.geojson", {"output": {"formats": ["geojson"]}}),
        ("field.nc", {"output": {"formats": ["netcdf"]}}),
    ],
)
def test_no_output_replaces_an_input(tmp_path, name, options):
    text = "sensor,lon,lat,value\n" + "".join(
        f"s{n},11.{n}1,46.{n * n % 7}1,{20 + n % 3}.5\n" for n in range(8)
    )
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="is an input"):
        run(tmp_path / name, out=tmp_path, **options)
    assert (tmp_path / name).read_text() == text


def test_no_validation_replaces_an_input(tmp_path):
    text = "x,y,value\n" + "".join(f"{n},{n * n % 7},{20 + n % 3}.5\n" for n in range(8))
    (tmp_path / "validation.csv").write_text(text)
    with pytest.raises(InputError, match="is an input"):
        validate(tmp_path / "validation.csv", out=tmp_path)
    assert (tmp_path / "validation.csv").read_text() == text
