"""`codetta init`."""

import secrets
from pathlib import Path

import click

from cluster.commands import Failure
from webadmin.services.startup import explaining_failures, require_admin_extra, start_django
from webadmin.site import DEFAULT_URL, prepare_site


@click.command()
@click.option("--url", help=f"Where browsers and members reach it.  [default: {DEFAULT_URL}]")
@click.option("--admin", default="admin", show_default=True, help="The first administrator.")
@click.pass_obj
def init(folder: Path, url: str | None, admin: str) -> None:
    """Make the database, the certificate authority and the first administrator.

    Run it again after an upgrade, or to change the address: it keeps all that exists.
    DATABASE_URL chooses PostgreSQL in place of the embedded SQLite.

    \b
    Example:
      codetta init --url https://codetta.example.org
    """
    from cluster.enrolment.tokens import check_admin_url

    require_admin_extra()
    try:
        check_admin_url(url or DEFAULT_URL)
    except ValueError as error:
        raise Failure(str(error)) from None
    site = prepare_site(folder, url)
    start_django(folder)
    from webadmin.services.database import prepare_database

    with explaining_failures():
        prepare_database()
        password = _first_administrator(admin)
    click.echo(f"The control plane in {folder} is ready.")
    if password:
        click.echo(f"Log in as {admin} with the password {password} (it is not shown again).")
    click.echo(f"Run `codetta serve`, then open {site.url}")


def _first_administrator(name: str) -> str | None:
    from webadmin.accounts.models import Role, User
    from webadmin.audit.log import audit, snapshot

    if User.objects.filter(role=Role.ADMINISTRATOR, is_active=True).exists():
        return None
    password = secrets.token_hex(10)
    user = User.objects.create_superuser(name, password)
    audit(None, "created", user, after=snapshot(user))
    return password
