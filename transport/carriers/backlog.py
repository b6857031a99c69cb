"""Tells what a broker queued while a session was away from what is new. MQTT marks neither."""

import secrets

from .connection import Publication

_QUIET = 3.0  # seconds with no message, after which the queue is taken to be empty
_LONGEST = 120.0
_AGAIN = 10.0  # a full queue drops the marker like any other message


class Backlog:
    """On connecting, the session sends itself a marker, which waits behind all that was queued.

    A broker may withhold the marker. So a pause in the messages also ends the backlog, and a short one if no
    marker has ever come back.
    """

    def __init__(self, topic: str) -> None:
        self.topic = topic
        self.open = False
        self._proven = self._refused = self._unanswered = False
        self._marker = b""
        self._began = self._heard = self._sent = 0.0

    def begin(self, now: float) -> None:
        self.open, self._marker = True, secrets.token_hex(8).encode()
        self._began = self._heard = now
        self._sent = now - _AGAIN
        # Some brokers hang up on a client that writes where it may not.
        self._refused |= self._unanswered and not self._proven
        self._unanswered = False

    def refuse(self) -> None:
        self._refused = True

    def hear(self, message: Publication, now: float) -> None:
        self._heard = now
        if (message.topic, message.payload) == (self.topic, self._marker):
            self.open, self._proven = False, True

    def marker(self, now: float) -> Publication | None:
        """Call it often while the backlog is open. Gives the marker when that is due."""
        quiet, overdue = now - self._heard, now - self._began > _LONGEST
        if quiet > 3 * _AGAIN if self._proven else quiet > _QUIET or overdue:
            self.open = False
        if not self.open or self._refused or now - self._sent < _AGAIN:
            return None
        self._sent, self._unanswered = now, True
        return Publication(self.topic, self._marker)

    def answered(self) -> None:
        """The broker gave a receipt for the marker."""
        self._unanswered = False
