"""Each kind of alert: its default threshold, and how its troubles are found in the database."""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from django.db.models import Exists, Max, OuterRef
from django.urls import reverse
from django.utils import timezone

from cluster.commands import humane_duration, humane_size, plural
from webadmin.backups.models import Backup
from webadmin.inventory.models import Device, Server, Volume
from webadmin.inventory.state import Reach, Standing, live_servers, live_volumes
from webadmin.jobs.models import Job, Pulse, State
from webadmin.telemetry.models import Latest

PULSE = "alerts"
"""Written by the worker that looks for troubles."""


class Trouble(NamedTuple):
    subject: str
    summary: str
    next_step: str
    path: str


class Undecided(NamedTuple):
    """Nothing recent is known of the subject, so its alert stays as it is."""

    subject: str


class Condition(NamedTuple):
    title: str
    measure: str
    """What the threshold counts."""
    threshold: int
    hold_minutes: int
    find: Callable[[int], Iterator[Trouble | Undecided]]


def _old_unsent_work(hours: int) -> Iterator[Trouble]:
    old = Latest.objects.filter(oldest_change_at__lt=timezone.now() - timedelta(hours=hours))
    for latest in old.filter(device__certificate__revoked_at=None).select_related("device__user"):
        device, size = latest.device, humane_size(latest.device.pending_bytes or 0)
        yield Trouble(
            device.name,
            f"{device} has unsent work ({size}), the oldest {_age(latest.oldest_change_at)} old.",
            f"Ask {device.user} to connect and run `venus sync`. `venus status` says what waits.",
            device.get_absolute_url(),
        )


def _few_replicas(least: int) -> Iterator[Trouble | Undecided]:
    for live in live_volumes(live_servers()):
        volume, serving = live.volume, sum(replica.is_serving for replica in live.replicas)
        if any(replica.standing is Standing.UNKNOWN for replica in live.replicas):
            yield Undecided(volume.name)
        elif serving < min(least, len(live.replicas)):
            absent = ", ".join(r.server.name for r in live.replicas if not r.is_serving)
            yield Trouble(
                volume.name,
                f"The volume {volume} is served by {serving} of its {len(live.replicas)} servers.",
                f"Bring back {absent}.",
                volume.get_absolute_url(),
            )


def _lag(entries: int) -> Iterator[Trouble | Undecided]:
    for live in live_volumes(live_servers()):
        worst = max(live.replicas, key=lambda r: r.lag_entries * r.is_serving, default=None)
        if any(replica.standing is Standing.UNKNOWN for replica in live.replicas):
            yield Undecided(live.volume.name)
        elif worst and worst.is_serving and worst.lag_entries > entries:
            behind = plural(worst.lag_entries, "entry", "entries")
            yield Trouble(
                live.volume.name,
                f"{worst.server} is {behind} behind on the volume {live.volume}.",
                "Check that its peers can reach it, then resolve the volume.",
                live.volume.get_absolute_url(),
            )


def _disk(limit_percent: int) -> Iterator[Trouble | Undecided]:
    for live in live_servers():
        if live.reach in (Reach.UNKNOWN, Reach.UNREACHABLE):
            yield Undecided(live.server.name)
        elif live.reach is Reach.UP and (used := live.disk_used_percent or 0) >= limit_percent:
            yield Trouble(
                live.server.name,
                f"The disk of {live.server} is {used}% full.",
                "Add space, shorten history or move a volume away.",
                live.server.get_absolute_url(),
            )


def _failed_backup(days: int) -> Iterator[Trouble]:
    backups = Job.objects.filter(kind="backup", state__in=(State.SUCCEEDED, State.FAILED))
    later = backups.filter(title=OuterRef("title"), finished_at__gt=OuterRef("finished_at"))
    since = timezone.now() - timedelta(days=days)
    for job in backups.filter(~Exists(later), state=State.FAILED, finished_at__gt=since):
        summary = f"{job.title} failed: {job.error}"
        yield Trouble(job.title[:128], summary, "Mend the cause and retry.", job.get_absolute_url())


def _overdue_backup(hours: int) -> Iterator[Trouble]:
    since = timezone.now() - timedelta(hours=hours)
    sound = Backup.objects.ours().filter(fault="").values_list("volume_id").order_by()
    newest: dict[int, datetime] = dict(sound.annotate(Max("taken_at")))
    for volume in Volume.objects.filter(created_at__lt=since):
        if (taken_at := newest.get(volume.pk)) is None or taken_at < since:
            yield Trouble(
                volume.name,
                f"The volume {volume} has had no backup for {_age(taken_at or volume.created_at)}.",
                "Back up now, and check the schedule.",
                reverse("backups:list"),
            )


def _expiring_certificate(days: int) -> Iterator[Trouble]:
    now = timezone.now()
    for model in Server, Device:
        members = model.objects.select_related("certificate").filter(
            certificate__revoked_at=None, certificate__expires_at__lt=now + timedelta(days=days)
        )
        for member in members:
            assert member.certificate
            end = member.certificate.expires_at
            yield Trouble(
                member.name,
                f"The certificate of {member} {'expires' if end > now else 'expired'} on {end:%F}.",
                "It renews itself when it can reach this admin. If it is out of use, revoke it.",
                member.get_absolute_url(),
            )


def _no_worker(minutes: int) -> Iterator[Trouble]:
    since, path = timezone.now() - timedelta(minutes=minutes), reverse("jobs:list")
    step = "Check that `codetta worker` and `codetta scheduler` run, with `codetta doctor`."
    if pulse := Pulse.objects.filter(name=PULSE, at__lt=since).first():
        yield Trouble("workers", f"No worker has run a task for {_age(pulse.at)}.", step, path)
    elif (
        not Job.objects.filter(state=State.RUNNING).exists()
        and not Job.objects.filter(finished_at__gt=since).exists()
        and (job := Job.objects.filter(state=State.QUEUED, created_at__lt=since).last())
    ):
        yield Trouble("workers", f"A job has waited {_age(job.created_at)} to start.", step, path)


def _age(moment: datetime | None) -> str:
    return humane_duration((timezone.now() - moment).total_seconds() if moment else 0)


CONDITIONS = {
    "unsent-work": Condition("Old unsent work", "hours old", 24, 0, _old_unsent_work),
    "replicas": Condition("Too few replicas", "replicas needed", 2, 2, _few_replicas),
    "lag": Condition("Replica lag", "log entries behind", 100, 5, _lag),
    "disk": Condition("Full disk", "percent used", 90, 0, _disk),
    "backup-failed": Condition("Failed backup", "days remembered", 7, 0, _failed_backup),
    "backup-overdue": Condition("Overdue backup", "hours without one", 48, 0, _overdue_backup),
    "certificate": Condition("Expiring certificate", "days left", 14, 0, _expiring_certificate),
    "worker": Condition("No worker", "minutes of silence", 5, 0, _no_worker),
}
