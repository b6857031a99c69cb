"""A deployment's own certificate authority. Only `fieldmesh deploy` loads this; nodes do not."""

import ipaddress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ...model.errors import InputError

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
    usage = x509.KeyUsage(True, False, False, False, False, signs, signs, False, False)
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
