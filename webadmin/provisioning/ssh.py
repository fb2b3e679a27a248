"""All use of SSH. Failures are ValidationErrors that name the cause, and never hold a secret.

paramiko is imported when it is needed, as it is slow to load.
"""

import base64
import io
import logging
import shlex
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING

from django.core.exceptions import ValidationError

from cluster.commands import printable
from webadmin.enrolment.release import Wheel, installer_source
from webadmin.provisioning.models import Secret, SshHost

if TYPE_CHECKING:
    import paramiko

CONNECT_TIMEOUT_S = 10
STEP_TIMEOUT_S = 150
INSTALL_TIMEOUT_S = 1800
_KEEPALIVE_S = 15
_MAX_OUTPUT_BYTES = 256 * 1024
_NOT_FOUND = 127

logging.getLogger("paramiko").setLevel(logging.CRITICAL)  # it also raises whatever it logs


def scan_host_key(hostname: str, port: int) -> str:
    """Sends no secret."""
    import paramiko

    with (
        _explaining(hostname, port),
        socket.create_connection((hostname, port), CONNECT_TIMEOUT_S) as connection,
        closing(paramiko.Transport(connection)) as transport,
    ):
        transport.start_client(timeout=CONNECT_TIMEOUT_S)
        key = transport.get_remote_server_key()
        return f"{key.get_name()} {key.get_base64()}"


def load_key(secret: Secret) -> "paramiko.PKey":
    import paramiko

    text = "\n".join(secret.private_key.strip().splitlines()) + "\n"
    for kind in (paramiko.Ed25519Key, paramiko.ECDSAKey, paramiko.RSAKey):
        with suppress(paramiko.SSHException, ValueError, IndexError, TypeError):
            return kind.from_private_key(io.StringIO(text), secret.password or None)
    raise ValidationError(
        "That is not an Ed25519, ECDSA or RSA private key, or its passphrase is missing or wrong."
    )


class Shell:
    """Runs the installer's steps on a host."""

    def __init__(self, client: "paramiko.SSHClient", host: SshHost) -> None:
        self._client = client
        self._host = host

    def step(self, name: str, *arguments: str) -> str:
        """Gives its last line: a login script may have printed others."""
        return self._installer([name, *arguments]).rpartition("\n")[2]

    def logs(self) -> list[str]:
        return [printable(line) for line in self._installer(["logs"]).splitlines()]

    def install(self, wheel: Wheel, meanwhile: Callable[[], None]) -> None:
        """`meanwhile` is called every second or so, and may raise to give up."""
        folder = self._run(["mktemp", "-d"]).rpartition("\n")[2]
        path = f"{folder}/{wheel.name}"
        try:
            self._run(["dd", "status=none", f"of={path}"], wheel.data)
            self._installer(["install", path], INSTALL_TIMEOUT_S, meanwhile)
        finally:
            with suppress(ValidationError):
                self._run(["rm", "-f", path])
                self._run(["rmdir", folder])

    def _installer(
        self,
        arguments: list[str],
        timeout_s: float = STEP_TIMEOUT_S,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> str:
        host = self._host
        options = ["--offline"] * host.is_offline + ["--no-systemd"] * (not host.uses_systemd)
        words = [host.python, "-", f"--folder={host.folder}", *options, *arguments]
        return self._run(words, installer_source(), timeout_s, meanwhile)

    def _run(
        self,
        words: list[str],
        given: bytes = b"",
        timeout_s: float = STEP_TIMEOUT_S,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> str:
        host, transport = self._host, self._client.get_transport()
        assert transport is not None
        with (
            _explaining(host.hostname, host.port),
            closing(transport.open_session(timeout=CONNECT_TIMEOUT_S)) as channel,
        ):
            channel.set_combine_stderr(True)
            channel.settimeout(timeout_s)
            channel.exec_command(shlex.join(words))
            with suppress(OSError):  # it ended without reading, and its status says why
                channel.sendall(given)
                channel.shutdown_write()
            output = _drain(channel, timeout_s, meanwhile).decode(errors="replace").strip()
            status = channel.recv_exit_status()
        if status == _NOT_FOUND:
            raise ValidationError(
                f"{host.hostname} has no program {words[0]}: name one that it has."
            )
        if status:
            cause = printable(output.rpartition("\n")[2].removeprefix("error: ")).rstrip(".")
            raise ValidationError(f"On {host.hostname}: {cause or 'the connection was lost'}.")
        return output


@contextmanager
def open_shell(host: SshHost) -> Iterator[Shell]:
    import paramiko

    if not host.is_trusted:
        raise ValidationError(f"The host key of {host} has not been confirmed.")
    changed = ValidationError(
        f"The host key of {host.hostname} has changed, so nothing was sent to it. If the machine "
        "was reinstalled, enter its SSH access again and confirm the new key."
    )
    secret = host.open_secret()
    key_type, _, encoded = host.host_key.partition(" ")
    known_as = host.hostname if host.port == 22 else f"[{host.hostname}]:{host.port}"
    with closing(paramiko.SSHClient()) as client:
        pinned = paramiko.PKey.from_type_string(key_type, base64.b64decode(encoded))
        client.get_host_keys().add(known_as, key_type, pinned)
        with _explaining(host.hostname, host.port):
            try:
                client.connect(
                    host.hostname,
                    host.port,
                    host.username,
                    password=None if secret.private_key else secret.password,
                    pkey=load_key(secret) if secret.private_key else None,
                    timeout=CONNECT_TIMEOUT_S,
                    auth_timeout=STEP_TIMEOUT_S,
                    allow_agent=False,
                    look_for_keys=False,
                )
            except paramiko.BadHostKeyException:
                raise changed from None
            except paramiko.AuthenticationException:
                raise ValidationError(
                    f"{host.hostname} did not accept the "
                    f"{'key' if secret.private_key else 'password'} for {host.username}: "
                    "enter its SSH access again."
                ) from None
        if transport := client.get_transport():
            transport.set_keepalive(_KEEPALIVE_S)
        yield Shell(client, host)


def _drain(channel: "paramiko.Channel", timeout_s: float, meanwhile: Callable[[], None]) -> bytes:
    deadline_s, output = time.monotonic() + timeout_s, b""
    channel.settimeout(1)
    while time.monotonic() < deadline_s:
        try:
            if not (more := channel.recv(65536)):
                return output
            output = (output + more)[-_MAX_OUTPUT_BYTES:]
        except TimeoutError:
            meanwhile()
    raise TimeoutError(f"a step took more than {timeout_s:g} s")


@contextmanager
def _explaining(hostname: str, port: int) -> Iterator[None]:
    import paramiko

    try:
        yield
    except (OSError, EOFError, UnicodeError, paramiko.SSHException) as error:
        cause = printable(getattr(error, "strerror", None) or str(error) or "it hung up")
        raise ValidationError(
            f"SSH to {hostname}, port {port}, failed ({cause}): check that sshd can be reached."
        ) from None
