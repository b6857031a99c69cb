"""Keeps a sharing node's agent, readings and topics in step with its sensors."""

import asyncio
from collections.abc import Callable

from ....protocols.log import Log
from ...events import Amend
from ..intake import Intake
from ..setup import NodeSetup
from .host import SharingHost
from .sensors import Changes, OwnSensors


class SensorFollower:
    """Make it before the readings are restored. `resubscribe` is called on the event loop."""

    def __init__(
        self,
        setup: NodeSetup,
        sensors: OwnSensors,
        host: SharingHost,
        intake: Intake,
        log: Log,
        resubscribe: Callable[[], None],
    ) -> None:
        self._index, self._sensors, self._host, self._intake, self._log = (
            setup.index,
            sensors,
            host,
            intake,
            log,
        )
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
