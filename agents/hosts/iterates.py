"""Notes each iterate of an agent, with what it has cost, for `output.convergence`."""

from collections.abc import Callable

from ...model.schema import Record
from ...protocols.network.mailbox import ALGORITHM, Iterate, Progress, Send
from ...transport import wire
from ..events import Epoch, Event, Handler, Output, Report


class Reported(Record):
    """The costs are the agent's own since its algorithm began; of the direct solve, since the epoch did."""

    agent: int
    iterate: Iterate
    seconds: float
    messages: int
    bytes: int


class IterateLog:
    """Stands around an agent. `rows` are those of its present epoch. The direct solve has one: its result."""

    def __init__(self, agent: Handler, index: int, clock: Callable[[], float]) -> None:
        self._agent, self._index, self._clock = agent, index, clock
        self._begin()

    @property
    def unsettled(self) -> bool:
        return self._agent.unsettled

    def handle(self, event: Event) -> list[Output]:
        outputs = self._agent.handle(event)
        for output in outputs:
            if isinstance(output, Send):
                self._messages += len(output.peers)
                self._bytes += len(output.peers) * len(wire.encode(output.message))
            elif isinstance(output, Iterate):
                self._note(output)
            elif isinstance(output, Epoch) or (isinstance(output, Progress) and output.phase == ALGORITHM):
                self._begin()
            elif isinstance(output, Report) and not self.rows and output.z is not None:
                gamma = output.estimate.hyperparameters
                self._note(Iterate(round=output.rounds, gamma=gamma, sensors=output.sensors, z=output.z))
        return outputs

    def _begin(self) -> None:
        self.rows: list[Reported] = []
        self._began, self._messages, self._bytes = self._clock(), 0, 0

    def _note(self, iterate: Iterate) -> None:
        seconds = round(self._clock() - self._began, 9)
        self.rows.append(
            Reported(
                agent=self._index,
                iterate=iterate,
                seconds=seconds,
                messages=self._messages,
                bytes=self._bytes,
            )
        )
