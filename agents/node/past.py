"""Past maps. The agents that made an estimate make it once more, each from the rows that it has kept of it.

They do so beside the live estimate, by the same protocols, so a past map tells no agent more than the map did
then. A sharing node holds all rows, and so is a network of one. Any other first finds its partners: a `Call`
floods the links, and the `Echo`es gather back along the tree that it made. That tree then carries the `PastLetter`s.
"""

import asyncio
import itertools
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ...model.errors import FieldmeshError, InputError, PeerError, RunError
from ...model.geometry.sites import Sites
from ...model.notices import node as say
from ...model.observations import HeldReadings
from ...protocols.messages import Failure
from ...protocols.network.mailbox import Send
from ...transport import wire
from ..blueprint import Blueprint
from ..events import Answer, Ask, Delivery, Event, Outcome, Output, Refusal, Report, Timer
from ..sharing.summaries import summarised
from .clock import NetworkClock
from .history import Entry, Head, History, Remade
from .host import NodeHost
from .peer_messages import Begin, Call, Echo, End, PastLetter, PastMessage
from .results import NetworkSummary, summarise
from .setup import NodeSetup
from .worker import Worker

T = TypeVar("T")
# What to do on the thread, and with its result on the loop.
_Job = tuple[Callable[[], Any], Callable[[Any], None]]
_OPEN = 16  # past estimates that a node takes part in at once. A new one ends the oldest.
_REUSED = 30.0  # seconds for which an asker puts further questions to one of them
_ATTEMPTS = 3
_LAST_WAIT = 3.0
_IDLE = 600.0  # after which one is dropped


class _Interrupted(RunError):
    def __init__(self) -> None:
        super().__init__("The past map was given up: links keep breaking, or too many are asked for at once.")


class Served(NamedTuple):
    """An estimate, with what a node says of it."""

    blueprint: Blueprint  # with the sensors of that time
    report: Report
    summary: NetworkSummary
    sites: Sites  # where those were, as far as this node knows


@dataclass(eq=False)
class _Session:
    """This node's part in one past estimate. Agents go by their numbers in today's roster."""

    key: int
    parent: int | None  # None at the asker
    peers: set[int]  # whose links it relies on
    awaited: set[int]  # the peers whose echoes are due, and this node until it has looked
    # Whether each agent has kept each candidate.
    keeps: dict[int, tuple[bool, ...]] = field(default_factory=dict[int, tuple[bool, ...]])
    below: dict[int, int] = field(default_factory=dict[int, int])  # the child behind which each agent is
    own: list[int | None] = field(default_factory=list[int | None])  # this node's ids of the candidates
    started: bool = False
    ended: bool = False
    used: float = field(default_factory=lambda: time.monotonic())
    remade: Remade | None = None
    outcome: Outcome | FieldmeshError | None = None
    answers: dict[int, Answer | Refusal] = field(default_factory=dict[int, Answer | Refusal])


class PastMaps:
    """`fault` says why no estimate can be kept at present, which does not stop the node."""

    def __init__(self, setup: NodeSetup, host: NodeHost, clock: NetworkClock, store: Path | None) -> None:
        self._setup, self._host, self._clock = setup, host, clock
        self._length = setup.settings.live.history
        self._path = store and store.with_name(f"{store.stem}.history.sqlite")
        self._history: History | None = None
        self._witness: float | None = None
        self._sessions: dict[int, _Session] = {}
        self._asked: dict[Entry, tuple[_Session, Entry]] = {}  # by the estimate that was wanted
        self._requests = itertools.count()
        self.worker = Worker(f"fieldmesh {setup.agent} past", _work, _done)
        self.fault: str | None = None
        host.watch.past, host.watch.turned = self._hear, self._link_turned

    # Keeping

    def keep(
        self, report: Report, held: HeldReadings, hint: dict[str, float], summary: NetworkSummary
    ) -> None:
        if self._length:
            self._put(partial(self._add, self._clock.now(), report, held, hint, summary), self._note_fault)

    def _add(
        self, made: float, report: Report, held: HeldReadings, hint: dict[str, float], summary: NetworkSummary
    ) -> None:
        blueprint, history = self._setup.blueprint, self._opened()
        if not self._host.shares:
            held = summarised(blueprint.model, held)
        head = Head(
            summary=summary,
            hint=hint,
            changes=report.changes,
            width=held.width,
            places=held.places,
            quantities=held.quantities,
            histogram=held.histogram,
        )
        history.add(made, f"{blueprint.digest.hex()} {report.estimate.epoch}", blueprint, head, held.table)
        history.thin(self._clock.surely(history.slot, self._length, self._witness) - self._length)

    def _note_fault(self, result: Exception | None) -> None:
        self.fault = result and str(result)

    def _opened(self) -> History:
        if not self._length:
            raise InputError("this node keeps no past maps, since live.history is 0.")
        if self._history is None:
            self._history = History(self._path, self._length)
            if len(self._setup.blueprint.roster.agents) == 1:
                self._witness = self._history.newest() or self._clock.now()
        return self._history

    async def flush(self) -> None:
        """Wait until all that was given to `keep` is on disk, unless a long past estimate is in the way."""
        for session in self._sessions.values():
            self._end(session)
        with suppress(TimeoutError, FieldmeshError):
            async with asyncio.timeout(_LAST_WAIT):
                await self._do(lambda: None)

    def close(self) -> None:
        if self._history is not None:
            self._history.close()

    # Asking

    async def times(self, start: float, end: float) -> list[float]:
        start = max(start, self._clock.now() - self._length)
        return await self._do(lambda: self._opened().times(start, end)) if self._length else []

    async def annotate(self, annotation: bytes) -> None:
        """Keep some bytes with the latest estimate, for as long as that is kept."""
        if self._length:
            await self._do(lambda: self._opened().annotate(annotation))

    async def annotations(self, limit: int) -> list[tuple[float, bytes]]:
        """The newest, each with the time of its estimate, the oldest first."""
        return await self._do(lambda: self._opened().annotations(limit)) if self._length else []

    async def answer(
        self, at: float, ask: Callable[[Served], tuple[Sites, int]]
    ) -> tuple[Served, Sites, Answer]:
        """`ask` gives the points and the steps ahead, for the network of that time."""
        candidates = await self._candidates(at)
        for _ in range(_ATTEMPTS - 1):
            with suppress(_Interrupted):
                return await self._answer(at, candidates, ask)
        return await self._answer(at, candidates, ask)

    async def _answer(
        self, at: float, candidates: list[Entry], ask: Callable[[Served], tuple[Sites, int]]
    ) -> tuple[Served, Sites, Answer]:
        try:
            session, entry = await self._session_for(candidates)
            found = await self._estimate(session, at - entry.made)
            points, ahead = ask(found)
            request, covariates = next(self._requests), dict(points.covariates)
            self._give(
                session,
                Ask(request=request, coordinates=points.coordinates, covariates=covariates, ahead=ahead),
            )
            await self._until(session, lambda: request in session.answers)
        except (RunError, asyncio.CancelledError):
            self._asked.pop(candidates[0], None)
            raise
        if isinstance(answer := session.answers.pop(request), Refusal):
            raise (InputError if answer.bad_input else RunError)(answer.reason)
        return found, points, answer

    async def _candidates(self, at: float) -> list[Entry]:
        now = self._clock.now()
        if at > now + self._clock.tolerance:
            raise InputError("that time has yet to come. For a forecast, give `ahead`.")
        candidates = await self._do(lambda: self._opened().serving_at(at))
        if not candidates or at < now - self._length:
            first = next(iter(await self.times(0.0, now)), now)
            raise InputError(f"this node has no map of that time: its history begins at {say.moment(first)}.")
        return candidates

    async def _session_for(self, candidates: list[Entry]) -> tuple[_Session, Entry]:
        known, me = self._asked.get(candidates[0]), self._setup.index
        if known and not known[0].ended and time.monotonic() - known[0].used < _REUSED:
            return known
        call = Call(key=secrets.randbits(48), candidates=tuple((each.name, each.made) for each in candidates))
        alone = (await self._do(lambda: self._opened().load(candidates[0].id))).network.consensus == "share"
        session = self._open(call, None, [] if alone else self._host.watch.greeted())
        await self._until(session, lambda: not session.awaited)
        session.own = [each.id for each in candidates]
        # A peer that is reached and lacks the newest has missed its end, or has thinned it out.
        usual = {agent for agent, keeps in session.keeps.items() if any(keeps)}
        complete = (n for n in range(len(candidates)) if all(session.keeps[agent][n] for agent in usual))
        choice = next(complete, 0)
        members = sorted({me} | {agent for agent in usual if session.keeps[agent][choice]})
        self._start(session, Begin(key=call.key, choice=choice, members=tuple(members)))
        self._asked = {entry: each for entry, each in self._asked.items() if not each[0].ended}
        self._asked[candidates[0]] = session, candidates[choice]
        return session, candidates[choice]

    async def _estimate(self, session: _Session, age: float) -> Served:
        await self._until(session, lambda: session.outcome is not None)
        report, remade = session.outcome, session.remade
        if not isinstance(report, Report):
            reason = report.reason if isinstance(report, Failure) else str(report)
            raise RunError(f"That estimate could not be made once more: {reason}")
        if remade is None:
            raise _Interrupted
        summary, roster = remade.summary, remade.blueprint.roster
        lacking = [roster.agents[agent] for agent in report.estimate.lost_agents]
        if missing := [agent for agent in lacking if agent not in summary.lost_agents]:
            served = summary.model_dump(include={"epoch", "span"})
            summary = summarise(report.estimate, roster).model_copy(update=served)
            summary = summary.saying(say.past_map_incomplete(missing))
        assert self._history is not None
        if age > 2 * self._history.slot + 3 * self._setup.settings.live.every:
            summary = summary.saying(say.no_estimate_then(round(age)))
        return Served(remade.blueprint, report, summary, remade.sites)

    async def _until(self, session: _Session, holds: Callable[[], bool]) -> None:
        await self._host.until(lambda: holds() or session.ended)
        if not holds():
            raise _Interrupted

    # Taking part

    def tick(self) -> None:
        for session in list(self._sessions.values()):
            if time.monotonic() - session.used > _IDLE:
                self._drop(session)

    def _link_turned(self, peer: int) -> None:
        for session in self._sessions.values():
            if peer in session.peers:
                self._end(session)

    def _end(self, session: _Session) -> None:
        """It stays known, so that a late call does not open it again."""
        if not session.ended:
            session.ended, session.remade = True, None
            self._host.watch.send(
                session.peers.intersection(self._host.watch.greeted()), End(key=session.key)
            )
            self._host.wake()

    def _drop(self, session: _Session) -> None:
        self._end(session)
        del self._sessions[session.key]

    def _hear(self, peer: int, message: PastMessage) -> None:
        """Raises PeerError on a bad message."""
        session = self._sessions.get(message.key)
        agents = len(self._setup.blueprint.roster.agents)
        if session is None:
            if isinstance(message, Call):
                self._open(message, peer, [each for each in self._host.watch.greeted() if each != peer])
        elif session.ended or isinstance(message, End):
            self._end(session)
        elif isinstance(message, Call):  # the sender has another parent
            if peer not in session.peers:  # its link has come up since, so it has had no call from here
                session.peers.add(peer)
                self._host.watch.send([peer], Echo(key=session.key, keeps=()))
            self._heard_from(session, peer)
        elif isinstance(message, Echo):
            if any(agent >= agents or len(keeps) != len(session.own) for agent, keeps in message.keeps):
                raise PeerError("the echo does not fit the roster, or the call")
            session.keeps |= dict(message.keeps)
            session.below |= {agent: peer for agent, _ in message.keeps}
            self._heard_from(session, peer)
        elif isinstance(message, Begin):
            if message.choice >= len(session.own) or max(message.members, default=0) >= agents:
                raise PeerError("the start does not fit the roster, or the call")
            self._start(session, message)
        elif message.to == self._setup.index:
            self._give(session, Delivery(message.sender, wire.decode(message.payload)))
        elif self._way_to(session, message.to) != peer:
            self._post(session, message)

    def _open(self, call: Call, parent: int | None, peers: list[int]) -> _Session:
        me = self._setup.index
        if len(self._sessions) >= _OPEN:
            self._drop(min(self._sessions.values(), key=lambda each: (not each.ended, each.used)))
        linked = {*peers} if parent is None else {parent, *peers}
        session = self._sessions[call.key] = _Session(call.key, parent, peers=linked, awaited={me, *peers})
        session.own = [None] * len(call.candidates)
        self._host.watch.send(peers, call)

        def looked(found: list[int | None] | Exception) -> None:
            if not isinstance(found, Exception):
                session.own = found
            session.keeps[me] = tuple(each is not None for each in session.own)
            self._heard_from(session, me)

        self._put(lambda: [self._opened().find(*each) for each in call.candidates], looked)
        return session

    def _heard_from(self, session: _Session, agent: int) -> None:
        if session.awaited:
            session.awaited.discard(agent)
            if not session.awaited and session.parent is not None:
                self._host.watch.send(
                    [session.parent], Echo(key=session.key, keeps=tuple(session.keeps.items()))
                )
            self._host.wake()

    def _start(self, session: _Session, start: Begin) -> None:
        if session.started:
            return
        session.started, kept = True, session.own[start.choice]
        self._host.watch.send(session.peers, start)  # also back, so that on each link it precedes the letters
        if kept is None or self._setup.index not in start.members:
            return

        def remake() -> list[Output]:
            session.remade = remade = Remade(self._opened().load(kept), self._setup, start.members)
            return remade.handle(Timer())

        self._put(remake, partial(self._take, session))

    def _give(self, session: _Session, event: Event) -> None:
        session.used = time.monotonic()

        def handle() -> list[Output]:
            remade = session.remade
            return [] if remade is None else remade.handle(event)

        self._put(handle, partial(self._take, session))

    def _take(self, session: _Session, outputs: list[Output] | Exception) -> None:
        if isinstance(outputs, Exception):
            session.outcome, outputs = session.outcome or RunError(str(outputs)), []
            self._end(session)  # or the others would wait for this node
        for output in outputs:
            if isinstance(output, Send):
                payload = wire.encode(output.message)
                for peer in output.peers:
                    self._post(
                        session,
                        PastLetter(key=session.key, sender=self._setup.index, to=peer, payload=payload),
                    )
            elif isinstance(output, Report | Failure):
                session.outcome = output
            elif isinstance(output, Answer | Refusal):
                session.answers[output.request] = output
        self._host.wake()

    def _post(self, session: _Session, letter: PastLetter) -> None:
        session.used = time.monotonic()
        if (way := self._way_to(session, letter.to)) is not None:
            self._host.watch.send([way], letter)

    def _way_to(self, session: _Session, agent: int) -> int | None:
        return agent if agent in session.peers else session.below.get(agent, session.parent)

    # The thread

    def _put(self, job: Callable[[], T], then: Callable[[T | Exception], None]) -> None:
        self.worker.put((job, then))

    async def _do(self, job: Callable[[], T]) -> T:
        results: list[T | Exception] = []

        def done(result: T | Exception) -> None:
            results.append(result)
            self._host.wake()

        self._put(job, done)
        await self._host.until(lambda: bool(results))
        if isinstance(results[0], Exception):
            raise results[0]
        return results[0]


def _work(jobs: list[_Job]) -> list[Callable[[], None]]:
    calls: list[Callable[[], None]] = []
    for job, then in jobs:
        try:
            calls.append(partial(then, job()))
        except Exception as error:  # the past must not cost the node its present
            calls.append(partial(then, error))
    return calls


def _done(calls: list[Callable[[], None]]) -> None:
    for call in calls:
        call()
