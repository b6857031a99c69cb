"""Ed25519 signatures on records. An agent checks them, and its host makes them, so that no trace needs a key."""

import base64
import hashlib
import secrets
from functools import lru_cache
from typing import TYPE_CHECKING

from ...model.errors import InputError, PeerError
from ...protocols.messages import Amendment, Message, Owned, Summaries
from ...transport import wire
from ..blueprint import Blueprint

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey


def content(record: Owned) -> bytes:
    return wire.encode(record.model_copy(update={"signature": ""}))


def digest(data: bytes) -> int:
    """Six bytes, so that it is still exact as a JSON number."""
    return int.from_bytes(hashlib.blake2b(data, digest_size=6).digest())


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
