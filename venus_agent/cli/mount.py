import logging
import os
import subprocess
import sys
from pathlib import Path

import click

from cluster.commands import Failure, parse_size, printable
from venus_agent.control.client import Client

_MIN_CACHE_BYTES = 1024 * 1024
_LOG_BYTES = 4 * 1024 * 1024
_READY = b"ready"


def _cache_size(_: click.Context, __: click.Parameter, text: str) -> int:
    try:
        size_bytes = parse_size(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    if size_bytes < _MIN_CACHE_BYTES:
        raise click.BadParameter("the cache needs at least 1M")
    return size_bytes


@click.command("mount", epilog="Example: venus mount ~/coda --cache-size 20G")
@click.argument("folder", metavar="DIR")
@click.option("--foreground", is_flag=True, help="Stay in the foreground until unmounted.")
@click.option(
    "--cache-size",
    default="10G",
    show_default=True,
    callback=_cache_size,
    metavar="SIZE",
    help="For file content.",
)
@click.option("--shared", is_flag=True, help="Admit other local users, by stored owners and modes.")
@click.option("--ready-fd", type=int, hidden=True)
@click.pass_obj
def command(
    client: Client,
    folder: str,
    foreground: bool,
    cache_size: int,
    shared: bool,
    ready_fd: int | None,
) -> None:
    """Mount the shared tree. This works with no network too."""
    # The folder itself is not looked at: it may be the dead mount of a Venus that was killed.
    given = Path(os.path.abspath(folder))
    mount = given.resolve() if os.path.islink(given) else given.parent.resolve() / given.name
    for needed in client.state, Path(sys.prefix), Path(__file__).parent:
        if needed.resolve().is_relative_to(mount):
            raise Failure(f"a mount at {mount} would hide {needed}: choose an empty folder")
    if foreground:
        _serve(client.state, mount, cache_size, shared, ready_fd)
    else:
        options = ["--cache-size", str(cache_size), *(["--shared"] if shared else [])]
        _start_in_background(client.state, mount, options)
        click.echo(f"Mounted at {printable(str(mount))}")


def _start_in_background(state: Path, mount: Path, options: list[str]) -> None:
    reading, writing = os.pipe()
    arguments = ["--state", str(state), "mount", str(mount), "--foreground", *options]
    subprocess.Popen(
        [sys.executable, "-P", "-m", "venus_agent", *arguments, "--ready-fd", str(writing)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[writing],
        start_new_session=True,
    )
    os.close(writing)
    with open(reading, "rb") as pipe:
        answer = pipe.read()
    if answer != _READY:
        raise Failure(
            answer.decode(errors="replace") or f"Venus did not start: see {state}/venus.log"
        )


def _serve(state: Path, mount: Path, cache_bytes: int, shared: bool, ready_fd: int | None) -> None:
    import uvloop

    from cluster.enrolment import EnrolmentError
    from cluster.host.database import FormatError
    from cluster.host.lock import FolderBusy
    from venus_agent import daemon
    from venus_agent.errors import CommandError
    from venus_agent.kernel import MountError
    from venus_agent.settings import Settings
    from venus_agent.unsent.damage import run_despite_damage

    pipes = [] if ready_fd is None else [ready_fd]
    for pipe in pipes:
        os.set_inheritable(pipe, False)

    def tell(message: bytes) -> None:
        while pipes:
            with open(pipes.pop(), "wb") as pipe:
                pipe.write(message)

    os.chdir("/")
    settings = Settings(cache_bytes, None if shared else (os.getuid(), os.getgid()))
    try:
        _log_to(state)
        run_despite_damage(
            state, lambda: uvloop.run(daemon.serve(state, mount, settings, lambda: tell(_READY)))
        )
    except (CommandError, EnrolmentError, FolderBusy, FormatError, MountError, OSError) as error:
        tell(printable(str(error)).encode())
        raise Failure(str(error)) from None
    except Exception as error:  # in the background, only the log can show it
        logging.getLogger(__name__).critical("Venus stops after an internal error", exc_info=error)
        raise Failure(f"Venus stopped after an internal error: see {state}/venus.log") from None


def _log_to(state: Path) -> None:
    from logging.handlers import RotatingFileHandler

    terminal = logging.StreamHandler()
    terminal.setLevel(logging.WARNING)
    handlers: list[logging.Handler] = [terminal]
    if state.is_dir():
        handlers.append(RotatingFileHandler(state / "venus.log", "a", _LOG_BYTES, 1, delay=True))
    # A full disk must not turn each log line into a traceback.
    logging.raiseExceptions = False
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s", handlers=handlers
    )
