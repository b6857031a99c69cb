"""One process's share of a simulation that uses several cores. Messages cross pipes in the wire format."""

import os
import queue
import threading
from collections.abc import Callable, Mapping
from functools import partial
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any, cast

import msgpack

from ...protocols.messages import Failure
from ...protocols.network.mailbox import Progress, Send
from ...transport import wire
from ..agent import Agent
from ..blueprint import Blueprint
from ..events import Answer, Ask, Delivery, Event, Handler, Observe, Output, Refusal, Report, Timer

if TYPE_CHECKING:
    from ..traces.recorder import Recorder

SHOWN: dict[str, type[Report | Failure | Answer | Refusal]] = {
    kind.__name__: kind for kind in (Report, Failure, Answer, Refusal)
}


def post(pipe: Connection, *fields: object) -> None:
    pipe.send_bytes(cast(bytes, msgpack.packb(fields)))


def _listen(pipe: Connection, take: Callable[[list[Any]], object], closed: Callable[[], object]) -> None:
    """Drain a pipe in a thread, so that no writer ever waits for a reader that is itself writing."""

    def drain() -> None:
        try:
            while True:
                take(msgpack.unpackb(pipe.recv_bytes()))
        except (EOFError, OSError):
            closed()

    threading.Thread(target=drain, daemon=True).start()


class _Express(list[Output]):
    """An outbox that holds nothing back, so that peers work while the sender goes on with its next step."""

    def __init__(self, dispatch: Callable[[Output], None]) -> None:
        self._dispatch = dispatch

    def append(self, output: Output) -> None:
        self._dispatch(output)
        super().append(output)  # for a recorder


class Workshop:
    """Runs every agent whose number leaves this remainder. `pipes` lead to the other workshops, by remainder."""

    def __init__(
        self,
        blueprint: Blueprint,
        number: int,
        pipes: Mapping[int, Connection],
        runner: Connection,
        recorder: "Recorder | None",
    ) -> None:
        self._recorder = recorder
        self._pipes = pipes
        self._runner = runner
        self._number, self._count = number, len(pipes) + 1
        self._inbox: queue.SimpleQueue[tuple[list[int], Event | list[Any]]] = queue.SimpleQueue()
        self._messages = self._bytes = 0
        self._agents: dict[int, Handler] = {}
        for index in range(number, len(blueprint.roster.agents), self._count):
            agent = Agent(blueprint, index, outbox=_Express(partial(self._dispatch, index)))
            self._agents[index] = agent if recorder is None else recorder.wrap(agent)

    def run(self, readings: Mapping[int, Observe]) -> None:
        """Works until the runner's pipe closes, and then ends the process."""
        for index in self._agents:
            if index in readings:
                self._inbox.put(([index], readings[index]))
            self._inbox.put(([index], Timer()))
        for pipe in self._pipes.values():
            _listen(pipe, lambda fields: self._inbox.put((fields[0], fields[1:])), lambda: None)
        _listen(self._runner, lambda fields: self._inbox.put((fields[:1], fields[1:])), lambda: os._exit(0))
        while True:
            agents, item = self._inbox.get()
            if isinstance(item, list) and not item:  # the runner asks for the traffic, last of all
                if self._recorder is not None:
                    self._recorder.close()
                    if self._recorder.failure is not None:
                        post(self._runner, "Error", self._recorder.failure)
                post(self._runner, "Traffic", self._messages, self._bytes)
                continue
            event = _decode(item) if isinstance(item, list) else item
            for index in agents:
                self._agents[index].handle(event)

    def _dispatch(self, index: int, output: Output) -> None:
        if isinstance(output, Send):
            self._send(index, output)
        elif isinstance(output, Progress):
            if index == 0:
                post(self._runner, "Progress", *output)
        elif type(output).__name__ in SHOWN:
            post(self._runner, type(output).__name__, index, wire.encode_record(output))

    def _send(self, index: int, send: Send) -> None:
        payload = wire.encode(send.message)
        self._messages += len(send.peers)
        self._bytes += len(send.peers) * len(payload)
        for number in {peer % self._count for peer in send.peers}:
            peers = [peer for peer in send.peers if peer % self._count == number]
            if number == self._number:
                self._inbox.put((peers, Delivery(index, send.message)))
            else:
                post(self._pipes[number], peers, index, payload)


def _decode(fields: list[Any]) -> Event:
    """From the runner comes an Ask, and from another workshop a sender and its message."""
    return (
        wire.decode_record(Ask, fields[0])
        if len(fields) == 1
        else Delivery(fields[0], wire.decode(fields[1]))
    )
