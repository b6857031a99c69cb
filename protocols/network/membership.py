"""Membership: what an agent believes about the links. Each change of belief starts an epoch.

A view is a standing for each agent that ever had something to say, and the latest call to estimate again.
Merging takes the higher of each, so agents that can reach each other end with the same view, whatever the order
of the news. They then compute on the piece of the network that they are in.
"""

import hashlib
from collections.abc import Collection
from typing import Any

from ..messages import News, Renewal, Standing

_NEVER = Renewal()


class View:
    def __init__(self, me: int) -> None:
        self._me = me
        self._standings: dict[int, Standing] = {}
        self._unsent: dict[int, Standing] = {}
        self._renewal_unsent = False
        self.renewal = _NEVER
        self.key = 0  # names the epoch in messages: a hash of the whole view

    @property
    def number(self) -> int:
        """The epoch for people: it only ever rises."""
        return self.renewal.number + sum(standing.version for standing in self._standings.values())

    @property
    def down(self) -> tuple[int, ...]:
        """The peers that this agent has lost."""
        return self._standings[self._me].down if self._me in self._standings else ()

    @property
    def has_news(self) -> bool:
        return bool(self._unsent) or self._renewal_unsent

    def broken_links(self) -> frozenset[tuple[int, int]]:
        """A link is broken if either end says so."""
        said = ((standing.agent, peer) for standing in self._standings.values() for peer in standing.down)
        return frozenset((min(link), max(link)) for link in said)

    def declare(self, down: Collection[int], above: int = 0) -> None:
        version = max(above, self._standings[self._me].version if self._me in self._standings else 0) + 1
        self._adopt(Standing(agent=self._me, version=version, down=tuple(sorted(down))))

    def renew(self, as_of: float | None, hint: dict[str, float]) -> None:
        self._adopt_renewal(Renewal(number=self.renewal.number + 1, caller=self._me, as_of=as_of, hint=hint))

    def merge(self, news: News, *, restoring: bool = False) -> None:
        for standing in news.standings:
            known = self._standings.get(standing.agent)
            if known is None or _rank(standing) > _rank(known):
                if standing.agent == self._me and not restoring:
                    self.declare(self.down, above=standing.version)  # it is from before this agent restarted
                else:
                    self._adopt(standing)
        if news.renewal is not None and _rank(news.renewal) > _rank(self.renewal):
            self._adopt_renewal(news.renewal)

    def whole(self) -> News:
        standings = tuple(self._standings[agent] for agent in sorted(self._standings))
        return News(standings=standings, renewal=self.renewal)

    def unsent(self) -> News:
        """What changed since `mark_sent`."""
        standings = tuple(self._unsent[agent] for agent in sorted(self._unsent))
        return News(standings=standings, renewal=self.renewal if self._renewal_unsent else None)

    def mark_sent(self, but: News | None = None) -> None:
        self._unsent = {standing.agent: standing for standing in but.standings} if but else {}
        self._renewal_unsent = but is not None and but.renewal is not None

    def _adopt(self, standing: Standing) -> None:
        self.key ^= _digest(self._standings.get(standing.agent)) ^ _digest(standing)
        self._standings[standing.agent] = self._unsent[standing.agent] = standing

    def _adopt_renewal(self, renewal: Renewal) -> None:
        self.key ^= _digest(self.renewal) ^ _digest(renewal)
        self.renewal, self._renewal_unsent = renewal, True


def _rank(entry: Standing | Renewal) -> tuple[Any, ...]:
    if isinstance(entry, Standing):
        return entry.version, entry.down, entry.agent
    return entry.number, entry.as_of is not None, entry.as_of or 0.0, entry.caller, sorted(entry.hint.items())


def _digest(entry: Standing | Renewal | None) -> int:
    if entry is None or entry is _NEVER:
        return 0
    # Six bytes, so that a key is still exact as a JSON number.
    return int.from_bytes(hashlib.blake2b(repr(_rank(entry)).encode(), digest_size=6).digest())
