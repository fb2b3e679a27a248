import hmac
import json
import re
import socketserver
import threading
from contextlib import contextmanager
from datetime import timedelta
from http.server import BaseHTTPRequestHandler

import pytest
from django.utils import timezone

from tests.webadmin.rig import GB, replica
from tests.webadmin.telemetry.reports import laptop, report, store, volume
from webadmin.alerts import watchdog
from webadmin.alerts.models import Alert, Notice, Recipient, Silence
from webadmin.alerts.tasks import look
from webadmin.audit.models import AuditEntry
from webadmin.authority.models import Certificate
from webadmin.inventory.changes import create_volume, create_vsg
from webadmin.inventory.models import Poll, Volume
from webadmin.inventory.polling import poll_servers
from webadmin.jobs.models import Job, Pulse, State


class Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.received.append((self.headers, body))
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *_):
        pass


class Mailbox(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            if line.upper().startswith(b"DATA"):
                self.wfile.write(b"354 go on\r\n")
                self.server.received.append(b"".join(iter(self.rfile.readline, b".\r\n")).decode())
            self.wfile.write(b"250 ok\r\n")


@contextmanager
def listening(handler):
    with socketserver.TCPServer(("127.0.0.1", 0), handler) as server:
        server.received, server.status, server.port = [], 204, server.server_address[1]
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def admin(client_of):
    return client_of("administrator")


@pytest.fixture
def hook(admin):
    with listening(Webhook) as server:
        address = f"http://127.0.0.1:{server.port}/private-path"
        page = admin.post("/alerts/recipients/add/", {"address": address}).text
        server.secret = re.search(r"<pre[^>]*>(?:<code>)?(\w{64})", page)[1]
        yield server


@pytest.fixture
def laggard(person):
    device = laptop("laptop-1", person("user"))
    store(device, report(volume(), 2, pending_bytes=5000, oldest_s=30 * 3600))
    return device


def told(hook):
    events = (event for _, body in hook.received for event in json.loads(body)["events"])
    return [(event["state"], event["kind"], event["subject"]) for event in events]


def raised():
    return sorted(Alert.objects.raised().values_list("kind", "subject"))


def ago(**span):
    return timezone.now() - timedelta(**span)


def test_an_alert_is_sent_once_signed_and_once_more_when_it_clears(hook, laggard, admin):
    look()
    look()
    assert "laptop-1 has unsent work (4.9 KB)" in admin.get("/alerts/").text
    assert "Old work is unsent on 1 laptop" in admin.get("/").text
    store(laggard, report(volume()))
    look()
    look()
    assert told(hook) == [(state, "unsent-work", "laptop-1") for state in ("raised", "cleared")]
    headers, body = hook.received[0]
    signed = f"{headers['Codetta-Timestamp']}.".encode() + body
    expected = hmac.digest(hook.secret.encode(), signed, "sha256").hex()
    assert headers["Codetta-Signature"] == f"sha256={expected}"
    stored = str([*Recipient.objects.values(), *AuditEntry.objects.values()])
    assert hook.secret not in stored and "private-path" not in stored


def test_a_failed_delivery_rests_and_is_made_good_in_order(hook, laggard, admin):
    hook.status = 302
    look()
    store(laggard, report(volume()))
    look()
    assert len(hook.received) == 1
    assert "answered with status 302" in admin.get("/").text
    hook.status, hook.received = 200, []
    Recipient.objects.update(busy_until=ago(seconds=1))
    look()
    assert [state for state, *_ in told(hook)] == ["raised", "cleared"]
    assert not Notice.objects.exists()


def test_a_silenced_alert_is_sent_when_the_silence_ends(hook, laggard, admin):
    admin.post("/alerts/silences/add/", {"subject": "laptop-1", "hours": 1, "reason": "<b>leave"})
    look()
    page = admin.get("/alerts/").text
    assert told(hook) == [] and "silenced" in page and "&lt;b&gt;leave" in page
    Silence.objects.update(until=ago(seconds=1))
    look()
    assert len(told(hook)) == 1


def test_a_threshold_can_be_edited(laggard, admin):
    def edit(threshold):
        fields = {"is_enabled": "on", "threshold": threshold, "hold_minutes": 0}
        return admin.post("/alerts/rules/unsent-work/", fields).status_code

    assert [edit(-1), edit(31)] == [200, 302]
    look()
    assert raised() == []
    edit(29)
    look()
    assert raised() == [("unsent-work", "laptop-1")]


def test_e_mail_goes_through_the_server_that_the_environment_names(laggard, admin, monkeypatch):
    monkeypatch.delenv("EMAIL_URL", raising=False)
    admin.post("/alerts/recipients/add/", {"address": "ops@example.org"})
    look()
    assert "set EMAIL_URL" in admin.get("/alerts/").text
    with listening(Mailbox) as mailbox:
        monkeypatch.setenv("EMAIL_URL", f"smtp://127.0.0.1:{mailbox.port}?from=codetta@example.org")
        admin.post(f"/alerts/recipients/{Recipient.objects.get().pk}/test/")
        look()
    test, alert = mailbox.received
    assert "Subject: [Codetta] Test:" in test
    assert "To: ops@example.org" in alert and "Raised: laptop-1 has unsent work" in alert


@pytest.mark.parametrize(
    "address", ["nobody", "http://example.org/", "file:///etc/hosts", "https://[", "https://a b/"]
)
def test_a_bad_recipient_is_refused(admin, address):
    assert "invalid-feedback" in admin.post("/alerts/recipients/add/", {"address": address}).text
    assert not Recipient.objects.exists()


def test_servers_troubles_are_raised_once_they_last_and_stay_while_nothing_is_known(stand_in):
    servers = first, second, third = [stand_in(f"server-{n}") for n in (1, 2, 3)]
    root = create_volume("root", create_vsg("all", [each.row for each in servers]), ())
    lone = create_volume("lone", create_vsg("two", [first.row, third.row]), ())
    first.report(replicas=(replica(root, vector=(("server-1", 500),)), replica(lone)))
    second.report(replicas=(replica(root),), disk_free_bytes=5 * GB)
    third.stop()
    poll_servers()
    look()
    assert raised() == [("disk", "server-2")]
    Alert.objects.update(found_at=ago(minutes=6))
    look()
    everything = [("disk", "server-2"), ("lag", "root"), ("replicas", "lone")]
    assert raised() == everything
    Poll.objects.update(polled_at=ago(hours=1))
    look()
    assert raised() == everything


def test_backups_and_certificates_are_watched(person):
    laptop("laptop-1", person("user"))
    Certificate.objects.filter(name="laptop-1").update(expires_at=ago(days=-3))
    Volume.objects.filter(pk=volume().pk).update(created_at=ago(days=3))
    backup = {"kind": "backup", "title": "Back up root"}
    Job.objects.create(**backup, state=State.FAILED, finished_at=ago(hours=2))
    look()
    assert [kind for kind, _ in raised()] == ["backup-failed", "backup-overdue", "certificate"]
    Job.objects.create(**backup, state=State.SUCCEEDED, finished_at=ago(hours=1))
    look()
    assert "backup-failed" not in dict(raised())


def test_the_web_process_tells_that_there_is_no_worker(hook):
    watchdog.stand_in()
    assert told(hook) == []
    Pulse.objects.update(at=ago(minutes=6))
    watchdog.stand_in()
    look()
    assert told(hook) == [("raised", "worker", "workers"), ("cleared", "worker", "workers")]
