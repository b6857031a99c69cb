"""A spawned process: it builds the blueprint anew, and reaches the others over TCP or MQTT."""

import asyncio
import gc
import logging
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO

from ...agents.blueprint import Blueprint
from ...agents.node.setup import network_broker
from ...agents.plugins import load_plugins
from ...model.errors import RunError
from ...protocols.log import Log
from ...transport import tcp
from ...transport.carrier import Address, Carrier, Topics
from ...transport.endpoint import Complaints, Endpoint
from ...transport.link import Arrival, Turn
from .child import Child, Order, Start, Status, name_of, read, write

_LOOPBACK = "127.0.0.1"


class CarrierLinks:
    """The link layer on an event loop of its own, which answers the peers while the agents work."""

    cheap = False

    def __init__(self, start: Start, blueprint: Blueprint, out: IO[bytes]) -> None:
        self._start, self._me = start, start.assignment.number
        ends = start.assignment.home[blueprint.roster.links]
        near = set(ends[(ends == self._me).any(axis=1)].ravel().tolist()) - {self._me}
        self._peers = {process: name_of(process) for process in sorted(near)}
        self._lost: set[int] = set()
        self._listener = None
        if start.access.transport == "tcp":
            self._listener = tcp.listen(Address(_LOOPBACK, 0), secure=False)
        write(out, Status(port=self._listener.getsockname()[1] if self._listener else 0))
        self._ports = next(read(sys.stdin.buffer, Order)).ports
        self._loop = asyncio.new_event_loop()
        self._endpoint: Endpoint

    def open(self, receive: Callable[[int, bytes], None], fail: Callable[[Exception], None]) -> None:
        running = self._loop.create_task(self._run(receive, fail))
        threading.Thread(target=self._loop.run_until_complete, args=[running], daemon=True).start()

    def send(self, process: int, bundle: bytes) -> None:
        self._loop.call_soon_threadsafe(lambda: self._endpoint.send([process], bundle))

    def give_up(self, process: int) -> None:
        self._lost.add(process)
        if process in self._peers:
            self._loop.call_soon_threadsafe(lambda: self._endpoint.give_up(process, "the process died"))

    async def _run(self, receive: Callable[[int, bytes], None], fail: Callable[[Exception], None]) -> None:
        def take(event: Arrival | Turn) -> None:
            if isinstance(event, Arrival):
                self._endpoint.taken(event)
                receive(event.peer, event.payload)
            elif event.peer not in self._lost:
                # On one host, a partial answer for want of a broker or of time would be a poor one.
                lost = f"{name_of(self._me)} lost its link to {name_of(event.peer)}: {event.cause}."
                fail(RunError(f"{lost} Is the broker up? If the host is just slow, raise live.timeout."))

        start, complain = self._start, Complaints(Log(process=self._me + 1))
        self._endpoint = Endpoint(
            self._me, self._peers, start.token, start.timeout, take=take, complain=complain
        )
        try:
            await self._endpoint.run(self._carrier())
        except Exception as error:
            fail(error)

    def _carrier(self) -> Carrier:
        start, me = self._start, name_of(self._me)
        if self._listener is not None:
            addresses = {name: Address(_LOOPBACK, self._ports[peer]) for peer, name in self._peers.items()}
            return tcp.TcpCarrier(me, self._listener, addresses, None, start.timeout)
        from ...transport.mqtt import MqttCarrier

        broker, topics = network_broker(start.access.mqtt, Path(start.base)), Topics(start.access.mqtt.prefix)
        return MqttCarrier(me, set(self._peers.values()), broker, topics, start.timeout)


def main() -> None:
    # A user's mean may print, and that must not end up among the reports.
    out = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)
    try:
        start = next(read(sys.stdin.buffer, Start))
        if start.verbose:
            logging.basicConfig(format="%(levelname)s %(message)s")
            logging.getLogger("fieldmesh").setLevel(logging.INFO)
        blueprint = Blueprint.from_record(start.blueprint, load_plugins(start.plugins, Path(start.base)))
        Child(blueprint, start.assignment, CarrierLinks(start, blueprint, out), out).run(sys.stdin.buffer)
    except Exception as error:
        write(out, Status.of(error))
    sys.stdout.flush()
    os._exit(0)  # a normal exit would wait for the lock on standard input, which the listener holds


if __name__ == "__main__":
    main()
