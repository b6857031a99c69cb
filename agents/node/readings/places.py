"""Remembers where each sensor stood, so that its old readings do not count at a new place."""

import json
import math
from collections.abc import Callable, Collection, Mapping

from .store import Store

_KEY = "places"


class Places:
    def __init__(self, store: Store) -> None:
        self._store = store
        # For each sensor: its position, and the time of its last move if it has moved.
        self._known: dict[str, tuple[list[float], float | None]] = store.recall(_KEY) or {}

    def since(self, sensor: str) -> float:
        moved = self._known[sensor][1] if sensor in self._known else None
        return -math.inf if moved is None else moved

    def reset(self, sensor: str, position: list[float] | None, since: float) -> None:
        """The sensor has stood there since that time, or with no position is gone. What it read before is deleted."""
        self._store.forget_sensor(sensor, math.inf if position is None else since)
        known = {name: place for name, place in self._known.items() if name != sensor}
        self._known = known if position is None else known | {sensor: (position, since)}
        self._store.remember(_KEY, self._known)

    def mend(self, moves: Mapping[float, float], latest: float) -> bool:
        """Follow the mended times of a wrong clock. No move is after `latest`. True if any was mended."""
        mended = False
        for sensor, (position, old) in self._known.items():
            if old is not None and (new := min(moves.get(old, old), latest)) != old:
                self._store.divide(sensor, old, new)
                self._known[sensor], mended = (position, new), True
                self._store.remember(_KEY, self._known)
        return mended

    def settle(
        self, positions: Mapping[str, list[float]], stamp: Callable[[], float], moved: Collection[str]
    ) -> list[str]:
        """Gives the sensors that have moved. `moved` tells of those whose old place the store never noted."""
        found: list[str] = []
        known = dict(self._known)
        for sensor, position in positions.items():
            old = known[sensor][0] if sensor in known else None
            if old == position:
                continue
            if has_moved := old is not None or sensor in moved:
                self._store.displace(sensor, json.dumps(old), json.dumps(position))
                found.append(sensor)
            known[sensor] = position, stamp() if has_moved else None
        if known != self._known:
            self._store.remember(_KEY, known)
            self._known = known
        return found
