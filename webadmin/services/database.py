"""Making the database, and bringing it up to this release."""

from django.core.management import call_command
from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from cluster.commands import Failure
from webadmin.authority.issuing import ensure_authority
from webadmin.jobs.schedules import install_default_schedules


def prepare_database() -> None:
    """Safe to run again at any time."""
    if _is_behind():
        _migrate()
    ensure_authority()
    call_command("loaddata", "roles", verbosity=0, skip_checks=True)
    install_default_schedules()


def require_current_database() -> None:
    if _is_behind():
        raise Failure("the database is not set up for this release: run `codetta init`")
    ensure_authority()


def _migrate() -> None:
    # An empty file has nothing to lose, and the next commit syncs all of it at once.
    is_empty = connection.vendor == "sqlite" and not connection.introspection.table_names()
    if is_empty:
        connection.cursor().execute("PRAGMA synchronous = OFF")
    call_command("migrate", verbosity=0, skip_checks=True)
    connection.close()


def _is_behind() -> bool:
    executor = MigrationExecutor(connection)
    loader = executor.loader
    for app, name in loader.applied_migrations.keys() - loader.disk_migrations.keys():
        if app in loader.migrated_apps and not _is_replaced(executor, (app, name)):
            raise Failure("the database was written by a newer release: upgrade Codetta here")
    return bool(executor.migration_plan(loader.graph.leaf_nodes()))


def _is_replaced(executor: MigrationExecutor, key: tuple[str, str]) -> bool:
    return any(key in squashed.replaces for squashed in executor.loader.disk_migrations.values())
