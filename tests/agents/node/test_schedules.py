"""Seeded schedules of an operator's faults, on real nodes and a virtual clock. `make faults` runs many more."""

import asyncio
import logging
import os
import random

import pytest
from virtual import world
from virtual.faults import FAULTS, strike, twin, wrong_clock
from virtual.site import Site

SCHEDULES = int(os.environ.get("FIELDMESH_SCHEDULES", "200"))
MODES = ("tree", "share")
LIVE = {"window": 60, "every": 20, "timeout": 20}
PATIENCE = 120  # for a query, as by default


async def ask_now_and_then(site, busy):
    async with asyncio.TaskGroup() as queries:
        while not busy.done():
            await asyncio.sleep(site.chance.choice([0.01, 0.1, 5, 10, 20]))
            fresh = site.chance.choice([False, False, None])
            queries.create_task(site.ask(site.chance.choice(site.gateways), PATIENCE, fresh))


@pytest.mark.parametrize("seed", range(SCHEDULES))
def test_no_wrong_answer_no_hang_and_no_lost_reading(seed, tmp_path, caplog):
    caplog.set_level(logging.ERROR, "fieldmesh")
    chance, mode = random.Random(seed), MODES[seed % len(MODES)]

    async def story(lines, broker):
        size = chance.choice([3, 3, 3, 4])
        site = Site(tmp_path, lines, broker, chance, mode=mode, gateways=size, sensors=2 * size, live=LIVE)
        faults = [
            (fault, chance.choice(site.gateways), chance.choice([10, 30, 80]), chance.uniform(0, 30))
            for fault in chance.choices([*FAULTS, wrong_clock], k=chance.randint(1, 4))
        ]
        print(*((fault.__name__, gateway.name, *times) for fault, gateway, *times in faults), sep="\n")
        async with site.running(pause=15):
            striking = asyncio.gather(*(strike(site, *each) for each in faults))
            await ask_now_and_then(site, striking)
            await striking
            await asyncio.sleep(2 * LIVE["every"])  # all is mended, and two estimates later all must be whole
            fits = {}
            for gateway in site.gateways:
                judged, summary = site.judge.judged, await site.ask(gateway, PATIENCE)
                assert summary is not None, site.refusal
                assert not summary.partial and site.judge.judged > judged, summary
                assert fits.setdefault(summary.as_of, summary.hyperparameters) == summary.hyperparameters
            if seed % 5 == 0:
                await site.ask_again(chance.choice(site.gateways), PATIENCE)
        return site.twins

    twins = world.run(story, seed, slack=2.5)
    assert len(caplog.records) == twins and all("this twin stops" in line for line in caplog.messages)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("delay", [0.3, 0.7, 2.0])
def test_queries_are_answered_over_lines_too_slow_for_the_interval(mode, delay, tmp_path):
    async def story(lines, broker):
        lines.delay, live = delay, LIVE | {"every": 1, "window": 600}
        site = Site(tmp_path, lines, broker, random.Random(0), mode=mode, gateways=3, sensors=6, live=live)
        async with site.running(pause=15):
            await asyncio.sleep(30)
            for gateway in site.gateways:
                summary = await site.ask(gateway, PATIENCE)
                assert summary is not None, site.refusal
                late = mode == "share" and delay > live["every"]  # each record misses its window
                assert (summary.partial, len(summary.lost_agents)) == (late, 2 * late)

    world.run(story, 0, slack=0.01)


@pytest.mark.parametrize("mode", MODES)
def test_a_twin_is_told_to_stop_and_no_answer_holds_its_readings(mode, tmp_path):
    async def story(lines, broker):
        site = Site(tmp_path, lines, broker, random.Random(0), mode=mode, gateways=3, sensors=6, live=LIVE)
        async with site.running(pause=15):
            striking = asyncio.gather(*(strike(site, twin, each, 0, after=30) for each in site.gateways))
            await ask_now_and_then(site, striking)
            await asyncio.sleep(LIVE["every"])
            summary = await site.ask(site.gateways[0], PATIENCE)
        assert site.twins == 3 and not summary.partial
        assert {notice.twin_of for notice in summary.notices if notice.code == "twin"} == {"g0", "g1", "g2"}

    world.run(story, 0, slack=0.01)
