"""A deployment in the virtual world: its gateways, the devices that feed them, and a user who asks."""

import asyncio
import contextvars
import json
from collections import Counter
from contextlib import asynccontextmanager

import oracle
import tomli_w

from fieldmesh.agents import Node
from fieldmesh.agents.node.clock import tolerance_for
from fieldmesh.model.errors import RunError
from fieldmesh.runner.deploy import deploy

from .judge import KERNEL, NOISE, Judge, Place, Reading
from .world import MACHINE, Machine, now

# A sensor's id starts with the way in which its readings come.
WAYS = ("observed", "dated", "undated")
_HOPS = 60  # of messages, one after another, in an estimate and a query
_SOURCES = [
    {"topic": "dated/{sensor}", "path": "value", "time_path": "time"},
    {"topic": "undated/{sensor}"},
]


class Gateway(Machine):
    def __init__(self, name, folder):
        super().__init__(name)
        self.folder = folder
        self.node = None
        self.places = {}  # by sensor, as the node knows them
        self.amended = set()  # sensors that were added, moved or removed on the running node
        self.added = set()  # those that no config of its node has had, so that a `deploy` cannot remove them
        self.forgotten = set()  # amended ones that only peers may know of. Their devices are off.
        self.outdated = False  # its node has yet to start from the latest deployment
        self.wiped = False  # it has lost a store, and with it the times at which sensors moved
        self.outages = 0  # that keep it down
        self.doubted_until = 0.0  # a reading that a wrong clock has stamped may count
        self.turn = asyncio.Lock()

    def run(self, job):
        context = contextvars.copy_context()
        context.run(MACHINE.set, self)
        return asyncio.create_task(job, context=context)


class Site:
    """Gateways stand in a row, or with `columns` in a grid, so that some links are missing."""

    def __init__(self, folder, lines, broker, chance, *, mode, gateways, sensors, live, columns=None):
        self.folder, self.lines, self.broker, self.chance = folder, lines, broker, chance
        self.mode, self.live, self._columns = mode, live, columns or gateways
        self.gateways = [Gateway(f"g{each}", folder / "site" / f"g{each}") for each in range(gateways)]
        stale = 3 * live["every"] + 2 * live["timeout"] + _HOPS * lines.delay
        tolerance = tolerance_for(live["window"], live["every"] if mode == "share" else None)
        self.judge = Judge(live["window"], tolerance, stale)
        self.planned = {}  # the places in the config, by sensor
        self.troubled = Counter()  # gateways with a fault of their own
        self.asked = self.answered = 0  # of the others
        self.redeploys = 0.2  # the share of changes to a sharing network that go through `deploy`
        self.served = {}  # by gateway: the time of its first whole answer, the points, and the answer
        self.twins = 0  # that were told to stop
        self.recalled = 0  # past maps that were checked
        self._made = 0
        for each in range(sensors):
            self.plan(self.gateways[each % gateways])
        self.deploy()

    def plan(self, gateway, sensor=None):
        """A new place for the sensor, or for a new one."""
        row, column = divmod(self.gateways.index(gateway), self._columns)
        sensor, self._made = sensor or f"{self.chance.choice(WAYS)}-{self._made}", self._made + 1
        position = tuple(round(3 * cell + self.chance.uniform(0, 2.5), 4) for cell in (column, row))
        self.planned[sensor] = Place(sensor, gateway.name, position, moved=sensor in self.planned)
        self.judge.places.append(self.planned[sensor])
        return self.planned[sensor]

    def deploy(self):
        rows = "".join(f"{sensor},{at.position[0]},{at.position[1]}\n" for sensor, at in self.planned.items())
        (self.folder / "sensors.csv").write_text("sensor,x,y\n" + rows)
        owners = {gateway.name: list(self._planned_for(gateway)) for gateway in self.gateways}
        config = {
            "data": {"sensors": "sensors.csv"},
            "kernel": KERNEL,
            "noise": NOISE,
            "network": {"agents": owners, "consensus": self.mode},
            "live": self.live | {"sources": _SOURCES},
        }
        (self.folder / "run.toml").write_text(tomli_w.dumps(config))
        deploy(self.folder / "run.toml", self.folder / "site")
        for gateway in self.gateways:
            gateway.outdated, gateway.amended, gateway.forgotten = True, set(), set()

    def amend(self, gateway, sensor):
        """Tell a running node of the plan for this sensor, unless it knows."""
        node, place = gateway.node, self.planned.get(sensor)
        if place is None:
            if sensor in node.sensors:
                node.remove_sensor(sensor)
        elif sensor in node.sensors:
            node.move_sensor(sensor, place.position)
        else:
            node.add_sensor(sensor, place.position)
            gateway.added.add(sensor)
        gateway.amended.add(sensor)
        self.adopt(gateway)

    def _planned_for(self, gateway):
        return {sensor: place for sensor, place in self.planned.items() if place.agent == gateway.name}

    # Gateways

    async def start(self, gateway):
        async with gateway.turn:
            if gateway.node is None and not gateway.outages:
                if gateway.outdated:
                    gateway.added.clear()
                gateway.powered, gateway.outdated = True, False
                self.adopt(gateway)
                gateway.node = await gateway.run(Node(gateway.folder, clock=gateway.clock).__aenter__())

    def adopt(self, gateway):
        """Its node learns the plan."""
        before, gateway.places = gateway.places, self._planned_for(gateway)
        for place in set(before.values()) - set(gateway.places.values()):
            place.left = now()

    async def stop(self, gateway, killed=False):
        async with gateway.turn:
            node, gateway.node = gateway.node, None
            if node is None:
                return
            if killed:
                gateway.powered = False
                node._lifecycle.feeds.close = lambda: None
                self.broker.drop(gateway)
            await gateway.run(node.__aexit__(None))
            self.judge.audit(gateway.name, gateway.folder / "readings.sqlite")

    @asynccontextmanager
    async def down(self, gateway, killed=True):
        gateway.outages += 1
        await self.stop(gateway, killed)
        yield
        gateway.outages -= 1
        await self.start(gateway)

    @asynccontextmanager
    async def running(self, pause):
        """With devices that each send a reading every `pause` seconds."""
        for gateway in self.gateways:
            await self.start(gateway)
        feeding = asyncio.create_task(self._feed(pause))
        try:
            yield
        finally:
            feeding.cancel()
            await asyncio.wait([feeding])
            for gateway in self.gateways:
                await self.stop(gateway)
        assert feeding.cancelled(), feeding.result()

    # Devices

    async def _feed(self, pause):
        while True:
            await asyncio.sleep(self.chance.uniform(0.001, 0.45))
            for gateway in self.gateways:
                for sensor, place in gateway.places.items():
                    if sensor not in gateway.forgotten:
                        value = 20 + self.chance.gauss(0, 1)
                        self._send(
                            gateway, Reading(place, place.sends(value) if place.sends else value, now())
                        )
            self.judge.forget()
            await asyncio.sleep(pause - 0.5)

    def _send(self, gateway, reading):
        def receipt(queued):
            reading.accepted, reading.backdated = now(), way == "undated" and queued
            reading.optional = queued and reading.place.moved and gateway.wiped
            if gateway.error and gateway.node and way != "dated":
                reading.unconfirmed = abs(gateway.node.health().clock_offset - gateway.error) > 1

        sensor = reading.place.sensor
        way = sensor.partition("-")[0]
        self.judge.readings.append(reading)
        if way != "observed":
            content = {"value": reading.value, "time": reading.taken} if way == "dated" else reading.value
            self.broker.publish(f"{way}/{sensor}", json.dumps(content).encode(), receipt)
        elif gateway.node is not None:
            gateway.node.observe(sensor, reading.value)
            receipt(False)

    # The user

    async def ask(self, gateway, timeout, fresh=False):
        """The summary of its answer, which has been judged, or None if it gives none in time."""
        places, node, healthy = list(self.judge.places), gateway.node, not self.troubled[gateway]
        if node is None:
            return None
        try:
            points = [place.position for place in places]
            field = await gateway.run(node.estimate(points, fresh=fresh, timeout=timeout))
        except RunError as error:
            field, self.refusal = None, f"{gateway.name} at {now():.0f}: {error}"
        if healthy and not self.troubled[gateway] and gateway.node is node:
            self.asked, self.answered = self.asked + 1, self.answered + (field is not None)
        if field is None:
            return None
        if not (field.summary.partial and self._misled(field.summary)):
            self.judge.check(field, places)
        if not field.summary.partial and not any(each.doubted_until for each in self.gateways):
            self.served.setdefault(gateway, (now(), points, field))
        return field.summary

    async def ask_again(self, gateway, timeout):
        """Its first whole map, as a past one. A lost store takes the history with it."""
        if gateway in self.served and not any(each.wiped for each in self.gateways):
            then, points, served = self.served[gateway]
            past = await gateway.run(gateway.node.estimate(points, at=then, timeout=timeout))
            if past.summary.epoch == served.summary.epoch:  # a peer may have died before it had kept that one
                oracle.assert_matches(past, served, tolerance=1e-6)
                self.recalled += 1

    def _misled(self, summary):
        """A piece of one or two gateways cannot outvote a wrong clock."""
        piece = [gateway for gateway in self.gateways if gateway.name not in summary.lost_agents]
        return len(piece) < 3 and any(gateway.doubted_until > now() for gateway in piece)
