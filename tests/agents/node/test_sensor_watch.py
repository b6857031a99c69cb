"""Sensors that send marks or spikes, are stuck or are silent."""

import pytest
from deployed import MODES, POSITIONS, READINGS, expected, free_port, make, nodes, result, said, settled
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.agents.node.sensor_watch import SensorWatch
from fieldmesh.runner.deploy.querying import describe_health


def feed(network, readings):
    for node in network:
        for sensor in set(node.sensors) & readings.keys():
            node.observe(sensor, readings[sensor])


@pytest.mark.parametrize("mode", MODES)
async def test_marking_stuck_and_silent_sensors_are_named_at_every_node(tmp_path, caplog, mode):
    good = {sensor: values for sensor, values in READINGS.items() if sensor != "b2"} | {"c2": [1.5] * 12}
    site = make(tmp_path, {}, network={"consensus": mode}, live={"window": 600, "every": 0.5})
    for start in range(2):  # the second time from the store
        async with nodes(site) as network:
            if not start:
                feed(network, {"c1": 1e30})
                feed(network, good)
            for node in network:
                field = await result(node, lambda summary: summary.sensors_used == 5 and summary.suspects)
                summary = field.summary
                assert_matches(field, expected(good), tolerance=1e-6)
                assert (summary.suspects, summary.left_out, summary.silent) == (["c1", "c2"], [], ["b2"])
                assert (
                    said(summary, "c1 sent 1e+30")
                    and said(summary, "c2 repeat")
                    and said(summary, "b2 is silent")
                )
            text = describe_health(network[0].health())
    assert "suspects       c1, c2\nsilent         b2" in text
    for words in ("c1 sent 1e+30", "c2 repeat", "b2 is silent"):
        assert any("agent=a" in line and words in line for line in caplog.messages)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("value", "leave_out"), [(14.0, False), (14.0, True), (250.0, False)])
async def test_a_far_suspect_is_named_by_the_very_estimate_that_finds_it(tmp_path, mode, value, leave_out):
    readings = {sensor: (1.0, 1.2 + place % 3 / 10) for place, sensor in enumerate(POSITIONS)} | {
        "c2": [value]
    }
    site = make(tmp_path, readings, network={"consensus": mode}, suspects={"leave_out": leave_out})
    async with nodes(site) as network:
        for node in network:
            summary = (await settled(node)).summary
            assert (summary.suspects, summary.left_out, summary.silent) == (["c2"], ["c2"] * leave_out, [])


async def test_with_no_window_a_spike_is_left_out_also_as_the_first_reading(tmp_path):
    site = make(
        tmp_path,
        {},
        network={"agents": {"a": list(POSITIONS)}},
        deploy={"addresses": {"a": f"127.0.0.1:{free_port()}"}},
    )
    readings = READINGS | {"b1": [3.1, 3.2, 3.15, 3.25, 3.2] * 400}  # so many that most are folded
    for start in range(2):
        async with Node(site / "a") as node:
            if not start:
                node.observe("b1", 3e6)
                feed([node], readings)
                node.observe("b1", 85)
            field = await settled(node)
            assert_matches(field, expected(readings))
            assert field.summary.suspects == ["b1"] and said(field.summary, "b1 read 85")


def test_a_sensor_is_unchanging_only_if_it_was_so_for_the_whole_window():
    watch = SensorWatch(600, every=10, started=0)
    for when in range(0, 1000, 10):
        watch.take("a", when, min(when, 500), arrival=when)
    assert (watch.unchanging(1000), watch.unchanging(1100), watch.unchanging(1600)) == ([], ["a"], [])


def test_a_sensor_that_rounds_is_unchanging_only_after_far_longer_than_usual():
    watch = SensorWatch(600, every=10, started=0)
    for when in range(0, 9000, 10):
        watch.take("a", when, min(when // 1000, 4), arrival=when)
        if when in (3990, 5500, 8990):
            assert watch.unchanging(when) == (["a"] if when == 8990 else [])


def test_a_sensor_that_rests_each_night_is_overdue_only_if_it_does_not_wake():
    def overdue(until, *hours):
        watch = SensorWatch(600, every=10, started=0)
        for when in range(0, until * 3600, 600):
            if 6 <= when / 3600 % 24 < 18:
                watch.take("solar", when, 1.0, arrival=when)
        return [bool(watch.overdue(hour * 3600)) for hour in hours]

    assert overdue(48, 43, 53, 58) == [False, False, True]
    assert overdue(34, 35) == [True]  # it stopped in broad daylight
    assert overdue(24, 23) == [True]  # in its first night nothing tells


def test_a_sensor_is_overdue_after_three_of_its_own_intervals():
    watch = SensorWatch(600, every=10, started=0)
    for when in range(60, 4 * 3600 + 1, 60):
        if not 13_500 < when < 14_000:  # one outage is not its usual interval
            watch.take("prompt", when, 1.0, arrival=when)
        watch.take("hourly logger", when, 1.0, arrival=-(-when // 3600) * 3600)
    ages = (170, 190, 3 * 3600 + 1)
    assert [watch.overdue(when + age) for age in ages] == [[], ["prompt"], ["hourly logger", "prompt"]]


async def test_a_resting_sensor_is_not_silent_though_the_window_has_none_of_its_readings(tmp_path):
    now = [1.7e9]
    async with nodes(make(tmp_path, {}, live={"window": 7200, "timeout": 1}), "a", clock=lambda: now[0]) as (
        a,
    ):
        for hour in range(44):
            now[0] += 3600
            for sensor in a.sensors if hour % 24 < 12 else a.sensors[:1]:
                a.observe(sensor, 20 + hour / 100, now[0] - 1)
        await a.renew()
        assert not a.health().summary.silent and a.health().summary.sensors_used == 1


def test_the_time_for_which_a_node_was_away_is_not_held_against_its_sensors():
    watch = SensorWatch(600, every=10, started=5000)
    for when in range(0, 600, 60):
        watch.take("a", when, 1.0, arrival=None)
    assert (watch.overdue(5170), watch.overdue(5190)) == ([], ["a"])


async def test_a_sensor_that_missed_most_of_the_window_needs_no_warning_of_the_node(tmp_path):
    now = 1.7e9
    async with nodes(make(tmp_path, {}, live={"window": 600}), clock=lambda: now) as network:
        for node in network:
            for sensor in node.sensors:
                ages = range(60, 200 if sensor == "c2" else 700, 60)
                node.observe(sensor, [age / 1000 for age in ages], [now - age for age in ages])
        summary = (await network[0].estimate(fresh=True)).summary
    assert not said(summary, "c2") and summary.sensors_used == 6
    assert summary.span == ("2023-11-14T22:03:20Z", "2023-11-14T22:13:20Z")
