"""Times pages and dashboards on PostgreSQL, with 1,000 devices and 30 days of telemetry.

The telemetry is synthetic, and fills a database that is thrown away: as many rows as retention
keeps of laptops that run day and night, and are busy for a third of the time.
"""

import json
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context
from typing import Any

from benchmarks.report import Row, main, progress
from tests.services.daemons import Postgres

DEVICES = 1000
VOLUMES = 50
DAYS = 30
TARGET_MS = 1000
_RUNS = 3
_PAGES = ("/", "/laptops/", "/laptops/laptop-7/", "/volumes/", "/alerts/", "/api/v1/devices")

_LINKS = """
INSERT INTO telemetry_linksample (span_s, at, is_rolled_up, device_id, reported_state, server,
    bandwidth_bps, receive_bps, rtt_ms, connected_s, weak_s, disconnected_s)
SELECT %(span_s)s, at, true, d.id, CASE WHEN %(span_s)s = 0 THEN d.id %% 3 END, 'server-1',
    10 ^ (4 + 4 * random()), 1e6, 100 * random(), 300 * random(), 30 * random(), 90 * random()
FROM {times}, inventory_device d
"""
_ACTIVITIES = """
INSERT INTO telemetry_activity (span_s, at, is_rolled_up, device_id, volume_id, pending_bytes,
    records, cancelled_records, cancelled_bytes, content_bytes, novel_bytes, wire_bytes, opens,
    fetches, offline_misses, breaks, current_validations, stale_validations)
SELECT %(span_s)s, at, true, d.id, 1 + d.id %% {volumes}, 1e6 * random(), 20, 5, 1e5, 1e6, 4e5,
    2e5, 200, 9 * random(), random(), 3, 1, random()
FROM {times}, inventory_device d WHERE %(span_s)s = 86400 OR random() < 1 / 3.0
"""
_SERVERS = """
INSERT INTO telemetry_serversample (span_s, at, is_rolled_up, server_id, disk_used_percent, clients,
    callbacks, lag_entries, operations, breaks, resolutions, rewrites, shared_rewrites)
SELECT %(span_s)s, at, true, s.id, 40, 900, 2000, 3 * random(), 500, 40, random(), 100, random()
FROM {times}, inventory_server s
"""
_TIMES = """
generate_series(date_bin(%(step)s, %(now)s - %(kept)s, 'epoch'), %(now)s, %(step)s) AS at
"""
_CHUNKS = """
INSERT INTO telemetry_chunk (device_id, volume_id, at, batches, records, logged_bytes,
    content_bytes, wire_bytes, duration_s, bandwidth_bps, outcome)
SELECT d.id, 1 + d.id %% {volumes}, at + random() * '15 min'::interval, 1, 5, 2e5, 1e5,
    1e5 * random(), random(), 10 ^ (4 + 4 * random()), 'admitted'
FROM generate_series(%(now)s - '8 days'::interval, %(now)s, '15 min') AS at, inventory_device d
"""
_CLASHES = """
INSERT INTO telemetry_clash (device_id, volume_id, key, kind, opened_at, settled_at, settlement)
SELECT d.id, 1 + d.id %% {volumes}, n, 'content', %(now)s - make_interval(days => 3 * n),
    %(now)s - make_interval(days => 3 * n) + random() * '1 hour'::interval, 'by hand'
FROM generate_series(0, 9) AS n, inventory_device d
"""


def run() -> list[Row]:
    fresh = get_context("spawn")  # Django can be set up only once in a process
    with Postgres() as postgres, tempfile.TemporaryDirectory() as state, fresh.Pool(1) as pool:
        return pool.apply(_measure, (postgres.create("pages"), state))


def _measure(database_url: str, state: str) -> list[Row]:
    os.environ.update(DATABASE_URL=database_url, CODETTA_STATE=state, BROKER_URL="memory://")
    os.environ["DJANGO_SETTINGS_MODULE"] = "webadmin.settings"
    import django
    from django.utils import timezone

    # The clock stands still, or the shortest ranges would have emptied before they are timed.
    moment = timezone.now()
    timezone.now = lambda: moment
    django.setup()
    from django.core.management import call_command

    from webadmin.dashboards.boards import BOARDS
    from webadmin.telemetry.scope import PERIODS

    call_command("migrate", verbosity=0)
    client = _populate()
    work: dict[str, list[Callable[[], Any]]] = {
        f"{name} dashboard, slowest range": [partial(_draw, client, name, r) for r in PERIODS]
        for name in BOARDS
    }
    work |= {path: [partial(client.get, path)] for path in (*_PAGES, "/metrics")}
    rows = []
    for name, variants in work.items():
        times_ms = [_median_ms(variant) for variant in variants]
        progress(f"{name}: {', '.join(f'{each:.0f}' for each in times_ms)} ms")
        worst_ms = max(times_ms)
        section = f"Pages ({DEVICES:,} devices, {DAYS} days, PostgreSQL)"
        rows.append(Row(section, name, "ms", worst_ms, {}, f"{TARGET_MS:,}", worst_ms <= TARGET_MS))
    return rows


def _median_ms(request: Callable[[], Any]) -> float:
    times_ms = []
    for _ in range(_RUNS):
        start_s = time.perf_counter()
        response = request()
        times_ms.append((time.perf_counter() - start_s) * 1000)
        assert response.status_code == 200, response
    return statistics.median(times_ms)


def _draw(client: Any, board: str, period: str) -> Any:
    """The page, and the callback that fills it."""
    path, query = f"/dashboards/{board}/", f"?range={period}"
    assert client.get(path + query).status_code == 200
    inputs = [
        {"id": "url", "property": "pathname", "value": path},
        {"id": "url", "property": "search", "value": query},
        {"id": "reshaped", "property": "data"},
    ]
    outputs = {"id": "board", "property": "children"}
    body = json.dumps({"output": "board.children", "outputs": outputs, "inputs": inputs})
    response = client.post("/dashboards/dash/_dash-update-component", body, "application/json")
    assert '"Graph"' in response.text, f"{board} has no plot for {period}"
    return response


def _populate() -> Any:
    """Gives a client that is logged in."""
    from datetime import timedelta

    from django.db import connection
    from django.test import Client
    from django.utils import timezone
    from msgspec import msgpack

    from cluster.protocol import reports
    from webadmin.accounts.models import User
    from webadmin.accounts.tokens import issue_api_token
    from webadmin.authority.issuing import ensure_authority
    from webadmin.authority.models import Certificate
    from webadmin.inventory.models import Device, Seat, Server, Volume, Vsg
    from webadmin.telemetry.models import KEPT_FOR, Latest

    progress("filling the database")
    ensure_authority()
    now, numbers = timezone.now(), range(1, DEVICES + 1)
    vsg = Vsg.objects.bulk_create([Vsg(name="main")])[0]
    servers = [Server(name=f"server-{n}", addresses=["127.0.0.1:1"]) for n in (1, 2, 3)]
    Server.objects.bulk_create(servers)
    Seat.objects.bulk_create(Seat(vsg=vsg, server=s, position=n) for n, s in enumerate(servers))
    Volume.objects.bulk_create(Volume(n + 1, f"volume-{n}", vsg=vsg) for n in range(VOLUMES))
    users = User.objects.bulk_create(User(username=f"user-{n}") for n in numbers)
    expiry = now + timedelta(days=300)
    Certificate.objects.bulk_create(Certificate(n, "device", expires_at=expiry) for n in numbers)
    Device.objects.bulk_create(
        Device(n, f"laptop-{n}", certificate_id=n, user=user, last_seen=now, pending_bytes=n)
        for n, user in zip(numbers, users, strict=True)
    )

    def latest(n: int) -> Latest:
        state = reports.Connectivity(n % 3)
        volume = reports.VolumeReport(1 + n % VOLUMES, state, (0,), None, n % 2, n, 60 * n)
        link, cache = reports.LinkReport("server-1", 900, n * 1000), reports.CacheReport(1, 9, n, 1)
        report = reports.Report(bytes(6), n, (1, 0, 0), (link,), (volume,), cache)
        return Latest(n, now, msgpack.encode(report))

    Latest.objects.bulk_create(map(latest, numbers))
    with connection.cursor() as cursor:
        cursor.execute("SET session_replication_role = replica")  # spares checking foreign keys
        for span_s, kept in KEPT_FOR.items():
            for sql, raw_step_s in (_LINKS, 240), (_ACTIVITIES, 80), (_SERVERS, 5):
                kept, step = (
                    min(kept, timedelta(days=DAYS)),
                    timedelta(seconds=span_s or raw_step_s),
                )
                values = {"span_s": span_s, "kept": kept, "step": step, "now": now}
                cursor.execute(sql.format(times=_TIMES, volumes=VOLUMES), values)
        for sql in _CHUNKS, _CLASHES:
            cursor.execute(sql.format(volumes=VOLUMES), {"now": now})
        cursor.execute("ANALYZE")
    viewer = User.objects.create_user("admin", role="administrator")
    token = issue_api_token(viewer, "benchmark")[1]
    client = Client(headers={"Authorization": f"Bearer {token}", "Host": "127.0.0.1"})
    client.force_login(viewer)
    return client


if __name__ == "__main__":
    main(run)
