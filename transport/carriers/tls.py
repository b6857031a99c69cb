"""TLS contexts. Between nodes both ends show a certificate, whose common name is the agent's label."""

import os
import ssl
from pathlib import Path
from typing import Any, NamedTuple

from ...model.errors import InputError


class Mutual(NamedTuple):
    server: ssl.SSLContext
    client: ssl.SSLContext


def mutual(ca: Path, certificate: Path, key: Path) -> Mutual:
    contexts = Mutual(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    for context in contexts:
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        # A peer is known by the agent that it is, wherever it runs. The carrier checks that name.
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        _trust(context, ca)
        _present(context, certificate, key)
    contexts.server.num_tickets = 0
    return contexts


def toward_broker(ca: Path | None) -> ssl.SSLContext:
    """Checks the broker's host name against `ca`, or against the system's authorities."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # Or an agent whose id is the broker's host name could pose as the broker.
    context.hostname_checks_common_name = False
    if ca is None:
        context.load_default_certs()
    else:
        _trust(context, ca)
    return context


def common_name(certificate: dict[str, Any]) -> str:
    names = [value for part in certificate.get("subject", ()) for key, value in part if key == "commonName"]
    return names[0] if len(names) == 1 else ""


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
