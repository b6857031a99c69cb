"""The event loop, clocks, lines and broker that virtual nodes live in."""

import asyncio
import contextvars
import gc
import math
import random
import sys
import time
from collections import defaultdict, deque
from contextlib import ExitStack, asynccontextmanager, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import aiomqtt

from fieldmesh.agents.node import (
    feeds,  # noqa: F401  (nodes load it late, and it reads the clock)
    lifecycle,
)
from fieldmesh.agents.node.worker import Worker
from fieldmesh.model.errors import PeerError
from fieldmesh.transport import broker, carrier
from fieldmesh.transport.connection import Publication

START = 1_800_000_000.0
MACHINE = contextvars.ContextVar("machine")  # on which the present task runs
_BUSY = 200_000  # turns of the loop within one virtual second, which only a livelock takes


class Machine:
    """A gateway's hardware, which outlasts its node."""

    def __init__(self, name):
        self.name = name
        self.error = 0.0  # of its clock
        self.powered = True  # once false, nothing more gets out of the node that is running

    def clock(self):
        return now() + self.error


def now():
    """The true time."""
    return START + asyncio.get_running_loop().time()


class VirtualLoop(asyncio.BaseEventLoop):
    """It skips all waiting. Timers of half a second or more fire late, on a multiple of `slack`, as one."""

    def __init__(self, slack):
        super().__init__()
        self.slack, self._now, self._turns = slack, 0.0, 0
        self._selector = SimpleNamespace(select=self._skip)
        self._clock_resolution = 1e-7

    def time(self):
        return self._now

    def call_at(self, when, callback, *arguments, context=None):
        if when - self._now > 0.499:
            when = math.ceil(when / self.slack - 1e-6) * self.slack
        return super().call_at(when, callback, *arguments, context=context)

    def run_in_executor(self, _executor, function, *arguments):
        done = self.create_future()
        try:
            done.set_result(function(*arguments))
        except Exception as error:
            done.set_exception(error)
        return done

    def _skip(self, seconds):
        assert seconds is not None, "a hang: everything waits, and no timer is set"
        self._turns = 0 if int(self._now + seconds) > self._now else self._turns + 1
        if self._turns > _BUSY:
            self._turns = 0
            raise AssertionError("a hang: the nodes are busy, and time stands still")
        self._now += seconds

    def _process_events(self, _events):
        pass

    def _write_to_self(self):
        pass


class Lines:
    """Between the gateways. `cut` has those that are cut off from the rest."""

    def __init__(self, chance):
        self.loss = 0.0
        self.delay = 0.0  # seconds, beyond the usual few milliseconds
        self.cut = set()
        self.bytes = 0
        self._chance = chance
        self._ends = defaultdict(dict)  # all that have each name: a node, and any twin

    @contextmanager
    def open(self, _settings, _base, me, peers, *_, **__):
        async def run(receiver):
            self._ends[me][receiver] = contextvars.copy_context()
            try:
                for peer in peers:
                    for other, context in self._ends[peer].items() if self._joins(me, peer) else ():
                        receiver.connected(peer)
                        context.run(other.connected, me)
                await asyncio.Future()
            finally:
                del self._ends[me][receiver]

        def send(peer, data):
            if machine.powered and self._joins(me, peer) and self._chance.random() >= self.loss:
                self.bytes += len(data)
                delay = self.delay + self._chance.uniform(0.005, 0.03)
                asyncio.get_running_loop().call_later(delay, self._arrive, me, peer, data)

        machine = MACHINE.get()
        yield SimpleNamespace(expires=None, run=run, send=send, drain=lambda: asyncio.sleep(0))

    def _joins(self, one, other):
        return (one in self.cut) == (other in self.cut)

    def _arrive(self, sender, peer, data):
        for receiver, context in list(self._ends[peer].items()):
            try:
                context.run(receiver.frame, sender, data)
            except PeerError as error:
                context.run(receiver.complain, "frame refused", sender, str(error))


class Broker:
    """Of the devices: MQTT's lasting sessions at QoS 1, for topics with no wildcard."""

    def __init__(self):
        self.away = set()  # machines that cannot reach it
        self._sessions = {}

    def publish(self, topic, payload, receipt=lambda queued: None):
        for session in self._sessions.values():
            if topic in session.topics:
                session.queue.append((Publication(topic, payload), receipt, now()))
                self._offer(session)

    def drop(self, machine):
        for session in self._sessions.values():
            if session.machine is machine and session.take:
                session.take = None
                if not session.ended.done():
                    session.ended.set_result(None)

    def connect(self, _broker, client_id, take, **_):
        machine, resumed = MACHINE.get(), client_id in self._sessions
        if machine in self.away:
            raise aiomqtt.MqttError("no route to the broker")
        session = self._sessions.setdefault(client_id, SimpleNamespace(topics=set(), queue=deque()))
        session.machine, session.take, session.context = machine, None, contextvars.copy_context()
        session.ended = asyncio.get_running_loop().create_future()

        @asynccontextmanager
        async def opened():
            session.take, session.backlog_until = take, now() + 0.1
            self._offer(session)
            try:
                yield
            finally:
                session.take = None

        async def subscribe(topics, _qos):
            session.topics.update(topics)
            return []

        async def unsubscribe(topics):
            session.topics.difference_update(topics)

        async def publish(message, _qos=0):
            self.publish(message.topic, message.payload)

        calls = {"open": opened, "subscribe": subscribe, "unsubscribe": unsubscribe, "publish": publish}
        return SimpleNamespace(resumed=resumed, expires=None, ended=session.ended, **calls)

    def _offer(self, session):
        def deliver():
            while session.queue and session.take and session.take([session.queue[0][0]._replace(packet=1)]):
                message, receipt, published = session.queue.popleft()
                receipt(published < session.backlog_until)
                if message.topic.endswith("/backlog") and published > session.backlog_until - 0.101:
                    session.backlog_until = -math.inf  # this connection's marker

        asyncio.get_running_loop().call_later(0.01, deliver, context=session.context)


def _put_on_the_loop(worker, item):
    worker._items.put(item)
    if (waiting := getattr(worker, "waiting", None)) and not waiting.done():
        waiting.set_result(None)


async def _work_on_the_loop(worker):
    loop = asyncio.get_running_loop()
    while True:
        if worker._items.empty():
            worker.waiting = loop.create_future()
            await worker.waiting
        result = worker._work([worker._items.get() for _ in range(worker._items.qsize())])
        worker._idle_since = loop.time()
        await asyncio.sleep(0)
        worker._done(result)


def run(story, seed, slack):
    """Runs `story(lines, broker)` in a world of its own. An error that only the loop sees fails it too."""
    loop, chance, strays = VirtualLoop(slack), random.Random(seed), []
    lines, devices = Lines(chance), Broker()
    loop.set_exception_handler(lambda _, context: strays.append(context))

    def wall():
        return START + loop.time() + getattr(MACHINE.get(None), "error", 0.0)

    clocks = SimpleNamespace(monotonic=loop.time, time=wall, time_ns=lambda: int(wall() * 1e9))
    inside = ("fieldmesh.agents", "fieldmesh.transport")
    with ExitStack() as stack:
        gc.freeze()  # or each collection would walk all that the libraries hold
        stack.callback(gc.unfreeze)
        for name, module in list(sys.modules.items()):
            if name.startswith(inside) and getattr(module, "time", None) is time:
                stack.enter_context(patch.object(module, "time", clocks))
        for owner, name, stand_in in (
            (lifecycle, "open_carrier", lines.open),
            (broker, "Connection", devices.connect),
            (carrier, "random", SimpleNamespace(Random=lambda: chance)),
            (Worker, "put", _put_on_the_loop),
            (Worker, "run", _work_on_the_loop),
        ):
            stack.enter_context(patch.object(owner, name, stand_in))
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            found = runner.run(story(lines, devices))
    assert not strays, strays[0]
    return found
