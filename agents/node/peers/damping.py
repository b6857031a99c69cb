"""Holds off a peer that keeps going down. Agents estimate in lock-step, so it would stop them all."""

from dataclasses import dataclass, field

_DOWNS = 3


@dataclass
class _History:
    downs: list[tuple[float, float]] = field(
        default_factory=list[tuple[float, float]]
    )  # when, after how long
    up_since: float | None = None


class Damping:
    """A peer is held from its third fall in a short while, until it outlasts those lives by half."""

    def __init__(self, timeout: float) -> None:
        self._span = max(120.0, 10 * timeout)
        self._peers: dict[int, _History] = {}
        self.held: set[int] = set()

    def turn(self, peer: int, up: bool, now: float) -> None:
        history = self._peers.setdefault(peer, _History())
        if not up:
            lived = 0.0 if history.up_since is None else now - history.up_since
            history.downs = [
                *(down for down in history.downs[-9:] if now - down[0] < self._span),
                (now, lived),
            ]
            if len(history.downs) >= _DOWNS:
                self.held.add(peer)
        history.up_since = now if up else None

    def release(self, now: float) -> list[int]:
        """The peers that are no longer held: they have proved themselves, or are simply gone."""
        released = [peer for peer in sorted(self.held) if self._is_over(self._peers[peer], now)]
        self.held.difference_update(released)
        return released

    def _is_over(self, history: _History, now: float) -> bool:
        if history.up_since is None:
            return now - history.downs[-1][0] > self._span
        # The life before the first fall was a healthy one.
        longest = max((lived for _, lived in history.downs[1:]), default=0.0)
        return now - history.up_since > 1.5 * longest + 1
