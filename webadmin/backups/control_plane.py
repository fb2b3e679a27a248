"""The control plane's database, with its authority and `site.json`, as a backup's rows.

They are plain values and not a dump, so SQLite's backup serves PostgreSQL and the other way round.
They name the migrations that shaped them, so a later release can load them and migrate onward.
"""

import base64
import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

import msgspec
from django.apps import apps as current_apps
from django.apps.registry import Apps
from django.conf import settings
from django.core.management.color import no_style
from django.db import connection, transaction
from django.db.migrations.executor import MigrationExecutor
from django.db.migrations.recorder import MigrationRecorder
from django.db.models import Model
from django.utils import timezone

from webadmin.backups.models import cluster_id
from webadmin.backups.repository.errors import BackupError
from webadmin.backups.repository.repository import (
    CONTROL_PLANE,
    FORMAT_VERSION,
    SITE_KEY,
    Manifest,
    Repository,
    Row,
)
from webadmin.backups.repository.scratch import ScratchRows
from webadmin.site import Site

_MIGRATIONS = b"!migrations"
_LEFT_OUT = {
    *("auth", "contenttypes", "sessions", "telemetry"),
    *("accounts.loginattempt", "backups.hold", "inventory.poll", "jobs.logline", "jobs.pulse"),
}
"""Apps and models that are made again, or are of no use after a disaster."""


def back_up(repository: Repository, id: str) -> Manifest:
    taken_at, before_bytes = timezone.now(), repository.packs.bytes_written
    # Spooled, so that a slow target cannot keep the database locked.
    with transaction.atomic():
        if connection.vendor == "postgresql":
            connection.cursor().execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        spool = ScratchRows(_rows())
    with closing(spool):
        rows = repository.write_rows(spool.scan(b""))
        size_bytes = sum(len(value) for _, value in spool.scan(b""))
    repository.packs.flush()
    written = repository.packs.bytes_written - before_bytes
    identity = FORMAT_VERSION, id, cluster_id(), taken_at, CONTROL_PLANE, ""
    manifest = Manifest(*identity, rows, size_bytes=size_bytes, bytes_written=written)
    repository.commit(manifest)
    return manifest


def load(rows: Iterable[Row]) -> None:
    """Into an empty database, which is left at the backup's migrations."""
    with closing(ScratchRows(rows)) as spool:
        executor = MigrationExecutor(connection)
        applied = [tuple(key) for key in json.loads(spool.get(_MIGRATIONS) or b"[]")]
        graph = executor.loader.graph
        replaced = {key for m in executor.loader.disk_migrations.values() for key in m.replaces}
        if any(key not in graph.nodes and key not in replaced for key in applied):
            raise BackupError("The backup was made by a newer release: upgrade Codetta here.")
        nodes = {key for key in applied if key in graph.nodes}
        leaves = [key for key in sorted(nodes) if not nodes & graph.node_map[key].children]
        executor.migrate(leaves)
        models = list(_models(executor.loader.project_state(leaves).apps))
        with transaction.atomic(), connection.cursor() as cursor:
            for model in models:  # a migration may have made rows
                cursor.execute(f"DELETE FROM {connection.ops.quote_name(model._meta.db_table)}")
            for model in models:
                for _, value in spool.scan(_prefix(model)):
                    _insert(model, json.loads(value))
            for statement in connection.ops.sequence_reset_sql(no_style(), models):
                cursor.execute(statement)


def _rows() -> Iterator[Row]:
    yield SITE_KEY, msgspec.json.encode(Site(settings.ADMIN_URL, settings.SECRET_KEY))
    applied = MigrationRecorder(connection).applied_migrations()
    yield _MIGRATIONS, json.dumps(sorted(applied)).encode()
    for model in _models(current_apps):
        for fields in model._base_manager.order_by().values().iterator():
            key = str(fields[model._meta.pk.attname]).rjust(20)
            yield _prefix(model) + key.encode(), json.dumps(fields, default=_plain).encode()


def _models(apps: Apps) -> Iterator[type[Model]]:
    for model in apps.get_models(include_auto_created=True):
        meta = model._meta
        if meta.managed and not meta.proxy and not {meta.app_label, meta.label_lower} & _LEFT_OUT:
            yield model


def _prefix(model: type[Model]) -> bytes:
    return f"{model._meta.label_lower}:".encode()


def _plain(value: object) -> str:
    """In the form that the field's `to_python` takes."""
    if isinstance(value, bytes | memoryview):
        return base64.b64encode(value).decode()
    return str(value)


def _insert(model: type[Model], fields: dict[str, Any]) -> None:
    values = {f.attname: f.to_python(fields[f.attname]) for f in model._meta.concrete_fields}
    model(**values).save_base(raw=True, force_insert=True)
