"""Scales, bounds, errors and the common time effect on live nodes: each gives what a batch run does."""

from datetime import UTC, datetime

import numpy as np
import pytest
from deployed import PATIENCE, POINTS, POSITIONS, make, nodes, settled, write_config

from fieldmesh.runner import run
from fieldmesh.runner.deploy import deploy

NOW = 1_717_243_200.0


def batch(folder, *overrides):
    (folder / "points.csv").write_text("x,y\n" + "".join(f"{x},{y}\n" for x, y in POINTS))
    return run(folder / "run.toml", overrides=["predict.points=points.csv", *overrides])


def assert_alike(found, expected):
    for name in ("mean", "std", "lower", "upper"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected.field, name), atol=1e-5)


@pytest.mark.parametrize(
    ("transform", "values"),
    [
        ({"scale": "sqrt", "bounds": [0, np.inf]}, [0, 0, 0, 9, 0, 4]),
        ({"bounds": [1, 3]}, [0, 1, 2, 9, 0, 4]),
        ({"scale": "decibel"}, [50, 55, 62, 59, 48, 70]),
        ({"scale": "angle"}, [350, 355, 2, 359, 8, 12]),
    ],
)
async def test_readings_sent_to_nodes_are_on_the_scale_of_the_config(tmp_path, transform, values):
    readings = {sensor: [value, value + 3] for sensor, value in zip(POSITIONS, values, strict=True)}
    site = make(tmp_path, {sensor: own[:1] for sensor, own in readings.items()}, transform=transform)
    async with nodes(site) as network:
        for node in network:
            for sensor in node.sensors:
                node.observe(sensor, readings[sensor][1])
        await settled(network[0])
        found = await network[0].estimate(POINTS, fresh=True, timeout=PATIENCE)
    write_config(tmp_path, readings, transform=transform)
    assert_alike(found, batch(tmp_path))


async def test_a_node_goes_on_without_an_average_that_its_scale_does_not_admit(tmp_path):
    site = make(tmp_path, {sensor: [3.0] for sensor in POSITIONS}, transform={"scale": "log"})
    async with nodes(site) as (a, _, _):
        a.observe("a1", -1)
        a.observe("a2", -5)
        found = await settled(a)
    assert found.summary.sensors_used == len(POSITIONS) - 1
    assert "averages_not_admitted" in [notice.code for notice in found.summary.notices]


async def test_a_new_reading_has_the_error_that_its_sensor_was_deployed_with(tmp_path):
    config = write_config(tmp_path, data={"error": "sd"})
    rows = "".join(
        f"{sensor},{place},{3 if sensor == 'a2' else 0.1}\n" for place, sensor in enumerate(POSITIONS)
    )
    (tmp_path / "readings.csv").write_text("sensor,value,sd\n" + rows)
    deploy(config, tmp_path / "site")
    async with nodes(tmp_path / "site") as (a, _, _):
        a.observe("a2", 8.0)
        found = await settled(a)
    (tmp_path / "readings.csv").write_text("sensor,value,sd\n" + rows + "a2,8,3\n")
    assert_alike(found, batch(tmp_path))


async def test_a_sensor_that_joins_late_in_a_warming_window_is_not_warmer(tmp_path):
    rng, times = np.random.default_rng(0), NOW - 60 * np.arange(1, 50)
    config = write_config(tmp_path, noise=None, live={"window": 3600, "timeout": PATIENCE})
    rows = [
        f"{sensor},{datetime.fromtimestamp(time, UTC).isoformat()},{20 + (time - NOW) / 300 + rng.normal(0, 0.1)}\n"
        for sensor in POSITIONS
        for time in (times[:10] if sensor == "b1" else times)
    ]
    (tmp_path / "readings.csv").write_text("sensor,time,value\n" + "".join(rows))
    deploy(config, tmp_path / "site")
    async with nodes(tmp_path / "site", clock=lambda: NOW) as (a, _, _):
        found = await settled(a)
    np.testing.assert_allclose(found.mean, 15, atol=0.1)
    assert_alike(found, batch(tmp_path))
