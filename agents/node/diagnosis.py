"""Puts what is amiss into words, each with its remedy: for results, for a node's health and for its log."""

import time
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ...model.arrays import Indices
from ...model.geometry.roster import Roster
from ...protocols.log import Log
from ...protocols.messages import Failure
from ...protocols.network.mailbox import Screening
from ...transport.carrier import label
from ...transport.tls import EXPIRY_WARNING
from ..events import Report
from .clock import NetworkClock
from .host import NodeHost
from .intake import Intake
from .peer_messages import NAMED, Bulletin
from .results import Health, NetworkSummary, listed, span_of, spoken, summarise
from .setup import NodeSetup
from .sharing.sensors import changed_places
from .store import Store
from .timekeeper import Timekeeper

if TYPE_CHECKING:
    from .feeds import Feeds

_UNEVEN = (
    "reported for only part of the window, so a change in time may show as one in place. "
    "Leave noise.variance out, and the network allows for that."
)
_JUMP_TOLD = 600.0  # seconds for which the health tells of a jump that nobody can judge


class _SensorLists(NamedTuple):
    """What one node knows of the whole network's sensors from the estimate itself."""

    suspects: set[str]  # its own, and those so far off that the test was made again without them
    doubted: set[str]  # whose owners tell if they are suspects
    left_out: set[str]
    silent: set[str]

    @classmethod
    def of(cls, report: Report, screenings: Sequence[Screening], roster: Roster, whole: bool) -> Self:
        """A `whole` report covers the sensors of all agents, as a sharing agent's does."""

        def named(*groups: Indices) -> set[str]:
            return {roster.sensors[place] for places in groups for place in places.tolist()}

        reached = np.flatnonzero(~np.isin(roster.owner, report.estimate.lost_agents))
        if not screenings:
            silent = np.setdiff1d(reached, report.sensors) if whole else reached[:0]
            return cls(named(report.suspects), set(), named(report.left_out), named(silent))
        first, last = screenings[0], screenings[-1]
        aside = np.setdiff1d(first.tested, last.tested)
        left_out = aside if report.estimate.sensors_used < len(first.tested) else aside[:0]
        silent = np.setdiff1d(reached, first.tested)
        return cls(named(report.suspects, aside), named(last.doubted), named(left_out), named(silent))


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
        self._expiries = expiries
        self._log = log
        self._lists: tuple[Report, _SensorLists] | None = None
        self._logged: set[str] = set()
        self._changed = changed_places(setup, store)

    @property
    def _roster(self) -> Roster:
        return self._setup.blueprint.roster

    def announce(self) -> None:
        """Tell the network what bears on its results."""
        sensors = {fault: tuple(names[:NAMED]) for fault, names in self._intake.faulty().items()}
        self._host.watch.announce(faults=self._faults(), **sensors)

    def log(self) -> None:
        """Each fault once, when it appears."""
        report = self._host.report
        found = dict.fromkeys([*self._warnings(), *self._findings(report)[1]])
        for fault in found:
            if fault not in self._logged:
                self._log.warning("fault", cause=fault)
        self._logged = set(found)

    def summary(self, report: Report, ahead: int = 0) -> NetworkSummary:
        plain, (names, sentences) = summarise(report.estimate, self._roster), self._findings(report)
        estimate = report.estimate
        span = span_of(estimate.as_of, self._setup.blueprint.window)
        if estimate.time and estimate.steps:  # the map is of one step
            span = span_of((estimate.steps[0] + ahead + 1) * estimate.time["step"], estimate.time["step"])
        return plain.model_copy(update={**names, "span": span, "warnings": [*plain.warnings, *sentences]})

    def health(self) -> Health:
        """Any thread may ask, so this changes nothing."""
        host, names, feeds = self._host, self._roster.agents, self._feeds
        report, held = host.report, host.watch.damping.held
        live = [peer for peer in host.endpoint.live() if peer not in held]
        missing = [names[peer] for peer in self._roster.neighbours[self._setup.index] if peer not in live]
        failure = host.outcome.reason if isinstance(host.outcome, Failure) else None
        summary = report and self.summary(report)
        problems = [fault for notice in self._notices(None) for fault in notice.faults]
        if missing:
            problems.append(f"No link to {listed(missing)}. See whether each runs, and what its log says.")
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
            readings_refused=self._intake.wild + (feeds.listener.refused if feeds else 0),
            readings_backdated=feeds.listener.backdated if feeds else 0,
            suspects=[each for each in summary.suspects if each in self._intake.sensors] if summary else [],
            summary=summary,
            problems=problems,
            warnings=list(self._warnings()),
            held_peers=[names[peer] for peer in sorted(held)],
            peer_releases={names[peer]: release for peer, release in sorted(host.watch.releases.items())},
            clock_offset=0.0 - self._clock.correction,
            certificate_expires=min(self._certificates().values(), default=None),
        )

    # This node

    def _readings_used(self, report: Report) -> int:
        own = self._host.roster_of(report).owner[report.sensors] == self._setup.index
        return int(report.count[own].sum())

    def _faults(self) -> tuple[str, ...]:
        faults = [*self._own_faults(), *self._held(), *self._feed_faults(), *self._refused_peers()]
        return tuple(f'At "{self._setup.agent[:64]}": {fault}'[:500] for fault in faults[:20])

    def _own_faults(self) -> Iterator[str]:
        if self._store.fault:
            yield self._store.fault
        if self._feeds and (cause := self._feeds.session.fault):
            yield f"the broker of its readings and results, {self._feeds.address}, is out of reach: {cause}."
        if self._changed and not self._host.shares:
            yield (
                f"sensor(s) {listed(self._changed)} were added or moved while it shared, and the map has them "
                "only as the config does. Put their positions into the config, and deploy again."
            )
        others = [self._roster.agents[peer] for peer in self._clock.disputed_by()]
        if (offset := self._clock.correction) and not (others and self._clock.reliable):
            yield (
                f"its clock is {spoken(offset)} {'behind' if offset > 0 else 'ahead of'} the others', so it keeps "
                "their time instead. Set that clock."
            )
        elif others:
            yield f"its clock and that of {listed(others)} differ, with no third to say which is right. Check both."

    def _held(self) -> Iterator[str]:
        if held := [self._roster.agents[peer] for peer in sorted(self._host.watch.damping.held)]:
            then = "nobody waits for it" if self._host.shares else "is held off until it stays up"
            yield f"{listed(held)} keeps going down, as in a crash loop, and {then}. Its log gives the cause."

    def _refused_peers(self) -> Iterator[str]:
        peers = (self._roster.agents[peer] for peer in self._roster.neighbours[self._setup.index])
        for peer in peers if self._host.causes else ():
            if cause := self._host.causes.get(label(peer)):
                yield f'no link to "{peer[:64]}": {cause.rstrip(".")}.'

    def _feed_faults(self) -> list[str]:
        return self._feeds.listener.faults() if self._feeds else []

    def _certificates(self) -> dict[str, float]:
        found = self._expiries() | {"the readings' broker": self._feeds and self._feeds.session.expires}
        return {owner: end for owner, end in found.items() if end is not None}

    def _warnings(self) -> Iterator[str]:
        """Of what has done no harm yet."""
        clock, now = self._clock, self._clock.now()
        for owner, end in self._certificates().items():
            if end - now < EXPIRY_WARNING:
                yield (
                    f"The certificate of {owner} {'expires' if end > now else 'expired'} on "
                    f"{datetime.fromtimestamp(end, UTC):%Y-%m-%d}. Run `fieldmesh deploy` again, copy that folder "
                    "out and restart its service. The others can follow later."
                )
        if clock.jump and not self._host.watch.deciding and time.monotonic() - clock.jumped_at < _JUMP_TOLD:
            yield "This node's clock has jumped, and no peer has confirmed it."

    # The network

    def _notices(self, report: Report | None) -> list[Bulletin]:
        watch, last = self._host.watch, report or self._host.report
        lost = set(last.estimate.lost_agents if last else ())
        own = watch.own.model_copy(update={"faults": self._faults()})
        notices = sorted([own, *watch.notices.values()], key=lambda notice: notice.agent)
        return [notice for notice in notices if notice.agent not in lost]

    def _findings(self, report: Report | None) -> tuple[dict[str, list[str]], list[str]]:
        """The summary's lists of sensors, and sentences on those and on the nodes."""
        notices = self._notices(report)
        sentences = [fault for notice in notices for fault in notice.faults]
        if report is None:
            return {}, sentences
        if report.estimate.as_of is not None and report.estimate.as_of == self._timekeeper.untimely:
            sentences.append(
                "A node with a wrong clock chose this window, so the readings are not the present ones."
            )
        far, left_out, silent = self._screened(report, notices)
        wild = {sensor for notice in notices for sensor in notice.wild}
        stuck = {sensor for notice in notices for sensor in notice.unchanging} - silent
        if 2 * len(stuck) >= report.estimate.sensors_used:  # then it is the field that stands still
            stuck = set[str]()
        silent = silent - wild
        uneven = {sensor for notice in notices for sensor in notice.uneven} - silent
        remedy = "They are left out." if far <= left_out else "Check them, or set suspects.leave_out."
        for sensors, what in (
            (
                wild,
                "sent wild values, which are kept out of the map. If they are real, set data.valid_range.",
            ),
            (stuck, "repeat one value while the others change, and may be stuck. Check them."),
            (far, f"read far from what their neighbours predict. {remedy}"),
            (uneven, _UNEVEN),
            (silent, "are silent: they have no reading in the window. Check the device and its topic."),
        ):
            if sensors:
                sentences.append(f"Sensor(s) {listed(sorted(sensors))} {what}")
        names = {"suspects": far | wild | stuck, "left_out": left_out | wild, "silent": silent}
        return {key: sorted(sensors) for key, sensors in names.items()}, sentences

    def _screened(self, report: Report, notices: list[Bulletin]) -> tuple[set[str], set[str], set[str]]:
        """The network's suspects, those of them that were left out, and its sensors with no readings."""
        host = self._host
        if self._lists is None or self._lists[0] is not report:
            self._lists = (
                report,
                _SensorLists.of(report, host.screenings, host.roster_of(report), host.shares),
            )
        lists = self._lists[1]
        told = lists.doubted & {sensor for notice in notices for sensor in notice.suspects}
        return lists.suspects | told, lists.left_out, lists.silent
