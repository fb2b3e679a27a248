"""Who is at the other end of a connection."""

from dataclasses import dataclass, field
from enum import StrEnum


class Role(StrEnum):
    DEVICE = "device"
    SERVER = "server"
    CONTROL = "control"


@dataclass(frozen=True, slots=True)
class Identity:
    """What a certificate says of its holder.

    TLS does not judge `expires_s` (Unix time): a wrong clock must not lock a laptop out, and an
    expired key may still ask for renewal. The application decides what an expired peer may do.
    """

    role: Role
    name: str
    user: str = ""
    serial: int = 0
    expires_s: int = 0


@dataclass(frozen=True, slots=True)
class Credentials:
    """The authority that we trust, and the certificate and key that we show."""

    authority_pem: bytes
    certificate_pem: bytes
    key_pem: bytes = field(repr=False)
