"""The test of single readings, by itself and in a run."""

from pathlib import Path

import numpy as np
import pytest

from fieldmesh.model.marks import stands_for_none
from fieldmesh.model.spikes import find_jumps
from fieldmesh.runner import run

LOG = str(Path(__file__).with_name("spikes_85.csv"))
CALM = [22.1, 21.9, 22.0, 22.2, 21.8, 22.1, 22.0, 21.9, 22.2, 22.0, 21.8, 22.1]


def found(values, steps=None, errors=None):
    values = np.array(values, float)
    spike, jumps = find_jumps(
        np.zeros(len(values), int), values, np.arange(len(values)) * 60.0, errors, steps, 0
    )
    return values[spike].tolist(), [each.reading for each in jumps if not each.spikes]


@pytest.mark.parametrize(
    ("values", "spikes", "lasting"),
    [
        ([*CALM, 85, *CALM], [85], []),
        ([*CALM, 85, 85, 85, *CALM], [85] * 3, []),
        ([*CALM, 85, 85], [], [85]),
        ([*CALM, 60, 85, 85, 70, *CALM], [], []),  # a fire, at the end of the sensor's range
        ([0, *CALM, 60, 22, 220], [0, 60, 220], []),
        ([22.1, 85, 22.0], [85], []),  # a device's code needs few others to go by
        ([22.1, 60, 22.0], [], []),
        ([22.0] * 6 + [85] + [22.0] * 3, [85], []),
        ([*CALM, 1500, 1480], [], [1500]),
        ([*CALM, 26, 30, 34], [], [30]),
        ([*CALM, 1500, 300, 60, *CALM], [], []),  # a puff that decays
        ([*CALM, 1500, 1e12, 1500], [1e12], [1500]),
        ([0] * 20 + [85] + [0] * 5, [], []),  # rain
        ([1] * 20 + [0] + [1] * 5, [], []),
    ],
)
def test_a_spike_is_far_from_its_sensors_readings_and_borne_out_by_no_neighbour(values, spikes, lasting):
    assert found(values) == (spikes, lasting)


def test_a_reading_that_is_alone_in_its_step_is_left_to_the_other_sensors_unless_it_is_a_code():
    values = [*CALM, 60, 22, 85, 22]
    assert found(values, steps=np.arange(16))[0] == [85]
    assert found(values, steps=np.arange(16) // 2)[0] == [60, 85]


def test_a_reading_that_states_a_large_error_is_no_spike():
    assert found([*CALM, 60], errors=np.array([0.1] * 12 + [30])) == ([], [])


@pytest.mark.parametrize("count", [5, 8, 12, 50])
def test_sound_readings_have_no_spikes(count):
    chance, size = np.random.default_rng(count), (300, count)
    noise, wet = chance.normal(size=size), chance.random(size) < 0.6
    values = np.vstack([22 + 0.15 * noise, np.exp(noise), (wet * chance.gamma(0.6, 8, size)).round(1)])
    assert not find_jumps(np.arange(900).repeat(count), values.ravel(), None, None, None, 0)[0].any()


@pytest.mark.parametrize(
    ("before", "value", "is_mark"),
    [
        (None, 1e30, True),
        (None, -9999, True),
        (20, -127, True),
        (20, 65_535, True),
        (2000, 9999, True),
        (None, 101_325, False),
        (5, 1500, False),
        (5, 999.9, False),  # a ceiling
        (9800, 9999, False),
        (-97, -99, False),
        (0, -9.9, False),
    ],
)
def test_a_live_value_is_a_mark_by_the_list_and_never_by_its_size_alone(before, value, is_mark):
    assert stands_for_none(value, before) == is_mark


@pytest.mark.parametrize(
    "settings",
    [{}, {"network": {"consensus": "gossip", "agents": 3}}, {"network": {"consensus": "share", "agents": 3}}],
)
def test_17_power_on_values_in_a_file_are_left_out_and_named(settings):
    result = run({"data": {"readings": LOG}} | settings)
    x, y = result.field.points.coordinates.T
    truth = 20 + 2 * (np.sin(x / 22) * np.cos(y / 28) + 0.6 * np.sin((x + y) / 35))
    assert np.sqrt(np.mean((result.field.mean - truth) ** 2)) < 0.25
    (told,) = [notice for notice in result.summary.notices if notice.code == "spikes"]
    assert (told.count, told.sensors) == (17, ["S02", "S05", "S11", "S19", "S23"])


def test_without_leave_out_a_spike_is_named_and_counts():
    result = run({"data": {"readings": LOG}, "suspects": {"leave_out": False}})
    assert any("Spikes, and still used" in text for text in result.summary.warnings)
    assert result.sensors.average.max() > 28


@pytest.mark.parametrize(
    ("before", "value", "stuck"),
    [
        (CALM, 22.05, True),
        (CALM, 22.2, False),
        ([each - 22 for each in CALM], 0.0, False),
        (np.repeat(CALM, 2).tolist(), 22.05, False),
    ],
    ids=["stuck", "a ceiling", "zero", "it rounds"],
)
def test_the_repeats_of_a_stuck_value_go(before, value, stuck):
    values = np.array([*before, *[value] * 30])
    times = np.arange(len(values)) * 60.0
    gone, jumps = find_jumps(np.zeros(len(values), int), values, times, None, None, 0, sticks=True)
    assert gone.sum() == (29 if stuck else 0)
    assert [(each.reading, each.time) for each in jumps] == ([(value, 720)] if stuck else [])
