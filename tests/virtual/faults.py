"""The faults of an ordinary month. Each strikes one gateway, for about so many seconds, and is then mended."""

import asyncio
import math
import shutil
from contextlib import suppress

from fieldmesh.agents import Node
from fieldmesh.model.errors import InputError

from .judge import RISE, SPIKE, STUCK, Event
from .site import Gateway
from .world import START, now

_ERRORS = (3 * 3600.0, -3 * 3600.0, -START, 400 * 86_400.0, 100.0, -100.0)


async def wrong_clock(site, gateway, seconds):
    """It jumps while the node runs, or is wrong when the node starts."""
    if any(other.error for other in site.gateways):  # two could outvote the right ones
        return
    gateway.error, gateway.doubted_until = site.chance.choice(_ERRORS), math.inf
    if site.chance.random() < 0.4:
        async with site.down(gateway):
            await asyncio.sleep(site.chance.choice([0.1, 5]))
    await asyncio.sleep(site.chance.choice([4, seconds]))
    if gateway.error < 0 and not (gateway.node and gateway.node.health().clock_offset):
        # With no witness, a clock that is set forward looks like a machine that has slept.
        for reading in site.judge.readings:
            reading.optional |= reading.unconfirmed and reading.place.agent == gateway.name
    gateway.error, gateway.doubted_until = 0.0, now() + site.live["window"] + site.live["every"]


async def crash_loop(site, gateway, seconds):
    end, life = now() + seconds, site.chance.choice([0.05, 0.3, 3])
    while now() < end:
        async with site.down(gateway):
            await asyncio.sleep(5)
        await asyncio.sleep(life)


async def lost_store(site, gateway, seconds):
    async with site.down(gateway):
        for path in gateway.folder.glob("readings.*sqlite*"):
            path.unlink()
        for reading in site.judge.readings:
            if reading.place.agent == gateway.name and reading.accepted <= now():
                reading.lost = min(reading.lost, now())
        gateway.wiped = True
        gateway.forgotten |= gateway.amended
        await asyncio.sleep(site.chance.choice([0.1, seconds]))
    while gateway.forgotten:  # its peers tell it, unless they have restarted too. The operator makes sure.
        await asyncio.sleep(site.live["every"])
        while gateway.node and gateway.forgotten:
            site.amend(gateway, min(gateway.forgotten))
            gateway.forgotten.remove(min(gateway.forgotten))


async def outage(site, gateway, seconds):
    """Its devices' readings wait at the broker."""
    async with site.down(gateway, killed=site.chance.random() < 0.5):
        await asyncio.sleep(seconds)


async def late_backlog(site, gateway, seconds):
    """The node runs on, out of the broker's reach."""
    site.broker.away.add(gateway)
    site.broker.drop(gateway)
    await asyncio.sleep(seconds)
    site.broker.away.discard(gateway)


async def partition(site, gateway, seconds):
    side = {gateway.name, site.chance.choice(site.gateways).name}
    site.lines.cut |= side
    await asyncio.sleep(seconds)
    site.lines.cut -= side


async def lossy_lines(site, _gateway, seconds):
    site.lines.loss = 0.05
    await asyncio.sleep(seconds)
    site.lines.loss = 0.0


async def changed_roster(site, gateway, seconds):
    """A sensor is added, moved or removed: on its sharing node, or by a `deploy` and a restart of each node."""
    while site.mode == "share" and gateway.node is None:
        await asyncio.sleep(1)
    own = [sensor for sensor, place in site.planned.items() if place.agent == gateway.name]
    change, sensor = site.chance.choice(["add", "move", "remove"]), site.chance.choice(own)
    by_hand = change == "remove" and sensor in gateway.added
    if change == "remove" and len(own) > 1 and not (by_hand and gateway.outdated):
        del site.planned[sensor]
    else:
        sensor = site.plan(gateway, sensor if change == "move" else None).sensor
    if site.mode == "share" and (site.chance.random() >= site.redeploys or by_hand) and not gateway.outdated:
        site.amend(gateway, sensor)
        return
    site.deploy()
    for each in site.gateways:
        async with site.down(each, killed=False):
            pass
        await asyncio.sleep(min(seconds / len(site.gateways), 20))


async def twin(site, gateway, _seconds):
    """A copy of its folder is switched on at a bench, where the sensors read 30. Other faults go on meanwhile.

    It starts while the gateway is linked: one that starts while the gateway is away is its replacement.
    """
    while not (gateway.node and gateway.node.health().live_peers and not gateway.node.health().missing_peers):
        await asyncio.sleep(1)
    bench = Gateway(gateway.name, site.folder / f"bench-{site.chance.random()}")
    bench.error = site.chance.choice([0.0, 0.0, -START])
    shutil.copytree(gateway.folder, bench.folder)

    async def run():
        with suppress(InputError):
            async with Node(bench.folder, clock=bench.clock) as node:
                for sensor in node.sensors:
                    node.observe(sensor, 30.0)
                await node.serve_forever()

    running = bench.run(run())
    await asyncio.wait([running], timeout=1)
    if not running.done():  # another fault has taken the gateway or its peers away in that very second
        running.cancel()
        await asyncio.wait([running])
    else:
        site.twins += 1


async def spike(site, gateway, seconds):
    """One of its sensors sends its full scale once."""
    once = iter([SPIKE])
    await _sending(
        [site.chance.choice([*gateway.places.values()])], lambda value: next(once, value), seconds + 15
    )


async def stuck_sensor(site, gateway, seconds):
    await _sending([site.chance.choice([*gateway.places.values()])], lambda _: STUCK, 2 * seconds)


async def event(site, gateway, seconds):
    """The sensors nearest to one of its own read far more: three of them, or all. Then the windows pass."""
    here = site.chance.choice([*gateway.places.values()]).position
    places = sorted(site.planned.values(), key=lambda place: math.dist(place.position, here))
    places = [place for place in places[: site.chance.choice([3, len(places)])] if place.sends is None]
    site.judge.events.append(Event(places, now(), now() + seconds))
    await _sending(places, lambda value: value + RISE, seconds)
    await asyncio.sleep(site.live["window"] + site.live["every"])


async def _sending(places, sends, seconds):
    places = [place for place in places if place.sends is None]
    for place in places:
        place.sends, place.struck = sends, True
    await asyncio.sleep(seconds)
    for place in places:
        place.sends = None


FAULTS = (
    wrong_clock,
    crash_loop,
    lost_store,
    outage,
    late_backlog,
    partition,
    lossy_lines,
    changed_roster,
    twin,
    spike,
    stuck_sensor,
    event,
)


async def strike(site, fault, gateway, seconds, after=0.0):
    await asyncio.sleep(after)
    own = fault in (wrong_clock, crash_loop, lost_store, outage)
    site.troubled[gateway] += own
    await fault(site, gateway, seconds)
    site.troubled[gateway] -= own
