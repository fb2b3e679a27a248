"""The checks of `codetta doctor`. Each tries the real thing, and trusts no stored state."""

import time
from collections.abc import Iterator
from datetime import timedelta
from enum import StrEnum
from importlib.metadata import version

import msgspec
from django.db import connection
from django.utils import timezone

from cluster.commands import Failure, humane_age, humane_size, plural
from cluster.protocol.control import STATUS, ServerStatus
from webadmin.authority.models import Certificate
from webadmin.backups.models import Target
from webadmin.backups.repository.errors import BackupError
from webadmin.backups.targets import open_repository
from webadmin.inventory.calls import call_each
from webadmin.inventory.configuration import published_number
from webadmin.inventory.models import Server
from webadmin.jobs import broker
from webadmin.jobs.models import Job, Pulse, State
from webadmin.services.database import require_current_database
from webadmin.services.startup import explaining_failures

_SCHEDULER_SILENCE = timedelta(seconds=60)
_EXPIRY_WARNING = timedelta(days=30)


class Verdict(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILED = "failed"
    SKIPPED = "skipped"


class Finding(msgspec.Struct):
    check: str
    verdict: Verdict
    detail: str


def diagnose(timeout_s: float) -> Iterator[Finding]:
    yield (database := _database())
    yield (messages := _broker())
    if database.verdict is Verdict.FAILED:
        yield Finding("the rest", Verdict.SKIPPED, "It needs the database.")
        return
    if messages.verdict is Verdict.OK:
        yield from _workers(timeout_s)
    else:
        yield Finding("workers", Verdict.SKIPPED, "They need the broker.")
    yield _scheduler()
    yield from _certificates()
    yield from _servers()
    yield from _targets()


def _database() -> Finding:
    try:
        with explaining_failures():
            require_current_database()
    except Failure as failure:
        return Finding("database", Verdict.FAILED, failure.message)
    return Finding("database", Verdict.OK, f"{connection.display_name}, set up for this release.")


def _broker() -> Finding:
    if fault := broker.fault():
        return Finding("broker", Verdict.FAILED, f"{fault}: check it, and BROKER_URL.")
    return Finding("broker", Verdict.OK, "Embedded." if broker.is_embedded() else "It answers.")


def _workers(timeout_s: float) -> Iterator[Finding]:
    asked_at, deadline_s = timezone.now(), time.monotonic() + timeout_s
    for lane in broker.Lane:
        broker.send("jobs.pulse", lane.value, lane=lane)
    for lane in broker.Lane:
        answer = Pulse.objects.filter(name=lane.value, at__gte=asked_at)
        while not answer.exists() and time.monotonic() < deadline_s:
            time.sleep(0.1)
        work = f"{lane.name.lower()} work"
        alive = Job.objects.filter(state=State.RUNNING, heartbeat_at__gte=asked_at)
        if answer.exists():
            yield Finding("workers", Verdict.OK, f"One answered for {work}.")
        elif lane is broker.Lane.LONG and alive.exists():
            yield Finding("workers", Verdict.WARNING, "All are busy: add one, or raise --jobs.")
        else:
            yield Finding("workers", Verdict.FAILED, f"None took {work}: start `codetta worker`.")


def _scheduler() -> Finding:
    pulse = Pulse.objects.filter(name=Pulse.SCHEDULER).first()
    age = timezone.now() - pulse.at if pulse else None
    if age is not None and age < _SCHEDULER_SILENCE:
        return Finding("scheduler", Verdict.OK, f"Last heard {humane_age(age.total_seconds())}.")
    step = "start `codetta scheduler`, and a worker"
    return Finding("scheduler", Verdict.FAILED, f"Nothing scheduled has run for a minute: {step}.")


def _certificates() -> Iterator[Finding]:
    valid = Certificate.objects.filter(revoked_at=None)
    count = plural(valid.count(), "member")
    yield Finding(
        "certificates", Verdict.OK, f"The authority's key opens, and vouches for {count}."
    )
    for late in valid.filter(expires_at__lt=timezone.now() + _EXPIRY_WARNING):
        detail = f"That of {late} ends {late.expires_at:%F}. It renews on reaching the admin."
        yield Finding("certificates", Verdict.WARNING, detail)


def _servers() -> Iterator[Finding]:
    outcomes = call_each(Server.objects.enrolled(), STATUS, None)
    if not outcomes:
        yield Finding("servers", Verdict.WARNING, "None has joined: add one in the browser.")
    for server, status in outcomes.items():
        if isinstance(status, ServerStatus):
            yield Finding("servers", *_judge(status))
        else:
            detail = f"{server} does not answer ({status}): check that `vice serve` runs there."
            yield Finding("servers", Verdict.FAILED, detail)


def _judge(status: ServerStatus) -> tuple[Verdict, str]:
    name, number = status.name, published_number()
    if status.configuration_number > number:
        step = "adopt it, from the overview"
        return Verdict.FAILED, f"{name} has a newer configuration than the database: {step}."
    if status.configuration_number < number:
        return Verdict.WARNING, f"{name} has yet to get the latest configuration."
    if status.release != version("codetta"):
        return Verdict.WARNING, f"{name} runs {status.release}, not {version('codetta')}."
    room = humane_size(status.disk_free_bytes)
    return Verdict.OK, f"{name} holds {plural(len(status.replicas), 'volume')}, with {room} free."


def _targets() -> Iterator[Finding]:
    if not (targets := Target.objects.exclude(repository_id="")):
        yield Finding("backups", Verdict.WARNING, "None has been made: see Backups in the browser.")
    for target in targets:
        try:
            with open_repository(target) as repository:
                count = plural(len(repository.manifest_ids()), "backup")
            yield Finding("backups", Verdict.OK, f"{target} holds {count}.")
        except BackupError as error:
            yield Finding("backups", Verdict.FAILED, str(error))
