from types import SimpleNamespace

from fieldmesh.agents.node.settings import LiveSettings
from fieldmesh.agents.node.timekeeper import Schedule
from fieldmesh.protocols.messages import Failure

LIVE = LiveSettings(every=60, watchdog=300)


def report(as_of, lost=()):
    return SimpleNamespace(estimate=SimpleNamespace(as_of=as_of, lost_agents=lost))


def first_call(schedule, outcome, began, ended):
    return next(now for now in range(ended, 9999) if schedule.periodic(outcome, began, now))


def test_the_first_agent_calls_on_time_and_the_others_later_one_by_one():
    calls = [first_call(Schedule(index, 3, LIVE, 0), report(5.0), 100, 101) for index in range(3)]
    assert calls == [160, 200, 210]


def test_the_first_of_those_that_remain_takes_over():
    assert first_call(Schedule(2, 3, LIVE, 0), report(5.0, lost=(0, 1)), 100, 101) == 160


def test_epochs_that_faults_start_do_not_put_off_the_next_window():
    schedule = Schedule(0, 3, LIVE, 0)
    assert not schedule.periodic(report(5.0), 100, 101)
    assert first_call(schedule, report(5.0, lost=(2,)), 150, 151) == 160


def test_a_failed_estimate_is_tried_again():
    assert first_call(Schedule(0, 3, LIVE, 0), Failure(epoch=1, bad_input=True, reason=""), 100, 101) == 160


def test_a_slow_network_rests_between_estimates():
    assert first_call(Schedule(0, 3, LIVE, 0), report(5.0), 100, 190) == 250


def test_a_short_interval_does_not_cut_the_rest_below_a_round_trip():
    live = LiveSettings(every=1, timeout=20)
    rests = [first_call(Schedule(0, 3, live, 0), report(5.0), 100, end) - end for end in (105, 190)]
    assert rests == [5, 20]


def test_the_watchdog_waits_twice_as_long_each_time_until_an_estimate_ends():
    schedule = Schedule(0, 3, LIVE, 0)
    assert [schedule.stalled(idle) for idle in (299, 300, 599, 600)] == [False, True, False, True]
    schedule.periodic(report(5.0), 0, 1)
    assert schedule.stalled(300)
