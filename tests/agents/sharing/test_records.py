"""Sharing agents, with no host: what they send, accept and forget."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from logs import Log
from networks import scenario
from sharing import Bench, close

from fieldmesh.agents.blueprint import Blueprint
from fieldmesh.agents.events import Amend, Deadline, Delivery, Observe, Poll, Renew, Timer
from fieldmesh.agents.sharing.records import SigningKey
from fieldmesh.model.geometry.roster import Roster
from fieldmesh.model.spikes import Jump
from fieldmesh.protocols.messages import Amendment, Inventory, SensorChange, Summaries
from fieldmesh.transport import wire

CASE = scenario(3, 12)
SENSORS = np.arange(12)
SAMPLE = Path(__file__).parents[2] / "transport" / "samples" / "wire-1-share.hex"
LINE = np.array([[0, 1], [1, 2], [2, 3]])


def bench(window=None, links=None):
    """Four agents that sign, with three sensors each."""
    plain = CASE.job(network={"consensus": "share", "agents": 4}).blueprint
    old, keys = plain.roster, [SigningKey() for _ in range(4)]
    roster = Roster(old.sensors, old.sites, old.agents, SENSORS // 3, old.links if links is None else links)
    return Bench(Blueprint(roster, plain.model, "share", window, tuple(key.public for key in keys)), keys)


def started(**options):
    network = bench(**options)
    network.observe(np.repeat(SENSORS, [len(own) for own in CASE.readings]), np.concatenate(CASE.readings))
    network.everyone(Renew(as_of=60.0))
    return network


def window(network, end, agents=range(4)):
    network.observe(SENSORS, np.sin(SENSORS + end), np.full(12, end - 1.0))
    for agent in agents:
        network.give(agent, Renew(as_of=float(end)))
    network.settle()


def change(owner, sensor, position, time=1.0):
    return Amend(
        changes=(SensorChange(owner=owner, sensor=sensor, position=position, covariates={}, time=time),)
    )


def test_records_cross_a_line_of_agents_and_give_equal_bits():
    network = started(links=LINE)
    fields = [network.field(agent, CASE.points) for agent in range(4)]
    close(fields[0], CASE.oracle())
    assert len({field.mean.tobytes() + field.std.tobytes() for field in fields}) == 1


@pytest.mark.parametrize("links", [None, LINE])
def test_each_record_reaches_each_agent_once_and_positions_stay_at_home(links):
    network = started(links=links)
    network.give(0, change(0, "new", (0.5, 0.5)))
    network.settle()
    network.sent.clear()
    network.everyone(Renew(as_of=120.0))
    assert {type(message) for _, _, message in network.sent} == {Summaries}
    assert len({(peer, message.owner) for _, peer, message in network.sent}) == len(network.sent) == 12


@pytest.mark.parametrize(
    "kind", ["altered", "unsigned", "signed by the relay", "of another network", "amendment"]
)
def test_a_record_counts_only_as_its_owner_wrote_it(kind, caplog):
    network = started(links=LINE)
    true = next(
        message for _, _, message in network.sent if isinstance(message, Summaries) and not message.owner
    )
    newer = true.model_copy(update={"version": 99, "values": true.values + 1})
    bare = newer.model_copy(update={"signature": ""})
    removal = Amendment(owner=0, version=9, changes=change(0, "0", None).changes)
    record = {
        "altered": newer,
        "unsigned": bare,
        "signed by the relay": network.keys[1].sign(network.blueprint, bare),
        "of another network": network.keys[0].sign(bench().blueprint, bare),
        "amendment": network.keys[1].sign(network.blueprint, removal),
    }[kind]
    assert network.give(2, Delivery(1, record)) == []
    network.settle()
    assert "does not bear its signature" in caplog.text
    close(network.field(2, CASE.points), CASE.oracle())


def test_an_agent_cannot_move_or_remove_the_sensor_of_another():
    network = started()
    network.give(1, change(1, "0", (0.9, 0.9)))
    network.give(2, change(2, "1", None))
    network.settle()
    close(network.field(3, CASE.points), CASE.oracle())
    assert any(
        'Sensor "0" of agent "gateway-2" is left out' in each
        for each in (notice.text for notice in network.outcomes[3].estimate.notices)
    )


def test_after_a_lost_store_the_new_records_win_at_every_agent():
    network = started(links=LINE)
    for end in range(2, 9):
        network.everyone(Renew(as_of=60.0 * end))
    network.restart(0)
    network.give(0, Observe(sensors=np.array([1]), values=np.array([7.0])))
    network.give(0, Renew(as_of=480.0))
    network.settle()
    for report in network.outcomes.values():
        assert (report.sensors[:2].tolist(), report.average[0]) == ([1, 3], 7.0)


def test_a_cut_off_agent_is_waited_for_once_named_and_caught_up():
    network = bench(window=100.0)
    window(network, 60)
    network.cut.add(3)
    window(network, 120)
    assert network.outcomes[0].estimate.as_of == 60
    network.everyone(Deadline())
    assert [report.estimate.lost_agents for _, report in sorted(network.outcomes.items())] == [(3,)] * 3 + [
        (0, 1, 2)
    ]
    window(network, 180)
    assert (network.outcomes[0].estimate.as_of, network.outcomes[0].estimate.sensors_used) == (180, 9)
    network.link(3, False)
    network.link(3, True)
    network.settle()
    assert {(each.estimate.epoch, each.estimate.lost_agents) for each in network.outcomes.values()} == {
        (network.outcomes[0].estimate.epoch, ())
    }


def test_a_window_that_ends_during_a_poll_still_waits_for_all():
    network = bench(window=600)
    window(network, 60)
    before = network.outcomes[0]
    for event in (Poll(as_of=60.0), Timer(), Renew(as_of=120.0), Timer()):
        network.give(0, event)
    assert network.outcomes[0] is before
    window(network, 120)
    assert network.outcomes[0].estimate.as_of == 120 and not network.outcomes[0].estimate.lost_agents


def test_short_windows_wait_for_a_slow_agent_but_not_for_ever():
    network = bench(window=600)
    window(network, 60)
    for end in range(61, 73):
        assert network.outcomes[0].estimate.as_of == 60
        window(network, end, agents=range(3))
    assert (network.outcomes[0].estimate.as_of, network.outcomes[0].estimate.lost_agents) == (72, (3,))


def test_with_no_window_the_last_records_of_a_lost_agent_stand_and_that_is_said():
    network = started()
    network.link(3, False)
    network.everyone(Renew(as_of=120.0))
    close(network.field(0, CASE.points), CASE.oracle())
    assert any("gateway-4 have shared nothing" in each.text for each in network.outcomes[0].estimate.notices)


def test_a_record_from_a_fast_clock_does_not_pass_for_fresh_when_its_time_comes():
    network = bench(window=100.0)
    window(network, 60)
    network.give(3, Observe(sensors=np.array([9]), values=np.array([50.0]), times=np.array([239.0])))
    network.give(3, Renew(as_of=240.0))
    network.settle()
    network.link(3, False)
    for end in (120, 180, 240):
        window(network, end, range(3))
        network.everyone(Deadline())
        assert network.outcomes[0].estimate.lost_agents == (3,)


def test_what_an_agent_holds_stops_growing():
    network, sizes = bench(window=100.0), []
    for step in range(10):
        gone = [change(0, f"s{step}-{n}", None, 1000.0 + step).changes[0] for n in range(40)]
        network.give(0, Amend(changes=tuple(gone)))
        window(network, 6000 + 60 * step)
        sizes.append(len(network.agents[0].checkpoint().model_dump_json()))
    assert sizes[-1] < 1.02 * sizes[4]


@pytest.mark.parametrize(
    "fault",
    [
        {"counts": (1,)},
        {"places": (0, 0, 1)},
        {"columns": (9,), "values": np.ones(3)},
        {"columns": (1,), "values": -np.ones(3)},
        {"scatter": np.array([1 << 31])},
        {"owner": 9},
        {"base": 10},
        {"width": 7},
        {"sizes": (2,)},
        {"histogram": (99, 1)},
    ],
)
def test_a_malformed_record_costs_only_itself(fault, caplog):
    network = started()
    true = next(
        message for _, _, message in network.sent if isinstance(message, Summaries) and not message.owner
    )
    bad = network.keys[0].sign(
        network.blueprint, true.model_copy(update=fault | {"version": 9, "signature": ""})
    )
    assert network.give(1, Delivery(0, bad)) == [] and "message refused" in caplog.text


def test_the_sample_of_the_records_is_read_and_written():
    key, network = SigningKey("01" * 32), SimpleNamespace(fingerprint=b"12345678")
    head = {"owner": 1, "version": 3, "base": 2, "now": 120.0, "call": 1, "width": 30_000, "since": 2}
    table = {
        "steps": (1,),
        "sizes": (1,),
        "places": (4,),
        "counts": (9,),
        "columns": (0,),
        "values": [20.5],
        "scatter": [1 << 30],
    }
    messages = [
        Amendment(owner=1, version=2, changes=change(1, "new", (0.5, 2.0)).changes),
        Summaries(
            **head,
            **table,
            rows=2,
            histogram=(7, 18),
            jumps=(Jump(place=4, spikes=1, reading=85, usual=20.5, time=90),),
        ),
        Inventory(down=(2,), digests=(1 << 47,)),
    ]
    written = [wire.encode(key.sign(network, message)) for message in messages]
    assert [data.hex() for data in written] == SAMPLE.read_text().split()
    assert [wire.encode(wire.decode(data)) for data in written] == written


def sliding(seed):
    """Two hours of readings, about one a minute, with a swing in time. Three sensors start late."""
    random = np.random.default_rng(seed)
    sensor = np.repeat(SENSORS, 120)
    time = np.tile(60.0 * np.arange(120), 12) + random.uniform(0, 60, len(sensor))
    value = np.sin(sensor) + np.sin(time / 900) + 0.1 * random.standard_normal(len(sensor))
    return Log(CASE.positions, sensor, value, CASE.points, time).where((sensor % 4 > 0) | (time > 3000))


def test_a_sliding_window_gives_the_batch_map_from_records_of_its_two_ends():
    log, network, given = sliding(0), bench(window=3600.0, links=LINE), 0.0
    late = (log.sensor == 5) & (np.abs(log.time - 2000) < 200)
    for end in (600.0, 3000.0, 3730.0, 3800.0, 3900.0, 4200.0, 4270.0):
        new = log.where(np.where(late, end == 3800, (log.time >= given) & (log.time < end)))
        network.observe(new.sensor, new.value, new.time)
        network.sent.clear()
        network.everyone(Renew(as_of=end))
        held, given = log.where((log.time >= end - 3600) & (log.time < end) & (~late | (end >= 3800))), end
        close(network.field(3, CASE.points), held.run(**CASE.model).field)
        if end >= 4200:
            assert {len(record.steps) for _, _, record in network.sent} == {1 if end == 4200 else 2}


@pytest.mark.parametrize(("window", "width"), [(3600.0, 300_000), (2700.0, 150_000)])
def test_the_steps_widen_as_a_window_fills_and_then_keep_their_width(window, width):
    log, network = sliding(3), bench(window=window)
    network.observe(log.sensor, log.value, log.time)
    for end in (1800.0, 4000.0):
        network.everyone(Renew(as_of=end))
    for end in (4140.0, 4200.0, 4260.0, 4500.0, 4560.0):
        network.everyone(Renew(as_of=end))
    records = [record for _, _, record in network.sent if isinstance(record, Summaries) and record.now > 4000]
    assert {record.width for record in records} == {width} and max(len(each.steps) for each in records) <= 4


def test_an_agent_that_is_a_window_behind_uses_the_tables_of_its_own_window():
    log, network = sliding(1), bench(window=3600.0)
    network.observe(log.sensor, log.value, log.time)
    network.everyone(Renew(as_of=3700.0))
    for agent in range(3):
        network.give(agent, Renew(as_of=3950.0))
    network.give(3, Poll(as_of=3700.0))
    network.settle()
    network.everyone(Deadline())
    wanted = log.where((log.time >= 100) & (log.time < 3700)).run(**CASE.model).field
    close(network.field(3, CASE.points), wanted)


def test_a_record_counts_only_with_those_that_it_builds_on():
    log, network = sliding(2), bench(window=3600.0)
    network.observe(log.sensor, log.value, log.time)
    network.everyone(Renew(as_of=3600.0))
    network.cut.add(0)
    network.everyone(Renew(as_of=3900.0))
    network.cut.clear()
    network.everyone(Renew(as_of=4200.0))
    network.everyone(Deadline())
    assert network.outcomes[1].estimate.lost_agents == (0,)
    for up in (False, True):
        network.link(0, up)
    network.settle()
    close(
        network.field(1, CASE.points),
        log.where((log.time >= 600) & (log.time < 4200)).run(**CASE.model).field,
    )
