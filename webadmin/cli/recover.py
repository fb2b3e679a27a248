"""`codetta recover`."""

from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import click
import msgspec

from cluster.commands import Failure
from webadmin.services.startup import explaining_failures, require_admin_extra, start_django
from webadmin.site import DEFAULT_URL, Site, load_site, prepare_site

if TYPE_CHECKING:
    from webadmin.backups.repository.repository import Manifest, Repository
    from webadmin.backups.repository.store import Location

_SECRET_FILE = click.File(encoding="utf-8", errors="replace")


@click.command()
@click.argument("address")
@click.option("--key-file", type=_SECRET_FILE, help="Holds the key of an encrypted target.")
@click.option("--servers-lost", is_flag=True, help="Restore the volumes too, on new servers.")
@click.option("--url", help="A new address for the admin.")
@click.option("--before", type=click.DateTime(), help="Use no backup of it after this time, UTC.")
@click.option("--secret-file", type=_SECRET_FILE, help="SFTP's password or key, or S3's secret.")
@click.option("--host-key", default="", metavar="SHA256:...", help="For SFTP.")
@click.option("--endpoint", default="", metavar="URL", help="For S3.")
@click.option("--region", default="", help="For S3.")
@click.option("--access-key-id", default="", help="For S3.")
@click.pass_obj
def recover(
    folder: Path,
    /,
    address: str,
    key_file: TextIO | None,
    servers_lost: bool,
    url: str | None,
    before: datetime | None,
    secret_file: TextIO | None,
    **access: str,
) -> None:
    """Bring back the control plane from the backups at ADDRESS, in place of `codetta init`.

    ADDRESS is a folder, sftp://USER@HOST/FOLDER or s3://BUCKET/FOLDER. The database, which
    DATABASE_URL may name, must be empty.

    \b
    Example:
      codetta recover /mnt/backups --key-file key.txt --servers-lost
    """
    require_admin_extra()
    from cluster.enrolment.tokens import check_admin_url
    from webadmin.backups.repository.cipher import parse_key
    from webadmin.backups.repository.errors import BackupError
    from webadmin.backups.repository.repository import Repository
    from webadmin.backups.repository.store import Location

    try:
        check_admin_url(url or DEFAULT_URL)
    except ValueError as error:
        raise Failure(str(error)) from None
    secret = secret_file.read().strip() if secret_file else ""
    address = address if "://" in address else str(Path(address).absolute())
    location = Location(address, secret=secret, **access)
    try:
        key = parse_key(key_file.read()) if key_file else None
        with closing(location.connect()) as store, closing(Repository(store, key)) as repository:
            manifest, site = _newest_sound(repository, before)
            _install(folder, site, url)
            click.echo(f"Loading the control plane as of {manifest.taken_at:%Y-%m-%d %H:%M} UTC.")
            with explaining_failures():
                _load(repository, manifest, location, servers_lost)
    except BackupError as error:
        raise Failure(str(error)) from None


def _newest_sound(repository: "Repository", before: datetime | None) -> tuple["Manifest", Site]:
    from webadmin.backups.repository.errors import Damaged
    from webadmin.backups.repository.repository import CONTROL_PLANE, SITE_KEY

    manifests = []
    for id in repository.manifest_ids():
        with suppress(Damaged):
            manifests.append(repository.manifest(id))
    for manifest in sorted(manifests, key=lambda manifest: manifest.taken_at, reverse=True):
        if manifest.volume_id != CONTROL_PLANE:
            continue
        if before and manifest.taken_at > before.replace(tzinfo=UTC):
            continue
        try:
            (site,) = [value for key, value in repository.rows(manifest) if key == SITE_KEY]
        except Damaged as error:
            click.echo(f"Passing over the backup of {manifest.taken_at:%F %R}: {error}", err=True)
        else:
            return manifest, msgspec.json.decode(site, type=Site)
    raise Failure(f"{repository.store.address} holds no sound backup of a control plane")


def _install(folder: Path, site: Site, url: str | None) -> None:
    if (present := load_site(folder)) and present.secret_key != site.secret_key:
        raise Failure(f"{folder} holds another control plane: choose an empty folder with --state")
    prepare_site(folder, url, site)
    start_django(folder)


def _load(
    repository: "Repository", manifest: "Manifest", location: "Location", are_servers_lost: bool
) -> None:
    from django.conf import settings
    from django.db import connection

    from webadmin.backups import control_plane, job_kinds, recovery
    from webadmin.jobs.broker import prepare_embedded
    from webadmin.jobs.kinds import NoArguments
    from webadmin.jobs.lifecycle import submit
    from webadmin.services.database import prepare_database

    if connection.introspection.table_names():
        raise Failure("the database is not empty: recover into a new one, and keep this one aside")
    control_plane.load(repository.rows(manifest))
    prepare_database()
    prepare_embedded()
    report = recovery.resume(repository, location, are_servers_lost)
    if are_servers_lost:
        submit(job_kinds.recover, NoArguments())
    for note in report.notes:
        click.echo(note)
    click.echo(f"Run `codetta serve`, then open {settings.ADMIN_URL} and log in as before.")
    for name, token in report.tokens.items():
        click.echo(f"Then on {name}: vice join {token} && vice serve")
