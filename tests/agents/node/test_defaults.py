"""Spikes, events, faulty gateways and silent sensors on live nodes, under each consensus."""

import numpy as np
import pytest
from deployed import MODES
from virtual.greenhouse import DISTANCE, IDS, STEPS, WINDOW, Log, nearest, owners, play

every_mode = pytest.mark.parametrize("mode", MODES)
# Each consensus meets a map of the window and a map of the step, on one to four gateways.
networks = pytest.mark.parametrize(
    ("mode", "gateways", "sections"),
    [
        ("tree", 1, STEPS),
        ("gossip", 2, STEPS),
        ("share", 1, STEPS),
        ("tree", 4, WINDOW),
        ("gossip", 3, WINDOW),
        ("share", 2, WINDOW),
    ],
)


def error(found, truth):
    return np.abs(found.field.mean - truth).max()


def assert_event(found, sensors):
    (event,) = found.summary.events
    assert list(event.sensors) == IDS[sensors].tolist() and found.health.events == [event]
    assert len(found.health.notices + found.health.problem_notices) == 1
    assert not set(event.sensors) & set(found.summary.suspects)


@every_mode
def test_one_85_or_minus_127_does_not_move_the_map_of_a_step_and_is_named(tmp_path, mode):
    log = Log(STEPS, rounds=1)
    log.values[-1, 14], log.values[-1, 3], log.values[-4, 30] = 85, -127, 85
    found = play(log, tmp_path, mode, gateways=2)
    assert error(found, log.truth) < 0.25 and found.codes == ["spikes", "marks_sent"]
    assert [(spike[0], spike[1]) for spike in found.notice("spikes").latest] == [("s14", 85), ("s30", 85)]
    assert found.summary.suspects == ["s03", "s14", "s30"] and found.health.healthy


@networks
def test_85_from_every_sensor_after_a_power_cut_is_spikes(tmp_path, mode, gateways, sections):
    log = Log(sections, rounds=1 if sections is STEPS else 10)
    log.values[-1] = 85
    found = play(log, tmp_path, mode, gateways)
    assert error(found, log.truth) < 0.25 and found.codes == ["spikes"]
    assert found.notice("spikes").count == 36 and not found.summary.events


@every_mode
def test_a_heater_is_followed_within_two_steps_inside_its_band_and_is_an_event(tmp_path, mode):
    log, heat = Log(STEPS, rounds=1), 12 * np.exp(-np.square(DISTANCE / 9) / 2)
    log.values[-2:] += heat
    found = play(log, tmp_path, mode, gateways=2)
    assert error(found, log.truth + heat) < 0.6 and found.covers(log.truth + heat)[heat > 1].all()
    (event,) = found.summary.events
    assert set(IDS[heat > 8]) <= set(event.sensors) <= set(IDS[heat > 1]) and not found.summary.left_out


@networks
def test_smoke_at_six_adjacent_sensors_is_followed_and_is_an_event(tmp_path, mode, gateways, sections):
    log, smoky = Log(sections, level=5), nearest(6)
    log.values[-2 * log.rounds if sections is STEPS else -log.rounds :, smoky] += 1495
    found, truth = play(log, tmp_path, mode, gateways), log.truth + 1495 * smoky
    np.testing.assert_allclose(found.field.median, truth, rtol=0.03 if sections is STEPS else 0.05)
    np.testing.assert_allclose(found.field.mean[smoky], truth[smoky], rtol=0.03)
    assert found.covers(truth)[smoky].all()
    assert_event(found, smoky)


@networks
def test_all_sensors_at_their_ceiling_are_followed_and_are_an_event(tmp_path, mode, gateways, sections):
    log = Log(sections, level=5)
    log.values[-log.rounds :] = 999.9
    found = play(log, tmp_path, mode, gateways)
    assert error(found, 999.9) < 0.5
    assert_event(found, nearest(36))


@networks
def test_a_fire_past_the_valid_range_is_named_and_the_field_there_unknown(tmp_path, mode, gateways, sections):
    log, burning = Log(sections | {"data": {"valid_range": [-20, 60]}}), nearest(5)
    log.values[-1, burning], log.values[-1, 35] = 250, 70
    found = play(log, tmp_path, mode, gateways)
    assert_event(found, burning)
    assert found.covers(250)[burning].all() and found.field.std[~burning].max() < 0.3
    assert found.notice("event_past_range").text in found.health.problems and not found.health.healthy
    assert found.notice("out_of_range").sensors == ["s35"]


@pytest.mark.parametrize(
    ("mode", "gateways", "sections", "gain", "offset"),
    [
        ("tree", 3, STEPS, 1, 10),
        ("gossip", 3, STEPS, 1.8, 32),
        ("share", 3, STEPS, 1, 10),
        ("tree", 4, WINDOW, 1.8, 32),
        ("gossip", 4, WINDOW, 1, 10),
        ("share", 4, WINDOW, 1.8, 32),
    ],
)
def test_a_gateway_whose_sensors_all_jump_is_named_and_left_out(
    tmp_path, mode, gateways, sections, gain, offset
):
    log, wrong = Log(sections), owners(gateways) == 0
    log.values[-log.rounds :, wrong] = log.values[-log.rounds :, wrong] * gain + offset
    found = play(log, tmp_path, mode, gateways)
    assert error(found, log.truth) < (0.3 if sections is STEPS else 1.5)
    assert found.codes == ["faulty_gateway"] and found.notice("faulty_gateway").agent == "g0"
    assert found.summary.left_out == IDS[wrong].tolist() and not found.health.healthy


@pytest.mark.parametrize(("mode", "sections"), [("tree", STEPS), ("gossip", WINDOW), ("share", WINDOW)])
def test_of_two_gateways_neither_can_be_outvoted_and_both_are_named(tmp_path, mode, sections):
    log = Log(sections)
    log.values[-log.rounds :, owners(2) == 1] += 10
    found = play(log, tmp_path, mode, gateways=2)
    told = found.notice("gateways_disagree")
    assert told.agents == ["g1", "g0"] and told.off == pytest.approx(10, abs=1)
    assert found.codes == [told.code] and not found.summary.left_out


@every_mode
def test_marks_are_those_of_files_and_an_accepted_2000_lets_no_9999_in(tmp_path, mode):
    log, marks = Log(WINDOW, rounds=10), [-99.9, 6999, -8888, 4294967295, 9999]
    log.values[:3, 4] = 2000
    log.values[-3:, :5] = marks
    found = play(log, tmp_path, mode)
    assert error(found, log.truth) < 0.25 and found.codes == ["marks_sent"]
    assert found.notice("marks_sent").marks == sorted(marks) and found.summary.left_out == IDS[:5].tolist()


@pytest.mark.parametrize(("mode", "dead"), [("tree", 9), ("gossip", 36), ("share", 9)])
def test_dead_sensors_are_silent_within_a_few_of_their_intervals(tmp_path, mode, dead):
    log = Log(STEPS, rounds=1)
    log.values[-3:, nearest(dead)] = np.nan
    found = play(log, tmp_path, mode, gateways=2)
    assert found.summary.silent == IDS[nearest(dead)].tolist() and not found.health.healthy


def test_with_steps_a_stuck_sensor_is_left_out_and_told_once(tmp_path):
    log = Log(STEPS, rounds=1, steps=30)
    log.values[2:, 7] = log.values[2, 7]
    found = play(log, tmp_path, "tree", gateways=1)
    assert found.codes == ["faulty_sensors"] and found.summary.left_out == ["s07"]
