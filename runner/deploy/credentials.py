"""A deployment's authority and certificates: who gets which keys and password, and whose stop working."""

import ipaddress
import secrets
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple, Self

import orjson
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ...agents.node.settings import NODE_FILE, read_bytes
from ...agents.sharing.records import SigningKey
from ...model.errors import InputError
from ...model.schema import suggest
from ...transport.carrier import BROKER, DEVICES, OPERATOR, label
from .plan import Placement
from .previous import AUTHORITY

AUTHORITY_DAYS = 30 * 365
# A gateway with no battery in its clock may boot into 1970.
_VALID_FROM = datetime(1969, 12, 31, tzinfo=UTC)


class Pair(NamedTuple):
    """In PEM form."""

    certificate: bytes
    key: bytes


class Authority:
    def __init__(self, pair: Pair) -> None:
        try:
            self._certificate = x509.load_pem_x509_certificate(pair.certificate)
            key = serialization.load_pem_private_key(pair.key, None)
        except (ValueError, TypeError):
            raise InputError("The authority's certificate or key is damaged or encrypted.") from None
        if (
            not isinstance(key, ec.EllipticCurvePrivateKey)
            or key.public_key() != self._certificate.public_key()
        ):
            raise InputError("The authority's key is not the elliptic-curve key of its certificate.")
        self._key = key
        self.pair = pair

    @classmethod
    def create(cls) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        name = f"fieldmesh authority {x509.random_serial_number() % 16**8:08x}"
        draft = _draft(_name(name), key, AUTHORITY_DAYS, signs=True).issuer_name(_name(name))
        return cls(_pair(draft.sign(key, hashes.SHA256()), key))

    def issue(
        self, name: str, days: int, host: str | None = None, generation: int = 0, kept: bytes | None = None
    ) -> Pair:
        """A certificate for an agent or an operator, or, given its host, for a broker. `kept` is a key to renew."""
        key = _load_key(kept) or ec.generate_private_key(ec.SECP256R1())
        uses = [ExtendedKeyUsageOID.SERVER_AUTH] + ([] if host else [ExtendedKeyUsageOID.CLIENT_AUTH])
        draft = (
            _draft(_name(name, generation), key, days, signs=False)
            .issuer_name(self._certificate.subject)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), False)
        )
        if host:
            draft = draft.add_extension(x509.SubjectAlternativeName([_host(host)]), critical=False)
        return _pair(draft.sign(self._key, hashes.SHA256()), key)


def _draft(
    name: x509.Name, key: ec.EllipticCurvePrivateKey, days: int, signs: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=signs,
        crl_sign=signs,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(datetime.now(UTC) + timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=signs, path_length=0 if signs else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _name(name: str, generation: int = 0) -> x509.Name:
    later = [x509.NameAttribute(NameOID.GENERATION_QUALIFIER, str(generation))] if generation else []
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name), *later])


def _load_key(pem: bytes | None) -> ec.EllipticCurvePrivateKey | None:
    try:
        key = serialization.load_pem_private_key(pem or b"", None)
    except (ValueError, TypeError):
        return None
    return key if isinstance(key, ec.EllipticCurvePrivateKey) else None


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _pair(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> Pair:
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return Pair(certificate.public_bytes(pem), secret)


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
