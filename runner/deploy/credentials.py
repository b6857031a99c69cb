"""Who gets which keys and password, and whose stop working."""

import secrets
from collections.abc import Collection
from pathlib import Path

import orjson

from ...agents.node.config.settings import NODE_FILE, read_bytes
from ...agents.sharing.signatures import SigningKey
from ...model.errors import InputError
from ...model.schema import suggest
from ...transport.carriers.carrier import BROKER, DEVICES, OPERATOR, label
from ...transport.carriers.certificates import Authority, Pair
from .plan import Placement
from .previous import AUTHORITY

SIGNING_KEY = "signing-key"


class Credentials:
    """A certificate carries the generation of its label's keys. Retiring them starts the next generation.

    The keys of an agent that has left the config are retired, as are those named in `retire`.
    """

    def __init__(self, plan: Placement, out: Path, retire: Collection[str]) -> None:
        kept = [out / AUTHORITY / name for name in ("ca.pem", "ca-key.pem")]
        self._known = any(path.exists() for path in kept)
        self.authority = Authority(Pair(*map(read_bytes, kept))) if self._known else Authority.create()
        self._days = plan.config.settings.deploy.days
        generations, present = plan.previous.ledger.generations, {label(agent) for agent in plan.agents}
        before = {label(agent) for agent in plan.previous.agents}
        folders = {path.parent.name for path in out.glob(f"[!_]*/{NODE_FILE}")}
        self.retired = (before | (folders - generations.keys())) - present
        self.retired |= {_label_of(name, plan.previous.agents) for name in retire}
        self.generations = generations | {name: generations.get(name, 0) + 1 for name in sorted(self.retired)}
        self.users = {*before, *present, *self.generations, OPERATOR, DEVICES}  # that deploy ever made
        self._replaced = self.retired | (generations.keys() - before - {OPERATOR, DEVICES})
        self.passwords: dict[str, str] = {}

    def keys(self, folder: Path, host: str | None = None) -> Pair:
        """A new certificate, for the folder's key if that still counts."""
        path, name = folder / "key.pem", folder.name
        keep = self._known and name not in self._replaced and path.exists()
        kept = path.read_bytes() if keep else None
        return self.authority.issue(name, self._days, host, self.generations.get(name, 0), kept)

    def password(self, folder: Path) -> str:
        path, name = folder / "password", folder.name
        kept = name not in self._replaced and path.exists() and path.read_text().strip()
        return self.passwords.setdefault(name, kept or secrets.token_hex(20))

    def signing_key(self, folder: Path) -> SigningKey:
        path = folder / SIGNING_KEY
        keep = self._known and folder.name not in self._replaced and path.exists()
        try:
            return SigningKey(path.read_text(errors="replace") if keep else None)
        except InputError:
            raise InputError(f"{path} is damaged. Restore it, or delete it to get a new one.") from None

    def retired_file(self) -> bytes:
        return orjson.dumps({"format": 1, "generations": self.generations})


def _label_of(name: str, agents: list[str]) -> str:
    if name in agents:
        return label(name)
    if name not in (OPERATOR, DEVICES):
        known = [*agents[:20], OPERATOR, DEVICES]
        advice = (
            "To replace its key, delete that and deploy again." if name == BROKER else suggest(name, known)
        )
        raise InputError(f'--retire: the last deployment in this folder has no agent "{name}". {advice}')
    return name
