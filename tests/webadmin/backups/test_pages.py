from tests.webadmin.maintenance.rig import finish, succeed
from webadmin.backups.models import Backup, Target
from webadmin.jobs.models import Job


def test_a_form_that_is_refused_does_not_show_the_secret_again(client_of):
    rule = dict.fromkeys(["keep_last", "keep_daily", "keep_weekly", "keep_monthly"], 1)
    fields = {"name": "away", "address": "s3://bucket", "secret": "telltale", **rule}
    page = client_of("administrator").post("/backups/targets/add/", fields)
    assert set(page.context["form"].errors) == {"endpoint", "access_key_id"}
    assert "telltale" not in page.text


def test_a_volume_is_looked_after_from_its_page(files, client_of):
    client, page = client_of("operator"), files.replica.volume.get_absolute_url()
    assert "has no backup yet" in client.get(page).text
    client.post("/jobs/start/", {"kind": "backup", "volume": "root"})
    backup = finish(Job.objects.get(kind="backup")).result["backup"]
    assert f'href="/backups/{backup}/"' in client.get(page).text


def test_a_deletion_says_what_is_lost_and_a_removed_target_keeps_its_files(files, client_of):
    client, backup = client_of("administrator"), succeed("backup")["backup"]
    assert "It is the only one." in client.get(f"/backups/{backup}/delete/").text
    client.post(f"/backups/{backup}/delete/")
    assert finish(Job.objects.get(kind="delete-backup")).result["deleted"] == 1
    target = Target.objects.get()
    client.post(f"/backups/targets/{target.pk}/remove/")
    assert not Backup.objects.exists()
    assert "local" in client.get("/backups/").text  # a cluster always has a target
    assert succeed("verify") == {"backups": 1}
