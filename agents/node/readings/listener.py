"""From a device's message to a reading: whose it is, when it was taken, and whether it is new."""

import math
import time
from collections import deque
from collections.abc import Callable

from ....model.errors import InputError
from ....transport.carriers.connection import Publication
from ....transport.carriers.topics import Topics, covers
from ..config.live import Source
from ..config.setup import NodeSetup
from ..results import listed, spoken
from .intake import Intake
from .payloads import Absent, Measured

_REPEAT_AFTER = 3600.0  # with no window. Zigbee devices report an unchanged value about that often.
_QUARTER_HOUR = 900.0  # of which the offset of every zone is a multiple
_NEAR = 60.0
_STEADY = 3  # messages with one offset


class Listener:
    """`since` is the latest time up to which all messages have been heard, if that is known."""

    def __init__(
        self,
        setup: NodeSetup,
        intake: Intake,
        clock: Callable[[], float],
        complain: Callable[[str, str, str], None],
        since: float | None,
    ) -> None:
        self._intake = intake
        self._clock = clock
        self._complain = complain
        self._window = setup.blueprint.window
        self._settings = setup.settings
        self.follow_sensors()
        self._heard: set[Source] = set()
        self._offsets: dict[str, deque[float]] = {}  # of each sensor's last times from their arrival
        self._backdated_at = -math.inf
        self.since = since
        self.refused = 0
        self.backdated = 0

    def follow_sensors(self) -> None:
        self._sources: dict[str, list[Source]] = {}
        for source in self._settings.live.sources_of(
            list(self._intake.sensors), Topics(self._settings.mqtt.prefix)
        ):
            self._sources.setdefault(source.topic, []).append(source)
        self._wild = [topic for topic in self._sources if "+" in topic or "#" in topic]

    def subscriptions(self) -> list[str]:
        """None that another covers: a broker may deliver a message once for each that matches it."""
        return [
            topic
            for topic in self._sources
            if not any(wild != topic and covers(wild, topic) for wild in self._wild)
        ]

    def heard_until(self, time: float) -> None:
        if self._intake.doubts.over:
            now = self._clock()
            self.since = time if self.since is None or self.since > now else max(self.since, time)

    def take(self, message: Publication) -> None:
        """Raises RunError if the store fails."""
        filters = [message.topic, *(wild for wild in self._wild if covers(wild, message.topic))]
        for source in (source for topic in filters for source in self._sources.get(topic, ())):
            try:
                readings = source.read(message.payload, self._clock())
            except Absent as error:
                # Normal for a device that reports several things, but also how a mistyped path looks.
                if source not in self._heard:
                    self._complain("no reading in message", message.topic, str(error))
            except InputError as error:
                self._refuse(message, error)
            else:
                self._heard.add(source)
                for reading in readings:
                    self._take_reading(source.sensor or "", reading, message)
        if not message.queued and not message.retained:
            self.heard_until(self._clock())

    def faults(self) -> list[str]:
        """For every result, since they bear on the map."""
        found: list[str] = []
        shifted = {sensor: offset for sensor in self._offsets if (offset := self._steady_offset(sensor))}
        if shifted:
            offset = next(iter(shifted.values()))
            found.append(
                f"the times of sensor(s) {listed(list(shifted))} are steadily {spoken(offset)} "
                f"{'ahead of' if offset > 0 else 'behind'} their arrival, so their readings miss their window. "
                "Give the source a zone, set the device's clock, or drop time_path."
            )
        if self._window and time.monotonic() - self._backdated_at < self._window:
            found.append(
                "a backlog of readings with no time of their own came from the broker. They count as of the "
                "node's last contact with it, and not at all if that is before the window. A time_path dates them."
            )
        return found

    def _take_reading(self, sensor: str, reading: Measured, message: Publication) -> None:
        when, now = reading.time, self._clock()
        if reading.dated and when is not None and not (message.retained or message.queued):
            self._offsets.setdefault(sensor, deque(maxlen=_STEADY)).append(when - now)
        if message.retained and not reading.dated:
            # The broker repeats it at each subscription, and nothing tells how old it is.
            self._complain("retained reading skipped", message.topic, "it has no time of its own")
            return
        if message.queued and not reading.dated and self._window:
            self.backdated, self._backdated_at = self.backdated + 1, time.monotonic()
            sure = self._intake.doubts.over
            if self.since is None or (sure and not now - 2 * self._window <= self.since <= now + _NEAR):
                return
            when = (min(self.since, now) if sure else self.since) + (0.0 if when is None else when - now)
        if reading.cached and self._is_repeat(sensor, reading.value, now if when is None else when):
            return
        try:
            self._intake.observe(sensor, reading.value, when, once=reading.dated, device=True)
        except InputError as error:
            self._refuse(message, error)

    def _is_repeat(self, sensor: str, value: float, when: float) -> bool:
        """A value that stays counts again after half a window, or its sensor would seem silent."""
        latest, pause = (
            self._intake.screen.latest(sensor),
            self._window / 2 if self._window else _REPEAT_AFTER,
        )
        return latest is not None and latest[1] == value and abs(when - latest[0]) < pause

    def _steady_offset(self, sensor: str) -> float:
        """One message is enough where the offset is that of a zone."""
        offsets = self._offsets[sensor]
        zone = round(offsets[-1] / _QUARTER_HOUR) * _QUARTER_HOUR
        if not self._window or max(offsets) - min(offsets) > _NEAR:
            return 0.0
        if zone and abs(offsets[-1] - zone) < _NEAR / 4:
            return zone
        steady = len(offsets) == _STEADY and abs(offsets[-1]) > max(self._window / 2, _NEAR)
        return round(offsets[-1] / _NEAR) * _NEAR if steady else 0.0

    def _refuse(self, message: Publication, error: InputError) -> None:
        self.refused += 1
        self._complain("reading refused", message.topic, str(error))
