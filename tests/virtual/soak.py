"""Days on end of 54 sensors on four gateways, with faults every day. benchmarks/network/soak.py runs a month."""

import asyncio
import gc
import random
import sqlite3
import sys
from contextlib import closing
from typing import NamedTuple

from . import world
from .faults import FAULTS, changed_roster, crash_loop, strike
from .site import Site

DAY = 86_400
EVERY = {"share": 300, "tree": 600}  # between estimates, and between readings. A window holds six.
HISTORY = 3  # days of past maps, so that the soak shows their file level off
PATIENCE = 60  # of `fieldmesh query`, by default
# The loop's slack: between faults as coarse as the links' time limits allow, and finer while one lasts.
_CALM, _ALERT = {"share": 60.0, "tree": 15.0}, 2.5


class Day(NamedTuple):
    """At its end. The counts of queries are totals so far."""

    faults: list[str]
    blocks: int  # of memory that Python holds, for all four nodes
    store: int  # bytes of the largest, without its write-ahead log
    log: int
    history: int  # the same, of the largest history of estimates
    asked: int  # of healthy nodes
    answered: int
    judged: int


def soak(folder, mode, days, seed=0, day=DAY, told=lambda _: None):
    """The first gateway never restarts after the first day, so that a leak would pile up in it."""
    chance, found = random.Random(seed), []
    live = {"window": 6 * EVERY[mode], "every": EVERY[mode], "timeout": 20, "history": HISTORY * day}

    async def story(lines, broker):
        site = Site(folder, lines, broker, chance, mode=mode, gateways=4, sensors=54, live=live, columns=2)
        site.redeploys = 0.0
        async with site.running(pause=live["every"]), asyncio.TaskGroup() as tasks:
            asking = tasks.create_task(_ask(site, tasks))
            for number in range(days):
                kinds = [FAULTS[(2 * number + each) % len(FAULTS)] for each in range(2)]
                if mode != "share" and number:
                    kinds = [crash_loop if kind is changed_roster else kind for kind in kinds]
                elif not number:
                    kinds.append(changed_roster)
                await asyncio.sleep(chance.uniform(0.05, 0.3) * day)
                await _strike(site, kinds, day / 24)
                await asyncio.sleep(world.START + (number + 1) * day - world.now())
                found.append(_measure(site, [kind.__name__ for kind in kinds]))
                told(found[-1])
            asking.cancel()

    world.run(story, seed, _CALM[mode])
    return found


async def _strike(site, kinds, hour):
    loop, chance = asyncio.get_running_loop(), site.chance
    loop.slack = _ALERT
    await asyncio.gather(
        *(
            strike(
                site, kind, chance.choice(site.gateways[1:]), *(chance.uniform(0.1, 1) * hour for _ in "ab")
            )
            for kind in kinds
        )
    )
    await asyncio.sleep(site.live["every"])
    loop.slack = _CALM[site.mode]


async def _ask(site, tasks):
    while True:
        await asyncio.sleep(site.chance.uniform(0, 500))
        await asyncio.sleep(site.chance.choice([0, 0.01, 0.1, 0.4]))  # also in the midst of an estimate
        fresh = None if site.chance.random() < 0.1 else False
        tasks.create_task(site.ask(site.chance.choice(site.gateways), PATIENCE, fresh))


def _measure(site, faults):
    paths = [gateway.folder / "readings.sqlite" for gateway in site.gateways]
    for gateway, path in zip(site.gateways, paths, strict=True):
        site.judge.audit(gateway.name, path)
    gc.collect()
    return Day(
        faults,
        blocks=sys.getallocatedblocks(),
        store=max(map(_size, paths)),
        log=max(path.with_name(f"{path.name}-wal").stat().st_size for path in paths),
        history=max(_size(path.with_name("readings.history.sqlite")) for path in paths),
        asked=site.asked,
        answered=site.answered,
        judged=site.judge.judged,
    )


def _size(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(
            "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        ).fetchone()[0]
