"""Sensors that send wild values, are stuck or are silent."""

import pytest
from deployed import MODES, POSITIONS, READINGS, expected, free_port, make, nodes, result, said, settled
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.agents.node.screen import Screen
from fieldmesh.runner.deploy.querying import describe_health


def feed(network, readings):
    for node in network:
        for sensor in set(node.sensors) & readings.keys():
            node.observe(sensor, readings[sensor])


@pytest.mark.parametrize("mode", MODES)
async def test_wild_stuck_and_silent_sensors_are_named_at_every_node(tmp_path, caplog, mode):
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
                assert (summary.suspects, summary.left_out, summary.silent) == (["c1", "c2"], ["c1"], ["b2"])
                assert (
                    said(summary, "c1 sent wild")
                    and said(summary, "c2 repeat")
                    and said(summary, "b2 is silent")
                )
            text = describe_health(network[0].health())
    assert "suspects       c1, c2\nleft out       c1\nsilent         b2" in text
    for words in ("c1 sent wild", "c2 repeat", "b2 is silent"):
        assert any("agent=a" in line and words in line for line in caplog.messages)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("value", "leave_out"), [(14.0, False), (14.0, True), (250.0, False)])
async def test_a_far_suspect_is_named_by_the_very_estimate_that_finds_it(tmp_path, mode, value, leave_out):
    readings = dict.fromkeys(POSITIONS, (1.0, 1.2)) | {"c2": [value]}
    site = make(tmp_path, readings, network={"consensus": mode}, suspects={"leave_out": leave_out})
    async with nodes(site) as network:
        for node in network:
            summary = (await settled(node)).summary
            assert (summary.suspects, summary.left_out, summary.silent) == (["c2"], ["c2"] * leave_out, [])


async def test_a_wild_first_reading_is_taken_back(tmp_path):
    site = make(
        tmp_path,
        {},
        network={"agents": {"a": list(POSITIONS)}},
        deploy={"addresses": {"a": f"127.0.0.1:{free_port()}"}},
    )
    for start in range(2):
        async with Node(site / "a") as node:
            if not start:
                node.observe("b1", 3e6)
                feed([node], READINGS)
            field = await settled(node)
            assert_matches(field, expected())
            assert field.summary.left_out == ["b1"]


@pytest.mark.parametrize(
    ("earlier", "value", "wild"),
    [
        ([], 1e30, True),
        ([], -9999, True),
        ([], 101_325, False),
        ([20, 21, 20], -999.9, True),
        ([20, 21, 20], 65_535, True),
        ([20, 21, 20], 1e5, True),
        ([5, 6, 4], 700, False),  # smoke
        ([0, 0, 0], 80, False),  # rain
        ([1003, 1001, 1000], 999.9, False),
    ],
)
def test_only_what_cannot_be_a_reading_is_wild(earlier, value, wild):
    screen = Screen(600, ranged=False, skewed=False)
    assert all(screen.admits("a", 0, each) for each in earlier)
    assert screen.admits("b", 0, value) != wild
    assert (screen.wild(600), screen.wild(601)) == (["b"] * wild, [])
    assert Screen(600, ranged=True, skewed=False).admits("b", 0, value)


def test_a_sensor_is_unchanging_only_if_it_was_so_for_the_whole_window():
    screen = Screen(600, ranged=False, skewed=False)
    for when in range(0, 1000, 10):
        screen.admits("a", when, min(when, 500))
    assert (screen.unchanging(1000), screen.unchanging(1100), screen.unchanging(1600)) == ([], ["a"], [])


def test_large_values_are_real_after_a_zero_or_where_most_sensors_send_them():
    screen = Screen(600, ranged=False, skewed=False)
    assert screen.admits("a", 0, 0) and screen.admits("a", 1, 101_325) and not screen.revised
    screen = Screen(600, ranged=False, skewed=False)
    assert all(screen.admits(sensor, 0, 0.5) for sensor in "abc")
    assert [screen.admits(sensor, 1, 4000) for sensor in "aabc"] == [False, False, True, True]
    assert screen.revised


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
