import json

import pytest

from webadmin.core.health import verdict
from webadmin.inventory.changes import create_volume, create_vsg
from webadmin.inventory.models import Server
from webadmin.jobs import tasks
from webadmin.jobs.models import Job
from webadmin.jobs.schedules import install_default_schedules
from webadmin.maintenance.scheduling import job_tasks

HOURLY = {"name": "Hourly", "kind": "snapshot", "keep": 24, "cron": "0 * * * 1-5", "enabled": "on"}


@pytest.fixture(autouse=True)
def state(queue, settings, tmp_path):
    settings.STATE_FOLDER = tmp_path


def test_each_default_schedule_starts_its_job(client_of):
    install_default_schedules()
    for task in job_tasks():
        tasks.submit(**json.loads(task.kwargs))
    kinds = set(Job.objects.values_list("kind", flat=True))
    assert kinds == {"snapshot", "backup", "prune", "verify", "scrub"}
    assert "Back up every volume" in client_of("viewer").get("/schedules/").text


def test_a_schedule_is_added_edited_and_missed_when_its_volume_goes(client_of):
    client = client_of("operator")
    server = Server.objects.create(name="server-1", addresses=["127.0.0.1:1"])
    volume = create_volume("root", create_vsg("all", [server]))
    client.post("/schedules/add/", HOURLY)
    (listed,) = client.get("/api/v1/schedules").json()["items"]
    assert (listed["arguments"], listed["next_at"][14:16]) == ({"keep": 24}, "00")
    client.post(f"/schedules/{listed['id']}/", HOURLY | {"kind": "scrub", "volume": "root"})
    assert json.loads(job_tasks().get().kwargs) == {"kind": "scrub", "volume": "root"}
    volume.delete()
    assert any("1 schedule" in reason.summary for reason in verdict().reasons)
    assert "No volume is named" in client.get("/schedules/").text
    client.post(f"/schedules/{listed['id']}/delete/")
    assert not job_tasks()


def test_a_bad_schedule_is_refused_at_its_field(client_of):
    client = client_of("operator")
    for cron in ("* * *", "61 * * * *", "0 0 31 2 *", "soon * * * *", "*/0 * * * *"):
        assert list(
            client.post("/schedules/add/", HOURLY | {"cron": cron}).context["form"].errors
        ) == ["cron"]
    body = {"name": "Sly", "kind": "restore", "cron": "* * * * *"}
    assert client.post("/api/v1/schedules", body, "application/json").status_code == 422
    assert not job_tasks()
