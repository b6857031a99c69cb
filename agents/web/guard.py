"""Who may ask, under which name, and how often."""

import base64
import binascii
import hmac
import os
import ssl
import time
from collections import OrderedDict
from pathlib import Path

from ...model import limits
from ...model.errors import InputError
from ...transport.carrier import Address
from ...transport.tls import require_private, toward_browsers
from ..node.settings import read_bytes
from .settings import WebSettings

_SHORTEST_TOKEN = 16
_BURST_SECONDS = 5
_CLIENTS = 1_024  # whose rates are remembered


class Guard:
    """Refuses at once a server that others could reach with no TLS or no token."""

    def __init__(self, settings: WebSettings, address: Address, base: Path) -> None:
        self._token = _token(settings, base)
        self._names = {"localhost", address.host.lower(), *settings.hosts}
        self._allowances: OrderedDict[tuple[str, str], tuple[float, float]] = OrderedDict()
        self.tls: ssl.SSLContext | None = None
        if (settings.certificate is None) != (settings.key is None):
            raise InputError("web.certificate and web.key go together.")
        if settings.certificate and settings.key:
            self.tls = toward_browsers(base / settings.certificate, base / settings.key)
            self._names |= _certified_names(base / settings.certificate)
        require_protection(address, tls=self.tls is not None, token=self._token is not None)

    def knows_host(self, header: str, own_address: str) -> bool:
        """A page elsewhere can point a name of its own at this machine. Its requests then carry that name."""
        try:
            host = Address.parse(header, 80).host.lower().removesuffix(".")
        except InputError:
            return False
        wildcard = f"*.{host.partition('.')[2]}"
        return bool({host, wildcard} & self._names) or host == own_address or Address(host, 0).loopback

    def admits(self, authorization: str) -> bool:
        """The token as a bearer's, or as the password of any user, which is how a browser asks for it."""
        if self._token is None:
            return True
        scheme, _, given = authorization.encode(errors="replace").partition(b" ")
        try:
            given = (
                base64.b64decode(given).partition(b":")[2] if scheme.lower() == b"basic" else given.strip()
            )
        except binascii.Error:
            return False
        return scheme.lower() in (b"basic", b"bearer") and hmac.compare_digest(given, self._token)

    def allows(self, client: str, route: str) -> bool:
        """Each route has its own allowance, so that a flood of queries does not shut out the monitoring."""
        now, most = time.monotonic(), _BURST_SECONDS * limits.WEB_RATE
        left, then = self._allowances.pop((client, route), (most, now))
        left = min(left + (now - then) * limits.WEB_RATE, most)
        self._allowances[client, route] = left - (left >= 1), now
        if len(self._allowances) > _CLIENTS:
            self._allowances.popitem(last=False)
        return left >= 1


def require_protection(address: Address, *, tls: bool, token: bool) -> None:
    needed = {"web.certificate and web.key": tls, "web.token_file": token}
    lacking = [keys for keys, given in needed.items() if not given]
    if lacking and not address.loopback:
        raise InputError(
            f"web.listen: {address} is not on loopback, so it needs TLS and a token. Give {', and '.join(lacking)}."
        )


def _token(settings: WebSettings, base: Path) -> bytes | None:
    if token := os.environ.get("FIELDMESH_WEB_TOKEN", "").encode(errors="replace"):
        source = "FIELDMESH_WEB_TOKEN"
    elif settings.token_file is not None:
        require_private(source := base / settings.token_file)
        token = read_bytes(source).strip()
    else:
        return None
    if len(token) < _SHORTEST_TOKEN or not token.isascii():
        raise InputError(
            f"{source}: a token needs at least {_SHORTEST_TOKEN} ASCII characters. Make one with: openssl rand -hex 20"
        )
    return token


def _certified_names(path: Path) -> set[str]:
    from cryptography import x509

    extensions = x509.load_pem_x509_certificates(read_bytes(path))[0].extensions
    listed = [each.value for each in extensions if isinstance(each.value, x509.SubjectAlternativeName)]
    return {str(name.value).lower() for names in listed for name in names}
