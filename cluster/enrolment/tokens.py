"""The one string that a person pastes to join."""

import base64
import hashlib
import ipaddress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from cluster.enrolment.errors import EnrolmentError
from rpc2.identity import Role

SECRET_BYTES = 16

_PREFIX = "codetta-"
_VERSION = 1
_ROLES = (Role.DEVICE, Role.SERVER)
_CHECKSUM_BYTES = 4
_SECRET_AT = 2 + 32  # after the version, the role and the fingerprint
_URL_AT = _SECRET_AT + SECRET_BYTES


@dataclass(frozen=True, slots=True)
class Token:
    role: Role
    admin_url: str
    fingerprint: bytes
    secret: bytes = field(repr=False)

    def encode(self) -> str:
        head = bytes([_VERSION, _ROLES.index(self.role)])
        body = head + self.fingerprint + self.secret + self.admin_url.encode()
        return _spell(body + _checksum(body))

    @classmethod
    def decode(cls, text: str) -> "Token":
        text = "".join(text.split())  # mail and terminals wrap long lines
        if not text.startswith(_PREFIX):
            raise EnrolmentError(f"that is not an enrolment token: those begin with {_PREFIX!r}")
        try:
            raw = base64.urlsafe_b64decode(text.removeprefix(_PREFIX) + "==")
        except ValueError:
            raw = b""
        body, checksum = raw[:-_CHECKSUM_BYTES], raw[-_CHECKSUM_BYTES:]
        if len(body) <= _URL_AT or checksum != _checksum(body) or _spell(raw) != text:
            raise EnrolmentError("the token is mistyped or cut short: copy all of it again")
        if body[0] != _VERSION or body[1] >= len(_ROLES):
            raise EnrolmentError("the token is from a newer release: upgrade Codetta here")
        url = body[_URL_AT:].decode(errors="replace")
        return cls(_ROLES[body[1]], url, body[2:_SECRET_AT], body[_SECRET_AT:_URL_AT])


def check_admin_url(url: str) -> None:
    """Raises ValueError unless members may be sent to this address."""
    parts = urlsplit(url)
    is_bare = not (parts.username or parts.path.strip("/") or parts.query or parts.fragment)
    if parts.scheme not in ("http", "https") or not parts.hostname or not is_bare:
        raise ValueError(f"{url!r} is not an address of the form https://host[:port]")
    if parts.port == 0:
        raise ValueError(f"{url} names no usable port")
    if parts.scheme == "http" and not is_loopback(parts.hostname):
        raise ValueError(f"{url} is plain HTTP, which is allowed on loopback only: use https")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _spell(raw: bytes) -> str:
    return _PREFIX + base64.urlsafe_b64encode(raw).decode().rstrip("=")


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECKSUM_BYTES]
