"""Where a repository's files are kept."""

from dataclasses import dataclass, field
from typing import Protocol
from urllib.parse import SplitResult, urlsplit

from cluster.enrolment.tokens import is_loopback
from webadmin.backups.repository.errors import BackupError

DRAFT_PREFIX = ".draft-"
TIMEOUT_S = 30


class Store(Protocol):
    """Names are `file` or `folder/file`. Every failure is a BackupError."""

    address: str

    def create(self) -> None:
        """Makes the top folder. Nothing else may: an absent one means an absent disk."""

    def read(self, name: str, offset: int = 0, size: int | None = None) -> bytes | None:
        """None if there is no such file. Fewer bytes than `size` only at its end."""

    def write(self, name: str, data: bytes) -> None:
        """Replaces the file whole."""

    def sizes(self, folder: str) -> dict[str, int]: ...
    def delete(self, name: str) -> None: ...
    def close(self) -> None: ...


@dataclass(frozen=True)
class Location:
    address: str
    """`/folder`, `sftp://user@host:port/folder` or `s3://bucket/folder`."""
    host_key: str = ""
    endpoint: str = ""
    region: str = ""
    access_key_id: str = ""
    secret: str = field(default="", repr=False)
    """SFTP's password or private key, or S3's secret key."""

    @property
    def kind(self) -> str:
        return "folder" if self.address.startswith("/") else self.address.partition("://")[0]

    def faults(self) -> dict[str, str]:
        """By field, as far as they show without connecting."""
        url, endpoint = _split(self.address), _split(self.endpoint)
        if self.kind == "folder" and "\0" not in self.address:
            return {}
        if not (url and url.hostname and self.kind in ("sftp", "s3")):
            return {"address": "Give /folder, sftp://user@host/folder or s3://bucket/folder."}
        faults = {}
        if url.password or url.query or url.fragment:
            faults["address"] = "The address may hold no password, '?' or '#'."
        if not self.secret and (self.kind == "s3" or self.host_key):  # see the host key first
            faults["secret"] = "This kind of target needs a secret."
        if self.kind == "sftp" and not (url.username and url.path.strip("/")):
            faults["address"] = "Name a user and a folder, as in sftp://user@host/folder."
        if self.kind == "s3":
            if not self.access_key_id:
                faults["access_key_id"] = "S3 needs an access key id."
            if not (endpoint and endpoint.hostname and endpoint.scheme in ("http", "https")):
                faults["endpoint"] = "Give the service's URL, beginning with https://."
            elif endpoint.scheme == "http" and not is_loopback(endpoint.hostname):
                faults["endpoint"] = "Plain HTTP is allowed on loopback only: use https://."
        return faults

    def connect(self) -> Store:
        if faults := self.faults():
            raise BackupError(" ".join(faults.values()))
        # Their libraries are slow to import, and boto3 is optional.
        if self.kind == "sftp":
            from webadmin.backups.repository.sftp import SftpStore

            return SftpStore(self)
        if self.kind == "s3":
            try:
                from webadmin.backups.repository.s3 import S3Store
            except ModuleNotFoundError:
                raise BackupError("S3 needs boto3: install Codetta as `codetta[s3]`.") from None
            return S3Store(self)
        from webadmin.backups.repository.folder import FolderStore

        return FolderStore(self.address)


def _split(text: str) -> SplitResult | None:
    try:
        url = urlsplit(text)
        return url if text.isprintable() and url.port != 0 else None
    except ValueError:
        return None
