"""One process of a run. It ends when its standard input closes, so it cannot outlive the run."""

import asyncio
import gc
import logging
import os
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, NoReturn

from ....agents.agent import Agent
from ....agents.blueprint import Blueprint
from ....agents.events import Handler
from ....agents.node.config.access import network_broker
from ....agents.node.worker import Worker
from ....agents.plugins import load_plugins
from ....model.errors import FieldmeshError, InputError, RunError
from ....protocols.log import Log
from ....transport.carriers import tcp
from ....transport.carriers.carrier import Address, Carrier
from ....transport.carriers.topics import Topics
from ....transport.endpoint import Complaints, Endpoint
from ....transport.link import Arrival, Turn
from . import talk
from .crew import Crew, Given, Item, Shift
from .talk import Order, Start, Status, name_of

if TYPE_CHECKING:
    from ....agents.traces.recorder import Recorder

_LOOPBACK = "127.0.0.1"
_LAST_WAIT = 4.0  # for a trace to be closed
_HEARTBEAT = 0.25


class Child:
    def __init__(self, start: Start, out: IO[bytes], stack: ExitStack) -> None:
        self._start = start
        self._out = out
        self._told = 0.0
        self._lost: set[int] = set()
        self._recorder: Recorder | None = None
        blueprint = Blueprint.from_record(start.blueprint, load_plugins(start.plugins, Path(start.base)))
        home: list[int] = start.home.tolist()
        own = [agent for agent, process in enumerate(home) if process == start.number]
        near = {home[peer] for agent in own for peer in blueprint.roster.neighbours[agent]}
        self._peers = {process: name_of(process) for process in sorted(near - {start.number})}
        self._worker = Worker[Item, Shift]("agents", self._work, self._absorb)
        self._crew = Crew(blueprint.roster, home, self._agents(blueprint, own, stack), self._worker.put)
        for agent, readings in start.readings:
            self._worker.put(Given([agent], readings))
        self._crew.set_timers()
        self._listener = None
        if start.access.transport == "tcp":
            self._listener = stack.enter_context(tcp.listen(Address(_LOOPBACK, 0), secure=False))
        self._endpoint: Endpoint

    async def run(self, orders: asyncio.Queue[Order]) -> None:
        start = self._start
        talk.write(self._out, Status(port=self._listener.getsockname()[1] if self._listener else 0))
        carrier = self._carrier((await orders.get()).ports or ())
        complain = Complaints(Log(process=start.number + 1))
        self._endpoint = Endpoint(
            start.number,
            self._peers,
            start.token,
            start.timeout,
            take=self._take,
            request=_mute,
            complain=complain,
        )
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._worker.run())
            tasks.create_task(self._endpoint.run(carrier))
            tasks.create_task(self._beat())
            while True:
                self._obey(await orders.get())

    def _agents(self, blueprint: Blueprint, own: list[int], stack: ExitStack) -> dict[int, Handler]:
        if self._start.trace is None:
            return {agent: Agent(blueprint, agent) for agent in own}
        from ....agents.traces.recorder import Recorder

        self._recorder = recorder = stack.enter_context(Recorder(Path(self._start.trace), blueprint))
        return {agent: recorder.wrap(Agent(blueprint, agent)) for agent in own}

    def _carrier(self, ports: tuple[int, ...]) -> Carrier:
        start, me = self._start, name_of(self._start.number)
        if self._listener is not None:
            addresses = {name: Address(_LOOPBACK, ports[peer]) for peer, name in self._peers.items()}
            return tcp.TcpCarrier(me, self._listener, addresses, None, start.timeout)
        from ....transport.carriers.mqtt import MqttCarrier

        broker, topics = network_broker(start.access.mqtt, Path(start.base)), Topics(start.access.mqtt.prefix)
        return MqttCarrier(me, set(self._peers.values()), broker, topics, start.timeout, lasting=False)

    def _obey(self, order: Order) -> None:
        for process in set(order.lost).intersection(self._peers) - self._lost:
            self._lost.add(process)
            self._endpoint.give_up(process, "the process died")
        for agent, ask in order.asks:
            self._worker.put(Given([agent], ask))
        self._worker.put(order.number)

    def _take(self, event: Arrival | Turn) -> None:
        if isinstance(event, Arrival) or event.peer in self._lost:
            self._worker.put(event)
        else:  # on one host, a partial answer for want of a broker or of time would be a poor one
            lost = f"{name_of(self._start.number)} lost its link to {name_of(event.peer)}: {event.cause}."
            self._tell(
                Status(error=f"{lost} Is the broker up? If the host is just slow, raise live.timeout.")
            )

    def _work(self, items: list[Item]) -> Shift:
        return self._crew.work(items)

    def _absorb(self, shift: Shift) -> None:
        for event in shift.taken:
            self._endpoint.taken(event)
        for peer, parcel in shift.parcels:
            self._endpoint.send([peer], parcel)
        if self._recorder is not None and self._recorder.failure is not None:
            raise RunError(self._recorder.failure)
        status = shift.status
        if (
            status.shown
            or status.confirmed
            or (status.progress and time.monotonic() - self._told > _HEARTBEAT)
        ):
            self._tell(status)

    async def _beat(self) -> None:
        """Show that work goes on, however long one step of it takes."""
        while True:
            await asyncio.sleep(4 * _HEARTBEAT)
            if self._worker.idle_for < 4 * _HEARTBEAT:
                self._tell(Status())

    def _tell(self, status: Status) -> None:
        self._told = time.monotonic()
        with suppress(OSError):  # the run is gone, and the end of the orders will say so
            talk.write(self._out, status)


async def _mute(_request: bytes) -> bytes:
    return b""


async def _serve(out: IO[bytes]) -> None:
    loop, task, orders = asyncio.get_running_loop(), asyncio.current_task(), asyncio.Queue[Order]()
    assert task is not None

    def listen() -> NoReturn:
        tracing = False
        try:
            for order in talk.read(sys.stdin.buffer, Order):
                tracing |= order.start is not None and order.start.trace is not None
                loop.call_soon_threadsafe(orders.put_nowait, order)
            if tracing:
                loop.call_soon_threadsafe(task.cancel)
                time.sleep(_LAST_WAIT)
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    start = (await orders.get()).start
    assert start is not None
    if start.verbose:
        logging.basicConfig(format="%(levelname)s %(message)s")
        logging.getLogger("fieldmesh").setLevel(logging.INFO)
    with ExitStack() as stack:
        await Child(start, out, stack).run(orders)


def main() -> NoReturn:
    # A user's mean may print, and that must not end up among the reports.
    out = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)
    try:
        asyncio.run(_serve(out))
    except asyncio.CancelledError:
        pass
    except Exception as error:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        if not isinstance(error, FieldmeshError):
            error = RunError(f"a process met an unexpected {type(error).__name__}: {error}")
        with suppress(OSError):
            talk.write(out, Status(error=str(error), bad_input=isinstance(error, InputError)))
    sys.stdout.flush()
    os._exit(0)  # a normal exit would wait for the lock on standard input, which the listener holds


if __name__ == "__main__":
    main()
