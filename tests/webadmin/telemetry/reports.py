"""Reports made by hand, and ways to get them into the database."""

from itertools import count

from django.db import transaction
from django.utils import timezone
from msgspec import msgpack

from cluster.protocol.reports import (
    CacheReport,
    ChunkReport,
    Connectivity,
    LinkReport,
    Report,
    Spooled,
    Usage,
    VolumeReport,
)
from tests.webadmin.rig import enrol
from webadmin.inventory.models import Device, Volume, Vsg
from webadmin.telemetry import intake

_numbers = count()


def volume(name="root"):
    vsg, _ = Vsg.objects.get_or_create(name="main")
    return Volume.objects.get_or_create(name=name, vsg=vsg)[0]


def laptop(name, user):
    device = Device.objects.create(name=name, user=user)
    enrol(device)
    return device


def chunk(of, records=1, content_bytes=1000, wire_bytes=400, **fields):
    return ChunkReport(of.pk, 0, 50, 64_000, records, content_bytes, 800, wire_bytes, **fields)


def report(of, state=0, bps=2_000_000, pending_bytes=0, oldest_s=0, number=None, **fields):
    """`state` is a `Connectivity`, in which the last ten seconds were spent."""
    is_up = state != Connectivity.DISCONNECTED
    usage = fields.pop("usage", Usage())
    backlog = int(pending_bytes > 0), pending_bytes, oldest_s
    return Report(
        b"run-01",
        next(_numbers) if number is None else number,
        tuple(10 * (state == each) for each in Connectivity),
        (LinkReport("server-1", 20_000, bps),) * is_up,
        (VolumeReport(of.pk, Connectivity(state), (0,) * is_up, usage, *backlog),),
        fields.pop("cache", CacheReport(10, 100)),
        **fields,
    )


@transaction.atomic
def store(device, *reports, age_s=0):
    owner = device.user.username
    spooled = [Spooled(device.name, owner, age_s, "", msgpack.encode(each)) for each in reports]
    intake.store(spooled, {}, timezone.now())
