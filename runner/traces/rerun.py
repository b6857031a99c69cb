"""Runs today's agents on the readings in a trace of other algorithms, and compares their map with the recorded one."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...agents import migrations
from ...agents.blueprint import Blueprint
from ...agents.events import (
    Amend,
    Checkpoint,
    Deadline,
    Delivery,
    Event,
    LinkChange,
    Observe,
    Output,
    Refusal,
    Renew,
    Report,
    Timer,
)
from ...agents.kinds import new_agent
from ...model.errors import InputError
from ...model.field import Field
from ...model.notices import traces as say
from ...model.notices.notice import Notice, listed
from ...model.transform import Transform
from ...protocols.messages import Failure
from ...protocols.network.mailbox import Send
from ...transport import wire
from ...transport.memory import Traffic
from ...transport.trace import format
from ...transport.trace.reader import Line, Trace
from .gather import Choice, Gatherer, lenient

_NO_NEWS = {"standings": (), "renewal": None}


@dataclass
class _Held:
    """An agent's readings: those that its file began with, and those that it was given since."""

    checkpoint: Checkpoint | None
    given: list[Observe | Amend] = field(default_factory=list[Observe | Amend])
    counted: int = 0  # how many of these its latest estimate rests on


def rerun(traces: Sequence[Trace], blueprint: Blueprint, recorded: Gatherer) -> Gatherer:
    """What today's agents say to the recorded questions. Raises InputError if they cannot be run, or fail."""
    assert recorded.choice is not None
    names, lost = blueprint.roster.agents, recorded.choice.lost_agents
    held = _readings(traces, recorded.choice, shares=blueprint.consensus == "share")
    if missing := [name for index, name in enumerate(names) if index not in lost and name not in held]:
        raise InputError(f"the files lack the readings of agent(s) {listed(missing)}.")
    if max(trace.algorithms for trace in traces) <= 2:
        for each in held.values():
            each.checkpoint = each.checkpoint and _in_readings_unit(
                each.checkpoint, blueprint.model.transform
            )
    unsigned = Blueprint(blueprint.roster, blueprint.model, blueprint.consensus, blueprint.window)
    network = _Network(unsigned, {index: held[name] for index, name in enumerate(names) if index not in lost})
    reports = network.estimate(recorded.as_of)
    estimate = next(iter(reports.values())).estimate
    choice = Choice(epoch=estimate.epoch, lost_agents=estimate.lost_agents, traffic=network.traffic)
    today = recorded.like(unsigned, choice)
    for index, report in reports.items():
        today.hear(names[index], None, [report])
        for ask in recorded.asks(names[index]):
            today.hear(names[index], ask, network.answer(index, ask))
    return today


def difference(recorded: Field, today: Field, transform: Transform, *, written: bool) -> Notice:
    known = np.isfinite(recorded.mean) & np.isfinite(today.mean)
    if not known.any():
        raise InputError("nobody asked for the field at any point, so there is no map to compare.")
    gaps = np.abs(transform.difference(today.mean, recorded.mean))[known]
    then, now = (
        np.abs(transform.difference(each.upper, each.lower))[known].mean() for each in (recorded, today)
    )
    return say.maps_differ(
        points=len(gaps),
        typical=float(np.sqrt(np.mean(gaps**2))),
        largest=float(gaps.max()),
        band_ratio=float(now / then) if then else 1.0,
        written=written,
    )


def _readings(traces: Sequence[Trace], choice: Choice, shares: bool) -> dict[str, _Held]:
    """What each agent that reported the chosen epoch held for it."""
    # A sharing agent takes in its readings as it writes a record. Any other does as it begins the epoch's work.
    counting = format.OPERAND if shares else "Timer"
    running: dict[str, _Held] = {}
    found: dict[str, _Held] = {}
    words = (b'"Observe"', b'"Amend"', b'"Report"', b'"%b"' % counting.encode())
    for line in (line for trace in traces for line in trace.lines(*words)):
        if line.type == format.START:
            running[line.agent] = _Held(_only_readings(line))
        elif (held := running.get(line.agent)) is None:
            continue
        elif line.type in ("Observe", "Amend"):
            held.given.append(lenient(Observe if line.type == "Observe" else Amend, line.fields, line))
        elif line.type == counting:
            held.counted = len(held.given)
        elif line.type == "Report" and lenient(Choice, line.fields["estimate"], line).epoch == choice.epoch:
            found[line.agent] = _Held(held.checkpoint, held.given[: held.counted])
    return found


def _only_readings(start: Line) -> Checkpoint | None:
    """The rest of a checkpoint is the state of the other algorithms."""
    if "checkpoint" not in start.fields:
        return None
    whole = start.get("checkpoint", dict)
    kept = {"view": _NO_NEWS, "unsent": _NO_NEWS, "newcomers": (), "hint": {}, "asks": ()}
    if isinstance(sharing := whole.get("sharing"), dict):
        kept["sharing"] = {key: sharing[key] for key in ("holdings", "amendments") if key in sharing}
    return lenient(Checkpoint, kept | {"holdings": whole.get("holdings")}, start)


def _in_readings_unit(checkpoint: Checkpoint, transform: Transform) -> Checkpoint:
    if (sharing := checkpoint.sharing) is not None:
        parts = tuple((part, migrations.holdings(held, transform)) for part, held in sharing.holdings)
        sharing = sharing.model_copy(update={"holdings": parts})
    holdings = migrations.holdings(checkpoint.holdings, transform)
    return checkpoint.model_copy(update={"holdings": holdings, "sharing": sharing})


class _Network:
    """Some agents of a roster, whose messages arrive at once and in order."""

    def __init__(self, blueprint: Blueprint, held: dict[int, _Held]) -> None:
        self.traffic = Traffic()
        self._shares = blueprint.consensus == "share"
        self._agents = {index: new_agent(blueprint, index, each.checkpoint) for index, each in held.items()}
        self._mail: deque[tuple[int, Event]] = deque()
        self._said: dict[int, list[Output]] = {index: [] for index in held}
        for index, each in held.items():
            lost = [peer for peer in blueprint.roster.neighbours[index] if peer not in held]
            self._mail += [(index, event) for event in each.given]
            self._mail += [(index, LinkChange(peer=peer, up=False)) for peer in lost]

    def estimate(self, as_of: float | None) -> dict[int, Report]:
        if as_of is not None:
            callers = list(self._agents) if self._shares else [min(self._agents)]
            self._mail += [(index, Renew(as_of=as_of)) for index in callers]
        self._settle()
        self._mail += [(index, Deadline()) for index in self._agents]
        self._settle()
        reports: dict[int, Report] = {}
        for index, said in self._said.items():
            outcome = next(each for each in reversed(said) if isinstance(each, Report | Failure))
            if isinstance(outcome, Failure):
                raise InputError(outcome.reason)
            reports[index] = outcome
        return reports

    def answer(self, index: int, ask: Event) -> list[Output]:
        said = self._said[index] = []
        self._mail.append((index, ask))
        self._settle()
        for refusal in said:
            if isinstance(refusal, Refusal):
                raise InputError(refusal.reason)
        return said

    def _settle(self) -> None:
        while self._mail:
            self._give(*self._mail.popleft())
            if not self._mail:
                self._mail += [(index, Timer()) for index, agent in self._agents.items() if agent.unsettled]

    def _give(self, index: int, event: Event) -> None:
        for output in self._agents[index].handle(event):
            if not isinstance(output, Send):
                self._said[index].append(output)
                continue
            peers = [peer for peer in output.peers if peer in self._agents]
            self._mail += [(peer, Delivery(index, output.message)) for peer in peers]
            self.traffic.messages += len(peers)
            self.traffic.bytes += len(peers) * len(wire.encode(output.message))
