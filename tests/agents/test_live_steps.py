"""`[time]` on live nodes."""

import numpy as np
import pytest
from deployed import POINTS, POSITIONS, make, nodes
from sharing import SHARE, Bench, alike, close
from time_logs import HOUR, NOISE, START, log
from time_oracle import TERMS, krige

from fieldmesh.agents.blueprint import Blueprint
from fieldmesh.agents.events import Deadline, Renew
from fieldmesh.model.errors import InputError
from fieldmesh.model.posterior import tracker
from fieldmesh.protocols.fit import terms

PLACES = np.array([[0.2, 0.3], [0.8, 0.6], [1.4, 0.1]])


def bench(case, steps=100, **settings):
    given = (settings or case.given(ahead="3h")) | {"network": {"consensus": "share", "agents": 3}}
    plain = case.job(given | {"suspects": {"leave_out": False}}).blueprint
    return Bench(Blueprint(plain.roster, plain.model, "share", steps * HOUR))


def feed(network, case, rows):
    network.observe(case.sensor[rows], case.value[rows], case.time[rows])


def play(network, case, steps, held_back=False):
    for step in steps:
        feed(network, case, (case.step == step) & ~np.asarray(held_back))
        network.everyone(Renew(as_of=START + (step + 1) * HOUR))


def dense(case, step):
    return case.oracle(PLACES, np.full(3, START + step * HOUR))


def test_the_field_now_and_ahead_is_the_dense_one_at_one_step_of_the_filter_each(monkeypatch):
    case, taken, advance = log(1, 9, 14), [], tracker.advance
    network = bench(case)
    play(network, case, range(10))
    network.field(0, PLACES)
    monkeypatch.setattr(tracker, "advance", lambda *given: taken.append(1) or advance(*given))
    for step in range(10, 14):
        play(network, case, [step])
        found = network.field(0, PLACES)
    assert len(taken) == 4
    close(found, dense(case, 13))
    close(network.field(1, PLACES, ahead=3), dense(case, 16))


@pytest.mark.parametrize("late", [2, 12])
def test_late_readings_are_taken_in(late):
    case = log(2, 9, 14)
    network, held_back = bench(case), (case.step == 13 - late) & (case.sensor < 5)
    play(network, case, range(14), held_back)
    assert np.abs(network.field(2, PLACES).mean - dense(case, 13).mean).max() > 1e-5
    feed(network, case, held_back)
    network.everyone(Renew(as_of=START + 14 * HOUR))
    close(network.field(2, PLACES), dense(case, 13))


def test_an_agent_that_lost_its_store_has_the_bits_of_those_that_never_stopped():
    case = log(3, 9, 14)
    network = bench(case, time={"step": "1h"})
    play(network, case, range(12))
    network.restart(0)
    network.give(0, Renew(as_of=START + 12 * HOUR))
    network.settle()
    play(network, case, [12, 13])
    assert len({network.field(agent, PLACES).mean.tobytes() for agent in range(3)}) == 1
    assert network.outcomes[1].count.sum() == len(case.value)


def test_a_wild_step_is_scored_and_left_out_as_in_a_batch_run_and_its_sensor_is_cleared_later():
    case = log(6, 9, 14)
    case.value[(case.step == 9) & (case.sensor == 5)] += 200
    settings = case.given() | {"suspects": {"leave_out": True}}
    plain = case.job(settings | {"network": {"consensus": "share", "agents": 3}}).blueprint
    network = Bench(Blueprint(plain.roster, plain.model, "share", 100 * HOUR))
    play(network, case, range(10))
    report = network.outcomes[0]
    assert report.suspects.tolist() == report.left_out.tolist() == [5] and report.score[5] > 15
    found = network.field(0, PLACES)
    play(network, case, range(10, 14))
    assert not len(network.outcomes[0].suspects) and 0 < abs(network.outcomes[0].score[5]) < 4
    close(found, dense(case.keep((case.step < 9) | ((case.step == 9) & (case.sensor != 5))), 9))


def test_old_steps_go_away():
    case = log(4, 4, 14)
    network = bench(case, steps=2)
    play(network, case, range(14))
    assert len(network.agents[0].checkpoint().sharing.summaries) <= 3 * 4
    close(network.field(0, PLACES), dense(case.keep(case.step >= 12), 13))


def test_a_silent_agent_is_named_and_its_past_still_counts():
    case = log(5, 9, 8)
    network = bench(case)
    play(network, case, range(6))
    network.link(2, False)
    play(network, case, [6, 7])
    network.everyone(Deadline())
    assert network.outcomes[0].estimate.lost_agents == (2,)
    case.keep((case.step < 6) | (network.blueprint.roster.owner[case.sensor] != 2))
    close(network.field(0, PLACES), dense(case, 7))


async def test_real_nodes_forecast_and_say_for_which_step(tmp_path):
    time = {"step": "1h", "ahead": "2h", "terms": TERMS}
    site = make(tmp_path, None, kernel=None, noise={"variance": NOISE}, time=time, **SHARE)
    sensor, step = np.divmod(np.arange(18), 3)
    times, values = START + HOUR * step + 60, 10 + np.sin(sensor + step) / 3
    async with nodes(site, clock=lambda: START + 3 * HOUR + 5) as network:
        for node, row in zip(np.repeat(network, 6), range(18), strict=True):
            node.observe(list(POSITIONS)[sensor[row]], values[row], times[row])
        await network[0].renew()
        now = await alike(network)
        later = await network[1].estimate(POINTS, ahead=7200)
        with pytest.raises(InputError, match=r"time\.ahead, which is 2h"):
            await network[1].estimate(POINTS, ahead=7201)
    for found, hour in ((now, 2), (later, 4)):
        wanted = np.array(POINTS), np.full(4, START + hour * HOUR), np.full(4, -1)
        close(
            found, krige(TERMS, NOISE, HOUR, np.array([*POSITIONS.values()]), sensor, times, values, wanted)
        )
        assert found.summary.span == (f"2021-03-01T0{hour}:00:00Z", f"2021-03-01T0{hour + 1}:00:00Z")


async def test_real_nodes_follow_the_months_of_the_zone(tmp_path):
    time, data = {"step": "1mo", "ahead": "1mo", "terms": TERMS}, {"timezone": "Europe/Rome"}
    site = make(tmp_path, None, kernel=None, noise={"variance": 1e-6}, time=time, data=data, **SHARE)
    async with nodes(site, clock=lambda: START + 20 * 24 * HOUR) as network:  # on 21 March
        for node in network:
            for sensor in node.sensors:
                node.observe(sensor, [5, 9], START - HOUR + np.array([-60, 60]))  # around Rome's midnight
        await network[0].renew()
        now, later = await alike(network), await network[1].estimate(POINTS, ahead=86400)
        at_sensors = await network[2].estimate()
    np.testing.assert_allclose(at_sensors.mean, 9, atol=0.5)
    assert now.summary.span == ("2021-02-28T23:00:00Z", "2021-03-31T22:00:00Z")
    assert later.summary.span == ("2021-03-31T22:00:00Z", "2021-04-30T22:00:00Z")


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"time": {"step": "auto"}, **SHARE}, "a length for time.step"),
        ({"time": {"step": "1h"}, "live": {"window": 3600}, **SHARE}, "two steps"),
        ({"time": {"step": 1}, "live": {"window": 3600}, **SHARE}, "Shorten live.window"),
    ],
)
def test_a_time_that_cannot_run_live_is_refused(tmp_path, sections, cause):
    with pytest.raises(InputError, match=cause):
        make(tmp_path, None, kernel=None, **sections)


def test_the_terms_are_fitted_again_only_when_a_block_of_steps_closes(monkeypatch):
    case, searches, follow = log(7, 9, 250, TERMS[:1], counts=(1,)), [], terms.follow
    settings = {"time": {"step": "1h", "terms": [{"space": "askey", "time": "matern32"}]}}
    monkeypatch.setattr(terms, "follow", lambda *given: searches.append(1) or follow(*given))
    network, held_back = bench(case, steps=1_000, **settings), (case.step == 5) & (case.sensor == 0)
    feed(network, case, (case.step < 228) & ~held_back)
    play(network, case, [228])
    searches.clear()
    play(network, case, range(229, 233))
    assert not searches
    feed(network, case, held_back)
    play(network, case, [233])
    assert len(searches) == 1
    play(network, case, [234])
    case.keep(case.step < 235)
    batch = case.run(settings | {"suspects": {"leave_out": False}, "network": {"agents": 1}}, PLACES)
    assert len(searches) == 2 and network.outcomes[0].estimate.time["terms"] == batch.summary.time["terms"]
    np.testing.assert_allclose(network.field(0, PLACES).mean, batch.field.mean[-3:], atol=1e-7)
