"""The signed records that an agent holds, and who is told of which.

The higher version wins, so the order of arrival does not matter. An owner's newest `Summaries` say which of its
older ones still stand. So old records go away at every node alike, and no node's clock has a say in it.
"""

import base64
import hashlib
import secrets
from bisect import insort
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from ...model import limits
from ...model.errors import InputError, PeerError
from ...protocols.messages import Amendment, Inventory, Message, Owned, Summaries
from ...protocols.network.mailbox import Send
from ...transport import wire
from ..blueprint import Blueprint
from ..events import SharingState

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

R = TypeVar("R", Summaries, Amendment)


class Held(NamedTuple, Generic[R]):
    version: int
    digest: int  # which also settles a tie, as after a lost store
    record: R

    @property
    def rank(self) -> tuple[int, int]:
        return self.version, self.digest


class _Log:
    """One owner's `Summaries`, by rank. What no longer stands is cleared away in batches, and never shows."""

    def __init__(self) -> None:
        self.held: list[Held[Summaries]] = []
        self._digests: set[int] = set()
        self._tables: list[list[Held[Summaries]]] | None = []

    def add(self, new: Held[Summaries]) -> bool:
        if new.digest in self._digests:
            return False
        insort(self.held, new, key=lambda each: each.rank)
        self._digests.add(new.digest)
        self._tables = None
        if self.held[-1] is not new or len(self.held) > 3 * limits.SHARED_STEPS:
            self.tables()
        return new.digest in self._digests

    def tables(self) -> list[list[Held[Summaries]]]:
        """The records that stand with the newest. Then those of the window before, for a node that is behind."""
        if self._tables is None:
            now = self.held[-1].record.now
            earlier = [at for at, each in enumerate(self.held) if each.record.now != now]
            self._tables = [_standing(self.held[: last + 1]) for last in (len(self.held) - 1, *earlier[-1:])]
            self._digests = {each.digest for table in self._tables for each in table}
            self.held = [each for each in self.held if each.digest in self._digests]
        return self._tables


def _standing(log: list[Held[Summaries]]) -> list[Held[Summaries]]:
    """The last, and before it those that have the last word on a step."""
    newest, covered = log[-1].record, set[int]()
    found: list[Held[Summaries]] = []
    for held in reversed(log):
        record = held.record
        if record.version < newest.base or len(found) > limits.SHARED_STEPS:
            break
        steps = {record.since + step for step in record.steps if record.since + step >= newest.since}
        if not found or not steps <= covered:
            found.append(held)
            covered |= steps
    return found[::-1]


def is_whole(standing: Sequence[Held[Summaries]]) -> bool:
    """Whether these hold as many rows as the last of them says. Otherwise an earlier one is still on its way."""
    sizes = {
        each.record.since + step: size
        for each in standing
        for step, size in zip(each.record.steps, each.record.sizes, strict=True)
    }
    newest = standing[-1].record
    return sum(size for step, size in sizes.items() if step >= newest.since) == newest.rows


class RecordSet:
    def __init__(self, agents: int, records: Iterable[Owned] = ()) -> None:
        self.amendments: dict[int, Held[Amendment]] = {}
        self.newest: dict[int, Held[Summaries]] = {}
        self._logs = [_Log() for _ in range(agents)]
        for record in records:
            self.add(record)

    def __iter__(self) -> Iterator[Held[Summaries] | Held[Amendment]]:
        """In an order in which each finds those before it that it builds on."""
        yield from (self.amendments[owner] for owner in sorted(self.amendments))
        for log in self._logs:
            log.tables()
            yield from log.held

    def add(self, record: Owned) -> bool:
        """True if it is news."""
        if isinstance(record, Amendment):
            new = Held(record.version, digest_of(record), record)
            old = self.amendments.get(record.owner)
            if news := old is None or new.rank > old.rank:
                self.amendments[record.owner] = new
            return news
        log = self._logs[record.owner]
        news = log.add(Held(record.version, digest_of(record), record))
        self.newest[record.owner] = log.held[-1]
        return news

    def standing(self, owner: int, now: float | None = None) -> list[Held[Summaries]]:
        """The records that make up an owner's newest table, or that of `now`. The oldest comes first."""
        tables = self._logs[owner].tables()
        return next((table for table in tables if now in (None, table[-1].record.now)), [])

    @property
    def number(self) -> int:
        """The epoch for people: it rises with each record that an owner writes."""
        return sum(held.version for held in (*self.newest.values(), *self.amendments.values()))


class Gossip:
    """Who is told of which record. On a network in which all are linked, each record crosses each of its owner's
    links once, and no other.

    A record goes on to the peers that its sender cannot reach. Whenever an agent's links change, it tells its peers
    whom it has lost and what it holds, and they send what it lacks. That mends whatever a broken link has dropped.
    """

    def __init__(self, neighbours: Sequence[tuple[int, ...]], me: int, state: SharingState) -> None:
        self._neighbours = neighbours
        self._peers = neighbours[me]
        self.down = set(state.down)
        self._lost_by = dict(state.lost_by)  # of each peer that has said so since its link came up
        self.owes_inventory = state.owes_inventory

    def state(self) -> dict[str, Any]:
        lost_by = tuple(sorted(self._lost_by.items()))
        return {"down": tuple(sorted(self.down)), "lost_by": lost_by, "owes_inventory": self.owes_inventory}

    def link_changed(self, peer: int, up: bool) -> None:
        self.down = self.down - {peer} if up else self.down | {peer}
        self._lost_by.pop(peer, None)
        self.owes_inventory = True

    def inventory(self, records: RecordSet) -> Iterator[Send]:
        peers = tuple(peer for peer in self._peers if peer not in self.down)
        if self.owes_inventory and peers:
            digests = tuple(held.digest for held in records)
            yield Send(peers, Inventory(down=tuple(sorted(self.down)), digests=digests))
        self.owes_inventory = False

    def catch_up(self, peer: int, inventory: Inventory, records: RecordSet) -> Iterator[Send]:
        self._lost_by[peer], known = inventory.down, set(inventory.digests)
        return (Send((peer,), held.record) for held in records if held.digest not in known)

    def pass_on(self, record: Owned, sender: int | None = None) -> Iterator[Send]:
        """With no sender, it is the agent's own."""
        near = set(() if sender is None else self._neighbours[sender])
        unreached = [peer for peer, lost in self._lost_by.items() if peer not in near or sender in lost]
        if peers := tuple(sorted(peer for peer in unreached if peer != sender)):
            yield Send(peers, record)


# Ed25519 signatures. An agent checks them, and its host makes them, so that no trace needs a key.


def content(record: Owned) -> bytes:
    return wire.encode(record.model_copy(update={"signature": ""}))


def digest(data: bytes) -> int:
    """Six bytes, so that it is still exact as a JSON number."""
    return int.from_bytes(hashlib.blake2b(data, digest_size=6).digest())


def digest_of(record: Owned) -> int:
    return digest(content(record))


def verify(blueprint: Blueprint, record: Owned) -> None:
    """The fingerprint is signed too, so that a record counts in no other network. One without keys signs nothing."""
    if not blueprint.keys:
        return
    from cryptography.exceptions import InvalidSignature

    try:
        signature = base64.b85decode(record.signature)
        _public(blueprint.keys[record.owner]).verify(signature, blueprint.fingerprint + content(record))
    except (InvalidSignature, ValueError):
        owner = blueprint.roster.agents[record.owner]
        raise PeerError(f'a record of agent "{owner}" does not bear its signature') from None


@lru_cache(1024)
def _public(key: str) -> "Ed25519PublicKey":
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    return Ed25519PublicKey.from_public_bytes(bytes.fromhex(key))


class SigningKey:
    """`secret` and `public` are in hex. With no secret given, it makes one."""

    def __init__(self, secret: str | None = None) -> None:
        from cryptography.hazmat.primitives.asymmetric import ed25519

        self.secret = secrets.token_hex(32) if secret is None else secret.strip()
        try:
            self._key: Ed25519PrivateKey = ed25519.Ed25519PrivateKey.from_private_bytes(
                bytes.fromhex(self.secret)
            )
        except ValueError:
            raise InputError("the signing key is damaged. Copy the node's folder again.") from None
        self.public = self._key.public_key().public_bytes_raw().hex()

    def sign(self, blueprint: Blueprint, message: Message) -> Message:
        """Only the agent's own records come without a signature. All else passes as it is."""
        if not isinstance(message, Summaries | Amendment) or message.signature:
            return message
        signature = self._key.sign(blueprint.fingerprint + content(message))
        return message.model_copy(update={"signature": base64.b85encode(signature).decode()})
