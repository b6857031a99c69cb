"""Records what agents are given and what they do, on any transport. docs/network/traces.md describes the format."""

import platform
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Self

import numpy as np
import scipy

from ...model.arrays import Array
from ...model.errors import InputError
from ...model.schema import stated
from ...protocols.log import Log
from ...transport.trace import format
from ...transport.trace.format import Json, dumps
from ...transport.trace.writer import Rotation, TraceWriter, set_aside
from ..blueprint import REVISION, Blueprint
from ..events import Checkpoint, Delivery, Epoch, Event, Handler, Output
from ..kinds import AnyAgent
from .lines import Scribe, Texts, ending, operand, rejection, sums

_OPENING = b'{"time_us":%d,"agent":%b,'


def header(blueprint: Blueprint, run: Json | None = None) -> bytes:
    """The first line. `run` is what the runner needs to write its files again."""
    record = blueprint.record()
    made_by = {
        "fieldmesh": version("fieldmesh"),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "machine": platform.machine(),
    }
    kept = stated(record) | {"model": record.model.model_dump(exclude_none=True)}
    about = {"format": format.NAME, "version": format.VERSION, "algorithms": REVISION, "made_by": made_by}
    return dumps(about | {"blueprint": kept, "run": run}) + b"\n"


class Recorder:
    """One trace, for the agents of one process. Close it, or use it in `with`.

    With `rotation` it is the trace of a long-running node: it holds one agent, and an earlier file of its name
    is set aside. Without, that file is replaced.
    """

    def __init__(
        self, path: Path, blueprint: Blueprint, *, rotation: Rotation | None = None, run: Json | None = None
    ) -> None:
        self._path = path
        self._rotation = rotation
        self._header = header(blueprint, run)
        self._texts = Texts(blueprint.roster.agents)
        self._agents: dict[int, _Recorded] = {}
        self._closed = False
        self._open()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def failure(self) -> str | None:
        """Why the trace stopped early, such as a full disk."""
        return self._writer.failure

    def wrap(self, agent: AnyAgent, clock: Callable[[], float] = time.time) -> Handler:
        """Record an agent that has just been made. Give all events to the handler, from one thread at a time."""
        assert self._rotation is None or set(self._agents) <= {agent.index}, "a rotated trace has one agent"
        recorded = self._agents[agent.index] = _Recorded(self, agent, self._texts, clock)
        recorded.start(None)
        return recorded

    def retransmitted(self, agent: int, peer: int) -> None:
        """Any thread may call this."""
        self._agents[agent].note("Retransmission", {"to": self._texts.agents[peer]})

    def crashed(self, agent: int) -> None:
        self._agents[agent].note("Crash", {})

    def close(self) -> None:
        """Call it after the last event. The last line tells a whole trace from one that was cut off."""
        if not self._closed:
            self._closed = True
            self._end()

    def turn_file(self) -> bool:
        """Begin the next file if this one is full."""
        if self._rotation is None or self._closed:
            return False
        self._writer.flush()
        if self._writer.size < self._rotation.size and self.failure is None:
            return False
        self._end()
        try:
            self._open()
        except InputError as error:  # the node carries on, and tries again at its next epoch
            self._writer.failure = str(error)
            Log().error("recording stopped", trace=str(self._path), cause=str(error))
        return self.failure is None

    def _open(self) -> None:
        if self._rotation is not None:
            set_aside(self._path, self._rotation)
        self._writer = TraceWriter(self._path)
        self.write = self._writer.write
        self.write(self._header)
        self._writer.flush()

    def _end(self) -> None:
        self.write(b"{" + ending(format.END, {}))
        self._writer.close()


class _Recorded:
    """Stands around an agent. An input is written before it is handled, in case it is the agent's last."""

    def __init__(self, recorder: Recorder, agent: AnyAgent, texts: Texts, clock: Callable[[], float]) -> None:
        self._recorder = recorder
        self._agent = agent
        self._scribe = Scribe(texts)
        self._delivery = texts.delivery  # nearly every event is one, so it goes the short way
        self._clock = clock
        self._name = dumps(agent.blueprint.roster.agents[agent.index])
        self._born = self._now()
        self._piece = 0
        self._tick(clock())
        agent.witness = self._witness

    @property
    def unsettled(self) -> bool:
        return self._agent.unsettled

    def handle(self, event: Event) -> list[Output]:
        if (seconds := self._clock()) != self._seconds:  # in the simulator, many events share a tick
            self._tick(seconds)
        opening, write = self._opening, self._recorder.write
        write(opening + (self._delivery(*event) if type(event) is Delivery else self._scribe.input(event)))
        try:
            outputs = self._agent.handle(event)
        except Exception as error:
            write(opening + rejection(error))
            raise
        if outputs:
            for line in self._scribe.outputs(outputs, self._time):
                write(opening + line)
            if type(outputs[-1]) is Epoch and self._recorder.turn_file():
                self._piece += 1
                self.start(self._agent.checkpoint())
        return outputs

    def start(self, checkpoint: Checkpoint | None) -> None:
        fields: Json = {"born_us": self._born, "piece": self._piece}
        if checkpoint is not None:
            fields |= {"checkpoint": checkpoint, "sums": sums(checkpoint)}
        self.note(format.START, fields)

    def note(self, kind: str, fields: Json) -> None:
        self._recorder.write(_OPENING % (self._now(), self._name) + ending(kind, fields))

    def _witness(self, values: Array) -> Array:
        self._recorder.write(self._opening + operand(values))
        return values

    def _tick(self, seconds: float) -> None:
        self._seconds, self._time = seconds, round(seconds * 1e6)
        self._opening = _OPENING % (self._time, self._name)

    def _now(self) -> int:
        return round(self._clock() * 1e6)
