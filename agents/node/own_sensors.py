"""A sharing node's own sensors, as they are added, moved and removed.

The changes are kept in the store. That is also how `fieldmesh sensor` reaches a node, whether it runs or not.
"""

import asyncio
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from ...model.errors import InputError
from ...model.geometry.sites import numbers
from ...model.schema import suggest
from ...protocols.log import Log
from ...protocols.messages import SensorChange
from ..events import Amend
from ..sharing.roster import PresentRoster, merged, require_room, site_of
from .intake import Intake
from .setup import NodeSetup
from .sharing_host import SharingHost
from .store import Store

FIXED_ROSTER = (
    'sensors change on a running node only with network.consensus = "share". '
    "Otherwise change the config, and run `fieldmesh deploy` again."
)
_NOTE, _OTHERS_NOTE = "sensor changes", "sensor changes of the others"
_LONGEST_ID = 200
Changes = tuple[SensorChange, ...]
_Note = list[dict[str, Any]]  # changes as the store holds them


class OwnSensors:
    """`changed` is called whenever the roster may differ, with the own changes that only the peers remembered.

    Any thread may use it.
    """

    def __init__(self, setup: NodeSetup, store: Store, now: Callable[[], float]) -> None:
        self._setup, self._store, self._now = setup, store, now
        self._lock = threading.RLock()
        self._network = setup.blueprint.digest.hex()
        others: dict[str, list[object]] = store.recall(_OTHERS_NOTE) or {}
        self._others: Changes = tuple(map(SensorChange.model_validate, others.get(self._network, ())))
        self._heard: Changes = ()
        self._taken = self._heard
        self._noted = store.recall(_NOTE)
        self.changes = self._read(self._noted)
        self.present = PresentRoster(setup.blueprint, (*self._others, *self.changes))
        self.changed: Callable[[Changes], None] = lambda recovered: None

    def add(self, sensor: str, position: ArrayLike, covariates: Mapping[str, float] | None) -> None:
        if not sensor or len(sensor) > _LONGEST_ID or not sensor.isprintable() or sensor != sensor.strip():
            raise InputError(
                f"{sensor!r:.60} is no id: use 1 to {_LONGEST_ID} printable characters, with no space at the ends."
            )
        with self._lock:
            self.refresh()
            roster = self.present.roster
            if sensor in roster.sensors:
                owner = roster.agents[roster.owner[roster.sensors.index(sensor)]]
                raise InputError(f'agent "{owner}" has a sensor "{sensor}" already.')
            require_room(self._setup.blueprint, len(roster.sensors) + 1)
            self._make(sensor, position, covariates or {})

    def move(self, sensor: str, position: ArrayLike, covariates: Mapping[str, float] | None) -> None:
        """Covariates that are not given keep their values."""
        with self._lock:
            place, sites = self._find(sensor), self.present.roster.sites
            before = {name: float(column[place]) for name, column in sites.covariates.items()}
            after = before | dict(covariates or {})
            if (_position(sensor, position), after) != (tuple(sites.coordinates[place].tolist()), before):
                self._make(sensor, position, after)

    def remove(self, sensor: str) -> None:
        with self._lock:
            self.refresh()
            if not any(
                change.sensor == sensor and change.owner == self._setup.index
                for change in self.present.clashes
            ):
                self._find(sensor)
            if len(self.present.numbers) == 1:
                raise InputError(f'"{sensor}" is the network\'s last sensor. Add another first.')
            self._make(sensor, None, {})

    def refresh(self) -> None:
        """Take in what the peers have said, and what another process has put into the store."""
        with self._lock:
            if (noted := self._store.recall(_NOTE)) != self._noted:
                self._noted = noted
                self._adopt(self._read(noted))
            if (heard := self._heard) is not self._taken:
                self._note_others(tuple(change for change in heard if change.owner != self._setup.index))
                self._adopt(tuple(change for change in heard if change.owner == self._setup.index), True)
                self._taken = heard
            self.changed(())  # in case the store failed it last time

    def hear(self, changes: Changes) -> None:
        """Of all agents. After a lost store, they include own ones that this node had forgotten."""
        self._heard = changes  # for `refresh`, since the store may make its caller wait

    def _note_others(self, heard: Changes) -> None:
        """They are stored, so that an id which another agent has given up or taken is known without the network."""
        owners = {change.owner for change in heard}
        others = (*(change for change in self._others if change.owner not in owners), *heard)
        if others != self._others:
            self._store.remember(
                _OTHERS_NOTE, {self._network: [each.model_dump(mode="json") for each in others]}
            )
            self._others = others

    def _find(self, sensor: str) -> int:
        self.refresh()
        if sensor not in (own := self.present.own(self._setup.index)):
            advice = suggest(sensor, list(own)[:20])
            raise InputError(f'agent "{self._setup.agent}" owns no sensor "{sensor}". {advice}')
        return self.present.roster.sensors.index(sensor)

    def _make(self, sensor: str, position: ArrayLike | None, covariates: Mapping[str, float]) -> None:
        # Later than the sensor's last change, whatever the clock says.
        last = [math.nextafter(each.time, math.inf) for each in self.changes if each.sensor == sensor]
        change = SensorChange(
            owner=self._setup.index,
            sensor=sensor,
            position=None if position is None else _position(sensor, position),
            covariates={name: _number(value, name) for name, value in covariates.items()},
            time=max([float(self._now()), *last]),
        )
        blueprint = self._setup.blueprint
        if change.position is not None:
            site_of(change, blueprint.roster.sites)
        tried = PresentRoster(blueprint, (*self._others, *merged(blueprint.roster, (*self.changes, change))))
        blueprint.model.check(tried.roster.sites)
        self._adopt((change,))

    def _adopt(self, changes: Changes, recovered: bool = False) -> None:
        before, wanted = self.changes, merged(self._setup.blueprint.roster, (*self.changes, *changes))
        if wanted != self._read(self._noted):
            note = [
                {
                    "deployed": _deployed(self._setup, each.sensor),
                    **each.model_dump(mode="json", exclude={"owner"}),
                }
                for each in wanted
            ]
            self._store.remember(_NOTE, note)
            self._noted = note
        self.changes, self.present = wanted, PresentRoster(self._setup.blueprint, (*self._others, *wanted))
        self.changed(tuple(each for each in wanted if recovered and each not in before))

    def _read(self, note: _Note | None) -> Changes:
        kept = [
            SensorChange.model_validate(
                {key: each[key] for key in each.keys() - {"deployed"}} | {"owner": self._setup.index}
            )
            for each in _standing(self._setup, note or [])
        ]
        for change in kept:
            if change.position is not None:
                site_of(change, self._setup.blueprint.roster.sites)
        return tuple(kept)


def changed_places(setup: NodeSetup, store: Store) -> list[str]:
    """The sensors that were added or moved on this gateway, and that no deploy has taken over.

    What one has taken over is forgotten, or it would count again if the config went back.
    """
    note: _Note = store.recall(_NOTE) or []
    kept = _standing(setup, note)
    if kept != note:
        store.remember(_NOTE, kept)
    if (others := store.recall(_OTHERS_NOTE)) and setup.blueprint.digest.hex() not in others:
        store.remember(_OTHERS_NOTE, {})
    placed = [each for each in kept if each["position"] is not None]
    return sorted(each["sensor"] for each in placed if each["position"] != (each["deployed"] or [])[1:])


def _standing(setup: NodeSetup, note: _Note) -> _Note:
    """A later deploy that has added, moved or removed the same sensor has the last word."""
    return [each for each in note if each["deployed"] == _deployed(setup, each["sensor"])]


def _deployed(setup: NodeSetup, sensor: str) -> list[object] | None:
    roster = setup.blueprint.roster
    if sensor not in roster.sensors:
        return None
    place = roster.sensors.index(sensor)
    return [roster.agents[roster.owner[place]], *roster.sites.coordinates[place].tolist()]


def _position(sensor: str, position: ArrayLike) -> tuple[float, ...]:
    return tuple(numbers(position, f'the position of sensor "{sensor}"').ravel().tolist())


def _number(value: float, name: str) -> float:
    if (found := numbers(value, f'the covariate "{name}"')).size != 1:
        raise InputError(f'the covariate "{name}" must be one number.')
    return float(found.item())


class SensorFollower:
    """Keeps the node's agent, readings and topics in step with its sensors.

    Make it before the readings are restored. `resubscribe` is called on the event loop.
    """

    def __init__(
        self,
        setup: NodeSetup,
        sensors: OwnSensors,
        host: SharingHost,
        intake: Intake,
        log: Log,
        resubscribe: Callable[[], None],
    ) -> None:
        self._index = setup.index
        self._sensors = sensors
        self._host = host
        self._intake = intake
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._resubscribe = resubscribe
        self._told: Changes = ()
        self._tell(())
        sensors.changed, host.amended = self._changed, sensors.hear

    def _changed(self, recovered: Changes) -> None:
        before = self._told
        if self._tell(recovered):
            self._loop.call_soon_threadsafe(self._resubscribe)
            for change in self._told:
                if change not in before:
                    self._log.info(
                        "sensor changed", sensor=change.sensor, position=change.position or "removed"
                    )

    def _tell(self, recovered: Changes) -> bool:
        """True if anything was new."""
        changes, present = self._sensors.changes, self._sensors.present
        if changes == self._told and present.own(self._index) == self._intake.sensors:
            return False
        self._host.worker.put(Amend(changes=changes))
        gone = [change for change in changes if change.position is None and change not in self._told]
        sites = present.roster.sites[present.roster.owned[self._index]]
        self._intake.own(
            present.own(self._index), sites, {each.sensor: each.time for each in (*gone, *recovered)}
        )
        self._told = changes
        return True
