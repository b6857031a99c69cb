"""What a job makes of tracks: its grid and steps, and tracks that are inferred or generated."""

import numpy as np
import pytest

from fieldmesh.model.errors import InputError
from fieldmesh.runner import estimate
from fieldmesh.runner.job import prepare
from fieldmesh.runner.python.arguments import read_arguments
from fieldmesh.runner.python.frames import config_from

START, HOURLY = 1_700_000_000 // 3600 * 3600, {"step": "1h"}


def job(source, **sections):
    return prepare(config_from(source, sections), quick=True)


def ride(count=600, seconds=5):
    turn = np.linspace(0, 2 * np.pi, count, endpoint=False)
    time = (START + seconds * np.arange(count)).astype("datetime64[s]")
    return {"x": 1000 * np.cos(turn), "y": 500 * np.sin(turn), "time": time, "value": np.cos(turn)}


def test_the_grid_covers_the_track_and_the_steps_hold_several_readings():
    found = job({"sensor": ["bike"] * 600, **ride()}, time={})
    assert np.ptp(found.points.coordinates, axis=0) == pytest.approx([2000, 1000], rel=0.03)
    assert found.config.settings.time.step == 60 and 150_000 < found.steps * len(found.points) < 210_000


def test_places_that_are_seldom_read_again_are_one_track():
    found = job(ride(900, 300), time=HOURLY, solver={"method": "exact"}, network={"agents": 4})
    assert found.data.ids == ("track",) and len(found.readings[0].positions) == 900
    assert "track of one moving sensor" in " ".join(found.data.notes)


def test_places_that_are_read_again_or_a_model_that_takes_no_tracks_keep_their_sensors():
    again = {name: np.tile(column[::10], 10) for name, column in ride().items()} | {
        "time": ride(600, 60)["time"]
    }
    assert len(job(again, time=HOURLY).data.ids) == 60
    formula = {"kind": "formula", "formula": "exp(a * x)", "parameters": {"a": [-1, 1]}}
    assert len(job(ride(50, 3600), time=HOURLY, mean=formula).data.ids) == 50
    assert len(job({"line": np.arange(50) // 10, **ride(50)}, mean=formula).data.ids) == 50


def test_a_raster_gives_a_covariate_along_a_track(tmp_path):
    cells = "\n".join(" ".join(str(10 * column) for column in range(11)) for _ in range(12))
    (tmp_path / "road.asc").write_text(
        f"ncols 11\nnrows 12\nxllcorner -1100\nyllcorner -900\ncellsize 150\n{cells}\n"
    )
    found = job(
        {"sensor": ["bike"] * 600, **ride()},
        mean={"covariates": ["road"]},
        predict={"rasters": {"road": tmp_path / "road.asc"}},
    )
    batch = found.readings[0]
    inner = batch.positions[:, 0] < 475
    assert batch.covariates["road"][inner] == pytest.approx((batch.positions[inner, 0] + 1025) / 15)
    assert batch.positions[:, 0].max() <= 550 and found.notices[0].count == 600 - len(batch.values)


SYNTHETIC = {
    "sensors": 5,
    "moving": 2,
    "stride": 0.5,
    "counts": [40],
    "bounds": [[0, 10], [0, 10]],
    "noise": 0.0,
}


def test_generated_sensors_move_at_their_stride_and_read_the_truth_there():
    data = job({"synthetic": {**SYNTHETIC, "truth": "x + 2 * y"}}).data
    assert data.moving.tolist() == [False] * 3 + [True] * 2
    assert data.value == pytest.approx(data.position @ [1, 2])
    strides = np.linalg.norm(np.diff(data.position[data.sensor == 4], axis=0), axis=1)
    assert np.median(strides) == pytest.approx(0.5) and strides.max() < 0.5 + 1e-9


def arguments(positions, readings, calibration=None, **options):
    config = config_from({}, {"calibration": calibration or {}})
    return read_arguments(config, positions, readings, None, options)[0]


FRAME = {
    "sensor": ["ref", "box", "bus", "bus", "bus"],
    "kind": ["reference", "cheap", "mobile", "mobile", "mobile"],
    "x": [0.0, 1, 2, 2.001, 4],
    "y": [0.0, 1, 0, 0, 0],
    "Cd": [1.0, 2, np.nan, 4, 5],
    "Ni": [np.nan, 6, 7, 8, 9],
    "rh": [np.nan, 50, 60, 70, 80],
}


@pytest.mark.parametrize(
    "reference", [["ref"], "ref", [True, False, False, False, False], {"kind": "reference"}]
)
def test_estimate_takes_tracks_references_and_other_quantities_from_a_frame(reference):
    data = arguments(FRAME, "Cd", {"covariates": ["rh"]}, reference=reference, secondary=["Ni"])
    assert data.ids == ("ref", "box", "bus") and data.references == ("ref",)
    assert data.position[:, 0].tolist() == [0, 1, 2.001, 4] and data.covariates["rh"][1:].tolist() == [
        50,
        70,
        80,
    ]
    assert data.secondary["Ni"].position[:, 0].tolist() == [1, 2, 2.001, 4] and not data.notices
    assert list(data.classes) == (["cheap", "mobile"] if isinstance(reference, dict) else [])


def test_estimate_takes_them_shaped_as_the_readings():
    data = arguments(
        [[0, 0], [1, 1]],
        [[1, 2], [3, np.nan, 5]],
        {"covariates": ["rh", "age"]},
        secondary={"Ni": [[np.nan, 6], [7, 8, 9]]},
        covariates={"rh": [[10, 20], [30, 40, 50]], "age": [1, 2]},
    )
    assert data.covariates["rh"].tolist() == [10, 20, 30, 50] and data.covariates["age"].tolist() == [
        1,
        1,
        2,
        2,
    ]
    assert data.secondary["Ni"].sensor.tolist() == [0, 1, 1, 1] and data.position is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": [False, False, True, False, True]}, 'True in some rows of sensor "bus"'),
        ({"reference": [False] * 5}, "True for no sensor"),
        ({"reference": ["nobody"]}, 'no sensor "nobody"'),
        ({"secondary": [[1, 2, 3, 4, 5]]}, "needs the names"),
        ({"secondary": {"time": [1, 2, 3, 4, 5]}}, "is taken"),
        ({"calibration": {"covariates": ["age"]}}, 'calibration names "age"'),
    ],
)
def test_estimate_refuses_what_it_cannot_match(options, message):
    with pytest.raises(InputError, match=message):
        estimate(FRAME, "Cd", **options)
