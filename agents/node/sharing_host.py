"""The host of a sharing agent. It ends the windows, sets the deadlines, and signs what the agent writes."""

import asyncio
import math
import time
from collections.abc import Callable

from ...model.errors import InputError
from ...protocols.messages import SensorChange
from ...protocols.network.mailbox import Send
from ...transport import tls
from ...transport.link import Arrival, Turn
from ..blueprint import Blueprint
from ..events import Amended, Deadline, Poll, Renew, Report, Timer
from ..sharing.records import SigningKey
from ..sharing.roster import PresentRoster
from ..sharing.window import LONGEST_WAIT
from .host import Item, NodeHost
from .settings import read_bytes
from .setup import NodeSetup

_GRACE = 2.0, LONGEST_WAIT  # the shortest and the longest wait for a peer's record
_REST = 0.02  # after work, so that queries get their turn even if an estimate takes longer than a window


class SharingHost(NodeHost):
    """Call `prepare` before anything else."""

    def prepare(self, setup: NodeSetup) -> None:
        live = setup.settings.live
        self._every, self._key = live.every, _key_of(setup)
        self._grace = max(min(live.timeout, _GRACE[1]), _GRACE[0])
        self.amended: Callable[[tuple[SensorChange, ...]], None] = lambda changes: None
        self._present = PresentRoster(setup.blueprint)
        self._deadline: asyncio.TimerHandle | None = None
        self._end: float | None = None
        self._renewed = self._worked = time.monotonic()

    def window_end(self, now: float) -> float:
        return math.floor(now / self._every + 1e-9) * self._every

    def is_behind(self, now: float) -> bool:
        return self.window_end(now) != self._end

    def blueprint_of(self, report: Report) -> Blueprint:
        if (present := self._present).changes != report.changes:
            present = self._present = PresentRoster(self._blueprint, report.changes)
        return present.blueprint

    def renew(self, as_of: float, everyone: bool = False) -> None:
        """With `everyone`, all nodes write their records again even if this one has no news."""
        self._end, self._renewed = self.window_end(as_of), time.monotonic()
        self._put_renewal((Poll if everyone else Renew)(as_of=self._end))
        if self._deadline is not None:
            self._deadline.cancel()
        self._deadline = asyncio.get_running_loop().call_later(self._grace, self.worker.put, Deadline())

    def tick(self, now: float, given: int) -> None:
        """End the window if that is due. `given` counts the readings that the agent was given.

        On a clock that stands still, late readings are shared after the usual time all the same.
        """
        late = given > self.counted and time.monotonic() - self._renewed > self._every + self._grace
        busy = self._renewals or self._timer or time.monotonic() - self._worked < _REST
        if (self.is_behind(now) or late) and not busy and not self.watch.deciding:
            self.renew(now)

    def _note(self, item: Item) -> None:
        if isinstance(item, Timer):
            self._worked = time.monotonic()
        # Readings count once they are in a record, and only a renewal is sure to write one.
        counted = self.counted
        super()._note(item)
        self.counted = self._observed if isinstance(item, Renew) else counted

    def _take(self, event: Arrival | Turn) -> None:
        super()._take(event)
        self._review()  # a peer's record may come a moment before this node would see that the window has ended

    def stop(self, cause: BaseException) -> None:
        super().stop(cause)
        if self._deadline is not None:
            self._deadline.cancel()

    def on_send(self, agent: int, output: Send) -> None:
        signed = self._key.sign(self._blueprint, output.message) if self._key else output.message
        super().on_send(agent, Send(output.peers, signed))

    def on_roster(self, agent: int, output: Amended) -> None:
        self.amended(output.changes)


def _key_of(setup: NodeSetup) -> SigningKey | None:
    if not setup.blueprint.keys:
        return None
    if setup.settings.signing_key is None:
        raise InputError(
            f'agent "{setup.agent}" has no signing_key. Copy its folder from the deployment again.'
        )
    path = setup.base / setup.settings.signing_key
    tls.require_private(path)
    key = SigningKey(read_bytes(path).decode(errors="replace"))
    if key.public != setup.blueprint.keys[setup.index]:
        raise InputError(
            f'{path} is not the key of agent "{setup.agent}". Copy its folder from the deployment again.'
        )
    return key
