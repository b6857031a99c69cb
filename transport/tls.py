"""TLS contexts. Between nodes both ends show a certificate, whose common name is the agent's label."""

import json
import os
import re
import ssl
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from ..model.errors import InputError, PeerError

EXPIRY_WARNING = 90 * 86_400.0
RETIRED_FILE = "retired.json"  # beside the authority's certificate
# In DER: the two times between which a certificate is valid. A year has two digits until 2049.
_VALIDITY = re.compile(rb"\x30[\x1e\x20\x22](?:\x17\x0d|\x18\x0f)\d+Z(?:\x17\x0d|\x18\x0f)(\d+)Z")
_HINTS = {
    "mismatch": "The broker's certificate must have that name as a subjectAltName: a common name does not count",
    "not yet valid": "Is this host's clock set?",
    "expired": "If this host's clock is right, run `fieldmesh deploy` again, and copy the new certificate out",
    "certificate required": "The broker wants a client certificate: give live.certificate and live.key",
    "issuer": "If the broker has a certificate of its own, name its authority in deploy.broker_ca or live.ca",
    "self-signed": "If the broker has a certificate of its own, name it in deploy.broker_ca or live.ca",
}


class Mutual(NamedTuple):
    server: ssl.SSLContext
    client: ssl.SSLContext
    retired: Path  # for each label whose keys were ever retired, the first generation that still counts

    def admit(self, certificate: dict[str, Any]) -> None:
        """The file is read each time, so that a new one takes no restart."""
        name, generation = common_name(certificate), _part(certificate, "generationQualifier")
        if int(generation or 0) < read_retired(self.retired).get(name, 0):
            raise PeerError(f'wrong certificate: these keys of "{name}" have been retired')


def read_retired(path: Path) -> dict[str, int]:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] == 1:
            return {name: int(number) for name, number in content["generations"].items()}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        pass
    raise PeerError(f"{path} is damaged or of a later release, so no certificate can be trusted")


def mutual(ca: Path, certificate: Path, key: Path) -> Mutual:
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for context in (server, client):
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        # A peer is known by the agent that it is, wherever it runs. The carrier checks that name.
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        _trust(context, ca)
        _present(context, certificate, key)
    server.num_tickets = 0
    return Mutual(server, client, ca.with_name(RETIRED_FILE))


class _BrokerSocket(ssl.SSLSocket):
    """paho drops a socket whose handshake fails, and does not close it."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def toward_broker(ca: Path | None, own: tuple[Path, Path] | None = None) -> ssl.SSLContext:
    """Checks the broker's host name against `ca`, or against the system's authorities.

    `own` are a certificate and its key, for a broker that asks for one.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.sslsocket_class = _BrokerSocket
    # Or an agent whose id is the broker's host name could pose as the broker.
    context.hostname_checks_common_name = False
    if ca is None:
        context.load_default_certs()
    else:
        _trust(context, ca)
    if own is not None:
        _present(context, *own)
    return context


def toward_browsers(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    _present(context, certificate, key)
    return context


def common_name(certificate: dict[str, Any]) -> str:
    return _part(certificate, "commonName")


def _part(certificate: dict[str, Any], wanted: str) -> str:
    found = [value for part in certificate.get("subject", ()) for key, value in part if key == wanted]
    return found[0] if len(found) == 1 else ""


def expiry_of(certificate: bytes) -> float | None:
    """In POSIX seconds, from DER or PEM. A node has no memory to spare for a library that parses the rest."""
    if pem := re.search(rb"(?s)-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", certificate):
        certificate = ssl.PEM_cert_to_DER_cert(pem[0].decode())
    if not (found := _VALIDITY.search(certificate)):
        return None
    digits = found[1].decode().rjust(14).replace("  ", "20")
    return datetime.strptime(digits, "%Y%m%d%H%M%S").replace(tzinfo=UTC).timestamp()


def hint_for(cause: str) -> str:
    """What to add to OpenSSL's words on a certificate that it refused."""
    return next((f". {hint}" for words, hint in _HINTS.items() if words in cause), "")


def require_private(path: Path) -> None:
    """Refuse a secret that every user of the machine can read."""
    try:
        mode = path.stat().st_mode
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    if os.name == "posix" and mode & 0o007:
        raise InputError(f"{path} is a secret, but is open to all users. Run: chmod 600 {path}")


def _trust(context: ssl.SSLContext, ca: Path) -> None:
    try:
        context.load_verify_locations(ca)
    except ssl.SSLError:
        raise InputError(f"{ca} holds no certificate in PEM form.") from None
    except OSError as error:
        raise InputError(f"{ca}: {error.strerror}.") from None


def _present(context: ssl.SSLContext, certificate: Path, key: Path) -> None:
    require_private(key)
    try:
        context.load_cert_chain(certificate, key, password="")  # or OpenSSL would prompt for one
    except ssl.SSLError:
        raise InputError(f"{certificate} and {key} are not a certificate and its unencrypted key.") from None
    except OSError as error:
        raise InputError(f"{certificate} or {key}: {error.strerror}.") from None
