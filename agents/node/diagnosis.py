"""Finds what is amiss, at this node and in the network: for results, for a node's health and for its log."""

import math
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ...model.clock import Clock
from ...model.geometry.roster import Roster
from ...model.mixed.rows import with_known
from ...model.notices import node as say
from ...model.notices.notice import Notice
from ...protocols.log import Log
from ...protocols.messages import Failure
from ...transport.carrier import label
from ...transport.tls import EXPIRY_WARNING
from ..events import Report
from .clock import NetworkClock
from .findings import with_sensors
from .host import NodeHost
from .intake import Intake
from .own_sensors import changed_places
from .past import PastMaps
from .peer_messages import FAULTS, NAMED, Bulletin, Fault
from .results import (
    EVENTS,
    Health,
    NetworkSummary,
    SensorCalibration,
    span_of,
    span_of_step,
    summarise,
    texts,
)
from .setup import NodeSetup
from .store import FOUND_EMPTY, Store
from .timekeeper import Timekeeper

if TYPE_CHECKING:
    from .feeds import Feeds

_TOLD = 600.0  # seconds for which the health tells of what is over, such as a twin or a jump of the clock
_LOSS_TOLD = 3600.0  # the same, at least, of readings that were lost
# Of an estimate's notices, those on which an operator must act.
_PROBLEMS = ("many_silent", "event_past_range", "faulty_gateway")
_OF_SENSORS = ("faulty_sensors", "faulty_gateway", "gateways_disagree", "spikes", *EVENTS)


def _subject(notice: Notice) -> str:
    """The same for as long as it lasts, though its readings and times change with each estimate."""
    if notice.code in _OF_SENSORS:
        return repr(notice.model_dump(include={"code", "sensors"}))
    return notice.text


class Diagnosis:
    """`expiries` gives the end of each certificate that the carrier relies on, by what it belongs to."""

    def __init__(
        self,
        setup: NodeSetup,
        host: NodeHost,
        clock: NetworkClock,
        timekeeper: Timekeeper,
        intake: Intake,
        store: Store,
        feeds: "Feeds | None",
        past: PastMaps,
        expiries: Callable[[], dict[str, float | None]],
        log: Log,
    ) -> None:
        self._setup = setup
        self._host = host
        self._clock = clock
        self._timekeeper = timekeeper
        self._intake = intake
        self._store = store
        self._feeds = feeds
        self._past = past
        self._expiries = expiries
        self._log = log
        self._logged: set[str] = set()
        self._changed = changed_places(setup, store)
        self._found_empty: float | None = store.recall(FOUND_EMPTY)

    @property
    def _roster(self) -> Roster:
        return self._setup.blueprint.roster

    def announce(self) -> None:
        """Tell the network what bears on its results."""
        self._host.watch.announce(faults=tuple(map(Fault.of, self._faults())), **self._intake.faulty())

    def log(self) -> None:
        """Each fault once, when it appears."""
        report = self._host.report
        found = {_subject(notice): notice.text for notice in (*self._warnings(), *self._notices(report))}
        for subject, text in found.items():
            if subject not in self._logged:
                self._log.warning("fault", cause=text)
        self._logged = set(found)

    def summary(self, report: Report) -> NetworkSummary:
        estimate = report.estimate
        span = span_of(estimate.as_of, self._setup.blueprint.window)
        if estimate.time and estimate.steps:  # the map is of one step
            span = span_of_step(Clock.of(estimate.time), estimate.steps[0])
        found = summarise(estimate, self._roster).model_copy(update={"span": span})
        found = with_sensors(
            found.saying(*self._network_faults(report)), self._bulletins(report), self._host.roster_of(report)
        )
        if estimate.as_of is not None and estimate.as_of == self._timekeeper.untimely:
            return found.saying(say.untimely_window())
        return found.saying(say.past_window()) if self._timekeeper.is_past(estimate.as_of) else found

    def health(self) -> Health:
        """Any thread may ask, so this changes nothing."""
        host, names, feeds = self._host, self._roster.agents, self._feeds
        report, held = host.report, self._held()
        live = [peer for peer in host.endpoint.live() if peer not in held]
        missing = [names[peer] for peer in self._roster.neighbours[self._setup.index] if peer not in live]
        failure = host.outcome.reason if isinstance(host.outcome, Failure) else None
        summary = report and self.summary(report)
        problems, warnings = self._network_faults(report), list(self._warnings())
        if summary is not None:
            problems += [each for each in summary.notices if each.code in _PROBLEMS]
            warnings += [each for each in summary.event_notices() if each not in problems]
        if missing:
            problems.append(say.missing_peers(missing))
        ready = "degraded" if any(self._own_faults()) else "ready"
        return Health(
            agent=self._setup.agent,
            state="estimating" if not host.settled else ready if failure is None else "failed",
            failure=failure,
            epoch=host.epoch,
            live_peers=[names[peer] for peer in live],
            missing_peers=missing,
            age=report and time.monotonic() - host.reported_at,
            readings=self._intake.accepted,
            readings_used=self._readings_used(report) if report else 0,
            quantity=self._setup.settings.quantity,
            unit=self._setup.settings.unit,
            readings_refused=self._intake.marks
            + self._intake.tracks.left_out
            + (feeds.listener.refused if feeds else 0),
            readings_backdated=feeds.listener.backdated if feeds else 0,
            suspects=[each for each in summary.suspects if each in self._intake.sensors] if summary else [],
            summary=summary,
            events=summary.events if summary else [],
            calibration=self._calibration(report) if report else {},
            problems=texts(problems),
            problem_notices=problems,
            warnings=texts(warnings),
            notices=warnings,
            held_peers=[names[peer] for peer in held],
            peer_releases={names[peer]: release for peer, release in sorted(host.watch.releases.items())},
            clock_offset=0.0 - self._clock.correction,
            certificate_expires=min(self._certificates().values(), default=None),
        )

    # This node

    def _readings_used(self, report: Report) -> int:
        own = self._host.roster_of(report).owner[report.sensors] == self._setup.index
        return int(report.count[own].sum())

    def _calibration(self, report: Report) -> dict[str, SensorCalibration]:
        """Of its own sensors that are in the estimate."""
        roster, settings = self._host.roster_of(report), self._setup.blueprint.model.settings.calibration
        if report.corrections is None and not settings.known:
            return {}
        own = roster.owner[report.sensors] == self._setup.index
        ids = [roster.sensors[sensor] for sensor in report.sensors[own].tolist()]
        table = with_known(settings, ids, None if report.corrections is None else report.corrections[own])
        if table is None:
            return {}
        return {
            sensor: SensorCalibration(gain=gain, offset=offset, gain_std=gain_std, offset_std=offset_std)
            for sensor, (gain, offset, gain_std, offset_std) in zip(ids, table.tolist(), strict=True)
        }

    def _faults(self) -> list[Notice]:
        return [*self._own_faults(), *self._losses(), *self._peer_faults()][:FAULTS]

    def _own_faults(self) -> Iterator[Notice]:
        """Those that make the node degraded."""
        agent, clock = self._setup.agent, self._clock
        if self._store.fault:
            yield say.store_failed(agent, *self._store.fault)
        if self._feeds and (cause := self._feeds.session.fault):
            yield say.broker_out_of_reach(agent, self._feeds.address, cause)
        if self._changed and not self._host.shares:
            yield say.changes_not_deployed(agent, self._changed[:NAMED])
        others = [self._roster.agents[peer] for peer in clock.disputed_by()]
        if clock.correction and not (others and clock.reliable):
            # In round terms, or each measurement would be news.
            yield say.wrong_clock(agent, ahead=round(float(f"{-clock.correction:.3g}")))
        elif others:
            yield say.clocks_differ(agent, others)

    def _losses(self) -> Iterator[Notice]:
        """Of readings. They are told for as long as the map would have held those."""
        agent, told = self._setup.agent, max(self._setup.blueprint.window or 0.0, _LOSS_TOLD)
        if self._found_empty is not None and abs(time.time() - self._found_empty) < told:
            yield say.store_was_empty(agent, str(self._store.path))
        if self._feeds is not None:
            yield from self._feeds.listener.faults(agent)

    def _peer_faults(self) -> Iterator[Notice]:
        agent, names, host = self._setup.agent, self._roster.agents, self._host
        if held := self._held():
            yield say.crash_loop(agent, [names[peer] for peer in held], held_off=not host.shares)
        for peer in self._roster.neighbours[self._setup.index]:
            if time.monotonic() - host.endpoint.twins.get(peer, -math.inf) < _TOLD:
                yield say.twin(agent, names[peer])
            mismatch = host.endpoint.mismatches.get(peer)
            if mismatch is not None and mismatch.theirs != mismatch.own:
                yield say.other_revision(agent, names[peer], mismatch.theirs, mismatch.own)
            elif mismatch is not None:
                yield say.other_model(agent, names[peer])
            elif host.causes and (cause := host.causes.get(label(names[peer]))):
                yield say.peer_refused(agent, names[peer], cause)

    def _held(self) -> list[int]:
        """The peers that keep going down. Where nodes share, one that is up and in the map does no harm."""
        host = self._host
        held = set(host.watch.damping.held)
        if held and host.shares and host.report is not None:
            held -= set(host.endpoint.live()) - set(host.report.estimate.lost_agents)
        return sorted(held)

    def _certificates(self) -> dict[str, float]:
        found = self._expiries() | {"the readings' broker": self._feeds and self._feeds.session.expires}
        return {owner: end for owner, end in found.items() if end is not None}

    def _warnings(self) -> Iterator[Notice]:
        """Of what leaves the node healthy."""
        clock, now = self._clock, self._clock.now()
        for owner, end in self._certificates().items():
            if end - now < EXPIRY_WARNING:
                yield say.certificate_ends(owner, end, expired=end <= now)
        if clock.jump and not self._host.watch.deciding and time.monotonic() - clock.jumped_at < _TOLD:
            yield say.clock_jumped()
        if self._past.fault:
            yield say.history_failed(self._past.fault)
        if self._feeds and time.monotonic() - self._feeds.expired_at < _LOSS_TOLD:
            yield say.session_expired(self._feeds.address)

    # The network

    def _bulletins(self, report: Report | None) -> list[Bulletin]:
        """Of the agents that the report has."""
        watch, lost = self._host.watch, set(report.estimate.lost_agents if report else ())
        return [bulletin for bulletin in (watch.own, *watch.bulletins.values()) if bulletin.agent not in lost]

    def _network_faults(self, report: Report | None) -> list[Notice]:
        faults = {each.agent: [fault.notice for fault in each.faults] for each in self._bulletins(report)}
        faults[self._setup.index] = self._faults()  # which may be newer than its bulletin
        return [fault for agent in sorted(faults) for fault in faults[agent]]

    def _notices(self, report: Report | None) -> list[Notice]:
        """All but those on the fit."""
        if report is None:
            return self._network_faults(report)
        of_fit = [each for each in report.estimate.notices if each.code not in _OF_SENSORS]
        return [each for each in self.summary(report).notices if each not in of_fit]
