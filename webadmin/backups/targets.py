"""Opening a target's repository, and keeping the database's list of its backups true."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import F, Max, Q, QuerySet

from cluster.commands import printable
from webadmin.backups.models import Backup, Hold, Target
from webadmin.backups.repository.errors import BackupError, Damaged
from webadmin.backups.repository.repository import (
    CONTROL_PLANE,
    Manifest,
    Repository,
    initialise,
    read_marker,
)
from webadmin.backups.repository.store import Store
from webadmin.jobs.models import State
from webadmin.jobs.run import JobFailure, Run

_WAIT_S = 0.5


def default_target() -> Target:
    """A cluster that has none gets a folder beside its database."""
    fields = {"address": str(settings.STATE_FOLDER / "backups"), "is_default": True}
    return Target.objects.first() or Target.objects.get_or_create(name="local", defaults=fields)[0]


def target_named(name: str) -> Target:
    if not name:
        return default_target()
    if target := Target.objects.filter(name=printable(name)).first():
        return target
    raise ValidationError(f"No backup target is named '{printable(name)}'.")


def live_holds(target: Target) -> QuerySet[Hold]:
    return target.holds.filter(job__state=State.RUNNING, job__attempt=F("attempt"))


@contextmanager
def open_repository(target: Target) -> Iterator[Repository]:
    with closing(target.location.connect()) as store:
        if not target.repository_id:
            _use_for_the_first_time(target, store)
        with closing(Repository(store, target.key)) as repository:
            if repository.id != target.repository_id:
                raise BackupError(
                    f"{target.address} holds other backups than those of {target}: mount the "
                    "right disk, or add this one as a target of its own."
                )
            yield repository


@contextmanager
def holding(run: Run, target: Target, *, alone: bool = False) -> Iterator[Repository]:
    """Jobs share a target, but one that deletes from it waits to have it alone."""
    with ExitStack() as stack:
        stack.callback(_await_hold(run, target, alone).delete)
        stack.enter_context(failing_the_job())
        yield (repository := stack.enter_context(open_repository(target)))
        stored_bytes = sum(repository.store.sizes("packs").values())
        Target.objects.filter(pk=target.pk).update(stored_bytes=stored_bytes)


@contextmanager
def failing_the_job() -> Iterator[None]:
    try:
        yield
    except Damaged as error:
        raise JobFailure(f"The backup is damaged: {error} Verify it, or use another.") from None
    except BackupError as error:
        raise JobFailure(str(error)) from None
    except sqlite3.OperationalError as error:
        raise JobFailure(f"The worker's temporary folder failed ({error}): see TMPDIR.") from None


def record(target: Target, manifest: Manifest) -> Backup:
    shared = {field.name for field in Backup._meta.fields} & set(manifest.__struct_fields__)
    fields = {name: getattr(manifest, name) for name in shared - {"id"}}
    return target.backups.get_or_create(manifest_id=manifest.id, defaults=fields)[0]


def take_stock(target: Target, repository: Repository) -> list[str]:
    """Lists the backups that the database lacks. Returns the ids of unreadable strangers."""
    known = set(target.backups.values_list("manifest_id", flat=True))
    present = set(repository.manifest_ids())
    target.backups.filter(manifest_id__in=known - present).update(fault="Its manifest is missing.")
    unreadable = []
    for id in sorted(present - known):
        try:
            record(target, repository.manifest(id))
        except Damaged:
            unreadable.append(id)
    return unreadable


@transaction.atomic
def _use_for_the_first_time(target: Target, store: Store) -> None:
    """Under the row's lock, since two first backups may start together."""
    row = Target.objects.select_for_update().filter(pk=target.pk)
    target.repository_id = row.get().repository_id
    if not target.repository_id:
        target.repository_id = (read_marker(store) or initialise(store, target.key)).id
        row.update(repository_id=target.repository_id)


def _await_hold(run: Run, target: Target, alone: bool) -> Hold:
    while True:
        with transaction.atomic():
            if not Target.objects.select_for_update().filter(pk=target.pk).first():
                raise JobFailure(f"The target {target} has been removed.")
            rivals = live_holds(target) if alone else live_holds(target).filter(is_exclusive=True)
            if (rival := rivals.first()) is None:
                return target.holds.create(job=run.job, attempt=run.job.attempt, is_exclusive=alone)
        run.progress(0, 1, f"waiting for job {rival.job_id}, which is using {target}")
        time.sleep(_WAIT_S)


def targets_with_latest() -> QuerySet[Target]:
    """Each has `latest_at`, when it last took the control plane, as every backup job does."""
    of_control_plane = Q(backups__volume_id=CONTROL_PLANE, backups__fault="")
    targets = Target.objects.order_by("-is_default", "name")
    return targets.annotate(latest_at=Max("backups__taken_at", filter=of_control_plane))
