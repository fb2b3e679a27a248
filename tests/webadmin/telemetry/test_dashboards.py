import csv
import json
import re

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from prometheus_client.parser import text_string_to_metric_families

from cluster.protocol.reports import (
    CacheReport,
    ConflictReport,
    Settlement,
    TransactionCounts,
    Usage,
)
from cluster.volume.objects import ConflictKind
from tests.webadmin.telemetry.reports import chunk, laptop, report, store, volume
from webadmin.dashboards.boards import BOARDS
from webadmin.dashboards.content import Cell, Table
from webadmin.dashboards.downloads import as_csv
from webadmin.inventory.models import Server
from webadmin.telemetry import upkeep
from webadmin.telemetry.models import ServerSample
from webadmin.telemetry.scope import Scope

DASH = "/dashboards/dash/"


def journey(device, of):
    """Connected, weak, away with a backlog, and back with two conflicts in 500 updates."""
    opened = [
        ConflictReport(of.pk, key, ConflictKind.CONTENT, 30) for key in (b"key-01", b"key-02")
    ]
    settled = ConflictReport(of.pk, b"key-01", ConflictKind.CONTENT, 0, Settlement.BY_RULE)
    store(device, report(of, 0, 2_000_000, usage=Usage(10, 1, 0, 2, 1, 1)), age_s=200)
    store(device, report(of, 1, 64_000), age_s=150)
    store(device, report(of, 2, pending_bytes=7000, usage=Usage(offline_misses=2)), age_s=100)
    sent = (chunk(of, 500, cancelled_records=3, cancelled_bytes=3000),)
    cache = CacheReport(10, 100, 4, 1)
    store(device, report(of, chunks=sent, conflicts=(*opened, settled), cache=cache), age_s=50)


@pytest.fixture
def fleet(person):
    journey(laptop("mine", person("user")), volume())
    journey(laptop("theirs", person("operator")), volume("their-volume"))
    server = Server.objects.create(name="server-1", addresses=["127.0.0.1:1"])
    ServerSample.objects.create(server=server, at=timezone.now(), rewrites=8, shared_rewrites=2)
    upkeep.roll_up()


def read(user, board, **filters):
    content = BOARDS[board].read(Scope.of(user, **filters))
    parts = {part.name: part for part in (*content.plots, *content.tables)}
    return {each.label: each.value for each in content.headlines}, parts


def show(client, board, query=""):
    """Calls the callback that draws a page, as Dash's script does."""
    values = {"pathname": f"/dashboards/{board}/", "search": query}
    inputs = [{"id": "url", "property": name, "value": value} for name, value in values.items()]
    body = {
        "output": "board.children",
        "outputs": {"id": "board", "property": "children"},
        "inputs": [*inputs, {"id": "reshaped", "property": "data"}],
    }
    return client.post(f"{DASH}_dash-update-component", json.dumps(body), "application/json")


def test_the_band_and_the_line_follow_the_reports(fleet, person):
    _, parts = read(person("user"), "bandwidth")
    link = next(iter(parts.values()))
    assert [spell.state for spell in link.band] == [
        "connected",
        "weak",
        "disconnected",
        "connected",
    ]
    assert [y for _, y in link.series[0].points] == [2e6, 64e3, 64e3, None, 2e6]


@pytest.mark.parametrize("period", ["1h", "6h", "7d", "90d"])
def test_totals_are_the_same_whichever_roll_up_they_come_from(fleet, person, period):
    def headlines(board):
        return read(person("viewer"), board, period=period, device="mine")[0]

    assert list(headlines("conflicts").values()) == ["2", "4.0", "50%", "30 s"]
    assert list(headlines("reintegration").values()) == ["500", "3", "3.9 KB", "400 B"]
    assert list(headlines("cache").values()) == ["75%", "2", "50%", "2"]
    assert list(headlines("bandwidth").values()) == ["50%", "25%", "25%", "64 kb/s"]
    assert headlines("servers")["Write-sharing"] == "25%"


def test_the_fleet_is_listed_worst_first(person):
    root, user = volume(), person("user")
    for name, news in {
        "ready": {},
        "recent": {"pending_bytes": 9000, "oldest_s": 60},
        "unready": {"cache": CacheReport(1, 2, 10, 3)},
        "stale": {"pending_bytes": 10, "oldest_s": 3 * 86400},
    }.items():
        store(laptop(name, user), report(root, **news))
    headlines, parts = read(user, "fleet")
    assert [(row[0].text, row[5].text, row[7].text) for row in parts["laptops"].rows] == [
        ("stale", "3 days", "has unsent work"),
        ("recent", "1 min", "has unsent work"),
        ("unready", "\N{EM DASH}", "lacks 3 hoarded files"),
        ("ready", "\N{EM DASH}", "hoards nothing"),
    ]
    assert headlines["Oldest unsent change"] == "3 days"


def test_transactions_are_counted_by_state_with_the_most_pressing_first(person, client_of):
    root, user = volume(), person("user")
    busy, stuck = laptop("busy", user), laptop("stuck", user)
    store(busy, report(root, transactions=TransactionCounts(pending=9)))
    store(busy, report(root, transactions=TransactionCounts(pending=2, committed=7)))
    store(stuck, report(root, transactions=TransactionCounts(needing_repair=1)))
    store(laptop("idle", user), report(root))
    store(laptop("theirs", person("operator")), report(root, transactions=TransactionCounts(1)))
    assert {s.name: s.points for s in read(user, "conflicts")[1]["transactions"].series} == {
        "needing repair": [("stuck", 1), ("busy", 0)],
        "pending": [("stuck", 0), ("busy", 2)],
        "committed": [("stuck", 0), ("busy", 7)],
    }
    assert "2 pending, 7 committed" in client_of("user").get(busy.get_absolute_url()).text


def test_every_way_in_shows_a_plain_user_only_their_own(fleet, client_of):
    def everything(client):
        pages = [client.get("/dashboards/").text, *(show(client, name).text for name in BOARDS)]
        links = re.findall(r'"(/dashboards/[^"]+\.csv[^"]*)"', str(pages).replace(r"\\u002f", "/"))
        assert len(links) > 10
        series = (f"/api/v1/telemetry/{name}" for name in ("bandwidth", "chunks", "conflicts"))
        return "".join([*pages, *(client.get(url).text for url in (*links, *series))])

    seen_by_viewer, seen_by_user = everything(client_of("viewer")), everything(client_of("user"))
    assert all(word in seen_by_viewer for word in ("mine", "theirs", "their-volume", "sharing"))
    assert "mine" in seen_by_user
    assert not any(word in seen_by_user for word in ("theirs", "their-volume", "sharing"))


def test_naming_anothers_laptop_is_like_naming_none_that_exists(fleet, client_of):
    client = client_of("user")
    assert "No device is named 'theirs'" in show(client, "bandwidth", "?device=theirs").text
    assert client.get("/dashboards/fleet/laptops.csv?device=theirs").status_code == 400
    assert client.get("/api/v1/telemetry/chunks?device=theirs").status_code == 422
    assert client.get("/dashboards/servers/").status_code == 403
    assert client.get("/dashboards/servers/lag.csv").status_code == 403


def test_the_anonymous_get_nothing_from_dash(fleet, client_of):
    script = re.search(
        r'src="(/dashboards/dash/[^"]+)"', client_of("user").get("/dashboards/").text
    )
    assert client_of("user").get(script[1]).status_code == 200
    nobody = client_of(None)
    answers = [show(nobody, "fleet"), nobody.get(script[1]), nobody.get(f"{DASH}_dash-layout")]
    assert all(answer["Location"].startswith("/login/") for answer in answers)


def test_bad_requests_are_told_why(client_of):
    client, callback = client_of("user"), f"{DASH}_dash-update-component"
    assert "must be one of" in show(client, "fleet", "?range=forever").text
    assert "No volume is named" in show(client, "fleet", "?volume=%00").text
    for body in "{", "[]", '{"output": []}', '{"output": "x"}', '{"output": "board.children"}':
        assert client.post(callback, body, "application/json").status_code == 400
    for path in "dash/_dash-component-suites/dash/dash.py", "fleet/nothing.csv", "nothing/":
        assert client.get(f"/dashboards/{path}").status_code == 404


def test_an_empty_dashboard_says_what_to_do(client_of):
    client = client_of("viewer")
    assert all('"empty"' in show(client, name).text for name in BOARDS)


def test_a_download_has_the_plots_numbers_and_runs_nothing(fleet, client_of):
    text = client_of("user").get("/dashboards/conflicts/by-device.csv").text
    assert list(csv.reader(text.splitlines()))[1:] == [["content", "mine", "4.0"]]
    assert "'=1+1" in as_csv(Table("t", "", ["a"], ["a"], [[Cell("=1+1")]], ""))


def test_more_laptops_take_no_more_queries(fleet, client_of, person):
    def counts():
        found = []
        for name in BOARDS:
            for period in "5m", "90d":
                with CaptureQueriesContext(connection) as queries:
                    show(client, name, f"?range={period}")
                found.append(len(queries))
        with CaptureQueriesContext(connection) as queries:
            client.get("/metrics")
        return [*found, len(queries)]

    client = client_of("viewer")
    client.get("/metrics")
    before = counts()
    for number in range(4):
        journey(laptop(f"more-{number}", person("user")), volume())
    upkeep.roll_up()
    assert counts() == before


def test_prometheus_reads_the_metrics(fleet, client_of):
    families = text_string_to_metric_families(client_of("viewer").get("/metrics").text)
    samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert samples["codetta_device_bandwidth_bits_per_second", "mine"] == 2e6
    assert samples["codetta_device_dropped_reports_total", "mine"] == 0
    assert samples["codetta_server_up", "server-1"] == 0
