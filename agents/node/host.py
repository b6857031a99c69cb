"""Drives one agent in real time: its events go to a worker's thread, and its messages to the links."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from ...model.errors import PeerError
from ...model.geometry.roster import Roster
from ...model.geometry.sites import Sites
from ...model.observations import HeldReadings
from ...protocols.log import Log
from ...protocols.messages import Failure
from ...protocols.network.mailbox import Send
from ...transport import wire
from ...transport.carrier import label
from ...transport.endpoint import Complaints, Endpoint
from ...transport.link import Arrival, Turn
from ...transport.twins import Lineage
from ..agent import Agent
from ..blueprint import REVISION, Blueprint
from ..events import (
    Alarm,
    Amend,
    Answer,
    Ask,
    Deadline,
    Delivery,
    Epoch,
    Event,
    Handler,
    LinkChange,
    Observe,
    Outcome,
    Output,
    Placing,
    Refusal,
    Renew,
    Report,
    Timer,
)
from ..hosts.dispatch import Dispatcher
from ..kinds import new_agent
from .clock import NetworkClock
from .peer_messages import MARK, is_letter
from .peers import PeerWatch
from .setup import NodeSetup
from .worker import Worker

if TYPE_CHECKING:
    from ..traces.recorder import Recorder

_PAUSE = 0.02  # before a Timer, in which news of one fault can gather
_OPEN_ASKS = 16
_TELLING = ("certificate", "wire version")

Item: TypeAlias = Observe | Renew | Ask | Amend | Deadline | Alarm | Timer | LinkChange | Arrival | Turn


class _Handled(NamedTuple):
    item: Item
    outputs: list[Output] | Exception
    unsettled: bool
    as_of: float | None
    held: HeldReadings | None  # what the agent's present estimate is made from
    hint: dict[str, float]


class NodeHost(Dispatcher):
    """The public attributes mirror the agent's state, and `until` waits for them to change.

    `review` is called when an epoch begins, when its work does, and when it ends.
    """

    def __init__(
        self,
        setup: NodeSetup,
        clock: NetworkClock,
        log: Log,
        review: Callable[[], None],
        request: Callable[[bytes], Awaitable[bytes]],
        recorder: "Recorder | None",
        lineage: Lineage,
    ) -> None:
        super().__init__()
        roster, self._index = setup.blueprint.roster, setup.index
        self._core = agent = new_agent(setup.blueprint, setup.index)
        if isinstance(agent, Agent):
            agent.keeps_held = setup.settings.live.history > 0
        self._agent: Handler = agent if recorder is None else recorder.wrap(agent)
        self._labels = {peer: label(roster.agents[peer]) for peer in roster.neighbours[setup.index]}
        self._blueprint = setup.blueprint
        self._log = log
        self._review = review
        self._complaints = Complaints(log)
        self.causes: dict[str, str] = {}  # why each peer, by label, was last refused by the carrier
        self.worker = Worker(f"fieldmesh {setup.agent}", self._work, self._absorb)
        self.watch = PeerWatch(
            setup.index,
            len(roster.agents),
            clock,
            time.monotonic,
            self.worker.put,
            release=f"{version('fieldmesh')} (algorithms {REVISION})",
            timeout=setup.settings.live.timeout,
            lock_step=setup.blueprint.consensus != "share",
            first_version=lineage.life,
        )
        self.endpoint = Endpoint(
            setup.index,
            self._labels,
            setup.blueprint.fingerprint,
            setup.settings.live.timeout,
            take=self._take,
            request=request,
            complain=self.complain,
            repeated=recorder and partial(recorder.retransmitted, setup.index),
            quiet=setup.quiet,
            lineage=lineage,
        )
        self.shares = setup.blueprint.consensus == "share"
        self.epoch = 0
        self.epoch_began = time.monotonic()
        self.outcome: Outcome | None = None  # of the present epoch
        self.report: Report | None = None  # the latest, of any epoch
        self.failure: Failure | None = None  # the latest, of any epoch
        self.reported_at = 0.0
        self.as_of: float | None = None  # of the present epoch
        self.counted = 0  # how many readings the agent had when it last turned to its window or sums
        self.stopped: BaseException | None = None
        self.reported: Callable[[Report, HeldReadings, dict[str, float]], None] = lambda report, held, hint: (
            None
        )
        self._observed = 0
        self._renewals = 0  # that the agent has yet to see
        self._timer: asyncio.TimerHandle | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._requests = itertools.count()
        self._asks: dict[int, list[tuple[Answer | Refusal, Report | None]]] = {}
        self._changed = asyncio.Event()

    @property
    def settled(self) -> bool:
        return self.outcome is not None and not self._renewals

    @property
    def asking(self) -> bool:
        return bool(self._asks)

    def start(self) -> None:
        """Call once the readings that the node starts with have been put to the worker."""
        self.watch.start(self.endpoint, self._labels)
        self._set_timer()

    def complain(self, event: str, peer: str, cause: str) -> None:
        # That a peer's keys are refused says more than the silence that follows from it.
        if peer in self._labels.values() and (any(words in cause for words in _TELLING)):
            self.causes[peer] = cause
        self._complaints(event, peer, cause)

    def wake(self) -> None:
        """Have `until` look again."""
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    def stop(self, cause: BaseException) -> None:
        self.stopped = self.stopped or cause
        for timer in filter(None, (self._timer, self._alarm)):
            timer.cancel()
        self._changed.set()

    def blueprint_of(self, report: Report) -> Blueprint:
        """With the sensors that the report's places refer to."""
        return self._blueprint

    def roster_of(self, report: Report) -> Roster:
        return self.blueprint_of(report).roster

    def is_behind(self, now: float) -> bool:
        """Whether a window has ended by the clock, and the agent has not been told."""
        return False

    def tick(self, now: float, given: int) -> None:
        """For a host that ends its windows by the clock."""

    def renew(self, as_of: float, everyone: bool = False) -> None:
        self._put_renewal(Renew(as_of=as_of))

    def _put_renewal(self, renewal: Renew) -> None:
        self._renewals += 1
        self.worker.put(renewal)

    async def until(self, holds: Callable[[], bool]) -> None:
        while self.stopped is None:
            if holds():
                return
            await self._changed.wait()
        raise self.stopped.with_traceback(None)

    async def ask(
        self, points: Sites, ahead: int = 0, placing: Placing | None = None
    ) -> tuple[Answer | Refusal, Report | None]:
        """The agent's reply, and its latest report at that moment."""
        await self.until(lambda: len(self._asks) < _OPEN_ASKS)
        request = next(self._requests)
        replies = self._asks[request] = []
        self.worker.put(
            Ask(
                request=request,
                coordinates=points.coordinates,
                covariates=dict(points.covariates),
                ahead=ahead,
                placing=placing,
            )
        )
        await self.until(lambda: bool(replies))
        return replies[0]

    # On the worker's thread

    def _work(self, items: list[Item]) -> list[_Handled]:
        core, batch = self._core, list[_Handled]()
        for item in items:
            outputs = self._handle(item)
            hint = core.started_from if isinstance(core, Agent) else {}
            batch.append(_Handled(item, outputs, core.unsettled, core.as_of, core.held, hint))
        return batch

    def _handle(self, item: Item) -> list[Output] | Exception:
        try:
            return self._agent.handle(_event(item))
        except Exception as error:  # whatever a peer has sent, it must not cost the node
            return error

    # On the loop

    def _take(self, event: Arrival | Turn) -> None:
        if isinstance(event, Arrival):
            self.causes.pop(self._labels[event.peer], None)
        try:
            self.watch.take(event)
        except PeerError as error:
            self.complain("message refused", self._labels[event.peer], str(error))
        if isinstance(event, Arrival) and event.payload.startswith(MARK) and not is_letter(event.payload):
            self._review()
            self.wake()

    def _absorb(self, batch: list[_Handled]) -> None:
        for item, outputs, _, self.as_of, held, hint in batch:
            self._note(item)
            if isinstance(outputs, Exception):
                self._blame(item, outputs)
                continue
            for output in outputs:
                self.dispatch(self._index, output)
                if isinstance(output, Report) and held is not None:
                    self.reported(output, held, hint)
        if batch and batch[-1].unsettled:
            self._set_timer()
        self.wake()

    def _note(self, item: Item) -> None:
        if isinstance(item, Arrival | Turn):
            self.watch.taken(item)
        elif isinstance(item, Observe):
            self._observed += len(item.values)
        elif isinstance(item, Renew):
            self._renewals -= 1
        elif isinstance(item, Timer):
            self._timer = None
            self.counted = self._observed
            self._review()

    def _blame(self, item: Item, error: Exception) -> None:
        if isinstance(item, Arrival):
            cause = (
                str(error) if isinstance(error, PeerError) else f"it caused a {type(error).__name__}: {error}"
            )
            self.complain("message refused", self._labels[item.peer], cause)
        else:
            self._log.error("unexpected error", exc_info=error)

    def on_send(self, agent: int, output: Send) -> None:
        self.endpoint.send(output.peers, wire.encode(output.message))

    def on_alarm(self, agent: int, alarm: Alarm, seconds: float) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        self._alarm = asyncio.get_running_loop().call_later(seconds, self.worker.put, alarm)

    def on_epoch(self, agent: int, output: Epoch) -> None:
        self.epoch, self.epoch_began, self.outcome = output.number, time.monotonic(), None
        self._review()

    def on_outcome(self, agent: int, output: Outcome) -> None:
        self.outcome = output
        if isinstance(output, Report):
            self.report, self.reported_at = output, time.monotonic()
        else:
            self.failure = output
        self._review()

    def on_answer(self, agent: int, output: Answer | Refusal) -> None:
        # By the time that the caller looks, another epoch may have begun.
        if isinstance(output, Refusal) and isinstance(self.outcome, Failure):
            reason = f"The estimate failed: {self.outcome.reason}"
            output = output.model_copy(update={"bad_input": False, "reason": reason})
        self._asks.pop(output.request).append((output, self.report))

    def _set_timer(self) -> None:
        if self._timer is None and self.stopped is None:
            self._timer = asyncio.get_running_loop().call_later(_PAUSE, self.worker.put, Timer())


def _event(item: Item) -> Event:
    if isinstance(item, Arrival):
        return Delivery(item.peer, wire.decode(item.payload))
    return LinkChange(peer=item.peer, up=item.up) if isinstance(item, Turn) else item
