import gzip
import io
import os
import subprocess
import tarfile

import pytest

from cluster.volume.objects import Kind
from tests.webadmin.backups.samples import noise, populate
from tests.webadmin.maintenance.rig import files_of, finish, log_of, succeed
from webadmin.jobs.models import Job


@pytest.fixture
def admin(client_of):
    return client_of("administrator")


def export(admin, path=""):
    backup = succeed("backup", volume="root")["backup"]
    response = admin.get(f"/api/v1/backups/{backup}/tar", {"path": path})
    return b"".join(response.streaming_content)


def take_in(admin, data, query="volume=root"):
    response = admin.post(f"/api/v1/imports?{query}", data, content_type="application/x-tar")
    return finish(Job.objects.get(pk=response.json()["id"]))


def tar_of(*members):
    """Each is a name, with bytes or with a TarInfo's fields."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        for name, what in members:
            info = tarfile.TarInfo(name)
            for field, value in ({"size": len(what)} if isinstance(what, bytes) else what).items():
                setattr(info, field, value)
            tar.addfile(info, io.BytesIO(what) if isinstance(what, bytes) else None)
    return buffer.getvalue()


def without_acls(picture):
    return {path: facts[:-1] for path, facts in picture.items()}


def test_what_is_exported_and_imported_again_is_the_same_but_for_acls(servers, files, admin):
    populate(files)
    servers.volume("other")
    job = take_in(admin, gzip.compress(export(admin), 1), "volume=other&path=a/b")
    assert job.state == "succeeded", job.error
    with files_of("other") as other:
        assert without_acls(other.picture(b"a/b/root")) == without_acls(files.picture())
        assert other.get(b"a/b/root/docs").acl == other.get(b"").acl


def test_gnu_tar_unpacks_an_export(files, admin, tmp_path):
    populate(files)
    files.write(b"docs/caf\xe9", b"x")
    command = ["tar", "-x", "--warning=no-timestamp", "-C", tmp_path]
    subprocess.run(command, input=export(admin, "docs"), check=True)
    assert (tmp_path / "docs/deep/large").read_bytes() == noise(1_500_000)
    assert (tmp_path / "docs/deep").stat().st_mtime_ns == 1_234_567_890_123_456_789
    assert b"caf\xe9" in os.listdir(bytes(tmp_path / "docs"))


def test_bad_members_are_listed_and_stop_the_import_unless_they_are_to_be_skipped(files, admin):
    bad = {
        "../up": (b"x", "leads upward"),
        "a/../../up": (b"x", "leads upward"),
        "/absolute": (b"x", "is absolute"),
        "way-out/beneath": (b"x", "leads through way-out"),
        "hard": ({"type": tarfile.LNKTYPE, "linkname": "../up"}, "outside the archive"),
        "dangling": ({"type": tarfile.LNKTYPE, "linkname": "absent"}, "no earlier file"),
        "n" * 256: (b"x", "1 to 255 bytes"),
        "owner": ({"uid": 1 << 40}, "out of range"),
        "time": ({"pax_headers": {"mtime": "1e99"}}, "out of range"),
        "strange": ({"type": b"Z"}, "unknown type"),
    }
    link = {"type": tarfile.SYMTYPE, "linkname": "../.."}
    data = tar_of(("good", b"good"), ("way-out", link), *((n, m[0]) for n, m in bad.items()))
    job = take_in(admin, data, "volume=root&path=in")
    assert job.error.startswith("Nothing was imported, because of 10 bad members")
    lines = log_of(job).splitlines()
    for line, (name, (_, cause)) in zip(lines, bad.items(), strict=False):
        assert line.startswith(f"{name}: ") and cause in line
    assert list(files.picture()) == [b""]
    assert take_in(admin, data, "volume=root&path=in&skip_bad=true").result["skipped"] == 10
    assert set(files.picture()) == {b"", b"/in", b"/in/good", b"/in/way-out"}


def test_a_link_in_the_volume_is_replaced_and_never_followed(files, admin):
    files.write(b"elsewhere/file", b"mine")
    files.make(b"link", Kind.SYMLINK, target=b"elsewhere")
    take_in(admin, tar_of(("link/file", b"old"), ("link/file", b"imported")))
    assert [files.read(b"elsewhere/file"), files.read(b"link/file")] == [b"mine", b"imported"]


def test_a_file_that_is_not_a_whole_tar_imports_nothing(files, admin):
    whole = tar_of(("a", b"a" * 512), ("b", b"b" * 2000))
    zipped = gzip.compress(whole)
    for data in (
        b"not a tar",
        whole[:1024],
        whole[:2000],
        whole[:1024] + b"?" + whole[1025:],
        zipped[:-8] + bytes(8),
    ):
        assert take_in(admin, data).error.startswith("The file is not a whole tar")
    assert list(files.picture()) == [b""]
    empty = admin.post("/api/v1/imports?volume=root", b"", content_type="application/x-tar")
    assert (empty.status_code, empty.json()) == (422, {"detail": "The file is empty."})
