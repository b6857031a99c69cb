"""Tells a peer that has restarted from a twin: a second node with its id, as from a copy of its folder.

Each start of a node is a *life*, which its sessions name. When a new life speaks while the one that holds the
link may be alive, the new one must wait, and both are challenged. If both answer, they run side by side, and the
one that has run for less time is the twin. It does no I/O and is handed the time.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from pydantic import Field

from ..model.schema import NonNegative, Record
from .wire import decode_record, encode_record

MARK = b"\xc1"  # with which no frame starts
_LIFE_BITS = 20  # the low ones of a session count the times that a link was given up
_REMEMBERED = 64  # twins of one peer

_Whole = Annotated[int, Field(ge=0, strict=True)]


def life_of(session: int) -> int:
    return session >> _LIFE_BITS


def first_session(life: int) -> int:
    return life << _LIFE_BITS


class Lineage(NamedTuple):
    """The lives that have followed each other in one folder, since its machine was booted."""

    first: int
    life: int  # the present one
    began: float  # the first, by the clock that `Twins` is handed


class Proof(Record):
    """That a life is running."""

    challenge: _Whole
    life: _Whole
    first: _Whole  # of its lineage
    uptime: NonNegative  # of its lineage


class Roll(Record):
    """Travels beside the frames, to all that have the peer's id. One of its fields is set."""

    challenge: _Whole = 0
    proof: Proof | None = None
    twin: _Whole = 0  # the life that is to stop


@dataclass
class _Dispute:
    rival: int
    challenge: int
    opened: float
    patience: float
    proofs: dict[int, Proof] = field(default_factory=dict[int, Proof])
    began: dict[int, float] = field(default_factory=dict[int, float])  # of each life's lineage


@dataclass
class _Place:
    holder: int
    heard: float
    dispute: _Dispute | None = None
    twins: deque[int] = field(default_factory=lambda: deque[int](maxlen=_REMEMBERED))


class Twins:
    """A holder that is silent for `patience` seconds gives way. After each call, empty `outbox` and `changed`."""

    def __init__(self, own: Lineage, patience: float) -> None:
        self._own = own
        self._patience = patience
        self._places: dict[int, _Place] = {}
        self._challenges = own.life  # so that no proof for an earlier life of this node counts
        self.outbox: list[tuple[int, bytes]] = []
        self.changed: list[int] = []  # the peers whose link has passed to another life
        self.found: dict[int, float] = {}  # when each peer's twin last spoke
        self.named_by: int | None = None  # the peer that takes this node for a twin

    def admits(self, peer: int, session: int, *, linked: bool, now: float) -> bool:
        """Whether a frame may go to the link. `linked` is false once the link is known to be down."""
        life = life_of(session)
        place = self._places.setdefault(peer, _Place(life, now))
        if life in place.twins:
            self._dismiss(peer, life, now)
            return False
        if life != place.holder and linked:
            if place.dispute is None or place.dispute.rival != life:
                self._challenges += 1
                place.dispute = _Dispute(life, self._challenges, now, self._patience)
                self._send(peer, Roll(challenge=self._challenges))
            return False
        if life != place.holder:
            place.holder, place.dispute = life, None
        place.heard = now
        return True

    def hear(self, peer: int, data: bytes, now: float) -> None:
        """Raises PeerError on a bad message."""
        roll, own = decode_record(Roll, data.removeprefix(MARK)), self._own
        if roll.challenge:
            uptime = max(now - own.began, 0.0)
            proof = Proof(challenge=roll.challenge, life=own.life, first=own.first, uptime=uptime)
            self._send(peer, Roll(proof=proof))
        elif roll.twin == own.life:
            self.named_by = peer
        elif roll.proof is not None and peer in self._places:
            self._weigh(peer, roll.proof, now)

    def tick(self, now: float) -> None:
        for peer, place in self._places.items():
            if (dispute := place.dispute) is None:
                continue
            if dispute.rival not in dispute.proofs and now - dispute.opened > 4 * dispute.patience:
                place.dispute = None  # it was a late frame of a life that has ended
            elif (
                dispute.rival in dispute.proofs and now - max(dispute.opened, place.heard) > dispute.patience
            ):
                self._pass_to(peer, dispute.rival)
            else:
                self._send(peer, Roll(challenge=dispute.challenge))

    def _weigh(self, peer: int, proof: Proof, now: float) -> None:
        place = self._places[peer]
        dispute = place.dispute
        if dispute is None or proof.challenge != dispute.challenge or proof.life in dispute.proofs:
            return
        holder, rival = place.holder, dispute.rival
        dispute.proofs[proof.life], dispute.began[proof.life] = proof, now - proof.uptime
        if holder in dispute.proofs and rival in dispute.proofs:
            one_folder = dispute.proofs[holder].first == dispute.proofs[rival].first
            first, twin = sorted(
                (holder, rival), key=lambda life: life if one_folder else dispute.began[life]
            )
            place.twins.append(twin)
            self._dismiss(peer, twin, now)
            self._pass_to(peer, first)
        elif proof.life == rival and proof.first <= holder < rival:
            # It has restarted where the holder ran, so that need not be waited for.
            self._pass_to(peer, rival)
        elif proof.life == rival:
            dispute.patience = max(dispute.patience, 3 * (now - dispute.opened))  # on a slow line

    def _pass_to(self, peer: int, life: int) -> None:
        place = self._places[peer]
        if life != place.holder:
            self.changed.append(peer)
        place.holder, place.dispute = life, None

    def _dismiss(self, peer: int, life: int, now: float) -> None:
        self.found[peer] = now
        self._send(peer, Roll(twin=life))

    def _send(self, peer: int, roll: Roll) -> None:
        self.outbox.append((peer, MARK + encode_record(roll)))
