"""Bringing a cluster back from its backups. `codetta recover` starts it, and a job ends it."""

import time
from dataclasses import dataclass, field

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from webadmin.audit.log import audit
from webadmin.backups import filling
from webadmin.backups.models import Backup, Target
from webadmin.backups.repository.errors import Damaged
from webadmin.backups.repository.repository import Repository
from webadmin.backups.repository.store import Location
from webadmin.backups.targets import holding, take_stock
from webadmin.core.sealing import seal
from webadmin.enrolment.admission import issue_token
from webadmin.inventory.configuration import publish
from webadmin.inventory.models import Publication, Server, Volume
from webadmin.jobs.models import UNFINISHED, Job, Level, State
from webadmin.jobs.run import JobFailure, Run
from webadmin.maintenance.adoption import adopt_newest, skip_volume_ids

_LOST_CONFIGURATIONS = 1_000_000
_LOST_VOLUMES = 1000
"""More than can have been made since the backup. Laptops remember those numbers."""
_WAIT_S = 1


@dataclass
class Report:
    notes: list[str] = field(default_factory=list)
    tokens: dict[str, str] = field(default_factory=dict)
    """By the name of each server that is to join again."""


def resume(repository: Repository, location: Location, are_servers_lost: bool) -> Report:
    """Fits a database that was just loaded to the world as it is now."""
    stopped = {"state": State.CANCELLED, "finished_at": timezone.now()}
    Job.objects.filter(state__in=UNFINISHED).update(**stopped)
    target = _relocated(repository, location)
    target.backups.exclude(manifest_id__in=repository.manifest_ids()).delete()
    take_stock(target, repository)
    adoption = adopt_newest()
    report = Report(adoption.notes)
    with transaction.atomic():
        skip_volume_ids(_LOST_VOLUMES)
        audit(None, "recovered", "the control plane")
        if are_servers_lost:
            _start_afresh(report, adoption.answered)
        elif not adoption.answered:
            report.notes.append(
                "No server answered. Change nothing until one does and `codetta doctor` passes."
            )
    return report


def fill_waiting_volumes(run: Run) -> list[str]:
    """Each as soon as one of its servers has joined."""
    filled, failed = list[str](), list[str]()
    volumes = [volume for volume in Volume.objects.filter(awaits_restore=True) if latest(volume)]
    total = len(volumes)
    while volumes:
        run.progress(total - len(volumes), total, "waiting for servers to join")
        if (volume := next(filter(filling.survey, volumes), None)) is None:
            time.sleep(_WAIT_S)
            continue
        volumes.remove(volume)
        (filled if _fill(run, volume) else failed).append(volume.name)
    if failed:
        raise JobFailure(f"No backup could bring back {', '.join(failed)}: the log says why.")
    return filled


def latest(volume: Volume) -> Backup | None:
    return _candidates(volume).first()


def _candidates(volume: Volume) -> QuerySet[Backup]:
    return Backup.objects.ours().filter(volume_id=volume.pk, fault="").select_related("target")


def _fill(run: Run, volume: Volume) -> bool:
    """Only damage sends it to an older backup: any other fault may pass, and cost nothing."""
    for backup in _candidates(volume):
        run.log(f"Restoring {backup}.")
        try:
            with holding(run, backup.target) as repository:
                try:
                    filling.fill(run, repository, repository.manifest(backup.manifest_id), volume)
                except Damaged as error:
                    Backup.objects.filter(pk=backup.pk).update(fault=str(error))
                    run.log(f"That backup is damaged: {error}", Level.WARNING)
                    continue
        except JobFailure as failure:
            run.log(str(failure), Level.ERROR)
            return False
        filling.await_members(run, volume)
        return True
    return False


def _relocated(repository: Repository, location: Location) -> Target:
    """The backups may have been carried somewhere else."""
    target = Target.objects.get(repository_id=repository.id)
    target.address, target.host_key = location.address, location.host_key
    target.endpoint, target.region = location.endpoint, location.region
    target.access_key_id = location.access_key_id
    target.sealed_secret = seal(location.secret.encode()) if location.secret else ""
    target.save()
    return target


def _start_afresh(report: Report, survivors: list[str]) -> None:
    Publication.objects.filter(pk=1).update(number=publish().number + _LOST_CONFIGURATIONS)
    for volume in Volume.objects.all():
        members = [server.name for server in volume.vsg.members]
        if alive := set(members) & set(survivors):
            report.notes.append(f"{volume} lives on {', '.join(sorted(alive))}, and is left alone.")
            continue
        backup = latest(volume)
        volume.awaits_restore, volume.founders = bool(backup), [] if backup else members
        volume.save()
        report.notes.append(
            f"{backup} will be restored."
            if backup
            else f"{volume} has no backup, and starts empty."
        )
    for server in Server.objects.exclude(name__in=survivors):
        if not server.is_revoked:
            report.tokens[server.name] = issue_token(server)
