"""Running a command on a private mount. Every `venus run` imports this: keep it light.

The launcher shows Venus its ticket, and forks. The child mounts, sends Venus the device, waits
until that is served, and becomes the command. The launcher waits for it and all its descendants,
and tells Venus how it ended.
"""

import fcntl
import os
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from msgspec import msgpack

from cluster.commands import Failure, printable
from venus_agent.control import wire
from venus_agent.control.messages.transactions import MARK, MOUNTS_SOCKET, Ended, Launch
from venus_agent.transactions import descriptors, namespace

TICKET_BYTES = 16
MAX_MESSAGE_BYTES = 256
READY = b"ready"

_FORWARDED = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM}
_FORWARDED |= {signal.SIGUSR1, signal.SIGUSR2}
_FROM_THE_TERMINAL = 0x80  # SI_KERNEL: the command got that signal too
_LINGER_NOTICE_S = 2.0


def failure(message: str, status: int) -> Failure:
    """One that ends `venus` with a status of the command's."""
    kind: type[Failure] = type("CommandFailure", (Failure,), {"exit_code": status})
    return kind(message)


def run(state: Path, launch: Launch) -> int:
    """Gives the command's exit status, negative for a signal."""
    namespace.adopt_orphans()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    piped = descriptors.PipedInput()
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as venus:
        with wire.socket_path(state, MOUNTS_SOCKET) as path:
            venus.connect(path)
        venus.send(launch.ticket)
        with _signals_held() as mask:
            complaints, theirs = os.pipe()
            if (child := os.fork()) == 0:
                _become(launch, venus, theirs, mask)
            os.close(theirs)
            with open(complaints, "rb") as pipe:
                complaint = pipe.read()
            status, was_signalled = _wait(child)
        ended = Ended(None if complaint else status, not (piped.was_used or was_signalled))
        with suppress(ConnectionError):  # the control socket tells what became of Venus
            venus.send(msgpack.encode(ended))
    if complaint:
        raise failure(os.fsdecode(complaint), status)
    return status


def current(mount: bytes) -> int | None:
    """The transaction to which this process belongs."""
    id, _, device = os.environ.get(MARK, "").partition(" ")
    return int(id) if id.isdecimal() and device == str(os.stat(mount).st_dev) else None


@contextmanager
def _signals_held() -> Iterator[set[int]]:
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {*_FORWARDED, signal.SIGCHLD})
    try:
        yield set(mask)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _become(launch: Launch, venus: socket.socket, complaints: int, mask: set[int]) -> NoReturn:
    invocation, status, step = launch.invocation, 1, "cannot make the transaction's mount"
    try:
        complaints = _out_of_the_way(complaints, launch)
        mount = namespace.mount_privately(launch.mount, launch.is_shared)
        socket.send_fds(venus, [b"%d" % mount.device], [mount.fd, mount.clone])
        # While it held the device, a call on the mount would outlive a killed Venus.
        os.close(mount.fd)
        os.close(mount.clone)
        if venus.recv(MAX_MESSAGE_BYTES) != READY:
            raise ConnectionResetError(0, "Venus does not serve it")
        step = f"cannot enter {printable(invocation.directory)}"
        os.chdir(invocation.directory)
        os.umask(invocation.umask)
        step = "cannot reopen a redirection"
        descriptors.reopen(invocation.redirections)
        for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them
            signal.signal(number, signal.SIG_DFL)
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        mark = {MARK.encode(): b"%d %d" % (launch.transaction, mount.device)}
        status, step = 126, f"cannot run {printable(invocation.command[0])}"
        os.execvpe(invocation.command[0], invocation.command, invocation.environment | mark)
    except namespace.Forbidden as refusal:
        os.write(complaints, str(refusal).encode())
    except OSError as error:
        status += status == 126 and isinstance(error, FileNotFoundError)
        os.write(complaints, os.fsencode(f"{step}: {error.strerror}"))
    finally:
        os._exit(status)


def _out_of_the_way(fd: int, launch: Launch) -> int:
    taken = [n for each in launch.invocation.redirections for n in each.descriptors]
    return int(fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, max(taken, default=2) + 1))


def _wait(child: int) -> tuple[int, bool]:
    """Gives the child's status, and whether a signal came. One ends the wait for descendants."""
    status: int | None = None
    was_signalled = has_told = False
    while True:
        try:
            while (found := os.waitpid(-1, os.WNOHANG))[0]:
                if found[0] == child:
                    status = os.waitstatus_to_exitcode(found[1])
        except ChildProcessError:
            assert status is not None
            return status, was_signalled
        if status is not None and was_signalled:
            return status, True
        info = signal.sigtimedwait({*_FORWARDED, signal.SIGCHLD}, _LINGER_NOTICE_S)
        if info is None:
            if status is not None and not has_told:
                print("venus: waiting for the processes that the command left", file=sys.stderr)
                has_told = True
        elif info.si_signo != signal.SIGCHLD:
            was_signalled |= info.si_signo not in (signal.SIGUSR1, signal.SIGUSR2)
            if status is None and info.si_code != _FROM_THE_TERMINAL:
                os.kill(child, info.si_signo)


def _main() -> None:
    """For a resolution, which Venus starts itself."""
    launch = msgpack.decode(sys.stdin.buffer.read(), type=Launch)
    try:
        run(Path(sys.argv[1]), launch)
    except (Failure, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    _main()
