"""What a member keeps of its enrolment: one private file in its state folder."""

from dataclasses import dataclass
from pathlib import Path

import msgspec

from cluster.enrolment.errors import EnrolmentError, NotJoined
from cluster.enrolment.private_files import write_private
from cluster.protocol.configuration import ServerAddress
from rpc2.certificates import identity_of
from rpc2.identity import Credentials, Identity

FILE_NAME = "membership.json"
_VERSION = 1


@dataclass(frozen=True, slots=True)
class Membership:
    credentials: Credentials
    admin_url: str
    servers: tuple[ServerAddress, ...] = ()
    """First contacts. Any of them knows the rest of the cluster."""
    listen: str = ""
    """Where a server accepts connections."""
    renew_after_s: int = 0

    @property
    def identity(self) -> Identity:
        return identity_of(self.credentials.certificate_pem)


class _Versioned(msgspec.Struct):
    version: int


class _Stored(_Versioned):
    membership: Membership


def renewal_due(membership: Membership, now_s: float) -> bool:
    """A slow clock makes this late, so renew also when a server says the certificate expired."""
    return now_s >= (membership.renew_after_s or membership.identity.expires_s)


def load(folder: Path) -> Membership:
    path = folder / FILE_NAME
    try:
        text = path.read_bytes()
        if msgspec.json.decode(text, type=_Versioned).version > _VERSION:
            raise EnrolmentError(f"{path} was written by a newer release: upgrade Codetta here")
        membership = msgspec.json.decode(text, type=_Stored).membership
        identity_of(membership.credentials.certificate_pem)
    except FileNotFoundError:
        message = f"{folder} has not joined a cluster: get a token from the admin and run `join`"
        raise NotJoined(message) from None
    except OSError as error:
        raise EnrolmentError(f"cannot read {path}: {error.strerror}") from None
    except (msgspec.DecodeError, ValueError) as error:
        message = f"{path} is damaged ({error}): remove it and join again with a new token"
        raise EnrolmentError(message) from None
    return membership


def store(folder: Path, membership: Membership) -> None:
    try:
        write_private(folder / FILE_NAME, msgspec.json.encode(_Stored(_VERSION, membership)))
    except OSError as error:
        raise EnrolmentError(f"cannot write in {folder}: {error.strerror}") from None
