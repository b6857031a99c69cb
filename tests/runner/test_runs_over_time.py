"""`[time]` from a file to files, over each transport, and in replay."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import pytest
import valley
from time_logs import HOUR, START, log
from traced import files, files_of, record, replay

from fieldmesh import configs
from fieldmesh.runner import estimate, run
from fieldmesh.runner.cli.report import config_snippet

CASE = log(3, 6, 24)


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("time")
    config = {
        "data": {"readings": str(CASE.write(folder / "log.csv"))},
        "time": {"step": "1h", "ahead": "2h", "terms": [{"space": "askey", "time": "matern32"}]},
        "network": {"agents": 3},
        "predict": {"grid": [3, 2]},
    }
    record(folder, config)
    return folder, config


def test_the_tables_have_a_row_for_each_step(recorded):
    field, series = (table(recorded[0] / "run" / name) for name in ("field.csv", "series.csv"))
    hours = [f"2021-03-{1 + hour // 24:02}T{hour % 24:02}:00:00Z" for hour in range(26)]
    assert [row["time"] for row in field] == np.repeat(hours, 6).tolist()
    assert [row["time"] for row in series] == hours * 6
    assert ",".join(series[0]).startswith(
        "sensor,time,count,average,mean,std,filled,filled_lower,filled_upper"
    )
    assert all((row["count"] == "0") == (row["average"] == "") and row["filled"] for row in series)


@pytest.mark.parametrize("transport", ["tcp", "mqtt"])
def test_real_links_change_no_bit(recorded, transport, tmp_path):
    folder, config = recorded
    network = {"agents": 3, "transport": transport, "processes": 2}
    run(config | {"network": network}, out=tmp_path, plot=False)
    for name in ("field.csv", "series.csv", "sensors.csv"):
        assert (tmp_path / name).read_bytes() == (folder / "run" / name).read_bytes()


def test_a_replay_writes_the_same_files(recorded):
    folder, _ = recorded
    assert files_of(replay(folder / "trace.jsonl"), folder) == files(folder / "run")
    assert (folder / "replayed/series.csv").read_bytes() == (folder / "run/series.csv").read_bytes()


def test_the_printed_terms_give_the_same_map(recorded):
    fitted = run(recorded[1])
    pasted = run(recorded[1] | tomllib.loads("\n".join(config_snippet(fitted.summary))))
    assert not pasted.summary.fitted
    np.testing.assert_allclose(pasted.field.mean, fitted.field.mean, atol=1e-6)


def test_points_with_a_column_of_times_get_one_row_each(recorded, tmp_path):
    (tmp_path / "at.csv").write_text("x,y,time\n.5,.5,2021-03-01T09:40Z\n.2,.1,2021-03-01T03:00+01:00\n")
    field = run(recorded[1] | CASE.given() | {"predict": {"points": str(tmp_path / "at.csv")}}).field
    np.testing.assert_array_equal(field.time, START + HOUR * np.array([9, 2]))
    np.testing.assert_allclose(field.mean, CASE.oracle(field.points.coordinates, field.time).mean, atol=1e-7)


def test_after_a_crash_the_rest_answer_as_if_alone():
    crash = {"faults": {"crash": [{"agent": "s5", "after_messages": 12}]}}
    result = CASE.run(CASE.given() | crash)
    rest = log(3, 6, 24)
    dense = rest.keep(rest.sensor != 5).oracle(result.field.points.coordinates, result.field.time)
    assert result.summary.lost_sensors == ["s5"] and "s5" not in result.series.ids
    np.testing.assert_allclose(result.field.mean, dense.mean, atol=1e-7)


def test_python_takes_a_table_with_holes_and_one_row_of_dates():
    case = log(4, 5, 12, counts=(0, 1, 1))
    values = np.full((5, 12), np.nan)
    values[case.sensor, case.step] = case.value
    dates = np.datetime64("2021-03-01T00") + np.arange(12)
    result = estimate(case.positions, values, [[0.5, 0.5]], times=dates, **case.given())
    dense = case.oracle(np.full((12, 2), 0.5), result.steps)
    np.testing.assert_allclose(result.field.mean, dense.mean, atol=1e-7)
    np.testing.assert_array_equal(result.series.average, values)


def test_the_shipped_example_finds_its_truth():
    folder = Path(configs.__file__).parent
    assert {name: (folder / name).read_text() for name in valley.files()} == valley.files()
    result = run(folder / "valley.toml", overrides=["predict.grid=[7, 5]", "network.agents=1"])
    series, hours = result.series, np.arange(156) + 0.25
    truth = valley.truth(*series.sites.coordinates.T[:, :, None], hours)
    assert np.abs(series.filled - truth)[series.ids.index("orchard"), 50:86].max() < 0.8
    assert np.sqrt(np.mean(np.square(series.mean - truth)[:, 144:])) < 1.5
    assert [(each.sensor, each.start) for each in result.summary.strays] == [("lane", "2025-04-11T10:00:00Z")]
