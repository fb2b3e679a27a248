"""`codetta serve`, and its three parts alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from webadmin.services.startup import explaining_failures, start_django

Command = Callable[..., None]

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

_jobs_option = click.option(
    "--jobs", type=click.IntRange(1, 64), default=4, show_default=True, help="How many at once."
)


def _web_options(command: Command) -> Command:
    for option in (
        click.option("--processes", type=click.IntRange(1, 64), default=1, show_default=True),
        click.option("--key", type=_FILE, help="The certificate's key, in PEM."),
        click.option("--certificate", type=_FILE, help="Serve HTTPS with this chain, in PEM."),
        click.option("--listen", metavar="HOST:PORT", help="[default: as its address implies]"),
    ):
        command = option(command)
    return command


@click.command()
@_web_options
@_jobs_option
@click.pass_obj
def serve(folder: Path, /, jobs: int, **web_options: Any) -> None:
    """Run the web server, a worker and the scheduler together.

    \b
    Example:
      codetta serve --certificate chain.pem --key key.pem
    """
    _run(folder, web_options, jobs, has_scheduler=True)


@click.command()
@_web_options
@click.pass_obj
def web(folder: Path, /, **web_options: Any) -> None:
    """Run only the pages and the API.

    \b
    Example:
      codetta web --listen 127.0.0.1:8000 --processes 4
    """
    _run(folder, web_options)


@click.command()
@_jobs_option
@click.pass_obj
def worker(folder: Path, jobs: int) -> None:
    """Run only a worker. With PostgreSQL and RabbitMQ there may be any number.

    \b
    Example:
      DATABASE_URL=postgres://codetta@db/codetta BROKER_URL=amqp://broker codetta worker
    """
    _run(folder, jobs=jobs)


@click.command()
@click.pass_obj
def scheduler(folder: Path) -> None:
    """Run only the scheduler. A cluster needs one.

    \b
    Example:
      codetta scheduler
    """
    _run(folder, has_scheduler=True)


def _run(
    folder: Path,
    web_options: dict[str, Any] | None = None,
    jobs: int = 0,
    has_scheduler: bool = False,
) -> None:
    if web_options and bool(web_options["certificate"]) != bool(web_options["key"]):
        raise click.UsageError("give both --certificate and --key, or neither")
    start_django(folder)
    from django.conf import settings

    from webadmin.services.database import require_current_database
    from webadmin.services.supervisor import supervise
    from webadmin.services.web import Web, WebOptions

    with explaining_failures():
        require_current_database()
    server = Web(WebOptions(**web_options)) if web_options else None
    click.echo(f"Running for {settings.ADMIN_URL}. Ctrl-C stops it.")
    supervise(server, jobs, has_scheduler)
