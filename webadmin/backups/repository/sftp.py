"""A folder on an SFTP server, whose host key is pinned."""

import io
import logging
import posixpath
import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from urllib.parse import unquote, urlsplit

import paramiko
from paramiko.sftp import CMD_EXTENDED

from webadmin.backups.repository.errors import BackupError, UnknownHostKey
from webadmin.backups.repository.store import DRAFT_PREFIX, TIMEOUT_S, Location

_FAILURES = (OSError, EOFError, paramiko.SSHException, paramiko.SFTPError)
_LOG_CHANNEL = f"{__name__}.paramiko"
logging.getLogger(_LOG_CHANNEL).setLevel(logging.CRITICAL)  # it raises whatever it would log


class SftpStore:
    def __init__(self, location: Location) -> None:
        self.address = location.address
        url = urlsplit(location.address)
        self._top = unquote(url.path).rstrip("/")
        with self._explained("reach"), ExitStack() as stack:
            address = url.hostname, url.port or 22
            link = stack.enter_context(socket.create_connection(address, TIMEOUT_S))
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._transport = stack.enter_context(paramiko.Transport(link))
            self._transport.set_log_channel(_LOG_CHANNEL)
            self._transport.start_client(timeout=TIMEOUT_S)
            _check_host_key(location, self._transport.get_remote_server_key().fingerprint)
            self._log_in(unquote(url.username or ""), location.secret)
            channel = self._transport.open_session(timeout=TIMEOUT_S)
            channel.settimeout(TIMEOUT_S)
            channel.invoke_subsystem("sftp")
            self._sftp = paramiko.SFTPClient(channel)
            stack.pop_all()

    def create(self) -> None:
        with self._explained("make"):
            self._make(self._top)

    def read(self, name: str, offset: int = 0, size: int | None = None) -> bytes | None:
        path = f"{self._top}/{name}"
        with self._explained("read"), suppress(FileNotFoundError), self._sftp.open(path) as file:
            left = (file.stat().st_size or 0) - offset
            size = left if size is None else min(size, left)
            return b"".join(file.readv([(offset, size)])) if size > 0 else b""
        return None

    def write(self, name: str, data: bytes) -> None:
        path = f"{self._top}/{name}"
        folder = posixpath.dirname(path)
        draft = f"{folder}/{DRAFT_PREFIX}{secrets.token_hex(8)}"
        with self._explained("write in"):
            if folder != self._top:
                self._make(folder)
            try:
                self._write_draft(draft, data)
                self._sftp.posix_rename(draft, path)
            except _FAILURES:
                with suppress(*_FAILURES):
                    self._sftp.remove(draft)
                raise

    def sizes(self, folder: str) -> dict[str, int]:
        with self._explained("list"), suppress(FileNotFoundError):
            listed = self._sftp.listdir_attr(f"{self._top}/{folder}")
            return {entry.filename: entry.st_size or 0 for entry in listed}
        return {}

    def delete(self, name: str) -> None:
        with self._explained("delete from"), suppress(FileNotFoundError):
            self._sftp.remove(f"{self._top}/{name}")

    def close(self) -> None:
        self._transport.close()

    def _log_in(self, user: str, secret: str) -> None:
        try:
            if "PRIVATE KEY-----" in secret:
                self._transport.auth_publickey(user, _private_key(secret))
            else:
                self._transport.auth_password(user, secret)
        except paramiko.AuthenticationException:
            raise BackupError(f"{self.address} did not accept the key or password.") from None

    def _write_draft(self, draft: str, data: bytes) -> None:
        with self._sftp.open(draft, "wb") as file:
            file.chmod(0o600)
            file.set_pipelined()
            file.write(data)
            file.flush()
            # A pipelined write's failure goes unreported, and leaves a short file.
            if file.stat().st_size != len(data):
                raise OSError("it kept only a part of a file, and may be full")
            try:
                self._sftp._request(CMD_EXTENDED, "fsync@openssh.com", file.handle)  # type: ignore[attr-defined]
            except OSError as error:
                if "unsupported" not in str(error).lower():
                    raise

    def _make(self, folder: str) -> None:
        try:
            self._sftp.stat(folder)
        except FileNotFoundError:
            with suppress(OSError):  # another job may have been quicker
                self._sftp.mkdir(folder, 0o700)
            self._sftp.stat(folder)

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except _FAILURES as error:
            cause = getattr(error, "strerror", None) or str(error) or "the connection was lost"
            if cause == "Failure":  # all that the protocol says of a full disk
                cause = "the server reports a failure, and may be full"
            raise BackupError(f"Cannot {verb} {self.address}: {cause.lower()}.") from None


def _check_host_key(location: Location, shown: str) -> None:
    if not location.host_key:
        raise UnknownHostKey(
            f"The server shows the host key {shown}. Compare it with what `ssh-keygen -lf` prints "
            "for the server's key and, if they agree, give it as the host key."
        )
    if shown != location.host_key:
        raise UnknownHostKey(
            f"The host key of {location.address} is {shown}, not the pinned one, so nothing was "
            "sent. Find out why before you pin the new key."
        )


def _private_key(text: str) -> paramiko.PKey:
    for kind in (paramiko.Ed25519Key, paramiko.ECDSAKey, paramiko.RSAKey):
        with suppress(paramiko.SSHException, ValueError, IndexError):
            return kind.from_private_key(io.StringIO(text))
    raise BackupError("The private key cannot be read: give one that has no passphrase.")
