from datetime import timedelta

import pytest
from django.db.models import Sum
from django.utils import timezone
from msgspec import msgpack

from cluster.protocol.reports import SUBMIT_REPORTS, ConflictReport, Settlement, Submission
from cluster.volume.objects import ConflictKind
from tests.webadmin.telemetry.reports import chunk, laptop, report, store, volume
from webadmin.inventory.models import Device, Volume
from webadmin.telemetry import collecting, intake, upkeep
from webadmin.telemetry.models import (
    DAY,
    HOUR,
    KEPT_FOR,
    RAW,
    Activity,
    Chunk,
    Clash,
    Latest,
    LinkSample,
    ServerSample,
)


@pytest.fixture
def device(person):
    return laptop("laptop-1", person("user"))


def submit(client, *bodies):
    reports = [(60, each if isinstance(each, bytes) else msgpack.encode(each)) for each in bodies]
    client.session.call(SUBMIT_REPORTS, msgpack.encode(Submission(reports, "1.2.3")))


def test_a_report_reaches_the_laptops_page_and_the_api(cluster, client_of):
    client = cluster.launch().laptop("laptop-1", "user-1")
    submit(client, report(Volume.objects.get(), 1, 64_000, 5000, oldest_s=7200), b"\xc1")
    collecting.collect()
    collecting.collect()
    (item,) = client_of("viewer").get("/api/v1/devices").json()["items"]
    assert (item["bandwidth_bps"], item["pending_bytes"]) == (64_000, 5000)
    assert [(v["name"], v["state"], v["avsg"]) for v in item["volumes"]] == [
        ("root", "weak", ["server-1"])
    ]
    latest = Latest.objects.get()
    assert (latest.release, latest.dropped_reports) == ("1.2.3", 1)
    assert (timezone.now() - latest.at).total_seconds() == pytest.approx(60, abs=30)
    page = client_of("viewer").get(Device.objects.get().get_absolute_url()).text
    assert all(words in page for words in ("64 kb/s", "4.9 KB", "2 h ago", "has unsent work"))


def test_a_report_that_comes_by_two_servers_or_after_a_crash_is_stored_once(cluster, monkeypatch):
    cluster.launch(2)
    sent = report(root := Volume.objects.get(), chunks=(chunk(root),))
    for server in "server-1", "server-2":
        submit(cluster.laptop("laptop-1", "user-1", server=server), sent)
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr(collecting, "_sample", lambda *_: 1 / 0)
        collecting.collect()
    assert not LinkSample.objects.exists()
    collecting.collect()
    assert (LinkSample.objects.count(), Chunk.objects.count()) == (1, 1)


def test_a_servers_counts_are_stored_as_differences_across_its_restarts(cluster):
    cluster.launch()
    first, second = cluster.laptop("laptop-1", "user-1"), cluster.laptop("laptop-2", "user-2")
    first.create(b"notes", b"0")
    second.store(b"notes", b"1")
    collecting.collect()
    collecting.collect()
    cluster.stop("server-1")
    collecting.collect()
    cluster.start("server-1")
    cluster.laptop("laptop-3", "user-2").store(b"notes", b"2")
    collecting.collect()
    rows = ServerSample.objects.order_by("at").values_list("rewrites", "shared_rewrites")
    assert list(rows) == [(1, 1), (0, 0), (1, 0)]


def test_late_reports_fill_in_the_past_and_leave_the_present_alone(device):
    root = volume()
    store(device, report(root, number=9, bps=2_000_000))
    for number in 3, 1, 2, 3, 9:
        store(device, report(root, 2, pending_bytes=77, number=number), age_s=600)
    device.refresh_from_db()
    assert (device.pending_bytes, device.bandwidth_bps) == (0, 2e6)
    assert LinkSample.objects.count() == 4


def test_a_report_that_was_held_up_on_its_way_keeps_its_place(device):
    root = volume()
    for uptime_s, age_s in (0, 100), (50, 45), (52, 48):
        store(device, report(root, uptime_ms=uptime_s * 1000), age_s=age_s)
    first, *others = LinkSample.objects.order_by("pk").values_list("at", flat=True)
    assert [(at - first).total_seconds() for at in others] == [50, 52]


def test_a_conflicts_end_may_arrive_before_its_beginning(device):
    root = volume()
    news = root.pk, b"key-01", ConflictKind.CONTENT, 0
    store(device, report(root, conflicts=(ConflictReport(*news, Settlement.BY_RULE),)))
    store(device, report(root, conflicts=(ConflictReport(*news),)), age_s=300)
    clash = Clash.objects.get()
    assert (clash.kind, clash.settlement) == ("content", "by rule")
    assert (clash.settled_at - clash.opened_at).total_seconds() == pytest.approx(300, abs=30)


def test_reports_of_a_deleted_volume_or_a_former_owner_are_passed_over(device, person):
    gone = Volume(pk=999)
    store(device, report(gone, chunks=(chunk(gone),)))
    store(Device(name=device.name, user=person("viewer")), report(volume()))
    counts = [model.objects.count() for model in (LinkSample, Activity, Chunk)]
    assert counts == [1, 0, 0]


def test_a_receipt_stays_small_however_many_gaps_there_are():
    ranges = []
    assert all(intake._admit(ranges, number) for number in range(0, 1000, 2))
    assert len(ranges) == 64
    assert not any(intake._admit(ranges, number) for number in range(0, 1000, 2))


def test_roll_ups_count_late_samples_once_and_old_rows_go(device):
    root = volume()
    for days in 0, 0, 20, 200:
        for bps in 64_000, 9600:
            store(device, report(root, 1, bps, chunks=(chunk(root, 5),)), age_s=days * DAY)
        upkeep.roll_up()
        upkeep.roll_up()
    upkeep.prune()
    totals = {
        span_s: Activity.objects.filter(span_s=span_s).aggregate(n=Sum("records"))["n"]
        for span_s in (RAW, HOUR, DAY)
    }
    assert totals == {RAW: 20, HOUR: 20, DAY: 30}
    assert Chunk.objects.count() == 4
    oldest = LinkSample.objects.earliest("at")
    assert (oldest.span_s, oldest.bandwidth_bps, oldest.state) == (DAY, 9600, "weak")
    assert oldest.at > timezone.now() - KEPT_FOR[DAY] - timedelta(days=1)
