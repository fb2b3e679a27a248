from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from hashlib import blake2b

import msgspec
from django.utils import timezone

from cluster.commands import humane_size, plural
from webadmin.audit.log import audit
from webadmin.backups import control_plane, importing, recovery, restoring, retention, taking
from webadmin.backups.models import Backup, Target
from webadmin.backups.repository.errors import BackupError, Damaged, TargetFull
from webadmin.backups.repository.repository import CONTROL_PLANE, Repository
from webadmin.backups.repository.upkeep import Verifier, collect
from webadmin.backups.restoring import backup_numbered
from webadmin.backups.targets import failing_the_job, holding, record, take_stock, target_named
from webadmin.core.access import Audience
from webadmin.inventory.models import Volume
from webadmin.jobs.kinds import NoArguments, job_kind
from webadmin.jobs.lifecycle import submit
from webadmin.jobs.models import Level
from webadmin.jobs.run import Cancelled, JobFailure, Run
from webadmin.maintenance.volumes import OnVolumes, chosen_volumes, for_each, for_each_volume

_FAULTS_LOGGED = 10


class BackUp(OnVolumes):
    target: str = ""
    """By default, the default one."""


class BackedUp(msgspec.Struct):
    backup: int | None
    """The volume's, if there was just one."""
    bytes_written: int
    backups: list[int]
    control_plane_backup: int
    control_plane_bytes_written: int


class OnTargets(msgspec.Struct, omit_defaults=True):
    target: str = ""
    """By default, all of them."""

    @property
    def subject(self) -> str:
        return self.target or "every target"

    def targets(self) -> list[Target]:
        return [target_named(self.target)] if self.target else list(Target.objects.all())


class Verify(OnTargets):
    backup: int = 0
    """By default, all on the targets."""


class DeleteBackup(msgspec.Struct):
    backup: int


class Verified(msgspec.Struct):
    backups: int


class Pruned(msgspec.Struct):
    deleted: int
    bytes_freed: int


@job_kind(
    "backup",
    BackUp,
    title=lambda a: f"Back up {a.subject}" + (f" to {a.target}" if a.target else ""),
    validate=lambda arguments: (chosen_volumes(arguments), target_named(arguments.target)),
)
def back_up(run: Run, arguments: BackUp) -> BackedUp:
    """The control plane goes with every backup: without it no volume could be served again."""
    target = target_named(arguments.target)
    with holding(run, target) as repository, _tidying_after(target, repository):
        present = set(repository.manifest_ids())

        def back_up_volume(volume: Volume) -> Backup:
            if (id := _manifest_id(run, volume.pk)) in present:
                return record(target, repository.manifest(id))
            return record(target, taking.back_up(run, repository, volume, id))

        def back_up_control_plane() -> Backup:
            if (id := _manifest_id(run, CONTROL_PLANE)) in present:
                return record(target, repository.manifest(id))
            return record(target, control_plane.back_up(repository, id))

        try:
            made = for_each_volume(run, arguments, back_up_volume)
        except JobFailure:
            if not arguments.volume:  # the other volumes' backups need it
                back_up_control_plane()
            raise
        own = back_up_control_plane()
    run.log(f"Backed up the control plane. Wrote {humane_size(own.bytes_written)}.")
    only = made[0].pk if len(made) == 1 else None
    written = sum(backup.bytes_written for backup in made)
    return BackedUp(only, written, [backup.pk for backup in made], own.pk, own.bytes_written)


def _manifest_id(run: Run, volume_id: int) -> str:
    """The same at every attempt, so that no job makes one backup twice."""
    job = f"{run.job.pk} {run.job.created_at.timestamp()} {volume_id}"
    return blake2b(job.encode(), digest_size=16).hexdigest()


@contextmanager
def _tidying_after(target: Target, repository: Repository) -> Iterator[None]:
    """After any other failure the packs stay, until the next pruning, for a retry to build on."""
    try:
        yield
    except (Cancelled, TargetFull):
        if repository.packs.bytes_written:
            submit(prune, OnTargets(target.name), once=True)
        raise


@job_kind(
    "restore",
    restoring.Restore,
    title=lambda a: (
        f"Restore {a.path or 'all'} of backup {a.backup} "
        + ("in place" if a.in_place else f"as {a.new_volume}")
    ),
    audience=Audience.ADMINISTRATOR,
    validate=restoring.check,
)
def restore(run: Run, arguments: restoring.Restore) -> restoring.Restored:
    backup = backup_numbered(arguments.backup)
    with holding(run, backup.target) as repository:
        run.log(f"Restoring {backup} from {backup.target}.")
        try:
            return restoring.restore(run, repository, backup, arguments)
        except Damaged as error:
            Backup.objects.filter(pk=backup.pk).update(fault=str(error))
            raise


@job_kind(
    "verify",
    Verify,
    title=lambda a: f"Verify backup {a.backup}" if a.backup else f"Verify {a.subject}",
    validate=lambda a: backup_numbered(a.backup) if a.backup else a.targets(),
)
def verify(run: Run, arguments: Verify) -> Verified:
    targets = (
        [backup_numbered(arguments.backup).target] if arguments.backup else arguments.targets()
    )
    return Verified(sum(for_each(run, targets, partial(_verify, run, arguments.backup))))


def _verify(run: Run, only: int, target: Target) -> int:
    with holding(run, target) as repository, closing(Verifier(repository)) as verifier:
        _take_stock(run, target, repository)
        backups = list(target.backups.filter(pk=only) if only else target.backups.all())
        for backup in backups:
            faults = verifier.faults(backup.manifest_id, partial(run.progress, note=str(backup)))
            backup.verified_at, backup.fault = timezone.now(), faults[0] if faults else ""
            backup.save(update_fields=["verified_at", "fault"])
            for fault in faults[:_FAULTS_LOGGED]:
                run.log(f"Backup {backup.pk}, of {backup}: {fault}", Level.ERROR)
    if damaged := sum(bool(backup.fault) for backup in backups):
        raise JobFailure(
            f"{target} has {plural(damaged, 'damaged backup')}. Back up again, which stores afresh "
            "whatever the volumes still have, then verify again."
        )
    run.log(f"Read {plural(len(backups), 'backup')} on {target} to the last byte. All is sound.")
    return len(backups)


@job_kind("prune", OnTargets, title=lambda a: f"Prune {a.subject}", validate=OnTargets.targets)
def prune(run: Run, arguments: OnTargets) -> Pruned:
    def prune_one(target: Target) -> Pruned:
        with holding(run, target, alone=True) as repository:
            _take_stock(run, target, repository)
            ours = Backup.objects.ours().filter(target=target)
            return _delete(run, target, repository, retention.expired(target, ours))

    results = for_each(run, arguments.targets(), prune_one)
    return Pruned(sum(r.deleted for r in results), sum(r.bytes_freed for r in results))


@job_kind(
    "delete-backup",
    DeleteBackup,
    title="Delete backup {backup}",
    audience=Audience.ADMINISTRATOR,
    validate=lambda arguments: backup_numbered(arguments.backup),
)
def delete_backup(run: Run, arguments: DeleteBackup) -> Pruned:
    if (name := run.checkpoint(str)) is None:  # a later attempt may find the backup gone
        run.save_checkpoint(name := backup_numbered(arguments.backup).target.name)
    target = target_named(name)
    with holding(run, target, alone=True) as repository:
        return _delete(run, target, repository, list(target.backups.filter(pk=arguments.backup)))


def _delete(run: Run, target: Target, repository: Repository, backups: list[Backup]) -> Pruned:
    for backup in backups:
        run.check()
        repository.forget(backup.manifest_id)
        audit(run.job.created_by, "deleted", backup)
        run.log(f"Deleted the backup of {backup}.")
        backup.delete()
    before_bytes = sum(repository.packs.sizes.values())
    try:
        collect(repository, partial(run.progress, note=f"freeing space on {target}"))
    except Damaged as error:
        raise BackupError(
            f"No space was freed on {target}, since it is not sure what a damaged backup needs: "
            f"{error} Verify the target, and delete the damaged backups."
        ) from None
    freed_bytes = max(0, before_bytes - sum(repository.packs.sizes.values()))
    run.log(f"Freed {humane_size(freed_bytes)} on {target}.")
    return Pruned(len(backups), freed_bytes)


def _take_stock(run: Run, target: Target, repository: Repository) -> None:
    for id in take_stock(target, repository):
        run.log(f"backups/{id} on {target} is unreadable: delete that file.", Level.WARNING)


@job_kind(
    "import-tar",
    importing.ImportTar,
    title="Import a tar into {volume}",
    audience=Audience.ADMINISTRATOR,
    validate=importing.check,
)
def import_tar(run: Run, arguments: importing.ImportTar) -> importing.Imported:
    with failing_the_job():
        return importing.import_tar(run, arguments)


@job_kind("recover", NoArguments, title="Bring back the volumes", audience=Audience.ADMINISTRATOR)
def recover(run: Run, arguments: NoArguments) -> list[str]:
    return recovery.fill_waiting_volumes(run)
