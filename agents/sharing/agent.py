"""The agent of a sharing network. Like any other, it does no I/O and reads no clock.

Its host ends each window with a `Renew`. The agent then writes its records, and estimates once it has those of
all who took part last time, or at the `Deadline`. A record that comes later makes it estimate again.
"""

from collections.abc import Iterator

from ...model import limits
from ...model.arrays import Array
from ...model.errors import FieldmeshError, InputError, LimitError, PeerError
from ...model.notices import readings as said
from ...model.notices.notice import Notice
from ...model.observations import HeldReadings
from ...model.posterior.tracker import Tracker
from ...protocols.estimate import Solution
from ...protocols.log import Log
from ...protocols.messages import Amendment, Failure, Inventory, Message, News, Owned, SensorChange, Summaries
from ...protocols.network.mailbox import Send, Witness
from ..blueprint import Blueprint
from ..events import (
    Amend,
    Amended,
    Answer,
    Ask,
    Checkpoint,
    Deadline,
    Delivery,
    Epoch,
    Event,
    LinkChange,
    Observe,
    Outcome,
    Output,
    Poll,
    Refusal,
    Renew,
    Report,
    SharingState,
    Timer,
)
from .author import Author
from .records import Gossip, RecordSet, digest, verify
from .roster import PresentRoster, merged, site_of
from .solution import LocalEstimate, solve
from .summaries import check
from .window import Window

_NAMED_CLASHES = 10
_REWRITES = 4  # in one window, over own records from elsewhere; two nodes with one id would never stop


class SharingAgent:
    def __init__(
        self,
        blueprint: Blueprint,
        index: int,
        checkpoint: Checkpoint | None = None,
        outbox: list[Output] | None = None,
    ) -> None:
        self.blueprint = blueprint
        self.index = index
        self.witness: Witness | None = None  # see `Mailbox.pin`
        state = (checkpoint and checkpoint.sharing) or SharingState()
        self._log = Log(agent=blueprint.roster.agents[index])
        self._out: list[Output] = [] if outbox is None else outbox
        self._records = RecordSet(len(blueprint.roster.agents), (*state.amendments, *state.summaries))
        self._gossip = Gossip(blueprint.roster.neighbours, index, state)
        self._author = Author(blueprint, index, state)
        self._window = Window(blueprint, self._records, state)
        self._asks = {ask.request: ask for ask in (checkpoint.asks if checkpoint else ())}
        self._rewrites, self._must_write = state.rewrites, state.must_write
        self._unshared = state.unshared  # why its readings are too many for a record
        self._must_estimate = True
        self._shown: tuple[int, Outcome] | None = None  # with its key
        self._solution: LocalEstimate | None = None  # held on to, since equal records need no new one
        self._tracker = Tracker()
        self._present = PresentRoster(blueprint, self._all_changes())
        self._author.own(self._own_changes())

    @property
    def unsettled(self) -> bool:
        return self._must_estimate or self._must_write or self._gossip.owes_inventory

    @property
    def as_of(self) -> float | None:
        return self._window.end

    @property
    def held(self) -> HeldReadings | None:
        """What its last report was made from."""
        return self._solution and self._solution.held

    @property
    def solution(self) -> Solution | None:
        return self._solution and self._solution.solution

    def handle(self, event: Event) -> list[Output]:
        """Act on one event. Bad readings raise InputError; a bad message is logged and dropped."""
        if type(event) is Delivery:
            try:
                self._deliver(event.peer, event.message)
            except PeerError as error:
                self._log.warning(
                    "message refused", peer=self.blueprint.roster.agents[event.peer], cause=str(error)
                )
        else:
            self._act(event)
        outputs = self._out.copy()
        self._out.clear()
        return outputs

    def checkpoint(self) -> Checkpoint:
        """The whole state, if taken right after an event whose last output was an Epoch."""
        held = [each.record for each in self._records]
        state = SharingState(
            amendments=tuple(each for each in held if isinstance(each, Amendment)),
            summaries=tuple(each for each in held if isinstance(each, Summaries)),
            rewrites=self._rewrites,
            must_write=self._must_write,
            unshared=self._unshared,
            **self._gossip.state() | self._author.state() | self._window.state(),
        )
        news = News(standings=(), renewal=None)
        holdings = state.holdings[0][1].model_copy(update={"window": None, "unfolded": None})
        asks = tuple(self._asks.values())
        return Checkpoint(
            view=news, unsent=news, newcomers=(), holdings=holdings, hint={}, asks=asks, sharing=state
        )

    def _act(self, event: Event) -> None:
        match event:
            case Observe():
                self._author.add(event)
            case Timer():
                self._send(*self._gossip.inventory(self._records))
                if self._must_write:
                    self._write()
                due, self._must_estimate = self._must_estimate, False
                if due and (self._unshared or not self._window.waiting(self._gossip.down)):
                    self._estimate()
            case LinkChange(peer=peer, up=up):
                self._gossip.link_changed(peer, up)
                self._log.info("link up" if up else "link down", peer=self.blueprint.roster.agents[peer])
                self._must_estimate = True
            case Renew():
                self._renew(event)
            case Deadline():
                self._window.overdue = self._must_estimate = True
            case Amend():
                self._amend(event.changes)
            case Ask():
                self._asks[event.request] = event
                self._answer()
            case _:
                pass

    # Records

    def _deliver(self, peer: int, message: Message) -> None:
        if peer not in self.blueprint.roster.neighbours[self.index]:
            raise PeerError("the roster has no link to this peer")
        if isinstance(message, Inventory):
            self._send(*self._gossip.catch_up(peer, message, self._records))
        elif isinstance(message, Summaries | Amendment):
            self._check(message)
            self._take(message, peer)
        else:
            raise PeerError(f"a {message.kind} has no place in a network that shares")

    def _check(self, record: Owned) -> None:
        if record.owner >= len(self.blueprint.roster.agents):
            raise PeerError("the record names an agent that is not in the roster")
        verify(self.blueprint, record)
        if isinstance(record, Summaries):
            check(self.blueprint, record)
        elif any(change.owner != record.owner for change in record.changes):
            raise PeerError("the record changes another agent's sensors")
        else:
            try:
                self._check_changes(record.changes)
            except InputError as error:
                raise PeerError(str(error)) from None

    def _check_changes(self, changes: tuple[SensorChange, ...]) -> None:
        limits.require(len(changes), limits.SHARED_SENSORS, "changed sensors", "Deploy again.")
        for change in changes:
            if change.position is not None:
                site_of(change, self.blueprint.roster.sites)

    def _take(self, record: Owned, peer: int) -> None:
        own = record.owner == self.index  # and so from before a restart
        changes = self._own_changes()
        if news := self._records.add(record):
            self._send(*self._gossip.pass_on(record, peer))
            if isinstance(record, Amendment):
                self._take_changes()
            else:
                called = self._window.hear(record)
                self._must_estimate |= self._window.matters(record)
                self._must_write |= called
        if own and self._rewrites < _REWRITES:
            if isinstance(record, Amendment):
                self._rewrites += self._amend((*changes, *record.changes))
            elif news and not self._must_write:
                self._rewrites, self._must_write = self._rewrites + 1, True

    def _own_changes(self) -> tuple[SensorChange, ...]:
        held = self._records.amendments.get(self.index)
        return held.record.changes if held else ()

    def _amend(self, changes: tuple[SensorChange, ...]) -> bool:
        self._check_changes(changes)
        if (wanted := merged(self.blueprint.roster, (*self._own_changes(), *changes))) == self._own_changes():
            return False
        held = self._records.amendments.get(self.index)
        self._publish(Amendment(owner=self.index, version=held.version + 1 if held else 1, changes=wanted))
        self._take_changes()
        return True

    def _all_changes(self) -> tuple[SensorChange, ...]:
        amendments = self._records.amendments
        return tuple(change for owner in sorted(amendments) for change in amendments[owner].record.changes)

    def _take_changes(self) -> None:
        if (changes := self._all_changes()) != self._present.changes:
            self._present, self._must_estimate = PresentRoster(self.blueprint, changes), True
            self._out.append(Amended(changes=changes))
        self._author.own(self._own_changes())

    def _own_news(self) -> Summaries | None:
        self._unshared = None
        try:
            return self._author.draft(self._records, self._window.end, self._window.call, self._pin)
        except LimitError as error:  # which lasts until the operator acts
            self._unshared, self._must_estimate = str(error), True
        except InputError as error:  # the others' sensors still make a map
            self._log.warning("own readings left out", cause=str(error))
        return None

    def _write(self) -> None:
        self._must_write = False
        if (record := self._own_news()) is not None:
            self._author.has_written(record)
            self._publish(record)
            self._window.hear(record)
            self._must_estimate = True

    def _publish(self, record: Owned) -> None:
        self._records.add(record)
        self._send(*self._gossip.pass_on(record))

    def _send(self, *sends: Send) -> None:
        for send in sends:
            self._out.append(send)

    def _pin(self, values: Array) -> Array:
        """Their bits go into signed records, so a replay on another machine takes the recorded ones."""
        return values if self.witness is None else self.witness(values)

    # Estimates

    def _renew(self, renewal: Renew) -> None:
        self._must_estimate = True
        if moved := renewal.as_of != self._window.end:
            self._window.move(renewal.as_of)
            self._rewrites = 0
        if isinstance(renewal, Poll) or (not moved and self._own_news()):
            self._window.poll()
        elif not moved:
            return
        self._write()
        self._shown = None
        self._out.append(Epoch(key=digest(repr(self._window.state()).encode()), number=self._records.number))

    def _estimate(self) -> None:
        used, lost, stale = self._window.close()
        named = [[each.digest for each in used], self._present.changes, lost, stale, self._window.end]
        key = digest(repr(named).encode())
        if self._shown is not None and self._shown[0] == key:
            return
        self._out.append(Epoch(key=key, number=self._records.number))
        changes, end = self._present.changes, self._window.end
        try:
            if self._unshared:
                raise LimitError(self._unshared)
            self._solution = solve(self._present, [each.record for each in used], end, self._solution)
            outcome = self._solution.outcome
        except FieldmeshError as error:
            outcome = Failure(epoch=key, bad_input=isinstance(error, InputError), reason=str(error)[:2000])
        if isinstance(outcome, Report):
            estimate = outcome.estimate.model_copy(
                update={
                    "epoch": key,
                    "number": self._records.number,
                    "as_of": end,
                    "lost_agents": lost,
                    "notices": (*outcome.estimate.notices, *self._notices(stale)),
                }
            )
            outcome = outcome.model_copy(update={"estimate": estimate, "rounds": 1, "changes": changes})
        else:
            outcome = outcome.model_copy(update={"epoch": key})
        self._shown = key, outcome
        self._out.append(outcome)
        self._answer()

    def _notices(self, stale: tuple[int, ...]) -> Iterator[Notice]:
        """Each follows from the records, so all nodes say the same."""
        agents = self.blueprint.roster.agents
        if stale:
            yield said.stale_records([agents[each] for each in stale])
        for change in self._present.clashes[:_NAMED_CLASHES]:
            yield said.sensor_id_taken(change.sensor, agents[change.owner])

    def _answer(self) -> None:
        while self._shown is not None and self._asks:
            (key, outcome), ask = self._shown, self._asks.pop(next(iter(self._asks)))
            if isinstance(outcome, Failure):
                self._out.append(
                    Refusal(request=ask.request, bad_input=outcome.bad_input, reason=outcome.reason)
                )
            elif self._solution is not None:
                reply = self._solution.answer(ask, self._tracker)
                self._out.append(
                    reply.model_copy(update={"epoch": key}) if isinstance(reply, Answer) else reply
                )
