"""The agent: a deterministic state machine that does no I/O and reads no clock.

The simulator, a real node and a replay all drive this one class, through `handle`.
"""

from collections.abc import Coroutine
from typing import Any

import numpy as np

from ..model import limits
from ..model.errors import FieldmeshError, InputError, PeerError
from ..model.observations import HeldReadings
from ..model.posterior.tracker import Tracker
from ..protocols.estimate import Solution
from ..protocols.log import Log
from ..protocols.messages import (
    Failure,
    Halt,
    Letter,
    Members,
    Message,
    News,
    Partial,
    Relay,
    Routed,
    Share,
    ZQuery,
    ZReply,
)
from ..protocols.network.mailbox import Fanout, Mailbox, Route, Send, Witness
from ..protocols.network.membership import View
from ..protocols.network.neighbourhood import Neighbourhood
from ..protocols.queries import box_of, reply
from .answers import answer, estimate_from, report
from .blueprint import Blueprint
from .events import (
    Alarm,
    Ask,
    Checkpoint,
    Deadline,
    Delivery,
    Epoch,
    Event,
    LinkChange,
    Observe,
    Output,
    Refusal,
    Renew,
    Timer,
)
from .readings import GivenReadings, Readings, ReadingSource

Job = Coroutine[Any, None, None]


class Agent:
    """Owns some sensors, estimates the field with its peers, and answers for any point."""

    def __init__(
        self,
        blueprint: Blueprint,
        index: int,
        checkpoint: Checkpoint | None = None,
        outbox: list[Output] | None = None,
        source: ReadingSource | None = None,
    ) -> None:
        """`source` takes the place of the readings that the agent is given."""
        self.blueprint = blueprint
        self.index = index
        self._log = Log(agent=blueprint.roster.agents[index])
        self._peers = blueprint.roster.neighbours[index]
        self._linked = frozenset(self._peers)
        self._readings = Readings(blueprint, index, checkpoint and checkpoint.holdings)
        self._source = source or self._readings
        self._view = View(index)
        self._newcomers: set[int] = set()  # peers that are owed the whole view
        self.hint: dict[str, float] = {}
        self.tracker = Tracker()
        self._asks: dict[int, Ask] = {}
        self._out: list[Output] = [] if outbox is None else outbox
        self.witness: Witness | None = None  # see `Mailbox.pin`
        self.keeps_held = False  # for a host that keeps past maps
        self.held: HeldReadings | None = None  # then, what its latest estimate is made from
        if checkpoint is not None:
            self._view.merge(checkpoint.view, restoring=True)
            self._view.mark_sent(but=checkpoint.unsent)
            self._newcomers, self.hint = set(checkpoint.newcomers), checkpoint.hint
            self._asks = {ask.request: ask for ask in checkpoint.asks}
        self._clear_epoch()

    @property
    def unsettled(self) -> bool:
        """True while the agent waits for a Timer to pass on its news or to start the epoch's work."""
        return not self._begun

    @property
    def as_of(self) -> float | None:
        """Where the present epoch's window ends."""
        return self._view.renewal.as_of

    @property
    def started_from(self) -> dict[str, float]:
        """The hint of the present epoch's fit."""
        return self._view.renewal.hint

    def handle(self, event: Event) -> list[Output]:
        """Act on one event. Bad readings raise InputError; a bad message is logged and dropped."""
        if type(event) is Delivery:
            try:
                self._deliver(event.peer, event.message)
            except PeerError as error:
                self._log.warning("message refused", peer=self._name(event.peer), cause=str(error))
        else:
            self._act(event)
        if not self._out:
            return []
        outputs = self._out.copy()
        self._out.clear()
        return outputs

    def checkpoint(self) -> Checkpoint:
        """The whole state, if taken right after an event whose outputs held an Epoch."""
        return Checkpoint(
            view=self._view.whole(),
            unsent=self._view.unsent(),
            newcomers=tuple(sorted(self._newcomers)),
            holdings=self._readings.holdings(),
            hint=self.hint,
            asks=tuple(self._asks.values()),
        )

    def _act(self, event: Event) -> None:
        match event:
            case Observe():
                self._readings.add(event)
            case Timer() if self._view.has_news:
                self._spread_news()
            case Timer() if not self._begun:
                self._begun = True
                self._start(0, self._estimate())
            case LinkChange(peer=peer, up=up):
                self._view.declare(set(self._view.down) - {peer} if up else {*self._view.down, peer})
                self._newcomers = self._newcomers | {peer} if up else self._newcomers - {peer}
                self._log.info("link up" if up else "link down", peer=self._name(peer))
                self._next_epoch()
            case Renew(as_of=as_of):
                self._view.renew(as_of, self.hint)
                self._next_epoch()
            case Ask():
                self._asks[event.request] = event
                self._take_up(event)
            case Alarm() if event.epoch == self._mailbox.epoch:
                self._mailbox.post.rung = max(self._mailbox.post.rung, event.number)
                self._resume(0)
            case Deadline() if not self._mailbox.post.timed:
                self._mailbox.post.stalled = True
                self._resume(0)
                self._mailbox.post.stalled = False
            case _:
                pass

    # Epochs

    def _clear_epoch(self) -> None:
        self._mailbox = Mailbox(self.index, self._view.key, self._out, self._log)
        self._begun = False
        self._jobs: dict[int, Job] = {}  # the estimate is 0; a query has the number of its box
        self.solution: Solution | None = None
        self._failure: Failure | None = None
        self._early_queries: list[tuple[ZQuery, Route]] = []

    def _next_epoch(self) -> None:
        self._clear_epoch()
        self._out.append(Epoch(key=self._view.key, number=self._view.number))

    def _spread_news(self) -> None:
        """News goes out before any message of its epoch. Links keep order, so no peer sees one too early."""
        if self._view.has_news:
            if self._newcomers:
                self._out.append(Send(tuple(sorted(self._newcomers)), self._view.whole()))
            self._tell_peers(self._view.unsent(), but=self._newcomers)
            self._view.mark_sent()
            self._newcomers = set()

    def _tell_peers(self, message: Message, but: set[int]) -> None:
        skipped = but.union(self._view.down)
        if peers := tuple(peer for peer in self._peers if peer not in skipped):
            self._out.append(Send(peers, message))

    # Messages

    def _deliver(self, peer: int, message: Message) -> None:
        """Most messages pass the first two tests. Those go by `type`, since `isinstance` is slow on a record."""
        if peer not in self._linked:
            raise PeerError("the roster has no link to this peer")
        if type(message) is Share or type(message) is Partial or type(message) is Members:
            if message.epoch == self._mailbox.epoch and self._mailbox.put(message.step, peer, message):
                self._resume(0)
        elif type(message) is Relay:
            if message.message.epoch == self._mailbox.epoch:
                self._relay((*message.trail, peer), message)
        elif isinstance(message, Letter | ZQuery | ZReply):
            if message.epoch == self._mailbox.epoch:
                self._receive((peer,), message)
        elif isinstance(message, News):
            self._hear(message)
        elif isinstance(message, Failure):
            if message.epoch == self._mailbox.epoch:
                self._fail(message)
        elif isinstance(message, Halt):
            if message.epoch == self._mailbox.epoch and self._mailbox.post.take_halt(message):
                self._tell_peers(message, but={peer})
                self._resume(0)
        else:
            raise PeerError("this network shares no records")

    def _relay(self, trail: Route, relay: Relay) -> None:
        if any(relay.routes):
            onward = Fanout(relay.routes, trail)
            if len(trail) >= len(self.blueprint.roster.agents) or not self._linked.issuperset(onward.peers):
                raise PeerError("the route does not follow the roster's links")
            self._spread_news()
            onward.send(relay.message, self._out)
        if () in relay.routes:
            self._receive(trail, relay.message)

    def _receive(self, trail: Route, message: Routed) -> None:
        if type(message) is Share:
            complete = self._mailbox.put(message.step, trail[0], message)
            self._mailbox.add_hops(message, len(trail) - 1)
            if complete:
                self._resume(0)
        elif isinstance(message, Letter):
            self._mailbox.post.put(trail[0], message)
            self._resume(0)
        elif isinstance(message, ZQuery):
            self._reply(message, trail[::-1])
        elif isinstance(message, ZReply) and self._mailbox.put(box_of(message.request), trail[0], message):
            self._resume(box_of(message.request))

    def _reply(self, query: ZQuery, way_back: Route) -> None:
        if self.solution is not None:
            Fanout([way_back]).send(reply(self.solution, query), self._out)
        elif len(self._early_queries) < limits.WAITING_MESSAGES:
            self._early_queries.append((query, way_back))
        else:
            raise PeerError("too many queries wait for the estimate")

    def _hear(self, news: News) -> None:
        named = (agent for standing in news.standings for agent in (standing.agent, *standing.down))
        if max(named, default=0) >= len(self.blueprint.roster.agents):
            raise PeerError("the news names an agent that is not in the roster")
        self._view.merge(news)
        if self._view.key != self._mailbox.epoch:
            self._next_epoch()

    # Work

    async def _estimate(self) -> None:
        self._mailbox.witness = self.witness
        blueprint = self.blueprint
        mesh = blueprint.mesh(self.index, self._view.broken_links())
        net = Neighbourhood(self._mailbox, mesh, blueprint.layout_of(mesh), blueprint.consensus)
        source = self._source
        if self.keeps_held:
            self.held = source.observations(self.as_of)
            source = GivenReadings(self.held)
        found = await estimate_from(net, blueprint, self._view, source)
        self.solution = found.solution
        hint = found.solution.hint  # pinned, since its bits go into the key of a later epoch
        self.hint = dict(
            zip(hint, self._mailbox.pin(np.array([*hint.values()], np.float64)).tolist(), strict=True)
        )
        self._out.append(report(blueprint, self._view, found))
        self._log.info("estimate done", epoch=self._view.number, rounds=found.rounds)
        net.note("map")
        while self._early_queries:
            query, way_back = self._early_queries.pop(0)
            try:
                self._reply(query, way_back)
            except PeerError as error:
                self._log.warning("message refused", peer=self._name(way_back[0]), cause=str(error))
        for ask in list(self._asks.values()):
            self._take_up(ask)

    def _take_up(self, ask: Ask) -> None:
        if self._failure is not None:
            self._refuse(ask.request, self._failure)
        elif self.solution is not None:
            self._start(box_of(ask.request), self._answer(self.solution, ask))

    async def _answer(self, solution: Solution, ask: Ask) -> None:
        try:
            self._out.append(await answer(solution, self.blueprint, self.as_of, self.tracker, ask))
            del self._asks[ask.request]
        except Exception as error:
            self._refuse(ask.request, self._failure_from(error))

    def _start(self, number: int, job: Job) -> None:
        self._jobs[number] = job
        self._resume(number)

    def _resume(self, number: int) -> None:
        if (job := self._jobs.pop(number, None)) is None:
            return
        try:
            job.send(None)
            self._jobs[number] = job
        except StopIteration:
            pass
        except Exception as error:  # a user's own mean may raise anything, and the node must carry on
            self._fail(self._failure_from(error))

    def _failure_from(self, error: Exception) -> Failure:
        reason = str(error)
        if not isinstance(error, FieldmeshError):
            self._log.error("unexpected error", exc_info=error)
            reason = f"agent {self._name(self.index)} met an unexpected {type(error).__name__}: {error}"
        return Failure(
            epoch=self._mailbox.epoch, bad_input=isinstance(error, InputError), reason=reason[:2000]
        )

    def _fail(self, failure: Failure) -> None:
        """No agent can finish an epoch without the others, so all are told why."""
        if self._failure is not None:
            return
        self._failure, self._begun = failure, True
        self._jobs.clear()
        self._spread_news()
        self._tell_peers(failure, but=set())
        self._out.append(failure)
        self._log.warning("estimate failed", epoch=self._view.number, cause=failure.reason)
        for request in list(self._asks):
            self._refuse(request, failure)

    def _refuse(self, request: int, failure: Failure) -> None:
        del self._asks[request]
        self._out.append(Refusal(request=request, bad_input=failure.bad_input, reason=failure.reason))

    def _name(self, agent: int) -> str:
        agents = self.blueprint.roster.agents
        return agents[agent] if agent < len(agents) else f"number {agent}"
